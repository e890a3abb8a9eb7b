"""Linear programs, with or without integers, through HiGHS."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.tape.jit import Array

# Proposals are judged by refinement anyway, so HiGHS is spared what only serves a proof.
_OPTIONS = {
    "output_flag": False, "threads": 1, "mip_improving_solution_save": True, "mip_detect_symmetry": False,
    "mip_allow_restart": False, "mip_heuristic_run_feasibility_jump": False, "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False, "mip_heuristic_run_root_reduced_cost": False, "mip_pscost_minreliable": 1,
    "mip_allow_cut_separation_at_nodes": False, "mip_abs_gap": 0.0, "mip_find_analytic_centre": False,
}  # fmt: skip
_POLL_INTERVAL = 0.01  # seconds


class Rows(NamedTuple):
    """lower <= A x <= upper, with A given row after row."""

    counts: Array
    columns: Array
    entries: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, rows: Sequence[tuple[float, dict[int, float], float]]) -> Rows:
        return cls(
            np.array([len(terms) for _, terms, _ in rows], np.int64),
            np.array([column for _, terms, _ in rows for column in terms], np.int64),
            np.array([entry for _, terms, _ in rows for entry in terms.values()], float),
            np.array([row[0] for row in rows], float),
            np.array([row[2] for row in rows], float),
        )

    @classmethod
    def stack(cls, parts: Sequence[Rows]) -> Rows:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def magnitudes(self, sizes: Array) -> Array:
        """Each row's sum of |entry| times its column's size."""
        owners = np.repeat(np.arange(len(self.counts)), self.counts)
        return np.bincount(owners, np.abs(self.entries) * sizes[self.columns], len(self.counts))

    def select(self, kept: Array) -> Rows:
        entries = np.repeat(kept, self.counts)
        return Rows(self.counts[kept], self.columns[entries], self.entries[entries], self.lower[kept], self.upper[kept])


class Program(NamedTuple):
    cost: Array
    lower: Array
    upper: Array
    integer: Array
    rows: Rows

    def with_soft_rows(self, soft: Rows, prices: Array) -> Program:
        """Add rows that may be broken in either direction, at a price for each."""
        count, ends = 2 * len(prices), np.repeat(np.cumsum(soft.counts), 2)
        columns = np.insert(soft.columns, ends, len(self.cost) + np.arange(count))
        entries = np.insert(soft.entries, ends, np.tile([1.0, -1.0], len(prices)))
        return Program(
            np.append(self.cost, np.repeat(prices, 2)),
            np.append(self.lower, np.zeros(count)),
            np.append(self.upper, np.full(count, math.inf)),
            np.append(self.integer, np.zeros(count, bool)),
            Rows.stack([self.rows, Rows(soft.counts + 2, columns, entries, soft.lower, soft.upper)]),
        )


class Answer(NamedTuple):
    points: list[Array]  # best first
    is_infeasible: bool
    was_cut_short: bool
    work: float


def solve(program: Program, seconds: float, must_stop: Callable[[], bool], **options: Any) -> Answer:
    """Minimise. The options are HiGHS's own; limits among them should count nodes, so that a seed repeats."""
    (cost, lower, upper, integer, rows), highs = program, highspy.Highs()
    for name, value in (_OPTIONS | options | {"time_limit": max(min(seconds, 1e9), 0.0)}).items():
        highs.setOptionValue(name, value)
    starts = np.append(0, np.cumsum(rows.counts)).astype(np.int32)
    status = highs.passModel(
        len(cost), len(rows.counts), len(rows.entries), int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize), 0.0, cost, lower, upper, rows.lower, rows.upper,
        starts, rows.columns.astype(np.int32), rows.entries, integer.astype(np.int32),
    )  # fmt: skip
    interrupts = highs.cbMipInterrupt if integer.any() else highs.cbSimplexInterrupt
    if status == highspy.HighsStatus.kError or not _run(highs, interrupts, must_stop):
        return Answer([], False, False, work.MILP_SOLVE)
    info, outcome = highs.getInfo(), highs.getModelStatus()
    points = [np.array(saved.col_value) for saved in reversed(highs.getSavedMipSolutions())] if integer.any() else []
    if not points and info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible):
        points = [np.array(highs.getSolution().col_value)]
    iterations = max(info.simplex_iteration_count, 0)
    spent = work.milp(len(cost), len(rows.counts), len(rows.entries), iterations, max(info.mip_node_count, 0))
    statuses = highspy.HighsModelStatus
    return Answer(points, outcome == statuses.kInfeasible, outcome == statuses.kSolutionLimit, spent)


def _run(highs: Any, interrupts: Any, must_stop: Callable[[], bool]) -> bool:
    """Return whether HiGHS came to its end.

    A thread of its own gives it a scheduler of its own. One that the user's HiGHS had sized would be refused.
    """
    abandoned = threading.Event()
    interrupts.subscribe(lambda event: event.interrupt(abandoned.is_set()))

    def run() -> None:
        highs.run()
        highspy.Highs.resetGlobalScheduler(False)  # left to the thread's exit, this has hung on Windows

    thread = threading.Thread(target=run, name="pyomo-simpsa MILP")
    thread.start()
    try:
        while thread.is_alive() and not must_stop():
            thread.join(_POLL_INTERVAL)
        return not thread.is_alive()
    finally:
        abandoned.set()
        thread.join()
