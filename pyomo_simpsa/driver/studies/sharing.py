"""Solve neighbouring problems for much less than each would cost alone.

A few, far apart, get a full search. Each design that a problem keeps is tried at its neighbours, and travels on while
it is among their best. Every problem then gets a short search, and those where the design changes get a longer one,
since a design that wins over a narrow range is likely to lie there.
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

_SITES_PER_FULL_SEARCH = 12
_SHORT, _LONGER = 0.04, 0.25  # of a full search's work
_KEPT = 3  # designs at each site
_SAME = 1e-6  # relative, of an objective
_FOR_FIRST_SEARCHES, _FOR_LATER_ONES = 0.5, 0.6  # of the time that is left


class Status(enum.Enum):
    """The values are the table's words."""

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    UNFINISHED = "feasible, search unfinished"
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
    offered: list[tuple[int, Array]] = field(default_factory=list)  # points not yet tried, each after its source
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
            return Status.FEASIBLE if self.searched else Status.UNFINISHED
        return Status.NOTHING_FOUND if self.searched else Status.NOT_REACHED


class Sharing:
    def __init__(
        self, dispatcher: Dispatcher, options: Options, bar: CountingBar, on_gain: Callable[[Site], None]
    ) -> None:
        self._dispatcher, self._bar, self._kept = dispatcher, bar, max(_KEPT, options.pool_size)
        self._options = dataclasses.replace(options, pool_size=1)
        self._full_work: list[float] = []
        self._on_gain = on_gain

    def solve(self, sites: list[Site], is_first: bool = True) -> None:
        """What is found stays in the sites if this is interrupted. Only a study's first sites get full searches."""
        if is_first:
            self._full_work = []
            self.search(sites, _far_apart(sites), 1.0, _FOR_FIRST_SEARCHES)
        self.spread(sites)
        self.search(sites, range(len(sites)), 1.0 if self._options.wants_proof else _SHORT, _FOR_LATER_ONES)
        self.spread(sites)
        while edges := [k for k, site in enumerate(sites) if site.searched < 1 and _is_beside_a_point(sites, site)]:
            if not self.search(sites, edges, 1.0, _FOR_LATER_ONES):
                break
            self.spread(sites)
        changes = [k for k, site in enumerate(sites) if site.searched < _LONGER and _is_at_a_change(sites, k)]
        most = math.ceil(len(sites) / _SITES_PER_FULL_SEARCH)
        self.search(sites, changes[:: math.ceil(len(changes) / most) or 1], _LONGER, _FOR_LATER_ONES)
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
            for k, site in ((k, sites[k]) for k in order if sites[k].offered):
                sources, starts, site.offered = {j for j, _ in site.offered}, [x for _, x in site.offered], []
                if site.is_open and site.problem is not None:
                    problem = dataclasses.replace(site.problem, start=np.full(len(starts[0]), math.nan))
                    options = dataclasses.replace(self._options, pool_size=self._kept, gap=None, abs_gap=None)
                    finding = self._dispatcher.here(Job(problem, options, starts, STARTS_ALONE))
                    self._take(sites, k, finding, sources if len(sources) == 1 else ())
            order.reverse()

    def _take(self, sites: list[Site], number: int, finding: Finding, sources: Collection[int] = ()) -> None:
        """New designs are offered to the neighbours, except to those that they must have come from."""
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
        site.entries, site.verdict = kept, Status.OPTIMAL if finding.is_optimal else None
        for k in (k for k in site.neighbours if k not in sources):
            sites[k].offered += [(number, entry.x) for entry in news if any(entry is other for other in kept)]
        if kept and (best is None or not _is_covered(kept[0], best)) and kept[0] is not best:
            self._on_gain(site)


def _is_covered(entry: Entry, other: Entry) -> bool:
    """Whether the other is as good with the same design. Without designs, optima are told apart by their values."""
    margin = _SAME * max(abs(entry.objective), abs(other.objective))
    if entry.design:
        return entry.design == other.design and other.objective <= entry.objective + margin
    return abs(entry.objective - other.objective) <= margin


def _far_apart(sites: list[Site]) -> list[int]:
    """Each next one is the farthest from those before it."""
    numbers = [k for k, site in enumerate(sites) if site.is_open]
    if not numbers:
        return []
    positions = np.array([sites[k].position for k in numbers])
    chosen, distances = [int(positions.sum(axis=1).argmin())], np.full(len(numbers), math.inf)
    while len(chosen) < min(1 + math.ceil(len(numbers) / _SITES_PER_FULL_SEARCH), len(numbers)):
        distances = np.minimum(distances, np.linalg.norm(positions - positions[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return [numbers[k] for k in chosen]


def _is_beside_a_point(sites: list[Site], site: Site) -> bool:
    return site.is_open and not site.entries and any(sites[k].entries for k in site.neighbours)


def _is_at_a_change(sites: list[Site], k: int) -> bool:
    others = [sites[j].entries[0].design for j in sites[k].neighbours if j > k and sites[j].entries]
    return bool(sites[k].entries) and any(design != sites[k].entries[0].design for design in others)
