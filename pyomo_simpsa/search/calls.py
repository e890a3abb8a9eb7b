"""Call black boxes on a chain's budget."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.search.budget import INTERRUPTED, Budget
from pyomo_simpsa.tape.blackbox import Call
from pyomo_simpsa.tape.jit import Array


def call_black_box(budget: Budget, call: Call, numbers: list[float]) -> float:
    """NaN if the call fails, or if the search has been told to stop."""
    value = _run_user_code(budget, call.box, call.arguments(numbers))
    return math.nan if value is None else value


def given_gradient(budget: Budget, call: Call, numbers: list[float]) -> Array | None:
    """The user's own derivatives with respect to the numbers, if there are any."""
    slopes = _run_user_code(budget, call.box.gradient, call.arguments(numbers)) if call.box.has_gradient else None
    return None if slopes is None else np.array([slopes[position] for position in call.positions], float)


def _run_user_code(budget: Budget, function: Callable[[Any], Any], arguments: tuple[Any, ...]) -> Any:
    if budget.poll():
        return None
    budget.spend(work.BLACK_BOX_CALL)
    interruption = budget.clock.interruption
    try:
        try:
            interruption.can_raise = True
            return function(arguments)
        finally:
            interruption.can_raise = False
    except KeyboardInterrupt:
        interruption.happened = True
        budget.stop(INTERRUPTED)
        return None
