"""SCIP beside the search: it is told of each better point, and gives a bound and points of its own.

A chain that makes no moves takes both in. So SCIP's points pass the same test as any other, and its bound is withdrawn
if a point contradicts it.
"""

from __future__ import annotations

import logging
import math
import os
from concurrent.futures import Future, wait
from typing import Any

import numpy as np

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.gaps import Gap
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.bounds import widened
from pyomo_simpsa.solve.rounds import Chain, Report, run_round
from pyomo_simpsa.solve.scip.statement import statement
from pyomo_simpsa.solve.scip.trust import is_well_scaled, margin, objective_factor
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.values import run_tape
from pyomo_simpsa.workers.processes import ONE_THREAD, Worker

INF = math.inf
_SCRIPT = os.path.join(os.path.dirname(__file__), "remote.py")
_POLL = 0.02  # seconds
_OVERRUN = 1.0  # seconds that a step of SCIP is waited for. After that, the search goes on beside it
_LEAST_TIME = 2.0  # seconds that SCIP gets, unless it ends sooner, when nothing else says how long
_OF_THE_GAP = 0.8  # SCIP looks only for points that are this much better; the rest is for the margin
_STALE = 1e3  # times: a change in the objective's size after which SCIP begins anew

_logger = logging.getLogger("pyomo_simpsa")


