"""The table that `compare` returns."""

from __future__ import annotations

import statistics
from dataclasses import asdict, dataclass
from typing import Any

from pyomo_simpsa.tools.printing import as_html, as_text

_SAME_OBJECTIVE = 1e-4
_TITLES = ("solver", "best objective", "median", "violation", "feasible", "success", "median s", "bound", "gap", "note")


@dataclass(frozen=True)
class SolverRun:
    solver: str
    seed: int
    objective: float | None = None  # None unless the point was found feasible
    violation: float | None = None
    seconds: float | None = None  # None if the solver is not installed
    note: str = ""
    bound: float | None = None  # as the solver reports it


class Comparison:
    """One row for each solver. A run is a success if it is feasible and within 1e-4 of the best run of any solver."""

    def __init__(self, trials: list[SolverRun], sense: int) -> None:
        self._trials = trials
        self._sense = sense

    def to_dataframe(self, runs: bool = False) -> Any:
        """A pandas DataFrame with a row for each solver or, with `runs`, for each run."""
        import pandas

        return (
            pandas.DataFrame(map(asdict, self._trials))
            if runs
            else pandas.DataFrame(self._summaries()).set_index("solver")
        )

    def __repr__(self) -> str:
        return as_text([_TITLES, *self._cells()], "<>>>>>>>><")

    def _repr_html_(self) -> str:
        return as_html([_TITLES, *self._cells()])

    def _cells(self) -> list[tuple[str, ...]]:
        formats = ("", ".8g", ".8g", ".1e", ".0%", ".0%", ".3f", ".8g", ".2%", "")
        return [
            tuple(
                "-" if value is None else format(value, spec) for value, spec in zip(row.values(), formats, strict=True)
            )
            for row in self._summaries()
        ]

    def _summaries(self) -> list[dict[str, Any]]:
        best = min(
            (self._sense * trial.objective for trial in self._trials if trial.objective is not None), default=0.0
        )
        good_enough = best + _SAME_OBJECTIVE * max(abs(best), 1e-2)
        rows = []
        for solver in dict.fromkeys(trial.solver for trial in self._trials):
            trials = [trial for trial in self._trials if trial.solver == solver]
            costs = [self._sense * trial.objective for trial in trials if trial.objective is not None]
            times = [trial.seconds for trial in trials if trial.seconds is not None]
            bounds = [self._sense * trial.bound for trial in trials if trial.bound is not None]
            rows.append(
                {
                    "solver": solver,
                    "objective": self._sense * min(costs) if costs else None,
                    "median_objective": self._sense * statistics.median(costs) if costs else None,
                    "violation": max(
                        (trial.violation for trial in trials if trial.violation is not None), default=None
                    ),
                    "feasible_rate": len(costs) / len(times) if times else None,
                    "success_rate": sum(cost <= good_enough for cost in costs) / len(times) if times else None,
                    "seconds": statistics.median(times) if times else None,
                    "bound": self._sense * max(bounds) if bounds else None,
                    "gap": max(min(costs) - max(bounds), 0) / max(abs(min(costs)), 1e-10) if bounds and costs else None,
                    "note": next((trial.note for trial in trials if trial.note), ""),
                }
            )
        return rows
