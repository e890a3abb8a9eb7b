"""Put a superstructure's flows, units and mixers into the arrays of a `Plant`."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence, Sized
from typing import Any

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.annealing.flows.balances import CONSTANT
from pyomo_simpsa.annealing.flows.plant import CELL, END, ENTRY, FLOW, OUTPUT, STATE, SYSTEM, UNIT, Plant
from pyomo_simpsa.annealing.flows.rosters import Roster
from pyomo_simpsa.annealing.flows.structure import FlowStructure
from pyomo_simpsa.annealing.flows.units import MET, Total, Unit
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.schedule import Tape


class Layout:
    """The cells are the graph's nodes, then the slacks, then the totals, and last two that serve the kernels."""

    def __init__(self, presolved: Presolved, structure: FlowStructure, totals: list[Total], units: list[Unit]) -> None:
        self._presolved = presolved
        self._structure = structure
        self._totals = totals
        self._units = units
        self._cell_of = presolved.problem.variable_nodes.tolist()
        nodes = len(structure.reduced.tape.values)
        self._first_total = nodes + sum(j >= len(self._cell_of) for j in structure.searched)
        self._cell_of += range(nodes, self._first_total)
        self._undefined = self._first_total + len(totals)
        self._one = self._undefined + 1

    def plant(self) -> Plant:
        structure = self._structure
        tape = structure.reduced.tape
        cells, uses = self._cells()
        flows = self._flows()
        gates = self._gates(flows)
        ends = self._ends(flows)
        systems, entries, owners = self._mixers(flows)
        units, outputs = self._unit_tables()
        np.add.at(cells["at_rest"], outputs["cell"], outputs["idle"])
        inputs = _joined(unit.inputs for unit in self._units)
        readers = np.repeat(np.arange(len(units)), units["last_input"] - units["first_input"]).tolist()
        states = _joined([self._cell_of[state] for state in system] for system in structure.systems)
        largest = int(systems["size"].max(initial=0))
        return Plant(
            Tape(tape.code[_joined(unit.code for unit in self._units)], tape.terms, np.zeros(len(cells))),
            structure.reduced.variables, np.zeros(len(self._presolved.variables)), cells, uses,
            np.flatnonzero(np.isfinite(cells["lower"]) | np.isfinite(cells["upper"])).astype(np.uint32),
            flows, gates, ends, units, outputs, systems, np.array(states, np.uint32), entries,
            np.zeros(largest * (largest + 1)),
            Roster.of([0] * len(flows), range(len(flows)), 1),
            Roster.of(ends["balance"].tolist(), range(len(ends)), len(structure.balances)),
            Roster.of(owners, range(len(entries)), len(systems)),
            Roster.of(inputs, readers, len(cells)),
            np.zeros(1, STATE), _room_for(cells), _room_for(units), _room_for(flows), _room_for(systems),
            int(flows["first_entry"][0]), self._first_total, self._undefined,
        )  # fmt: skip

    def _cells(self) -> tuple[Array, Array]:
        variables = self._presolved.variables
        cells = np.zeros(self._one + 1, CELL)
        cells["lower"] = -math.inf
        cells["upper"] = math.inf
        cells["upper"][self._undefined] = 0.5
        cells["at_rest"][self._one] = 1.0
        computed = [*self._structure.forms, *(state for system in self._structure.systems for state in system)]
        places = self._presolved.problem.variable_nodes[computed]
        slack = MET * self._presolved.problem.variable_sizes[computed]
        cells["lower"][places] = variables["lower"][computed] - slack
        cells["upper"][places] = variables["upper"][computed] + slack

        forms = {
            self._cell_of[j]: {self._one if k == CONSTANT else self._cell_of[k]: factor for k, factor in form.items()}
            for j, form in self._structure.forms.items()
        }
        for cell, total in enumerate(self._totals, self._first_total):
            cells["lower"][cell] = total.lower
            cells["upper"][cell] = total.upper
            expanded = defaultdict(float, {self._one: total.constant})
            for term, coefficient in total.sources.items():
                for source, factor in forms.get(term, {term: 1.0}).items():
                    expanded[source] += coefficient * factor
            forms[cell] = expanded
        uses: list[list[tuple[int, float]]] = [[] for _ in cells]
        for cell, form in forms.items():
            cells["at_rest"][cell] = form.pop(self._one, 0.0)
            for source, factor in form.items():
                uses[source].append((cell, factor))
        cells["first_use"], cells["last_use"] = _spans(uses)
        return cells, np.array(_joined(uses), ops.TERM)

    def _flows(self) -> Array:
        searched = np.array(self._structure.searched)
        is_variable = searched < len(self._presolved.variables)
        variables = self._presolved.variables[searched[is_variable]]
        flows = np.zeros(len(searched), FLOW)
        flows["cell"] = np.array(self._cell_of)[searched]
        flows["upper"] = math.inf
        flows["width"] = 1.0  # a slack is a share of its limit
        flows["lower"][is_variable] = variables["lower"]
        flows["upper"][is_variable] = variables["upper"]
        flows["width"][is_variable] = variables["high"] - variables["low"]
        return flows

    def _gates(self, flows: Array) -> Array:
        gated = defaultdict(list)
        for number, unit in enumerate(self._units):
            for cell in unit.gate:
                gated[cell].append(number)
        by_flow = [gated[cell] for cell in flows["cell"].tolist()]
        flows["first_gate"], flows["last_gate"] = _spans(by_flow)
        return np.array(_joined(by_flow), np.uint32)

    def _ends(self, flows: Array) -> Array:
        balances_of = defaultdict(list)
        for number, balance in enumerate(self._structure.balances):
            for j, coefficient in balance.items():
                balances_of[j].append((number, coefficient))
        by_flow = []
        for flow, j in enumerate(self._structure.searched):
            own = balances_of[j]
            others = [own[k - 1][0] if len(own) > 1 else -1 for k in range(len(own))]
            by_flow.append([(factor, flow, number, other) for (number, factor), other in zip(own, others, strict=True)])
        flows["first_end"], flows["last_end"] = _spans(by_flow)
        return np.array(_joined(by_flow), END)

    def _mixers(self, flows: Array) -> tuple[Array, Array, list[int]]:
        """Also return each entry's system. The last column of a matrix is its constant."""
        systems = np.zeros(len(self._structure.systems), SYSTEM)
        systems["first"], lasts = _spans(self._structure.systems)
        systems["size"] = lasts - systems["first"]
        entries_of = defaultdict(list)
        for number, system in enumerate(self._structure.systems):
            columns = {state: k for k, state in enumerate([*system, CONSTANT])}
            for row, mixer in enumerate(system.values()):
                for (j, state), coefficient in mixer.items():
                    cell = self._one if j == CONSTANT else self._cell_of[j]
                    entries_of[j].append((number, (coefficient, cell, row * len(columns) + columns[state])))
        by_flow = [entries_of[j] for j in (CONSTANT, *self._structure.searched)]
        firsts, lasts = _spans(by_flow)
        flows["first_entry"], flows["last_entry"] = firsts[1:], lasts[1:]
        pairs = _joined(by_flow)
        return systems, np.array([entry for _, entry in pairs], ENTRY), [number for number, _ in pairs]

    def _unit_tables(self) -> tuple[Array, Array]:
        units = np.zeros(len(self._units), UNIT)
        units["first"], units["last"] = _spans([unit.code for unit in self._units])
        code = self._structure.reduced.tape.code
        node_work = work.PER_UNIT_NODE + work.PER_UNIT_TERM * (code["last"] - code["first"])
        units["work"] = [node_work[unit.code].sum() for unit in self._units]
        units["first_input"], units["last_input"] = _spans([unit.inputs for unit in self._units])
        units["first_output"], units["last_output"] = _spans([unit.outputs for unit in self._units])
        units["is_always_on"] = [not unit.gate for unit in self._units]
        given = _joined(unit.outputs for unit in self._units)
        outputs = np.zeros(len(given), OUTPUT)
        for field in ("node", "coefficient", "idle", "guard"):
            outputs[field] = [getattr(output, field) for output in given]
        outputs["cell"] = [self._first_total + output.row for output in given]
        return units, outputs


def _room_for(table: Array) -> Array:
    return np.zeros(len(table), np.uint32)


def _spans(lists: Sequence[Sized]) -> tuple[Array, Array]:
    """Where each list begins and ends, once they are joined."""
    counts = np.array([len(own) for own in lists], np.int64)
    return np.cumsum(counts) - counts, np.cumsum(counts)


def _joined(lists: Iterable[Iterable[Any]]) -> list[Any]:
    return [member for own in lists for member in own]
