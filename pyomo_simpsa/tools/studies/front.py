"""The points at which no objective can gain unless another loses.

The ends come first, and give each objective its range. Searches then aim at points spread evenly between them. Once
one of those finds nothing new, the front has a break or few designs, and the searches go to the largest zones that no
known point dominates. Every point also gets a search for one that dominates it.
"""

from __future__ import annotations

import dataclasses
import enum
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.errors import ModelError, OptionError
from pyomo_simpsa.options import Options, refuse
from pyomo_simpsa.presolve.bounds import Infeasible
from pyomo_simpsa.solve.checking import Checker
from pyomo_simpsa.solve.preparing import Prepared, UndefinedData, with_settled_data
from pyomo_simpsa.solve.searching import Finding, Job
from pyomo_simpsa.solve.session import Session
from pyomo_simpsa.solve.statistics import record_of_calls
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tools.studies.objectives import Costs, read_objectives, translate_with
from pyomo_simpsa.tools.studies.regions import Zones, lattice
from pyomo_simpsa.tools.studies.study import (
    REFUSED,
    Checked,
    best_point,
    fair_share,
    is_stopped_by_callback,
    named_outputs,
)
from pyomo_simpsa.tools.studies.tables import Front, Row
from pyomo_simpsa.translate.model import Translation

INF = math.inf
_EACH_FURTHER = 0.1  # the weight of each next objective at an end. With equal ones, two ends could be one point
_NOISE_OF_RANGE, _NOISE_OF_SIZE = 1e-7, 1e-9  # what the searches' tolerances leave in a continuous objective
_TOLERANCES_GAIN = 1e-4  # of a range: what they can buy beside a smooth minimum, whose cost grows with the square
_NARROW = 1e-2  # of its size. Over such a range, a relative gap says little of where an end lies
_AIM_OFFSET = 2.0  # keeps the objective from passing zero, where relative tolerances lose their meaning
_ZONE_OFFSET = 1e-2  # so that a point just inside a zone is a notable gain
_SEARCHES_PER_POINT = 2
_FOR_THE_ENDS = 4  # each end counts as one of so many searches for each objective


class _Purpose(enum.Enum):
    END = enum.auto()
    AIM = enum.auto()
    ZONE = enum.auto()
    DOMINATE = enum.auto()


@dataclass
class _Point:
    costs: Array
    checked: Checked
    is_proven: bool = False  # that nothing dominates it


class _Task(NamedTuple):
    purpose: _Purpose
    problem: Problem
    starts: list[Array]
    subject: Any = None  # the objective of an end, or the point that is to be dominated


def pareto(
    model: Any, objectives: Any, points: int, outputs: Iterable[Any], options: Options, time_limit: float | None
) -> Front:
    refuse(options, "pareto", REFUSED)
    objectives = read_objectives(objectives)
    if points < len(objectives):
        raise OptionError(f"'points' is {points}, but the ends alone are {len(objectives)}.")
    names = [objective.name for objective in objectives]
    shown = named_outputs(outputs, names)
    with Session(options, time_limit, "pareto") as session:
        translation = session.interruptibly(translate_with, model, objectives)
        try:
            tracer = _Tracer(session, translation, objectives, list(shown.values()), points)
        except UndefinedData as error:
            raise ModelError(f"The model has no front, since {error}.") from None
        except Infeasible:
            return Front([*names, *shown], [], len(names), is_complete=True)
        is_complete = tracer.trace()
    if session.clock.interruption.error is not None:
        raise session.clock.interruption.error
    return Front([*names, *shown], tracer.rows(), len(names), is_complete)


