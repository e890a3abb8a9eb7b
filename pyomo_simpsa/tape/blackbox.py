"""Calls to the user's external functions: remembered, counted, and never allowed to end the search."""

from __future__ import annotations

import functools
import math
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias

Arguments: TypeAlias = tuple[Any, ...]
Job: TypeAlias = tuple[Callable[..., Any], Arguments]

_REMEMBERED_CALLS = 20_000  # of a quick function
_MOST_REFUSALS = 3  # after which a function is taken to have no gradient
_SAME = 1e-9  # relative; another machine may round otherwise
_SLOW = 1e-3  # seconds for a call, from which none is ever forgotten


class Reply(NamedTuple):
    value: Any
    error: Exception | None
    seconds: float


def attempt(function: Callable[..., Any], arguments: Arguments) -> Reply:
    began = time.perf_counter()
    try:
        return Reply(function(*arguments), None, time.perf_counter() - began)
    except Exception as error:
        return Reply(None, error, time.perf_counter() - began)


class Runner(Protocol):
    """Runs calls outside the search's own thread."""

    width: int  # how many at once

    def run(self, jobs: Sequence[Job], must_stop: Callable[[], bool]) -> Iterator[tuple[int, Reply]]:
        """Yield each job's number and reply as it ends. Those that are left when told to stop get none."""

    def close(self) -> None: ...