class ScipPartner:
    def __init__(self, chain: Chain, clock: Clock, gap: Gap | None, shares_thread: bool) -> None:
        self._chain = chain
        self._clock = clock
        self._gap = gap
        self._shares_thread = shares_thread
        self._context = chain.context
        self._incumbents = chain.context.incumbents
        self._worker = Worker(ONE_THREAD, is_quiet=True)
        self._loading = self._worker.submit("load", _SCRIPT)
        self._began, self._seconds = clock.elapsed, 0.0  # the latter are SCIP's
        self._factor = 0.0
        self._is_widened = False
        self._offered = INF
        self._ending = ""
        self._is_empty = False
        self._is_trusted = is_well_scaled(self._context.presolved)
        self.report: Report | None = None

    def is_wanted(self, has_point: bool) -> bool:
        """Once the search has ended by itself."""
        if self._ending:
            return False
        waits_for_proof = self._gap is not None if has_point else self._clock.limit < INF
        return waits_for_proof or self._seconds < max(_LEAST_TIME, self._clock.elapsed / 2)

    def take_turn(self, best: Point | None, is_alone: bool) -> None:
        """On one thread, SCIP runs until it has had as long as the search."""
        owed = self._clock.elapsed - self._began - 2 * self._seconds
        is_turn = is_alone or (self._shares_thread and owed > 0)
        if self._ending or not (is_alone or self._loading.done()) or (self._shares_thread and not is_turn):
            return
        began = self._clock.elapsed
        try:
            self._take_in([best.x] if best is not None and best.merit < self._incumbents.best_merit else [])
            self._exchange(INF if is_alone or not self._shares_thread else owed, is_alone)
        except _OutOfTime:
            pass
        except Exception as error:
            self._end(f"failed: {error}")
        self._seconds += self._clock.elapsed - began

    def verdict(self, best: Point | None, bound: float, is_alone: bool) -> Stop:
        """Where SCIP's tolerances could hide a design, the search first has its full chance to contradict it."""
        if not (self._is_trusted or is_alone):
            return Stop.RUNNING
        if self._is_empty and best is None and self._incumbents.reserve is None:
            return Stop.INFEASIBLE
        self._incumbents.raise_bound(bound)
        return Stop.OPTIMAL if self._gap and self._incumbents.is_within(self._gap) else Stop.RUNNING

    def finish(self, best: Point | None, stop: Stop) -> list[Report]:
        """End the worker. Return the last report, if there is anything to report."""
        self._worker.shutdown()
        if self.report is None:
            return []
        if stop == Stop.OPTIMAL and best is not None and best.merit < self._incumbents.best_merit:
            self._take_in([best.x])
        self._context.budget.stop(stop or Stop.CONVERGED)
        report = run_round(self._chain, [], 0.0, self._clock)
        return [report._replace(explanation="SCIP proved the model infeasible." if stop == Stop.INFEASIBLE else "")]

    @property
    def complaint(self) -> str:
        """Why SCIP stopped with the gap open."""
        if self._ending not in ("", "optimal", "infeasible"):
            return f"SCIP ended early ({self._ending})."
        if self._ending and self._gap and self._incumbents.best:
            return "SCIP has finished. Its tolerances, or terms that it cannot express, leave the gap."
        return ""

    def _take_in(self, points: list[Array]) -> None:
        if points or self.report is None:
            self.report = run_round(self._chain, points, 0.0, self._clock)

    def _exchange(self, turn: float, is_alone: bool) -> None:
        best = self._incumbents.best
        presolved = self._context.presolved
        factor = objective_factor(presolved, best)
        if not self._factor or (best is not None and (self._is_widened or factor > _STALE * self._factor)):
            self._begin(factor, is_widened=False)
        values = None
        cutoff = INF
        if best is not None and self._incumbents.size == 1:
            allowed = 0.0 if self._gap is None else self._gap.allowed(best.objective, 0.0)
            cutoff = self._factor * (best.objective - _OF_THE_GAP * allowed)
        if best is not None and best.merit < self._offered:
            values = self._nodes_at(best.x)
            self._offered = best.merit
        last = self._clock.elapsed + (turn + _OVERRUN if turn < INF else 0.0)
        while True:
            patience = _POLL * (is_alone or turn < INF)
            bound, points, ending, is_waiting = self._call("exchange", values, cutoff, turn, patience)
            self._hear(bound, points, ending)
            is_over = self._clock.remaining <= 0 or self._clock.interrupted
            if is_over or points or ending or is_waiting or self._clock.elapsed >= last:
                return
            values = None
            turn = 0.0

    def _hear(self, bound: float, points: list[list[float]], ending: str) -> None:
        variables = self._context.variables
        whole = [np.where(variables["discrete"], np.round(x), x) for x in np.array(points)]
        self._take_in(whole)
        if abs(bound) < INF:
            self._incumbents.raise_bound(bound / self._factor - margin(bound, self._factor))
        assert self.report is not None
        self.report = self.report._replace(bound=self._incumbents.bound)
        if ending == "infeasible" and bound == INF and not self._is_widened:  # rounded data prove nothing
            self._begin(self._factor, is_widened=True)
        elif ending:
            self._is_empty = ending == "infeasible" and bound == INF
            self._end(ending)

    def _begin(self, factor: float, is_widened: bool) -> None:
        presolved = self._context.presolved
        rows = widened(presolved.problem, self._context.evaluator.tolerance) if is_widened else presolved.rows[:-1]
        self._factor = factor
        self._is_widened = is_widened
        self._offered = INF
        self._await(self._loading)
        self._call("begin", statement(presolved, rows, factor), self._incumbents.best is not None)

    def _end(self, ending: str) -> None:
        self._ending = ending
        self._worker.kill()
        if ending.startswith("failed"):
            _logger.warning("SCIP %s. The search goes on without it.", ending)

    def _nodes_at(self, x: Array) -> list[float]:
        tape = self._context.problem.tape.without_calls()
        run_tape(tape, x.copy(), self._context.variables, 0, len(tape.code), 0)
        values = tape.values.copy()
        values[self._context.problem.variable_nodes] = x
        return values.tolist()

    def _call(self, *request: Any) -> Any:
        return self._await(self._worker.submit(*request))

    def _await(self, future: Future[Any]) -> Any:
        while not wait([future], 2 * _POLL).done:
            if self._clock.remaining <= 0 or self._clock.interrupted:
                raise _OutOfTime
        return future.result()


class _OutOfTime(Exception):
    pass
