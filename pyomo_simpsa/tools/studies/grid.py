"""Solve a model at every point of a grid of parameters.

Each row gets a search of its own, which starts from the best points of its neighbours. Afterwards, whatever a row has
found is tried at its neighbours, and travels on for as long as it is their best.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import itertools
import logging
import math
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.errors import ModelError
from pyomo_simpsa.options import Options, refuse
from pyomo_simpsa.presolve.bounds import Infeasible
from pyomo_simpsa.solve import messages
from pyomo_simpsa.solve.checking import Checker
from pyomo_simpsa.solve.preparing import Prepared, UndefinedData, with_settled_data
from pyomo_simpsa.solve.searching import Finding, Job
from pyomo_simpsa.solve.session import Session
from pyomo_simpsa.solve.statistics import record_of_calls
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tools.studies.parameters import Parametric, read_grid
from pyomo_simpsa.tools.studies.study import (
    REFUSED,
    Checked,
    best_point,
    fair_share,
    is_stopped_by_callback,
    named_outputs,
)
from pyomo_simpsa.tools.studies.tables import Row, Sweep

_SAME = 1e-7  # relative, of an objective
_STATUSES = {Stop.INFEASIBLE: "infeasible", Stop.UNBOUNDED: "unbounded", Stop.OPTIMAL: "optimal"}
_logger = logging.getLogger("pyomo_simpsa")


@dataclass
class _Case:
    """One row, while it is being worked on."""

    setting: tuple[float, ...]
    position: tuple[int, ...]  # by axis: the rank of its case
    prepared: Prepared | None = None
    check: Checker | None = None
    presolve_seconds: float = 0.0
    stop: Stop | None = None  # of its last search
    has_only_confirmed: bool = False  # whether that found nothing better than the neighbours' points
    is_undefined: bool = False
    reason: str = ""  # why it has no point
    best: Checked | None = None
    points: list[Array] = field(default_factory=list)  # for the neighbours: the best, and any others of its pool
    tried: set[bytes] = field(default_factory=set)  # points of neighbours

    @property
    def is_proven(self) -> bool:
        return self.stop in _STATUSES


def sweep(model: Any, grid: Iterable[Any], outputs: Iterable[Any], options: Options, time_limit: float | None) -> Sweep:
    refuse(options, "sweep", REFUSED)
    parameters, axes = read_grid(grid)
    names = [parameter.name for parameter in parameters]
    shown = named_outputs(outputs, [*names, "objective"])
    settings = (sum(parts, ()) for parts in itertools.product(*axes))
    cases = list(map(_Case, settings, itertools.product(*map(_ranks, axes))))
    with Session(options, time_limit, "sweep") as session:
        parametric = session.interruptibly(Parametric, model, parameters, [case.setting for case in cases])
        for parameter in parametric.unused:
            _logger.warning("'%s' is swept, but is in no active constraint, bound or objective.", parameter.name)
        is_complete = _Sweeper(session, parametric, cases, list(shown.values())).run()
    if session.clock.interruption.error is not None:
        raise session.clock.interruption.error
    rows = [_row(case, len(shown)) for case in cases if case.stop is not None]
    return Sweep([*names, "objective", *shown], rows, len(names), is_complete)


def _ranks(axis: list[tuple[float, ...]]) -> list[int]:
    """From the least case, each is followed by the nearest that is left. For one parameter, that is their order."""
    cases = np.array(axis, float)
    cases /= np.where(np.ptp(cases, axis=0) > 0, np.ptp(cases, axis=0), 1.0)
    ranks = np.full(len(axis), -1)
    latest = min(range(len(axis)), key=axis.__getitem__)
    for rank in range(len(axis)):
        ranks[latest] = rank
        latest = int(np.where(ranks < 0, np.abs(cases - cases[latest]).sum(axis=1), np.inf).argmin())
    return ranks.tolist()


class _Sweeper:
    def __init__(self, session: Session, parametric: Parametric, cases: list[_Case], outputs: list[Any]) -> None:
        self._session = session
        self._parametric = parametric
        self._cases = {case.position: case for case in sorted(cases, key=lambda case: case.position)}
        self._outputs = outputs
        self._searches = 0
        self._is_called_off = False

    @property
    def _must_stop(self) -> bool:
        return self._is_called_off or bool(self._session.stop)

    def run(self) -> bool:
        """Return whether every row has had its whole search. What one row leaves of a limit goes to those cut short."""
        waiting = list(self._cases.values())
        while waiting and not self._must_stop:
            self._search(waiting)
            self._spread()
            waiting = [case for case in waiting if case.stop is None or case.stop.is_cut_short]
        return not waiting and not self._must_stop

    def _search(self, cases: list[_Case]) -> None:
        begun: collections.deque[_Case] = collections.deque()
        with contextlib.closing(self._jobs(cases, begun)) as jobs:
            for finding in self._session.search_each(jobs):
                case = begun.popleft()
                if finding.reports:
                    self._take(case, finding, is_search=True)
                    case.has_only_confirmed = finding.has_only_confirmed

    def _jobs(self, cases: list[_Case], begun: collections.deque[_Case]) -> Generator[Job, None, None]:
        """The model has a row's values while its job is out, since a black box may read them there."""
        session = self._session
        for k, case in enumerate(cases):
            if self._must_stop:
                return
            with self._parametric.set_to(case.setting):
                if (prepared := case.prepared or self._prepare(case)) is None:
                    continue
                # With one seed, all searches would try the same things.
                options = dataclasses.replace(session.options, seed=session.options.seed + self._searches)
                self._searches += 1
                begun.append(case)
                share = fair_share(session, len(cases) - k, case.presolve_seconds)
                is_confirmed = any(other.has_only_confirmed for other in self._neighbours(case))
                yield Job(
                    prepared, options, [*case.points, *self._offers(case)], share, is_start_confirmed=is_confirmed
                )

    def _prepare(self, case: _Case) -> Prepared | None:
        began = self._session.clock.elapsed
        tolerance = self._session.options.feasibility_tolerance
        try:
            translation = self._parametric.current()
            case.prepared = self._session.prepare(with_settled_data(translation, tolerance))
        except (ModelError, Infeasible) as error:
            case.stop = Stop.INFEASIBLE
            case.is_undefined = isinstance(error, (ModelError, UndefinedData))
            case.reason = str(error) if isinstance(error, ModelError) else messages.proven_by_presolve(error)
            return None
        case.check = Checker(translation, tolerance, case.prepared.problem)
        case.presolve_seconds = self._session.clock.elapsed - began
        return case.prepared

    def _neighbours(self, case: _Case) -> Iterator[_Case]:
        for axis, step in itertools.product(range(len(case.position)), (-1, 1)):
            beside = tuple(rank + step * (k == axis) for k, rank in enumerate(case.position))
            if beside in self._cases:
                yield self._cases[beside]

    def _offers(self, case: _Case) -> list[Array]:
        """The neighbours' points that are new to this row. From now on they count as tried."""
        offers = {x.tobytes(): x for other in self._neighbours(case) for x in other.points}
        new = [x for key, x in offers.items() if key not in case.tried]
        case.tried.update(offers)
        return new

    def _spread(self) -> None:
        pending = list(self._cases.values())
        while pending and not self._must_stop:
            case = pending.pop()
            if case.prepared is None or case.is_proven or not (offers := self._offers(case)):
                continue
            with self._parametric.set_to(case.setting):
                finding = self._session.refine(case.prepared, offers, self._session.options)
            if self._take(case, finding, is_search=False):
                pending += self._neighbours(case)

    def _take(self, case: _Case, finding: Finding, is_search: bool) -> bool:
        """Return whether the row has gained."""
        assert case.prepared is not None and case.check is not None
        if finding.error is not None:
            raise finding.error
        prepared = case.prepared
        with self._parametric.set_to(case.setting):
            found = self._session.answer(case.check, prepared, finding)
            point = best_point(case.check, prepared, found, self._outputs)
            if point is None and (is_search or found.stop is Stop.UNBOUNDED):
                case.reason = _why_no_point(case.check, prepared, finding, found.stop)
        if is_search or found.stop in (Stop.OPTIMAL, Stop.UNBOUNDED):
            case.stop = found.stop
        if point is None or (case.best is not None and not _gains(point, case.best, prepared.problem.sense)):
            return False
        case.best = point._replace(values=[*zip(self._parametric.parameters, case.setting, strict=True), *point.values])
        case.points = [prepared.unscaled(each.x) for each in found.points]
        self._is_called_off |= is_stopped_by_callback(self._session, point.objective, case.best.values)
        return True


def _gains(point: Checked, other: Checked, sense: float) -> bool:
    margin = _SAME * abs(other.objective) if point.design == other.design else 0.0
    return sense * (other.objective - point.objective) > margin


def _why_no_point(check: Checker, prepared: Prepared, finding: Finding, stop: Stop) -> str:
    if (failure := record_of_calls(prepared.problem.black_boxes, [finding]).error) is not None:
        return str(failure)
    nearest = messages.nearest_verdict(check, prepared.presolved, finding)
    return messages.without_point(stop, prepared.presolved, finding, nearest)


def _row(case: _Case, outputs: int) -> Row:
    assert case.stop is not None
    if case.best is None or case.stop is Stop.UNBOUNDED:
        status = "undefined" if case.is_undefined else _STATUSES.get(case.stop, "no point found")
        return Row([*case.setting, *[math.nan] * (1 + outputs)], status, note=case.reason)
    note = f"Its search was cut short: {case.stop.clause}." if case.stop.is_cut_short else ""
    status = "optimal" if case.stop is Stop.OPTIMAL else "feasible"
    return Row(
        [*case.setting, case.best.objective, *case.best.numbers], status, case.best.design, case.best.values, note
    )
