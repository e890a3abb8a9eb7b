"""Run each step of the default search on a toy problem, so that all compiling happens at once, up front."""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np

from pyomo_simpsa.annealing.flows.annealer import FlowAnnealer
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.nlp.pruning import with_idle_variables_held
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.scaling import scale
from pyomo_simpsa.presolve.sizes import sized
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, Rows
from pyomo_simpsa.relaxation.milp.tree.solve import branch_and_bound
from pyomo_simpsa.search.loop import DefaultSearch
from pyomo_simpsa.search.moves.anneal import Anneal
from pyomo_simpsa.search.opening.enumeration import Enumeration
from pyomo_simpsa.search.parameters import Parameters
from pyomo_simpsa.search.settings import Settings
from pyomo_simpsa.search.switchboard import Switchboard
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Graph, Value, value_of
from pyomo_simpsa.tape.intervals import Ranges
from pyomo_simpsa.tape.problem import Namesakes, Problem, Units

_TOLERANCE = 1e-6
_loaded = threading.Event()


def load_kernels(clock: Clock | None = None) -> None:
    if _loaded.is_set():
        return
    interruption = (clock or Clock(None)).interruption
    context = ChainContext(_toy_circle(), _TOLERANCE)
    with interruption.caught(), context.running(Clock(None)):
        DefaultSearch(context, Settings(), Parameters()).rehearse(Enumeration, Anneal)
        context.evaluator.passes(np.zeros(3))
        branch_and_bound(_toy_program(), math.inf, 0.0, math.inf, math.inf, lambda: False)
        _rehearse_superstructure()
    interruption.raise_if_happened()
    _loaded.set()


def _rehearse_superstructure() -> None:
    graph = Graph()
    first, second, first_is_on, second_is_on = (value_of(graph.add(ops.VAR, constant=float(j))) for j in range(4))
    rows = [
        (graph.total([first, second]), 1.0, 1.0),
        (graph.subtract(first, first_is_on), -math.inf, 0.0),
        (graph.subtract(second, second_is_on), -math.inf, 0.0),
    ]
    cost = graph.total([graph.multiply(first, second), first_is_on, second_is_on])
    presolved = _toy(graph, cost, rows, [(0, 1, 0, 1, j >= 2, False) for j in range(4)])
    switchboard = Switchboard(presolved)
    annealer = FlowAnnealer.of(presolved, switchboard.sums, switchboard.switches, np.random.default_rng(0))
    assert annealer is not None
    annealer.place(np.full(2, 0.5), np.zeros(4))
    annealer.advance(0.0)
    ranges = Ranges.allocate(len(presolved.problem.tape.values))
    with_idle_variables_held(presolved.problem, presolved.variables, np.zeros(4), ranges)


def _toy_program() -> LinearProgram:
    return LinearProgram(np.ones(1), np.zeros(1), np.ones(1), np.ones(1, bool), Rows.one(0.5, [0], [1.0], math.inf))


def _toy_circle() -> Presolved:
    graph = Graph()
    x, y, switch = (value_of(graph.add(ops.VAR, constant=float(j))) for j in range(3))
    row = graph.total([graph.multiply(x, x), graph.multiply(y, y), switch])
    return _toy(graph, x, [(row, 2.0, 2.0)], [(-2, 2, -2, 2, False, False)] * 2 + [(0, 1, 0, 1, True, False)])


def _toy(graph: Graph, cost: Value, rows: list[tuple[Value, float, float]], variables: list[Any]) -> Presolved:
    """The graph's first nodes are the variables."""
    count = len(variables)
    unknown = np.full(count, math.nan)
    problem = Problem(
        graph, graph.node(cost), 1.0, np.array([(graph.node(body), -1, *limits) for body, *limits in rows], ops.ROW),
        np.array(variables, ops.VARIABLE), np.arange(count), unknown, ["x"] * count, ["row"] * len(rows), None,
        unknown, np.full(len(rows), math.nan), Units(np.ones(count), np.ones(len(rows)), 1.0),
        Namesakes(lambda: (np.arange(count), {})),
    )  # fmt: skip
    return Presolved(scale(sized(problem)), _TOLERANCE, True, True)
