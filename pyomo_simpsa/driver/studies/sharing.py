"""Solve neighbouring problems for much less than each would cost alone.

A few, far apart, get a full search. Each design that a problem keeps is tried at its neighbours, and travels on while
it is among their best. Shorter searches then go to where the best point jumps, since a design that wins over a narrow
range is likely to lie there, and to the problems that are farthest from any search.
"""

from __future__ import annotations

import dataclasses
import enum
import math
import statistics
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.driver.report.progress import CountingBar
from pyomo_simpsa.driver.searching import STARTS_ALONE, Finding
from pyomo_simpsa.driver.studies.dispatch import Dispatcher, Job
from pyomo_simpsa.options import Options
from pyomo_simpsa.tape.problem import Problem

_SITES_PER_FULL_SEARCH, _SITES_PER_PROBE = 17, 20
_FEWEST_FULL_SEARCHES = 4
_PROBE, _GLANCE = 0.5, 0.05  # of a full search's work: at a chosen site, and at any that has no point
_JUMP = 3.0  # times the steps beside it: a larger step of the best point is a jump
_KEPT, _NEAR_THE_BEST = 3, 0.01  # designs at each site; the share by which one may trail and still travel on
_SAME = 1e-6  # relative, of an objective
_FOR_FIRST_SEARCHES, _FOR_LATER_ONES = 0.5, 0.6  # of the time that is left
_STAYS_WITHIN = 0.25  # of its own value: how far a variable may go while a solve is held to its branch

Offer = tuple[int, Array]  # a site, and a point of it


class Status(enum.Enum):
    """The values are the table's words."""

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    UNBOUNDED = "unbounded"
    INFEASIBLE = "infeasible"
    NOTHING_FOUND = "no point found"
    NOT_REACHED = "not reached"


class Entry(NamedTuple):
    objective: float
    x: Array
    design: tuple[float, ...]


@dataclass
class Site:
    """One problem of a study. It is None if its data alone rule it out."""

    problem: Problem | None
    position: tuple[float, ...]
    neighbours: list[int] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)  # best first
    offered: list[Offer] = field(default_factory=list)  # not yet tried
    searched: float = 0.0  # the share of a full search that it has had
    verdict: Status | None = None  # what a search has proven

    @property
    def is_open(self) -> bool:
        return self.problem is not None and self.verdict is None

    @property
    def status(self) -> Status:
        if self.problem is None or self.verdict is not None:
            return self.verdict or Status.INFEASIBLE
        if self.entries:
            return Status.FEASIBLE
        return Status.NOTHING_FOUND if self.searched else Status.NOT_REACHED


