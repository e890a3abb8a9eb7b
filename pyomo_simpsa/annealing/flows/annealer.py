"""The annealer of flows, as the search uses it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.annealing.flows.balances import CONSTANT, TooDense
from pyomo_simpsa.annealing.flows.cooling import LOAD, QUICK_FALL, SCHEDULE, SWEEP, FlowWalk, anneal_flows
from pyomo_simpsa.annealing.flows.layout import Layout
from pyomo_simpsa.annealing.flows.paths import Paths
from pyomo_simpsa.annealing.flows.structure import FlowStructure, find_structure
from pyomo_simpsa.annealing.flows.trial import restart
from pyomo_simpsa.annealing.flows.units import Cutter
from pyomo_simpsa.chain import draws
from pyomo_simpsa.collector import collector_paused
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.sums import Sum
from pyomo_simpsa.presolve.switches import Switch
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, Rows
from pyomo_simpsa.tape.values import run_tape

_EMPTY = 1e-8  # of its range: what a barrier leaves of a flow that is off
_FIRST_WEIGHT = 100.0  # times the temperature: a limit is easily missed by a hundredth of its size


class TypicalCosts(NamedTuple):
    unit: float  # what a typical unit that is on adds to the objective
    mean: float  # all costs, running ones too, for each flow that is on


class FlowAnnealer:
    """`start` an anneal, and `advance` it until it has ended. Not for a problem with black boxes."""

    def __init__(
        self, presolved: Presolved, structure: FlowStructure, cutter: Cutter, random: np.random.Generator
    ) -> None:
        self._presolved = presolved
        self._structure = structure
        self._random = random
        self._x = presolved.variables["lower"].copy()
        self._searched = np.array(structure.searched)
        self._is_variable = self._searched < len(self._x)
        self._levels = np.array([-balance.get(CONSTANT, 0.0) for balance in structure.balances])
        self._still = cutter.still_nodes()
        plant = Layout(presolved, structure, cutter.totals, cutter.units()).plant()
        count = len(plant.flows)
        stream = np.array([(random.integers(2**63),)], draws.STREAM)
        self.walk = FlowWalk(
            plant, Paths.on(plant), np.zeros(1, SCHEDULE), stream, np.zeros(count, LOAD), np.zeros(count)
        )
        self.holds_design = structure.holds_design

    @classmethod
    @collector_paused()
    def of(
        cls, presolved: Presolved, sums: dict[int, Sum], switches: list[Switch], random: np.random.Generator
    ) -> FlowAnnealer | None:
        """None unless the flows decide the model."""
        try:
            if (structure := find_structure(presolved, sums, switches)) is None:
                return None
            cutter = Cutter(presolved, structure)
            if cutter.open_equalities:
                return None
            return cls(presolved, structure, cutter, random)
        except TooDense:
            return None

    @property
    def has_ended(self) -> bool:
        schedule = self.walk.schedule[0]
        return bool(schedule["done"] >= schedule["sweeps"])

    @property
    def best_objective(self) -> float:
        """Of this anneal; infinite until it has met every row."""
        return float(self.walk.schedule["best"][0])

    @property
    def trials(self) -> int:
        return int(self.walk.schedule["trials"][0])

    @property
    def flows_on(self) -> int:
        return int(self.walk.plant.on_flows.lists["last"][0])

    def balance_program(self) -> LinearProgram:
        """Its solution meets the balances by few flows, and by exits where it can. Each call draws other costs."""
        plant = self.walk.plant
        ends = plant.ends[np.argsort(plant.ends["balance"], kind="stable")]
        columns = ends["flow"].astype(np.int64)
        rows = Rows(np.bincount(ends["balance"]), columns, ends["coefficient"].copy(), self._levels, self._levels)
        counts = np.bincount(ends["flow"], minlength=len(plant.flows))
        cost = counts * np.bincount(ends["flow"], np.abs(ends["coefficient"]), len(counts))
        cost = cost * self._random.uniform(1, 2, len(cost))
        return LinearProgram(cost, plant.flows["lower"].copy(), plant.flows["upper"].copy(), counts < 0, rows)

    def with_loose_values(self, flows: Array, x: Array) -> Array:
        """What is searched but enters no balance, such as a pressure, is taken from x."""
        table = self.walk.plant.flows
        is_loose = table["first_end"] == table["last_end"]
        flows = flows.copy()
        flows[is_loose] = x[self._searched[is_loose]]
        return flows

    def flows_at(self, x: Array) -> Array:
        """Of a feasible point."""
        values = np.zeros(len(self._searched))
        values[self._is_variable] = x[self._searched[self._is_variable]]
        plant = self.walk.plant
        is_slack = ~self._is_variable[plant.ends["flow"]]
        used = np.bincount(plant.ends["balance"], plant.ends["coefficient"] * values[plant.ends["flow"]])
        slacks = plant.ends[is_slack]
        values[slacks["flow"]] = (self._levels - used)[slacks["balance"]] / slacks["coefficient"]
        return values

    def place(self, flows: Array, x: Array) -> None:
        """x gives the discrete variables that are no switches."""
        plant = self.walk.plant
        tape = self._structure.reduced.tape
        self._x[self._structure.held] = x[self._structure.held]
        run_tape(tape, np.nan_to_num(self._x), plant.variables, 0, len(tape.code), 0)
        plant.cells["at_rest"][self._still] = tape.values[self._still]
        lower, upper = plant.flows["lower"], plant.flows["upper"]
        flows = np.clip(flows, lower, upper)
        is_empty = np.abs(flows) < _EMPTY * plant.flows["width"]
        restart(plant, np.where(is_empty, np.clip(0, lower, upper), flows))

    def costs(self) -> TypicalCosts:
        """Where it stands."""
        plant = self.walk.plant
        outputs = plant.outputs
        owners = np.repeat(np.arange(len(plant.units)), plant.units["last_output"] - plant.units["first_output"])
        units = np.bincount(owners, np.abs(outputs["value"] - outputs["idle"]) * (outputs["cell"] == plant.objective))
        sources = np.repeat(np.arange(len(plant.cells)), plant.cells["last_use"] - plant.cells["first_use"])
        linear = np.abs(plant.uses["coefficient"] * plant.tape.values[sources])[plant.uses["node"] == plant.objective]
        total = units.sum() + linear.sum() or self._presolved.problem.sizes.objective
        mean = float(total / max(self.flows_on, 1))
        return TypicalCosts(float(np.median(units[units > 0])) if units.any() else mean, mean)

    def start(self, trials: float, temperature: float, first_temperature: float, weights: Array | None) -> None:
        """From where it has been placed. The slow part of the cooling begins at `temperature`. The weights of
        an earlier anneal keep the walk near the limits from the start.
        """
        schedule = self.walk.schedule[0]
        schedule["hottest"] = temperature
        schedule["first_weight"] = _FIRST_WEIGHT * temperature
        schedule["sweeps"] = math.ceil(trials / SWEEP)
        schedule["done"] = -round(schedule["sweeps"] * max(math.log(first_temperature / temperature), 0.0) / QUICK_FALL)
        schedule["best"] = math.inf
        self.walk.plant.cells["weight"] = schedule["first_weight"] if weights is None else weights

    def weights(self) -> Array:
        return self.walk.plant.cells["weight"].copy()

    def advance(self, allowance: float) -> float:
        """Return the work done."""
        began = self.walk.plant.state["work"][0]
        anneal_flows(self.walk, allowance)
        return float(self.walk.plant.state["work"][0] - began)

    def best_flows(self) -> Array:
        """Of this anneal, or where it stands if it has met no feasible point."""
        plant = self.walk.plant
        if self.best_objective == math.inf:
            return plant.tape.values[plant.flows["cell"]]
        loads = self.walk.best[: self.walk.schedule["best_count"][0]]
        flows = np.zeros(len(plant.flows))
        flows[loads["flow"]] = loads["value"]
        return flows

    def point(self, flows: Array) -> Array:
        """All variables at these flows. The walk goes on from where it was."""
        plant = self.walk.plant
        standing = plant.tape.values[plant.flows["cell"]]
        restart(plant, flows)
        x = plant.tape.values[self._presolved.problem.variable_nodes]
        restart(plant, standing)
        tape = self._structure.reduced.tape
        x = np.clip(x, self._presolved.variables["lower"], self._presolved.variables["upper"])
        run_tape(tape, x, plant.variables, 0, len(tape.code), 0)
        return x
