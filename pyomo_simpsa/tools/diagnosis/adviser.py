"""A plain solve that has no feasible point looks for one repair."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.options import Options
from pyomo_simpsa.solve.messages import sentences
from pyomo_simpsa.solve.searching import Finding
from pyomo_simpsa.solve.session import Session
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tools.diagnosis.demands import Demands
from pyomo_simpsa.tools.diagnosis.diagnosis import REFUSED, describe_surplus
from pyomo_simpsa.tools.diagnosis.repair_search import RepairSearch
from pyomo_simpsa.translate.model import Translation

_LEAST_WORK = 1e9  # or else half as much as the search took
_PAUSE = 0.6  # of the time that is left
_WALKS = 10  # of the model, which must fit in that time, since the first of them cannot be stopped


class Advice(NamedTuple):
    text: str = ""
    has_repair: bool = False
    starts: Sequence[Array] = ()  # a point at which the model holds after all


class Adviser:
    """It looks once the search has given up. A time limit would leave no time for that, so it also looks halfway."""

    def __init__(self, model: Any, translation: Translation, session: Session) -> None:
        """To be made when the model has just been translated."""
        options = session.options
        self._model = model
        self._translation = translation
        self._session = session
        self._one_walk = session.clock.elapsed
        self._is_wanted = not (options.is_published or options.max_evaluations)
        self.looks_midway = self._is_wanted and options.target is None and session.clock.limit < math.inf
        self._midway: Advice | None = None

    def look_if_due(self, has_point: bool) -> Sequence[Array]:
        """Between two rounds of the search. Return a feasible point, if one has turned up."""
        clock = self._session.clock
        if has_point or self._midway is not None or clock.elapsed < clock.limit / 2:
            return ()
        self._midway = Advice()
        if _PAUSE * clock.remaining >= _WALKS * self._one_walk:
            self._midway = self._look(_PAUSE, math.inf)
        return self._midway.starts

    def advice(self, finding: Finding) -> Advice:
        """After the search."""
        has_point = finding.points and finding.stop is not Stop.INFEASIBLE
        if has_point or finding.error or finding.stop is Stop.INTERRUPTED:
            return Advice()
        has_given_up = finding.stop in (Stop.CONVERGED, Stop.INFEASIBLE)
        if has_given_up and self._is_wanted and not (self._midway and self._midway.has_repair):
            return self._look(1.0, max(_LEAST_WORK, finding.work / 2))
        return self._midway or Advice()

    def _look(self, share: float, work: float) -> Advice:
        """No black box is called for this."""
        session = self._session
        unset = {name: getattr(Options, name) for name in (*REFUSED, "effort", "threads", "chains", "executor")}
        options = dataclasses.replace(session.options, **unset)
        with session.limited(share, work):
            demands = Demands(self._model, options.feasibility_tolerance)
            search = RepairSearch(demands, session, options)
            found = [] if demands.translation.problem.calls else search.repairs(demands.all, 1)
        if found and not found[0].demands:
            known = {id(variable): float(value) for variable, value in found[0].repair._values}
            values = [known.get(id(source), math.nan) for source in self._translation.sources]
            return Advice(starts=[self._translation.problem.encode(values)])
        with session.limited(share, work):
            remedy = f"This would repair it: {search.printable(found[0])}." if found else ""
        more = "pyomo_simpsa.diagnose(model) looks for more."
        return Advice(sentences(describe_surplus(demands, found), remedy, more), has_repair=bool(found))
