"""Run each engine on a toy problem, which loads its kernels or compiles them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_simpsa.annealing.flows.annealer import FlowAnnealer
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.nlp.barrier import method
from pyomo_simpsa.nlp.barrier.back_end import Barrier
from pyomo_simpsa.nlp.barrier.iterate import Iterate
from pyomo_simpsa.nlp.descent import Descent
from pyomo_simpsa.nlp.pruning import with_idle_variables_held
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.scaling import scale
from pyomo_simpsa.presolve.sizes import sized
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, Rows
from pyomo_simpsa.relaxation.milp.tree.solve import branch_and_bound
from pyomo_simpsa.search.loop import DefaultSearch
from pyomo_simpsa.search.move import Move
from pyomo_simpsa.search.moves.anneal import Anneal
from pyomo_simpsa.search.opening.enumeration import Enumeration
from pyomo_simpsa.search.parameters import Parameters
from pyomo_simpsa.search.settings import Settings
from pyomo_simpsa.search.switchboard import Switchboard
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.allowance import Allowances, worst_share
from pyomo_simpsa.tape.derivatives import find_gradients
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.graph import Graph, Value, value_of
from pyomo_simpsa.tape.intervals import Ranges
from pyomo_simpsa.tape.problem import Namesakes, Problem, Units

_TOLERANCE = 1e-6


def barrier_loop() -> None:
    """The largest kernel, with as few others as it can do without."""
    problem = _circle()
    everything = np.ones(len(problem.variables), bool)
    gradients = find_gradients(problem.tape, np.arange(len(everything)), problem.results)
    functions = Functions(problem.tape, gradients, problem.objective)
    iterate = Iterate.prepare(functions, problem.rows["node"], everything, problem.variables, math.inf)
    assert iterate is not None
    method.iterate_until(iterate, -1)


def feasibility_test() -> None:
    problem = sized(_circle())
    x = np.ones(len(problem.variables))
    gradients = find_gradients(problem.tape, np.arange(len(x)), problem.results)
    Functions(problem.tape, gradients, problem.objective).run(x, problem.variables)
    worst_share(Allowances.allocate(problem, problem.tape, gradients), x, _TOLERANCE, 1.0)


def barrier_start() -> None:
    _local_solve(iterations=0)


def local_solve() -> None:
    _local_solve(iterations=1)


def tree() -> None:
    branch_and_bound(_toy_program(), math.inf, 0.0, math.inf, math.inf, lambda: False)


def plain_search() -> None:
    """Without the local solver and the tree."""
    _search(Settings(refinement=False, milp=False, neighbourhoods=False))


def search() -> None:
    _search(Settings())


def enumeration() -> None:
    _search(Settings(), Enumeration)


def annealer() -> None:
    _search(Settings(), Anneal)


def _search(settings: Settings, *more: type[Move]) -> None:
    context = ChainContext(_presolved(_circle()), _TOLERANCE)
    with context.running(Clock(None)):
        DefaultSearch(context, settings, Parameters()).rehearse(*more)
        context.evaluator.passes(np.zeros(3))


def _local_solve(iterations: int) -> None:
    problem = _circle()
    descent = Descent(problem, np.ones(len(problem.variables), bool))
    request = descent.request(problem, _TOLERANCE, iterations)
    descent.measure(problem, request.x)
    barrier = Barrier(descent.functions, descent.is_free, np.zeros(0, np.int64))
    if iterations:
        barrier.solve(request, Budget())
    else:
        barrier.set_out(request, Budget())


def superstructure() -> None:
    graph = Graph()
    first, second, first_is_on, second_is_on = (value_of(graph.add(ops.VAR, constant=float(j))) for j in range(4))
    rows = [
        (graph.total([first, second]), 1.0, 1.0),
        (graph.subtract(first, first_is_on), -math.inf, 0.0),
        (graph.subtract(second, second_is_on), -math.inf, 0.0),
    ]
    cost = graph.total([graph.multiply(first, second), first_is_on, second_is_on])
    presolved = _presolved(_toy(graph, cost, rows, [(0, 1, 0, 1, j >= 2, False) for j in range(4)]))
    switchboard = Switchboard(presolved)
    flows = FlowAnnealer.of(presolved, switchboard.sums, switchboard.switches, np.random.default_rng(0))
    assert flows is not None
    flows.place(np.full(2, 0.5), np.zeros(4))
    flows.advance(0.0)
    ranges = Ranges.allocate(len(presolved.problem.tape.values))
    with_idle_variables_held(presolved.problem, presolved.variables, np.zeros(4), ranges)


def _toy_program() -> LinearProgram:
    return LinearProgram(np.ones(1), np.zeros(1), np.ones(1), np.ones(1, bool), Rows.one(0.5, [0], [1.0], math.inf))


def _circle() -> Problem:
    graph = Graph()
    x, y, switch = (value_of(graph.add(ops.VAR, constant=float(j))) for j in range(3))
    row = graph.total([graph.multiply(x, x), graph.multiply(y, y), switch])
    return _toy(graph, x, [(row, 2.0, 2.0)], [(-2, 2, -2, 2, False, False)] * 2 + [(0, 1, 0, 1, True, False)])


def _toy(graph: Graph, cost: Value, rows: list[tuple[Value, float, float]], variables: list[Any]) -> Problem:
    """The graph's first nodes are the variables."""
    count = len(variables)
    unknown = np.full(count, math.nan)
    return Problem(
        graph, graph.node(cost), 1.0, np.array([(graph.node(body), -1, *limits) for body, *limits in rows], ops.ROW),
        np.array(variables, ops.VARIABLE), np.arange(count), unknown, ["x"] * count, ["row"] * len(rows), None,
        unknown, np.full(len(rows), math.nan), Units(np.ones(count), np.ones(len(rows)), 1.0),
        Namesakes(lambda: (np.arange(count), {})),
    )  # fmt: skip


def _presolved(problem: Problem) -> Presolved:
    return Presolved(scale(sized(problem)), _TOLERANCE, True, True)
