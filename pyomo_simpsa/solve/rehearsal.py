"""Run each step of the default search on a toy problem, so that all compiling happens at once, up front."""

from __future__ import annotations

import math
import threading

import numpy as np

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.context import ChainContext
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
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Graph, value_of
from pyomo_simpsa.tape.problem import Namesakes, Problem, Units

_TOLERANCE = 1e-6
_loaded = threading.Event()


def load_kernels(clock: Clock | None = None) -> None:
    if _loaded.is_set():
        return
    interruption = (clock or Clock(None)).interruption
    context = ChainContext(Presolved(_toy_problem(), _TOLERANCE, True, True), _TOLERANCE)
    with interruption.caught(), context.running(Clock(None)):
        DefaultSearch(context, Settings(), Parameters()).rehearse(Enumeration, Anneal)
        context.evaluator.passes(np.zeros(3))
        branch_and_bound(_toy_program(), math.inf, 0.0, math.inf, math.inf, lambda: False)
    interruption.raise_if_happened()
    _loaded.set()


def _toy_program() -> LinearProgram:
    return LinearProgram(np.ones(1), np.zeros(1), np.ones(1), np.ones(1, bool), Rows.one(0.5, [0], [1.0], math.inf))


def _toy_problem() -> Problem:
    graph = Graph()
    nodes = [graph.add(ops.VAR, constant=float(j)) for j in range(3)]
    x, y, switch = map(value_of, nodes)
    row = graph.node(graph.total([graph.multiply(x, x), graph.multiply(y, y), switch]))
    unknown = np.full(3, math.nan)
    problem = Problem(
        graph, nodes[0], 1.0, np.array([(row, -1, 2.0, 2.0)], ops.ROW),
        np.array([(-2, 2, -2, 2, False, False)] * 2 + [(0, 1, 0, 1, True, False)], ops.VARIABLE),
        np.array(nodes), unknown, ["x", "y", "switch"], ["circle"], None, unknown, unknown[:1],
        Units(np.ones(3), np.ones(1), 1.0), Namesakes(lambda: (np.arange(3), {})),
    )  # fmt: skip
    return scale(sized(problem))