class _Tracer:
    def __init__(
        self, session: Session, translation: Translation, objectives: list[Any], outputs: list[Any], wanted: int
    ) -> None:
        tolerance = session.options.feasibility_tolerance
        self._session = session
        self._objectives = objectives
        self._expressions = [*(objective.expr for objective in objectives), *outputs]
        self._wanted = wanted
        self._check = Checker(translation, tolerance)
        self._costs = Costs(translation, with_settled_data(translation, tolerance), objectives)
        self._points: list[_Point] = []  # none dominates another
        self._known = np.zeros((0, len(objectives)))  # their costs
        self._typical = np.zeros(len(objectives))  # sizes of the costs
        self._zones = Zones(len(objectives))
        self._unfinished: list[_Task] = []  # cut short by their share of a limit
        self._searches = 0
        self._is_called_off = False

    def trace(self) -> bool:
        """Return whether no search that was needed has been cut short."""
        self._find_ends()
        if self._points:
            self._fill(self._aims())
            self._fill(iter(self._zone, None))
        while self._drop_needless() and not self._must_stop:
            tasks = self._unfinished
            self._unfinished = []
            self._improve(self._run(tasks, len(tasks)))
            self._fill(iter(self._zone, None))
        return not self._must_stop

    def rows(self) -> list[Row]:
        """An end that was found again after a limit may be one point too many."""
        ends = set(self._known.argmin(axis=0).tolist()) if self._points else set()
        kept = sorted(range(len(self._points)), key=lambda k: k not in ends)[: self._wanted]
        points = sorted((self._points[k] for k in kept), key=lambda point: tuple(point.costs))
        return [
            Row(p.checked.numbers, "optimal" if p.is_proven else "feasible", p.checked.design, p.checked.values)
            for p in points
        ]

    @property
    def _must_stop(self) -> bool:
        return self._is_called_off or bool(self._session.stop)

    @property
    def _sizes(self) -> Array:
        return np.maximum(np.abs(self._known).max(axis=0, initial=0.0), self._typical)

    @property
    def _noise(self) -> Array:
        """By objective: differences up to this are none."""
        spans = np.ptp(self._known, axis=0) if self._points else 0.0
        inexact = np.maximum(_NOISE_OF_RANGE * spans, _NOISE_OF_SIZE * self._sizes)
        return self._costs.rounding(self._sizes) + np.where(self._costs.is_exact, 0.0, inexact)

    @property
    def _ranges(self) -> Array:
        """Where an objective does not vary, its size stands in."""
        spans = np.ptp(self._known, axis=0)
        return np.where(spans > self._noise, spans, np.where(self._sizes > 0, self._sizes, 1.0))

    def _end(self, i: int) -> _Point:
        """Of the points that are best in one objective, the one that is best in the next."""
        rounded = np.where(self._known <= self._known.min(axis=0) + self._noise, -INF, self._known)
        return self._points[int(np.lexsort(np.roll(rounded, -i, axis=1).T[::-1])[0])]

    def _find_ends(self) -> None:
        """Each objective alone; then the others, among its equally good points."""
        count = len(self._objectives)
        units = np.eye(count)
        alone = [_Task(_Purpose.END, self._costs.weighted(units[i], 0.0), [], i) for i in range(count)]
        self._run(alone, _FOR_THE_ENDS * count)
        while not self._points and self._unfinished and not self._must_stop:
            tasks = self._unfinished
            self._unfinished = []
            self._run(tasks, 1)
        if not self._points:
            return
        closer = []
        for i in np.flatnonzero(np.ptp(self._known, axis=0) < _NARROW * self._sizes).tolist():
            unit = _NARROW**2 * self._sizes[i]
            problem = self._costs.weighted(units[i] / unit, _ZONE_OFFSET - self._end(i).costs[i] / unit)
            closer.append(_Task(_Purpose.END, problem, [self._end(i).checked.x], i))
        self._run(closer, _FOR_THE_ENDS * count)
        ties = []
        for i in range(count):
            weights = np.roll([0.0, *(_EACH_FURTHER ** np.arange(count - 1))], i) / self._ranges
            ties.append(self._dominating(self._end(i), weights, np.where(units[i], self._end(i).costs, INF)))
        self._run(ties, _FOR_THE_ENDS * count)
        self._keep_only([self._end(i) for i in range(count)])  # the others may be dominated

    def _aims(self) -> Iterator[_Task]:
        """Until one of them has found nothing new."""
        ends = np.array([self._end(i).costs for i in range(len(self._objectives))])
        if len(np.unique(ends, axis=0)) < len(ends):
            return
        ranges = self._ranges
        before = len(self._points)
        for k, weights in enumerate(lattice(len(ends), self._wanted)):
            if len(self._points) < before + k - k % self._session.width:
                return
            yield self._reaching(_Purpose.AIM, weights @ ends, ranges, _AIM_OFFSET)

    def _zone(self) -> _Task | None:
        zone = self._zones.take_largest(self._known, self._ranges, self._noise) if self._points else None
        return None if zone is None else self._reaching(_Purpose.ZONE, *zone, _ZONE_OFFSET)

    def _reaching(self, purpose: _Purpose, corner: Array, sides: Array, offset: float) -> _Task:
        """From the two known points that come nearest."""
        heights = ((self._known - corner) / sides).max(axis=1)
        starts = []
        for k in np.argsort(heights)[:2].tolist():
            x = self._points[k].checked.x
            starts.append(np.append(x, heights[k]) if self._costs.has_continuous_variables else x)
        return _Task(purpose, self._costs.reaching(corner, sides, offset), starts)

    def _dominating(self, point: _Point, weights: Array, limits: Array) -> _Task:
        problem = self._costs.weighted(
            weights, 1.0 - float(weights @ point.costs), limits + self._costs.rounding(limits)
        )
        return _Task(_Purpose.DOMINATE, problem, [point.checked.x], point)

    def _fill(self, tasks: Iterator[_Task]) -> None:
        """A batch for the workers at a time, until there are enough points."""
        while not self._must_stop and (missing := self._wanted - len(self._points)) > 0:
            if not (batch := list(itertools.islice(tasks, min(self._session.width, missing)))):
                return
            self._improve(self._run(batch, _SEARCHES_PER_POINT * missing))

    def _improve(self, points: list[_Point]) -> None:
        tasks = [self._dominating(point, 1 / self._ranges, point.costs) for point in points]
        self._run(tasks, _SEARCHES_PER_POINT * (self._wanted - len(self._points)) + len(tasks))

    def _drop_needless(self) -> bool:
        """Return whether any unfinished task is left."""
        has_enough = len(self._points) >= self._wanted
        self._unfinished = [
            task
            for task in self._unfinished
            if task.purpose is _Purpose.END
            or (task.purpose is _Purpose.ZONE and not has_enough)
            or any(task.subject is point for point in self._points)
        ]
        return bool(self._unfinished)

    def _run(self, tasks: list[_Task], expected: int) -> list[_Point]:
        """Each as one of so many searches that are still to come. Return the new points that may be dominated."""
        session = self._session
        begun: list[tuple[_Task, Prepared]] = []

        def jobs() -> Iterator[Job]:
            for task in tasks:
                if self._must_stop:
                    return
                began = session.clock.elapsed
                try:
                    begun.append((task, session.prepare(task.problem)))
                except Infeasible:
                    continue
                share = fair_share(session, expected, session.clock.elapsed - began)
                yield Job(begun[-1][1], self._options_for(task), task.starts, share)

        found = [self._take(*begun[k], finding) for k, finding in enumerate(session.search_each(jobs()))]
        return [point for point in found if point is not None and any(point is kept for kept in self._points)]

    def _options_for(self, task: _Task) -> Options:
        """A gap is to show that nothing dominates a point. With one seed, all searches would try the same things."""
        self._searches += 1
        options = dataclasses.replace(self._session.options, seed=self._session.options.seed + self._searches)
        if task.purpose is _Purpose.DOMINATE:
            return options
        return dataclasses.replace(options, gap=None, abs_gap=None)

    def _take(self, task: _Task, prepared: Prepared, finding: Finding) -> _Point | None:
        if finding.error is not None:
            raise finding.error
        found = self._session.answer(self._check, prepared, finding)
        checked = best_point(self._check, prepared, found, self._expressions)
        if task.purpose is _Purpose.END:
            self._note_end(task.subject, prepared, finding, checked)
        if found.stop.is_cut_short:
            self._unfinished.append(task)
        if checked is None:
            return None
        point = _Point(self._costs.of(checked.numbers[: len(self._objectives)]), checked)
        if task.purpose is not _Purpose.DOMINATE:
            return point if self._admit(point) else None
        point.is_proven = found.stop is Stop.OPTIMAL
        gain = ((task.subject.costs - point.costs) / self._ranges).max()
        is_same = checked.design == task.subject.checked.design and gain < _TOLERANCES_GAIN
        if (is_same or not self._admit(point)) and gain < _TOLERANCES_GAIN:
            task.subject.is_proven = point.is_proven
        return None

    def _note_end(self, i: int, prepared: Prepared, finding: Finding, checked: Checked | None) -> None:
        if finding.stop is Stop.UNBOUNDED:
            name = self._objectives[i].name
            raise ModelError(f"Objective '{name}' is unbounded, so the front has no end. Give it a limit.")
        if checked is None and (error := record_of_calls(prepared.problem.black_boxes, [finding]).error) is not None:
            raise error
        self._typical[i] = self._typical[i] or prepared.problem.sizes.objective

    def _keep_only(self, points: list[_Point]) -> None:
        self._points = list({id(point): point for point in points}.values())
        self._known = np.array([point.costs for point in self._points])
        self._zones = Zones(len(self._objectives))
        for costs in self._known:
            self._zones.split(costs, self._noise)

    def _admit(self, point: _Point) -> bool:
        """Unless a known point is as good in every objective."""
        noise = self._noise
        if (self._known <= point.costs + noise).all(axis=1).any():
            return False
        is_kept = ~(point.costs <= self._known + noise).all(axis=1)
        self._points = [*itertools.compress(self._points, is_kept), point]
        self._known = np.vstack([self._known[is_kept], point.costs])
        self._zones.split(point.costs, noise)
        self._is_called_off |= is_stopped_by_callback(self._session, point.checked.numbers[0], point.checked.values)
        return True
