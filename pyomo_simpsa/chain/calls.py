"""Call black boxes on a chain's budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.blackbox import Call, run_all

Request = tuple[Call, list[float]]


def call_black_box(budget: Budget, call: Call, numbers: list[float]) -> float:
    """NaN if the call fails, or if the search has been told to stop before it was made."""
    budget.spend(work.BLACK_BOX_CALL)
    value = call.recall(numbers)
    if value is None:
        value = _run_user_code(budget, call.box, call.arguments(numbers), call.output)
    return math.nan if value is None else value


def call_side_by_side(budget: Budget, requests: Iterable[Request], again: bool = False) -> None:
    """Have these calls remembered. With `again`, they are made even if they already are."""
    missing = {
        (call.box, call.arguments(numbers)): 0 for call, numbers in requests if again or call.recall(numbers) is None
    }
    if missing:
        _run_user_code(budget, run_all, list(missing))


def given_gradient(budget: Budget, call: Call, numbers: list[float], is_free: Array) -> Array | None:
    """The user's own derivatives with respect to the free numbers, or None if the function refuses them."""
    budget.spend(work.BLACK_BOX_CALL)
    wanted = {position for position, free in zip(call.positions, is_free, strict=True) if free}
    is_constant = tuple(position not in wanted for position in range(len(call.template)))
    slopes = _run_user_code(budget, call.box.gradient, call.arguments(numbers), is_constant, call.output)
    return None if slopes is None else np.array([slopes[position] for position in call.positions], float)


def calls_at_once(calls: Sequence[Call]) -> int:
    runner = calls[0].box.runner if calls else None
    return 1 if runner is None else runner.width


def _run_user_code(budget: Budget, function: Callable[..., Any], *arguments: Any) -> Any:
    if budget.poll():
        return None
    interruption = budget.clock.interruption

    def must_stop() -> bool:
        interruption.can_raise = False  # not while a checkpoint is being written
        stopped = budget.poll()
        interruption.can_raise = True
        return stopped

    try:
        try:
            interruption.can_raise = True
            return function(*arguments, must_stop)
        finally:
            interruption.can_raise = False
    except KeyboardInterrupt:
        interruption.happened = True
        budget.stop(Stop.INTERRUPTED)
        return None
