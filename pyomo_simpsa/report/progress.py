"""A progress bar for long solves, in terminals and notebooks. It stays out of pipes and log files."""

from __future__ import annotations

import math
import sys
import warnings
from typing import Any

_DELAY = 2.0  # seconds


class ProgressBar:
    def __init__(self, time_limit: float, wanted: bool) -> None:
        self._limit, self._wanted = time_limit, wanted and _has_audience()
        self._bar: Any = None

    def update(self, seconds: float, objective: float | None, violation: float) -> None:
        if not self._wanted or seconds < _DELAY:
            return
        if self._bar is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # without ipywidgets, tqdm warns and falls back on text
                from tqdm.auto import tqdm

            limited = self._limit < math.inf
            layout = "{bar:20} {n:.0f}/{total:.0f} s  {desc}" if limited else "{n:.0f} s  {desc}"
            self._bar = tqdm(total=self._limit if limited else None, bar_format=f"msimpsa {layout}", leave=False)
        self._bar.n = min(seconds, self._limit)
        best = "no feasible point yet" if objective is None else f"best {objective:.8g}"
        self._bar.set_description_str(f"{best}, violation {violation:.1e}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _has_audience() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
