"""The numbers and the moves of the default search."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Parameters:
    read_time: Callable[[], float] = time.perf_counter
