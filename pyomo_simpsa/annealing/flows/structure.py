"""What follows from the flows of a superstructure: its switches, temperatures, compositions and sizes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_simpsa.annealing.definitions import Given, Reduced, reduce_to_decisions
from pyomo_simpsa.annealing.flows.balances import CONSTANT, Form, find_balances
from pyomo_simpsa.annealing.flows.mixers import Mixer, find_mixers
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.matching import Definition
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.sums import Sum
from pyomo_simpsa.presolve.switches import Switch
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Graph, value_of

_LEAST_SWITCHED = 0.5  # of the discrete variables must follow from flows. The others keep their values


class FlowStructure(NamedTuple):
    balances: list[Form]
    searched: list[int]  # the flows and slacks, and then any other continuous variables that nothing defines
    forms: dict[int, Form]  # linear in the flows and the compositions
    systems: list[dict[int, Mixer]]
    reduced: Reduced  # all else, as formulas in those
    held: list[int]  # discrete variables that follow from no flow
    holds_design: bool  # whether any of them is more than the switch of a unit that can carry nothing


def find_structure(presolved: Presolved, sums: dict[int, Sum], switches: list[Switch]) -> FlowStructure | None:
    problem = presolved.problem
    balances = find_balances(presolved, sums, {j for switch in switches for j in switch.closed})
    flows = set(balances.flows)
    binaries = {j for switch in switches for j in switch.off}
    switches = [switch for switch in switches if not flows.isdisjoint(switch.closed)]
    if not flows or sum(len(switch.off) for switch in switches) < _LEAST_SWITCHED * len(presolved.discrete):
        return None
    is_equality = (problem.rows["lower"] == problem.rows["upper"]) & (problem.rows["guard"] < 0)
    curved = [r for r in np.flatnonzero(is_equality).tolist() if r not in sums]
    mixing = find_mixers(presolved, curved, flows, balances.forms)
    known = flows | {state for system in mixing.systems for state in system}
    forms = {j: form for j, form in balances.forms.items() if form.keys() - {CONSTANT} <= known}

    spent = [*balances.spent_rows, *mixing.rows, *(balances.form_rows[j] for j in forms)]
    spent += [r for switch in switches for r in switch.plain_rows if _is_on_flows(sums[r], switch, flows)]
    graph = problem.graph.copy()
    definitions = [found for switch in switches for found in _follow(graph, problem.variable_nodes, switch, flows)]
    sources = known | forms.keys()
    reduced = reduce_to_decisions(presolved, Given(graph, definitions, sorted(sources), spent))
    is_discrete = presolved.variables["discrete"]
    others = [j for j in reduced.movable.tolist() if j not in sources]
    loose = [j for j in others if not is_discrete[j]]
    held = [j for j in others if is_discrete[j]]
    return FlowStructure(
        balances.rows, balances.flows + loose, forms, mixing.systems, reduced, held, not binaries.issuperset(held)
    )


def _is_on_flows(row: Sum, switch: Switch, flows: set[int]) -> bool:
    return all(j in flows or j in switch.off for j in row.terms)


def _follow(graph: Graph, nodes: Array, switch: Switch, flows: set[int]) -> list[Definition]:
    """A unit is on while any of its flows is."""
    total = graph.total(value_of(int(nodes[j])) for j in switch.closed if j in flows)
    is_on = graph.apply(ops.LT, 0.0, total)
    return [
        Definition(j, -1, graph.node(graph.subtract(1.0, is_on) if off else is_on)) for j, off in switch.off.items()
    ]