@dataclass
class Memory:
    runs: dict[Arguments, tuple[float, ...] | None] = field(default_factory=dict)  # the outputs; None for a failure
    estimates: dict[tuple[Arguments, int], float] = field(default_factory=dict)  # of an output's mean; these prevail
    is_repeatable: bool | None = None
    is_expensive: bool = False  # whether the calls are slow, or were stored

    def absorb(self, other: Memory) -> None:
        self.runs.update(other.runs)
        self.estimates.update(other.estimates)
        self.is_expensive |= other.is_expensive
        if self.is_repeatable is None:
            self.is_repeatable = other.is_repeatable

    def portable(self) -> Memory:
        """What is worth sending to another process."""
        return self if self.is_expensive else Memory({}, self.estimates, self.is_repeatable)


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
    def __init__(
        self, name: str, function: Callable[..., Any], gradient: Callable[..., Any] | None, outputs: int | None = None
    ) -> None:
        """With a number of `outputs`, the function returns that many values, and the gradient a row for each.

        The gradient is first told which arguments are constant.
        """
        self.name = name
        self.outputs = outputs
        self.tally = Tally()
        self.memory = Memory()
        self.function = function
        self._gradient = gradient
        self.first_exception: Exception | None = None
        self.runner: Runner | None = None
        self._was_slow = False
        self._last_slopes: tuple[Arguments, Any] | None = None
        self._refusals = 0  # of the gradient, in a row

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"first_exception": None, "memory": self.memory.portable(), "tally": Tally()}

    def afresh(self) -> BlackBox:
        """With no memory of its calls. A runner takes its functions for new ones, and packs them again."""
        gradient = None if self._gradient is None else functools.partial(self._gradient)
        return BlackBox(self.name, functools.partial(self.function), gradient, self.outputs)

    def __call__(self, arguments: Arguments, output: int = 0, must_stop: Callable[[], bool] = bool) -> float:
        """The function's value, or NaN if the call fails or is abandoned."""
        value = self.recall(arguments, output)
        if value is None:
            run_all([(self, arguments)], must_stop)
            value = self.recall(arguments, output)
        return math.nan if value is None else value

    def recall(self, arguments: Arguments, output: int = 0) -> float | None:
        """What is known from an earlier call."""
        memory = self.memory
        if memory.estimates and (arguments, output) in memory.estimates:
            return memory.estimates[arguments, output]
        outputs = memory.runs.get(arguments, ())
        return math.nan if outputs is None else outputs[output] if outputs else None

    def take_tally(self) -> Tally:
        """The calls since this was last asked."""
        tally = self.tally
        self.tally = Tally()
        return tally

    @property
    def has_gradient(self) -> bool:
        return self._gradient is not None and self._refusals < _MOST_REFUSALS

    def gradient(
        self, arguments: Arguments, is_constant: tuple[bool, ...], output: int, must_stop: Callable[[], bool]
    ) -> Sequence[Any] | None:
        """The user's derivatives by argument, or None if the call fails."""
        assert self._gradient is not None
        request = is_constant, *arguments
        if self._last_slopes is None or self._last_slopes[0] != request:
            self._last_slopes = request, None
            for _, reply in _replies(self.runner, [(self._gradient, request)], must_stop):
                self._last_slopes = (request, reply.value)
                self._refusals = self._refusals + 1 if reply.error else 0
                if reply.error is not None:
                    self.tally.first_failure = self.tally.first_failure or self._describe(arguments, reply.error)
        slopes = self._last_slopes[1]
        return slopes if slopes is None or self.outputs is None else slopes[output]

    def differs_from_memory(self, must_stop: Callable[[], bool]) -> str | None:
        """Repeat one remembered call. Say how its answer has changed, if it has, and then forget all the calls."""
        stored = next((run for run in reversed(self.memory.runs.items()) if run[1] is not None), None)
        if stored is None or self.memory.is_repeatable is False or must_stop():
            return None
        arguments, outputs = stored
        now = self._repeated(arguments, must_stop)
        is_changed = now is not None and not _agree(now, outputs)
        if is_changed and self.memory.is_repeatable is None:  # it may be noisy
            is_changed = _agree(now, self._repeated(arguments, must_stop))
        self.memory.runs[arguments] = outputs
        if is_changed:
            self.memory = Memory({arguments: now})
            return f"'{self.name}' now gives {_listed(now)} at {_listed(arguments)}, not {_listed(outputs)}"
        return f"'{self.name}' now fails at {_listed(arguments)}" if now is None else None

    def _repeated(self, arguments: Arguments, must_stop: Callable[[], bool]) -> tuple[float, ...] | None:
        run_all([(self, arguments)], must_stop)
        return self.memory.runs[arguments]

    def record(self, arguments: Arguments, reply: Reply) -> None:
        memory = self.memory
        memory.is_expensive |= reply.seconds > _SLOW and (
            not memory.runs or reply.seconds > 100 * _SLOW or self._was_slow
        )
        self._was_slow = reply.seconds > _SLOW  # one slow call among quick ones is the machine's doing
        if len(memory.runs) >= _REMEMBERED_CALLS and not memory.is_expensive:
            memory.runs = dict(list(memory.runs.items())[_REMEMBERED_CALLS // 2 :])
        outputs, error, _ = reply if reply.error else attempt(self._numbers, (reply.value,))
        memory.runs[arguments] = outputs
        self.tally.calls += 1
        if error is not None:
            self.tally.failures += 1
            if self.first_exception is None:
                self.first_exception = error
                self.tally.first_failure = self._describe(arguments, error)

    def _numbers(self, value: Any) -> tuple[float, ...]:
        numbers = (float(value),) if self.outputs is None else tuple(map(float, value))
        if len(numbers) != (self.outputs or 1):
            raise ValueError(f"the function returned {len(numbers)} values for {self.outputs} outputs")
        if not all(map(math.isfinite, numbers)):
            raise FloatingPointError(f"the function returned {value}")
        return numbers

    def _describe(self, arguments: Arguments, exception: Exception) -> str:
        return f"{self.name}{arguments!r} failed:\n{''.join(traceback.format_exception(exception))}"


def run_all(calls: Sequence[tuple[BlackBox, Arguments]], must_stop: Callable[[], bool]) -> None:
    """Make these calls, whether or not they are remembered. The black boxes of one problem share a runner."""
    for k, reply in _replies(calls[0][0].runner, [(box.function, arguments) for box, arguments in calls], must_stop):
        calls[k][0].record(calls[k][1], reply)


def _agree(outputs: Any, others: Any) -> bool:
    return others is not None and all(math.isclose(a, b, rel_tol=_SAME) for a, b in zip(outputs, others, strict=True))


def _listed(values: Any) -> str:
    return ", ".join(format(value, ".10g") if isinstance(value, float) else repr(value) for value in values)


def _replies(runner: Runner | None, jobs: Sequence[Job], must_stop: Callable[[], bool]) -> Iterator[tuple[int, Reply]]:
    if runner is not None:
        return runner.run(jobs, must_stop)
    return ((k, attempt(*job)) for k, job in enumerate(jobs) if not (k and must_stop()))


class Call(NamedTuple):
    """One use of a black box: its arguments, with gaps at `positions` for those that the tape computes."""

    box: BlackBox
    template: Arguments
    positions: tuple[int, ...]
    output: int = 0

    def arguments(self, numbers: Sequence[float]) -> Arguments:
        filled = list(self.template)
        for position, number in zip(self.positions, numbers, strict=True):
            filled[position] = number
        return tuple(filled)

    def recall(self, numbers: Sequence[float]) -> float | None:
        return self.box.recall(self.arguments(numbers), self.output)