class Sharing:
    def __init__(
        self, dispatcher: Dispatcher, options: Options, bar: CountingBar, on_gain: Callable[[Site], None]
    ) -> None:
        self._dispatcher, self._bar, self._kept = dispatcher, bar, max(_KEPT, options.pool_size)
        self._options = dataclasses.replace(options, pool_size=1)
        self._full_work: list[float] = []
        self._on_gain = on_gain

    def solve(self, sites: list[Site], is_first: bool = True, probes_all: bool = False) -> None:
        """What is found stays in the sites if this is interrupted. Only a study's first sites get full searches."""
        if is_first:
            self._full_work = []
            first = _far_apart(sites, max(1 + math.ceil(len(sites) / _SITES_PER_FULL_SEARCH), _FEWEST_FULL_SEARCHES))
            self.search(sites, first, 1.0, _FOR_FIRST_SEARCHES)
        self.spread(sites)
        if self._options.wants_proof:
            self.search(sites, range(len(sites)), 1.0, 1.0)
        self.search(sites, [k for k, site in enumerate(sites) if not site.entries], _GLANCE, _FOR_LATER_ONES)
        self.spread(sites)
        while self.search(sites, [k for k in range(len(sites)) if _is_beside_a_point(sites, k)], 1.0, _FOR_LATER_ONES):
            self.spread(sites)
        count = len(sites) if probes_all else max(math.ceil(len(sites) / _SITES_PER_PROBE), 2)
        self.search(sites, _far_apart(sites, count, _at_jumps(sites)), _PROBE, _FOR_LATER_ONES)
        self.spread(sites)
        jumps = _at_jumps(sites)
        self.search(sites, jumps.intersection(_far_apart(sites, count, jumps)), _PROBE, _FOR_LATER_ONES)
        self.spread(sites)

    def search(self, sites: list[Site], chosen: Iterable[int], share: float, of_the_time: float) -> int:
        """Give these sites this share of a full search. Return how many got it."""
        allowed = share * statistics.median(self._full_work) if share < 1 and self._full_work else math.inf
        numbers = [k for k in chosen if sites[k].is_open and sites[k].searched < share]
        jobs = [self._job(sites[k], [entry.x for entry in sites[k].entries[:1]], allowed, k) for k in numbers]
        self._bar.update(planned=len(jobs))
        for number, finding in self._dispatcher.run(jobs, of_the_time):
            site = sites[numbers[number]]
            site.searched = share if finding.work or not finding.is_cut_short else site.searched
            self._full_work += [finding.work] * (allowed == math.inf and bool(finding.points))
            self._take(sites, numbers[number], finding)
            self._bar.update(done=1)
        return sum(sites[k].searched == share for k in numbers)

    def _job(self, site: Site, starts: list[Array], allowed: float, number: int) -> Job:
        """Each site has its own seed, or all short searches would try the same things."""
        assert site.problem is not None
        return Job(site.problem, dataclasses.replace(self._options, seed=self._options.seed + number), starts, allowed)

    def spread(self, sites: list[Site]) -> None:
        """Forward and backward, until nothing is left to try."""
        order = sorted(range(len(sites)), key=lambda k: sites[k].position)
        while any(site.offered for site in sites):
            for k in (k for k in order if sites[k].offered):
                offers, sites[k].offered = sites[k].offered, []
                for offer in self._try(sites, k, offers):
                    self._try_nearby(sites, k, offer)
            order.reverse()

    def _try(self, sites: list[Site], k: int, offers: list[Offer]) -> list[Offer]:
        """Refine the offered points. Return those near which, and of whose shape, no point came out."""
        if (problem := sites[k].problem) is None or not sites[k].is_open:
            return []
        finding = self._refined(problem, [x for _, x in offers], self._kept)
        self._take(sites, k, finding, offers)
        # A feasible offer also comes back as it went in, which says nothing of where refining took it.
        moved = [x for x in finding.points if not any(np.allclose(x, offer, _SAME, 0) for _, offer in offers)]
        return [offer for offer in offers if not any(_follows(x, offer[1], problem.variables) for x in moved)]

    def _try_nearby(self, sites: list[Site], k: int, offer: Offer) -> None:
        """One long step can take a local solve off its branch. So it is held near the offer, and then set free."""
        if (problem := sites[k].problem) is None or not sites[k].is_open:
            return
        held = self._refined(dataclasses.replace(problem, variables=_near(offer[1], problem.variables)), [offer[1]], 1)
        self._take(sites, k, self._refined(problem, held.points or [offer[1]], 1), [offer])

    def _refined(self, problem: Problem, starts: list[Array], pool_size: int) -> Finding:
        problem = dataclasses.replace(problem, start=np.full(len(problem.start), math.nan))
        options = dataclasses.replace(self._options, pool_size=pool_size, gap=None, abs_gap=None)
        return self._dispatcher.here(Job(problem, options, starts, STARTS_ALONE))

    def _take(self, sites: list[Site], number: int, finding: Finding, offers: Iterable[Offer] = ()) -> None:
        """A new design that is near the best is offered to each neighbour, unless it is what that one offered."""
        site = sites[number]
        assert site.problem is not None
        if finding.is_unbounded or (finding.is_refuted and not site.entries):
            site.verdict, site.entries = Status.UNBOUNDED if finding.is_unbounded else Status.INFEASIBLE, []
            return
        variables, best = site.problem.variables, next(iter(site.entries), None)
        is_design = variables["discrete"] & ~variables["auxiliary"] & (variables["lower"] < variables["upper"])
        found = [Entry(f, x, tuple(x[is_design])) for f, x in zip(finding.objectives, finding.points, strict=True)]
        news = [entry for entry in found if not any(_is_covered(entry, old) for old in site.entries)]
        kept: list[Entry] = []
        for entry in sorted([*found, *site.entries], key=lambda entry: entry.objective):
            kept += [entry] * (len(kept) < self._kept and not any(_is_covered(entry, other) for other in kept))
        site.entries, site.verdict = (kept[:1], Status.OPTIMAL) if finding.is_optimal else (kept, None)
        echoes = {(k, _shape(x, variables)) for k, x in offers}
        for entry in (entry for entry in kept if any(entry is other for other in news)):
            if entry.objective - kept[0].objective <= _NEAR_THE_BEST * abs(kept[0].objective):
                for k in (k for k in site.neighbours if (k, _shape(entry.x, variables)) not in echoes):
                    sites[k].offered.append((number, entry.x))
        if kept and (best is None or not _is_covered(kept[0], best)) and kept[0] is not best:
            self._on_gain(site)


