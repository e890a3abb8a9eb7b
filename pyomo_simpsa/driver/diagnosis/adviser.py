"""When a plain solve that has no feasible point looks for a repair."""

from __future__ import annotations

import math
from typing import Any

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.driver.diagnosis.diagnosis import Advice, advise
from pyomo_simpsa.nlp.libraries import uno
from pyomo_simpsa.options import Options

_LEAST_WORK = 1e9  # or else half as much as the search took
_PAUSE = 0.6  # of the time that is left
_WALKS = 10  # of the model, which must fit in that time, since the first of them cannot be stopped


class Adviser:
    """It looks once the search has given up. A time limit would leave no time for that, so it also looks halfway."""

    def __init__(self, model: Any, options: Options, clock: Clock) -> None:
        """To be made when the model has just been translated."""
        self._model, self._options, self._clock, self._one_walk = model, options, clock, clock.elapsed
        self._is_wanted = not (options.is_published or options.max_evaluations)
        self._due = clock.limit / 2 if self._is_wanted and options.target is None else math.inf
        self._advice: Advice | None = None

    def look_if_due(self, has_point: bool) -> bool:
        """In the middle of a search. Return whether that should end, because a feasible point has turned up here."""
        clock = self._clock
        if has_point or clock.elapsed < self._due or uno.is_running_here():
            return False
        self._due = math.inf
        if _PAUSE * clock.remaining < _WALKS * self._one_walk:
            return False
        self._advice = advise(self._model, self._options, clock.part(_PAUSE), math.inf)
        return self._advice.needs_no_change

    def advice(self, has_given_up: bool, work: float) -> Advice | None:
        """After a search that took this much work."""
        if has_given_up and self._is_wanted and (self._advice is None or self._advice.repair is None):
            return advise(self._model, self._options, self._clock, max(_LEAST_WORK, work / 2))
        return self._advice
