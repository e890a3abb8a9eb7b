"""Linear programs, with or without integers, through HiGHS."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import highspy
import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.milp.certificates import (
    DUAL_TOLERANCE,
    PRUNING,
    bounds_below,
    dual_bound,
    proves_infeasible,
)
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, LinearResult, Rows

INF = math.inf
# The search has heuristics of its own, and most of its MILPs are too short for symmetry or restarts to pay.
_OPTIONS = {
    "output_flag": False, "threads": 1, "mip_improving_solution_save": True, "mip_detect_symmetry": False,
    "mip_allow_restart": False, "mip_heuristic_run_feasibility_jump": False, "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False, "mip_heuristic_run_root_reduced_cost": False, "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False, "mip_abs_gap": 0.0, "mip_find_analytic_centre": False,
    "mip_pool_soft_limit": 200, "mip_feasibility_tolerance": PRUNING, "dual_feasibility_tolerance": DUAL_TOLERANCE,
}  # fmt: skip
# In a long MILP, its own neighbourhood searches and a full pool of cuts do pay.
_LONG, _WHEN_LONG = 2e9, {"mip_heuristic_run_rins": True, "mip_heuristic_run_rens": True, "mip_pool_soft_limit": 10_000}
_POLL_INTERVAL = 0.01  # seconds
_GRACE = 0.5  # seconds that HiGHS is waited for once told to stop; after that it is left to end by itself
_NO_PROBING = 1 << 15
_HIDDEN = 1e-2  # of a row, whose unit is its typical size
_STATUS = highspy.HighsModelStatus
_Result = TypeVar("_Result")
_Model = TypeVar("_Model", bound="Model")


class Model:
    """A program that can be changed and solved again, from the last basis.

    HiGHS runs in a thread of its own, and so with a scheduler of its own. One that the user's HiGHS had sized would be
    refused.
    """

    largest_probed = 10_000  # on a larger program, probing has run for a minute without a poll

    def __init__(self, program: LinearProgram, must_stop: Callable[[], bool]) -> None:
        self._program = program
        self._must_stop = must_stop
        self.is_mixed = bool((program.integer & (program.lower < program.upper)).any())
        self._highs = highspy.Highs()
        self._thread = ThreadPoolExecutor(1, "pyomo-simpsa HiGHS")
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._is_warm = self._is_abandoned = self._is_deaf = False
        self._allowed = INF
        self._checks = 0
        cost, lower, upper, integer, rows, offset = program
        self.size = program.size
        self._is_valid = highspy.HighsStatus.kError != self._highs.passModel(
            len(cost), len(rows.counts), len(rows.entries), int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize), offset, cost, lower, upper, rows.lower, rows.upper, _starts(rows),
            rows.columns.astype(np.int32), rows.entries, (integer & self.is_mixed).astype(np.int32),
        )  # fmt: skip
        if self.is_mixed:
            self._highs.setOptionValue("presolve_rule_off", _NO_PROBING * int(self.size > self.largest_probed))
            self._highs.cbMipInterrupt.subscribe(self._limit_milp)
        elif self.size > 5000:  # a callback at every iteration would slow a small one down
            self._highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(self._is_abandoned))

    def __enter__(self: _Model) -> _Model:
        return self

    def __exit__(self, *exception: object) -> None:
        self._is_abandoned = True
        # Left to the thread's exit, the scheduler's end has hung on Windows.
        self._thread.submit(highspy.Highs.resetGlobalScheduler, False)
        self._thread.submit(self._highs.clearCallbacks)
        self._thread.shutdown(wait=not self._is_deaf)

    @property
    def is_well_scaled(self) -> bool:
        """Whether no column moves a row so much more than another can that the tolerance hides the second."""
        rows = self._program.rows
        widths = self._program.upper - self._program.lower
        sizes = np.abs(rows.entries) * np.clip(np.nan_to_num(widths, posinf=1.0), 1.0, None)[rows.columns]
        return bool(sizes.max(initial=0.0) * PRUNING < _HIDDEN)

    def add_rows(self, rows: Rows) -> None:
        """HiGHS refuses them all if one has a number beyond its range. Without them, a relaxation is still one."""
        columns = rows.columns.astype(np.int32)
        status = self._highs.addRows(
            len(rows.counts), rows.lower, rows.upper, len(columns), _starts(rows)[:-1], columns, rows.entries
        )
        if status == highspy.HighsStatus.kError:
            return
        self._program = self._program._replace(rows=Rows.stack([self._program.rows, rows]))
        self.size = self._program.size

    def set_cost(self, cost: Array, offset: float = 0.0) -> None:
        changed = np.flatnonzero(cost != self._program.cost).astype(np.int32)
        self._highs.changeColsCost(len(changed), changed, cost[changed])
        self._highs.changeObjectiveOffset(offset)
        self._program = self._program._replace(cost=cost, offset=offset)

    def suggest(self, columns: Array, values: Array) -> None:
        """Values for the integer columns, which HiGHS completes into its first incumbent."""
        if self.is_mixed:
            self._highs.setSolution(len(columns), columns.astype(np.int32), values)

    def solve(self, seconds: float, allowed: float = INF, **options: Any) -> LinearResult:
        """Minimise, within this much work. The options are HiGHS's own."""
        if not self._is_valid:
            return LinearResult([], -INF, False, self._work(0))
        highs = self._highs
        self._allowed = allowed
        limit = highs.getRunTime() * (not self.is_mixed) + max(min(seconds, 1e9), 0.0)
        limits = {"time_limit": limit, "simplex_iteration_limit": self._iterations_within(allowed)}
        for name, value in ((_WHEN_LONG if allowed >= _LONG else {}) | options | limits).items():
            highs.setOptionValue(name, value)
        if self.run(highs.run) in (None, highspy.HighsStatus.kError):
            return LinearResult([], -INF, False, self._work(0))
        info = highs.getInfo()
        status = highs.getModelStatus()
        spent = self._work(max(info.simplex_iteration_count, 0))
        self._is_warm = True
        is_complete = status in (_STATUS.kOptimal, _STATUS.kInfeasible)
        if status == _STATUS.kInfeasible:
            return LinearResult([], INF, True, spent)
        if self.is_mixed:
            points = [np.array(saved.col_value) for saved in reversed(highs.getSavedMipSolutions())]
            if not points and info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible):
                points = [np.array(highs.getSolution().col_value)]
            has_bound = status in (_STATUS.kOptimal, _STATUS.kInterrupt, _STATUS.kTimeLimit, _STATUS.kSolutionLimit)
            return LinearResult(
                points, info.mip_dual_bound if has_bound and info.mip_dual_bound < INF else -INF, is_complete, spent
            )
        if not is_complete:
            return LinearResult([], -INF, False, spent)
        solution = highs.getSolution()
        duals = np.array(solution.row_dual)
        return LinearResult([np.array(solution.col_value)], dual_bound(self._program, duals), True, spent, duals)

    def is_proven_infeasible(self) -> bool:
        """After a linear program was found infeasible: whether HiGHS's reason holds in our own arithmetic."""
        _, has_ray, ray = self.run(self._highs.getDualRay) or (None, False, None)
        return has_ray and proves_infeasible(self._program, np.array(ray))

    def bounds_below(self, cutoff: float, duals: Array) -> tuple[Array, Array]:
        """The duals may be from before the last rows were added."""
        return bounds_below(self._program, np.pad(duals, (0, len(self._program.rows.counts) - len(duals))), cutoff)

    def run(self, task: Callable[[], _Result]) -> _Result | None:
        """Do this in HiGHS's thread. None if it had to be left there."""
        running = self._thread.submit(task)
        patience = _GRACE
        while not wait([running], _POLL_INTERVAL).done:
            self._is_abandoned = self._is_abandoned or self._must_stop()
            patience -= _POLL_INTERVAL * self._is_abandoned
            if patience < 0:
                self._is_deaf = True
                self._is_valid = False
                return None
        return running.result()

    def _work(self, iterations: int) -> float:
        if self.is_mixed:
            return work.milp(self.size, iterations, self._checks)
        return work.linear_program(self.size, self._is_warm, iterations)

    def _iterations_within(self, allowed: float) -> int:
        """Of a linear program. A MILP is stopped through its callback."""
        if self.is_mixed or allowed == INF:
            return highspy.kHighsIInf
        return math.ceil(min(allowed / (self._work(1) - self._work(0)), highspy.kHighsIInf))

    def _limit_milp(self, event: Any) -> None:
        self._checks += 1
        event.interrupt(self._is_abandoned or work.milp_so_far(self.size, self._checks) > self._allowed)


def _starts(rows: Rows) -> Array:
    return np.append(0, np.cumsum(rows.counts)).astype(np.int32)