def _near(x: Array, variables: Array) -> Array:
    near, reach = variables.copy(), _STAYS_WITHIN * np.abs(x) * ~variables["discrete"]
    for side, sign in (("lower", -1), ("upper", 1)):
        near[side] = np.clip(x + sign * reach, variables["lower"], variables["upper"])
    return near


def _follows(x: Array, offer: Array, variables: Array) -> bool:
    """Whether x is on the offer's branch."""
    near, margin = _near(offer, variables), _SAME * np.abs(x).clip(_SAME)
    is_near = bool(((near["lower"] - margin <= x) & (x <= near["upper"] + margin)).all())
    return is_near or _shape(x, variables) == _shape(offer, variables)


def _shape(x: Array, variables: Array) -> bytes:
    """The discrete values, and which other variables are on a bound."""
    is_free, reach = variables["lower"] < variables["upper"], _SAME * np.abs(x).clip(_SAME)
    sides = 1.0 * (variables["upper"] - x < reach) - (x - variables["lower"] < reach)
    return (np.where(variables["discrete"], x, sides)[is_free] + 0.0).tobytes()


def _is_covered(entry: Entry, other: Entry) -> bool:
    """Whether the other is as good with the same design. Without designs, optima are told apart by their values."""
    margin = _SAME * max(abs(entry.objective), abs(other.objective))
    if entry.design:
        return entry.design == other.design and other.objective <= entry.objective + margin
    return abs(entry.objective - other.objective) <= margin


def _far_apart(sites: list[Site], count: int, preferred: Collection[int] = ()) -> list[int]:
    """Each next one is the farthest from all that have been searched, and is one of the preferred while any is left."""
    positions, chosen = np.array([site.position for site in sites], float), list[int]()
    distances = np.array([math.inf if site.is_open else 0.0 for site in sites])
    is_preferred = np.isin(np.arange(len(sites)), list(preferred))
    searched = [k for k, site in enumerate(sites) if site.searched >= _PROBE]
    while len(chosen) < count:
        for k in searched:
            distances = np.minimum(distances, np.linalg.norm(positions - positions[k], axis=1))
        if not distances.any():
            break
        k = int(np.lexsort((-positions.sum(axis=1), distances, is_preferred & (distances > 0)))[-1])
        chosen, searched = [*chosen, k], [k]
        is_preferred[sites[k].neighbours] = False
    return chosen


def _is_beside_a_point(sites: list[Site], k: int) -> bool:
    return not sites[k].entries and any(sites[j].entries for j in sites[k].neighbours)


def _at_jumps(sites: list[Site]) -> set[int]:
    """The sites between which the design changes, or the best point moves much further than it does beside them."""
    best = {k: site.entries[0] for k, site in enumerate(sites) if site.entries}
    if not best:
        return set()
    spans = np.ptp([entry.x for entry in best.values()], axis=0)
    scales = np.where(spans > _SAME * np.abs(next(iter(best.values())).x) + _SAME * spans.max(), spans, math.inf)
    steps = {
        (k, j): float(np.abs((best[k].x - best[j].x) / scales).max())
        for k in best
        for j in sites[k].neighbours
        if j in best
    }
    jumps = set()
    for (k, j), step in steps.items():
        beside = [steps[k, i] for i in sites[k].neighbours if i != j and i in best]
        if best[k].design != best[j].design or step > _JUMP * min(beside, default=math.inf):
            jumps.add(k)
    return jumps
