"""Python's side of evaluation: it sets up what kernels need, judges single points, and answers the kernels' calls."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_simpsa.chain import draws
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.chain.calls import call_black_box
from pyomo_simpsa.chain.evaluation import INNER_SEARCH, RANKING, SCORE, Run, assess
from pyomo_simpsa.chain.incumbents import Incumbents
from pyomo_simpsa.chain.point import NEGLIGIBLE, Point
from pyomo_simpsa.chain.trace import Trace
from pyomo_simpsa.compiled.jit import POLL, Array, Record
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.allowance import Allowances, has_noise, worst_share
from pyomo_simpsa.tape.program import Program
from pyomo_simpsa.tape.rows import is_enforced

INF = math.inf
_SAFETY = 0.99  # of the tolerance, since the model's own arithmetic may round otherwise
_LAST_DIGITS = 1e-11  # of the terms of a row
_UNEARNED = 1000  # times the tolerance: how much of its objective a point may owe to its violations


class Evaluator:
    def __init__(
        self,
        presolved: Presolved,
        tolerance: float,
        budget: Budget,
        incumbents: Incumbents,
        variables: Array,
        seed: int,
        strictness: float,
    ) -> None:
        """`strictness` is the share of the tolerance that a point may use."""
        self._presolved = presolved
        self._problem = presolved.problem
        self._budget = budget
        self._incumbents = incumbents
        self._variables = variables
        self.tolerance = tolerance
        self.strictness = strictness
        self.trace = Trace.allocate(presolved.design)
        self.closest: Point | None = None  # the best point of any step, which matters while none is feasible
        self.inner_search: Callable[[], float] | None = None
        self._ranking = np.zeros(1, RANKING)
        self._stream = np.array([(seed,)], draws.STREAM)
        self._ranking["tolerance"] = _SAFETY * tolerance
        self._ranking["strictness"] = strictness
        self._ranking["stiffness"] = 1
        self._step_score = np.array([(0, INF, 0, INF)], SCORE)
        self._step_best = np.zeros(len(variables))
        self._runs: dict[bool, Run] = {}  # by whether they eliminate
        self._running: Program | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"inner_search": None}

    @property
    def ranking(self) -> Record:
        """The penalty and the tolerance in force, and the last point's scores."""
        return self._ranking[0]

    def connected(self) -> contextlib.AbstractContextManager[None]:
        """Kernels may run only inside this context."""
        return self._budget.answering(self._answer)

    def run(self, variables: Array | None = None, eliminate: bool = True) -> Run:
        """What kernels need. Without elimination, a point is evaluated just as it is given."""
        if eliminate not in self._runs:
            self._runs[eliminate] = self._new_run(
                self._presolved.elimination.program if eliminate else self._presolved.program
            )
        run = self._runs[eliminate]
        self._running = run.program
        return run if variables is None else replace(run, variables=variables)

    def begin_step(self, work: float = INF) -> None:
        """Forget the best point of the last step, and make kernels pause after this much more work."""
        self.best_of_step()
        self._step_score["merit"] = self._step_score["excess"] = INF
        self._budget.pause_after(work)

    def best_of_step(self) -> Point | None:
        """The best point since `begin_step`, or None if the model was undefined at all of them."""
        point = Point(self._step_best.copy(), *self._step_score.item())
        if point.excess == INF:
            return None
        if self.closest is None or (point.merit, point.violation) < (self.closest.merit, self.closest.violation):
            self.closest = point
        return point

    def judge(self, x: Array, eliminate: bool = False, strictness: float | None = None) -> Point | None:
        """Evaluate one point as a step of its own. A solve that was cut short may hold the best point, so this is done
        even after the search has stopped, unless it would cost a call.
        """
        self.begin_step()
        self.ranking["refused"] = False
        if self._budget.evaluations_left > 0 and not (self._budget.stopped and self._problem.calls):
            assess(self.run(eliminate=eliminate), x.copy(), strictness or self.strictness, True, 1)
        point = self.best_of_step()
        return point and point._replace(is_refused=bool(self.ranking["refused"]))

    def judge_again(self, x: Array) -> Point | None:
        """Judge a point whose calls have been made and counted, even if the search has stopped since."""
        self.begin_step()
        assess(self.run(), x.copy(), self.strictness, True, 0)
        return self.best_of_step()

    def cost(self, run: Run, x: Array) -> float:
        """What a compiled search would make of x."""
        return INF if self._budget.stopped else assess(run, x, self.strictness, False, 1)

    def passes(self, x: Array, strictness: float | None = None) -> bool:
        """The full feasibility test, for the last point judged without elimination."""
        strictness = strictness or self.strictness
        return worst_share(self.run(eliminate=False).allowances, x, self.ranking["tolerance"], strictness) <= 1

    def is_noise(self, x: Array) -> bool:
        """After `passes`: whether the point lies so close to a 0/0 that its value is rounding noise."""
        return has_noise(self.run(eliminate=False).allowances, x)

    def holds_as_far_as_seen(self, x: Array) -> bool:
        """The full test for the last point judged, except that a row holds if only its last digits are off, however
        large they are, and even if rounding drowns a term of it.
        """
        if self.passes(x, 1.0):
            return True
        rows = self.run(eliminate=False).allowances.rows
        rows = rows[is_enforced(rows, x)]
        allowed = np.maximum(rows["allowed"], _LAST_DIGITS * rows["sensitivity"])
        return bool((rows["gap"] <= allowed).all()) and not self.is_noise(x)

    def supersede(self, point: Point, polished: Point, strictness: float, is_projection: bool = False) -> bool:
        """Report the last point judged in place of an incumbent, which may owe its edge to the tolerance."""
        allowance = self.tolerance * (_UNEARNED if is_projection or point.merit > point.objective else 1)
        if polished.merit > point.merit + allowance * max(NEGLIGIBLE, abs(point.merit)):
            return False
        if point.objective <= self._incumbents.target < polished.objective or not self.passes(polished.x, strictness):
            return False
        if abs(point.objective) <= self._incumbents.rounding and polished.objective > point.objective:
            return False  # at zero, the least loss would undo a proof
        self._incumbents.replace(point, polished)
        return True

    def undefined_everywhere(self) -> list[str]:
        """The rows, or the objective, that had no value at any point tried."""
        counts = np.zeros(len(self._problem.rows), np.int64)
        for run in self._runs.values():
            counts[run.program.checks["source"]] += run.program.checks["undefined"]
        tried = max(1, self.ranking["ranked"])
        names = [self._problem.row_names[r] for r in np.flatnonzero(counts >= tried).tolist()]
        return names + ([str(self._problem.objective_name)] if self.ranking["undefined_objectives"] >= tried else [])

    def _new_run(self, shared: Program) -> Run:
        """Chains may share a presolved problem, but each has its own values and weights."""
        tape = replace(shared.tape, values=shared.tape.values.copy())
        problem = self._problem
        program = replace(
            shared, tape=tape, checks=shared.checks.copy(), tears=shared.tears.copy(), matrix=shared.matrix.copy()
        )
        allowances = Allowances.allocate(problem, replace(problem.tape, values=tape.values), self._presolved.gradients)
        return Run(
            self._budget.ledger, self._ranking, self._stream, self._step_score, self._step_best, program, allowances,
            self._variables, self._incumbents.pool, self.trace,
        )  # fmt: skip

    def call(self, node: int, numbers: list[float]) -> float:
        return call_black_box(self._budget, self._problem.calls[int(self._problem.graph.nodes[node].constant)], numbers)

    def _answer(self, request: int) -> float:
        try:
            if request == POLL:
                return self._budget.poll()
            if request == INNER_SEARCH:
                assert self.inner_search is not None
                return self.inner_search()
            assert self._running is not None
            node = self._problem.graph.nodes[request]
            values = self._running.tape.values
            needed, *numbers = values[list(node.arguments)].tolist()
            if needed > 0.5 and not any(map(math.isnan, numbers)):
                return self.call(request, numbers)
        except KeyboardInterrupt:
            self._budget.stop(Stop.INTERRUPTED)
        except BaseException as error:  # nothing can be raised through compiled code
            self._budget.fail(error)
        return math.nan
