"""A progress bar for long solves, in terminals and notebooks. It stays out of pipes and log files."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import math
import sys
import threading
from typing import Any

from pyomo_simpsa.results import Standing
from pyomo_simpsa.solve.log import percent

_DELAY = 2.0  # seconds


class ProgressBar:
    def __init__(self, time_limit: float, wanted: bool) -> None:
        self._limit = time_limit
        self.is_wanted = wanted and _has_audience()
        self._bar: Any = None

    def update(self, seconds: float, standing: Standing) -> None:
        if not self.is_wanted or seconds < _DELAY:
            return
        if self._bar is None:
            limited = self._limit < math.inf
            layout = "{bar:20} {n:.0f}/{total:.0f} s  {desc}" if limited else "{n:.0f} s  {desc}"
            self._bar = _bar_type()(total=self._limit if limited else None, bar_format=f"msimpsa {layout}", leave=False)
        self._bar.n = min(seconds, self._limit)
        best = "no feasible point yet" if standing.objective is None else f"best {standing.objective:.8g}"
        bound = f", bound {standing.bound:.6g}, gap {percent(standing.gap)}" if math.isfinite(standing.gap) else ""
        self._bar.set_description_str(f"{best}, violation {standing.violation:.1e}{bound}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class CountingBar:
    """For many searches, or other steps, in a row."""

    def __init__(self, title: str, things: str, wanted: bool) -> None:
        self._bar = None
        if wanted and _has_audience():
            self._bar = _bar_type()(bar_format=f"{title}: {{n}} {things}, {{elapsed}}", leave=False, delay=_DELAY)

    def refresh(self) -> None:
        if self._bar is not None:
            self._bar.update(0)

    def count(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@functools.cache
def _bar_type() -> Any:
    """Left to itself, tqdm starts a thread that never ends, and makes a lock between processes."""
    has_widgets = _in_notebook() and importlib.util.find_spec("ipywidgets") is not None
    base = importlib.import_module("tqdm.notebook" if has_widgets else "tqdm.std").tqdm
    return type("Bar", (base,), {"monitor_interval": 0, "_lock": threading.RLock()})


def _in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


def _has_audience() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
