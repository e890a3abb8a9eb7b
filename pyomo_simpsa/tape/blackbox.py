"""Calls to the user's external functions: remembered, counted, and never allowed to end the search."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

_REMEMBERED_CALLS = 20_000


@dataclass
class Tally:
    calls: int = 0
    failures: int = 0
    first_failure: str | None = None

    def add(self, other: Tally) -> None:
        self.calls += other.calls
        self.failures += other.failures
        self.first_failure = self.first_failure or other.first_failure


class BlackBox:
    def __init__(self, name: str, function: Callable[..., Any], gradient: Callable[..., Any] | None) -> None:
        self.name = name
        self.tally = Tally()
        self.first_exception: Exception | None = None
        self._function, self._gradient = function, gradient
        self._memory: dict[tuple[Any, ...], float] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"first_exception": None, "_memory": {}, "tally": Tally()}

    def __call__(self, arguments: tuple[Any, ...]) -> float:
        """The function's value, or NaN if the call fails."""
        value = self._memory.get(arguments)
        if value is None:
            if len(self._memory) >= _REMEMBERED_CALLS:
                self._memory = dict(list(self._memory.items())[_REMEMBERED_CALLS // 2 :])
            value = self._memory[arguments] = self._call(arguments)
        return value

    def recall(self, arguments: tuple[Any, ...]) -> float | None:
        """The value of an earlier call."""
        return self._memory.get(arguments)

    def take_tally(self) -> Tally:
        """The calls since this was last asked."""
        tally, self.tally = self.tally, Tally()
        return tally

    @property
    def has_gradient(self) -> bool:
        return self._gradient is not None

    def gradient(self, arguments: tuple[Any, ...]) -> Sequence[Any] | None:
        """The user's derivatives by argument, or None if the call fails."""
        assert self._gradient is not None
        try:
            return self._gradient(*arguments)
        except Exception as exception:
            self.tally.first_failure = self.tally.first_failure or self._describe(arguments, exception)
            return None

    def _call(self, arguments: tuple[Any, ...]) -> float:
        self.tally.calls += 1
        try:
            value = float(self._function(*arguments))
            if not math.isfinite(value):
                raise FloatingPointError(f"the function returned {value}")
        except Exception as exception:
            self.tally.failures += 1
            if self.first_exception is None:
                self.first_exception = exception
                self.tally.first_failure = self._describe(arguments, exception)
            return math.nan
        return value

    def _describe(self, arguments: tuple[Any, ...], exception: Exception) -> str:
        return f"{self.name}{arguments!r} failed:\n{''.join(traceback.format_exception(exception))}"


class Call(NamedTuple):
    """One use of a black box: its arguments, with gaps at `positions` for those that the tape computes."""

    box: BlackBox
    template: tuple[Any, ...]
    positions: tuple[int, ...]

    def arguments(self, numbers: Sequence[float]) -> tuple[Any, ...]:
        filled = list(self.template)
        for position, number in zip(self.positions, numbers, strict=True):
            filled[position] = number
        return tuple(filled)
