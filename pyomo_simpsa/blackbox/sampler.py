"""Evaluate a model with black boxes at several points at once, or with something standing in for the calls."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.chain.calls import Request, call_side_by_side, calls_at_once
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.evaluator import Evaluator
from pyomo_simpsa.chain.incumbents import Incumbents
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.rows import is_enforced
from pyomo_simpsa.tape.schedule import depends_on, feeds, nodes_with

Answer = Callable[[int, list[float]], float]  # the value of the call at this node, for these arguments


class Sample(NamedTuple):
    x: Array  # with its eliminated variables
    objective: float  # NaN if a call failed, or a cheap row ruled the point out
    gaps: Array  # by row: by how much it is broken, or else minus its slack
    is_feasible: bool
    calls: dict[int, tuple[list[float], float]]  # by node: the arguments and the value

    @property
    def is_defined(self) -> bool:
        return not math.isnan(self.objective)


class _Scout(Evaluator):
    """Calls nothing, spends nothing and keeps nothing."""

    answer: Answer
    calls: dict[int, tuple[list[float], float]]

    def call(self, node: int, numbers: list[float]) -> float:
        self.calls[node] = numbers, self.answer(node, numbers)
        return self.calls[node][1]


class Sampler:
    def __init__(self, context: ChainContext) -> None:
        self._context = context
        presolved = context.presolved
        problem = context.problem
        nowhere = Incumbents(presolved)
        self._free_budget = Budget()
        nowhere.pool.standards["admission"] = -math.inf
        tolerance = context.evaluator.tolerance
        self._scout = _Scout(presolved, tolerance, self._free_budget, nowhere, context.variables, 0, 1.0)
        elimination = presolved.elimination
        graph = problem.graph
        tape = elimination.program.tape
        is_call = nodes_with(tape, ops.CALL)
        is_expensive = depends_on(tape, is_call)
        is_argument = np.zeros(len(is_call), bool)
        self.call_at = {
            node: problem.calls[int(graph.nodes[node].constant)] for node in np.flatnonzero(is_call).tolist()
        }
        self.is_nested = {node: is_expensive[list(graph.nodes[node].arguments)].any() for node in self.call_at}
        is_argument[[argument for node in self.call_at for argument in graph.nodes[node].arguments[1:]]] = True
        movable = np.append(elimination.free, elimination.discrete)
        self.inputs = np.sort(movable[feeds(tape, is_argument)[problem.variable_nodes[movable]]])
        self.has_outputs = bool(is_expensive[problem.variable_nodes].any())  # whether a call gives a variable its value
        self.width = calls_at_once(problem.calls)

    def preview(self, points: Sequence[Array], answer: Answer) -> list[Sample]:
        scout = self._scout
        samples = []
        scout.answer = answer
        run = scout.run()
        checks = run.program.checks
        values = run.program.tape.values
        with scout.connected():
            for point in points:
                x = point.copy()
                scout.calls = {}
                scout.cost(run, x)
                if self._free_budget.error is not None:
                    raise self._free_budget.error
                bodies = values[checks["node"]]
                violation = scout.ranking["violation"]
                gaps = np.maximum(checks["lower"] - bodies, bodies - checks["upper"])
                gaps[~is_enforced(checks, x)] = 0.0
                objective = float(scout.ranking["objective"]) if violation < math.inf else math.nan
                samples.append(Sample(x, objective, gaps, bool(violation <= scout.tolerance), scout.calls))
        return samples

    def admits(self, x: Array) -> bool:
        """Whether no cheap row rules the point out."""
        (sample,) = self.preview([x], lambda node, numbers: math.nan)
        return sample.is_defined or bool(sample.calls)

    def run(self, points: Sequence[Array]) -> list[Sample]:
        """Make the calls of these points, as far as the budget goes. No point is offered to the incumbents."""
        budget = self._context.budget
        points = points[: max(budget.evaluations_left, 0)]
        missing = list[Request]()

        def recall(node: int, numbers: list[float]) -> float:
            value = self.call_at[node].recall(numbers)
            if value is None and not (self.is_nested[node] and None in recalled):
                missing.append((self.call_at[node], numbers))
            recalled.append(value)
            return math.nan if value is None else value

        while True:
            samples = []
            is_known = []
            for x in points:
                recalled: list[float | None] = []
                samples += self.preview([x], recall)
                is_known.append(None not in recalled)
            if not missing or budget.stopped:
                break
            call_side_by_side(budget, missing)
            missing.clear()
        samples = [sample for sample, known in zip(samples, is_known, strict=True) if known]
        self.charge(sum(len(sample.calls) for sample in samples), len(samples))
        return samples

    def charge(self, calls: int, points: int) -> None:
        budget = self._context.budget
        budget.spend(work.BLACK_BOX_CALL * calls + work.MOVE, points)
        if budget.evaluations_left <= 0:
            budget.stop(Stop.EVALUATIONS)

    def offer(self, sample: Sample) -> Point | None:
        """Show the incumbents a point that has been paid for."""
        return self._context.evaluator.judge_again(sample.x) if sample.is_defined else None
