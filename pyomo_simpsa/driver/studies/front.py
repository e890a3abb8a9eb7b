"""The points at which no objective can gain unless another loses.

The ends come first, and give each objective its range. From points spread evenly between them, each search then moves
as far as it can in the direction in which all objectives gain alike (Pascoletti and Serafini, 1984). A weighted sum
would jump over a hollow part. Searches that aim at a break all end on its edges, so the lattice is then made finer.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core import Objective

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.driver.searching import settle_data
from pyomo_simpsa.driver.studies.sharing import Sharing, Site, Status
from pyomo_simpsa.driver.studies.spacing import APART, lattice, thinned, undominated
from pyomo_simpsa.driver.studies.study import Checked, best_checked, check_options, named_outputs, running
from pyomo_simpsa.driver.studies.tables import Front, Row
from pyomo_simpsa.driver.variants import Variant, opened
from pyomo_simpsa.errors import ModelError, OptionError
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.bounds import Infeasible
from pyomo_simpsa.tape.graph import Value
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.translate.components import collect
from pyomo_simpsa.translate.model import Translation, translate_contents
from pyomo_simpsa.translate.statements import Condition, Statement

INF = math.inf
_TIE_BREAK = 1e-3  # the weight of the objectives that a search does not aim at
_EACH_FURTHER = 0.1  # of that, in turn. With equal weights, two ends of three objectives could be one point
_WORTH_A_TIE_BREAK = 1e-2  # of a range. Beside a smooth minimum, the tolerance alone buys a small gain
_SAME_POINT = 0.1  # of an even spacing
_MOST_LATTICES, _MOST_GROWTH = 3, 3.0
_FOR_THE_ENDS = 0.25  # of the time that is left


def pareto(
    model: Any, objectives: Any, points: int, outputs: Iterable[Any], options: Options, time_limit: float | None
) -> Front:
    check_options(options, "pareto")
    clock, objectives = Clock(time_limit), _read_objectives(objectives)
    if points < len(objectives):
        raise OptionError(f"'points' is {points}, but the ends alone are {len(objectives)}.")
    names = [objective.name for objective in objectives]
    shown = named_outputs(outputs, names)
    tracer, is_complete = _Tracer(_translate(model, objectives), objectives, list(shown.values()), options), False
    with running(tracer.translation, options, clock, "pareto", tracer.check) as sharing:
        with contextlib.suppress(Infeasible):
            settle_data(tracer.translation, options.feasibility_tolerance)
            tracer.trace(sharing, points)
        is_complete = clock.remaining > 0 and not clock.interrupted
    rows = [Row(p.numbers, status.value, p.design, p.values) for p, status in tracer.best(points)]
    return Front([*names, *shown], rows, len(names), is_complete)


def _read_objectives(given: Any) -> list[Any]:
    entries = list(given) if isinstance(given, Iterable) and not hasattr(given, "ctype") else [given]
    for entry in entries:
        if getattr(entry, "ctype", None) is not Objective:
            raise OptionError(f"pareto() takes a list of Objectives, and '{getattr(entry, 'name', entry)}' is none.")
    objectives = [member for entry in entries for member in (entry.values() if entry.is_indexed() else [entry])]
    if len(set(map(id, objectives))) < max(len(objectives), 2):
        raise OptionError("pareto() needs at least two objectives, each listed once.")
    return objectives


def _translate(model: Any, objectives: list[Any]) -> Translation:
    """Each objective becomes a row without limits, at the end."""
    contents = collect(model, has_objective=False)
    contents.statements += [Statement(Condition(o, [(-INF, o.expr, INF)]), None) for o in objectives]
    return translate_contents(model, contents, False)


class _Tracer:
    def __init__(self, translation: Translation, objectives: list[Any], outputs: list[Any], options: Options) -> None:
        self.translation, self._tolerance = translation, options.feasibility_tolerance
        self._objectives, self._expressions = objectives, [*(objective.expr for objective in objectives), *outputs]
        self._senses = np.array([int(objective.sense) for objective in objectives])
        row_of = {id(getattr(source, "source", None)): r for r, source in enumerate(translation.row_sources)}
        self._rows = [row_of[id(objective)] for objective in objectives]
        self._ends: list[Site] = []
        self._lattices: list[list[Site]] = []
        self._checked: dict[int, tuple[Any, Checked | None]] = {}  # by the id of an entry, which it keeps alive

    @property
    def _inner(self) -> list[Site]:
        return [site for sites in self._lattices for site in sites]

    def trace(self, sharing: Sharing, points: int) -> None:
        if not self._find_ends(sharing):
            return
        ends = np.array([self._costs(site) for site in self._ends])
        ideal, ranges, count, found = ends.min(axis=0), _ranges(ends), float(points), 0
        for _ in range(_MOST_LATTICES if np.ptp(ends / ranges, axis=0).max() > APART else 0):
            weights, neighbours = lattice(len(ends), round(count))
            sites = [
                Site(self._aiming_at(own @ ends, ideal, ranges), tuple(own), beside)
                for own, beside in zip(weights, neighbours, strict=True)
            ]
            sources = [*zip(np.eye(len(ends)), self._ends, strict=True), *((s.position, s) for s in self._inner)]
            for position, source in sources:
                nearest = sites[int(np.linalg.norm(weights - position, axis=1).argmin())]
                nearest.offered += [(-1, entry.x) for entry in source.entries[:1]]
            self._lattices.append(sites)
            # A missed piece would let the points that it dominates pass, so the first lattice is searched throughout.
            sharing.solve(sites, is_first=not found, probes_all=not found)
            before, found = found, len(self._distinct(sites, points))
            if found >= points or found <= before:
                return
            count *= min(points / found, _MOST_GROWTH) + 1 / points

    def best(self, points: int) -> list[tuple[Checked, Status]]:
        """From the finest lattice, with the ends. The others fill in only if it has too few points."""
        sites = self._distinct(self._lattices[-1] if self._lattices else [], points)
        sites = sites if len(sites) >= points else self._distinct(self._inner, points)
        costs = np.array([self._costs(site) for site in sites]).reshape(len(sites), len(self._objectives))
        kept = sorted(thinned(costs / _ranges(costs), points), key=lambda k: tuple(costs[k])) if sites else []
        return [(point, sites[k].status) for k in kept if (point := self.check(sites[k])) is not None]

    def check(self, site: Site) -> Checked | None:
        if site.entries and id(site.entries[0]) not in self._checked:
            point = best_checked(self.translation, site.entries, self._expressions, self._tolerance)
            self._checked[id(site.entries[0])] = site.entries[0], point and point._replace(objective=point.numbers[0])
        return self._checked[id(site.entries[0])][1] if site.entries else None

    def _distinct(self, inner: list[Site], points: int) -> list[Site]:
        """Those that no other dominates, here or in any lattice. The ends go first."""
        wanted, others = [*self._ends, *inner], [site for site in self._inner if all(site is not s for s in inner)]
        sites = [site for site in wanted + others if self.check(site) is not None]
        if not sites:
            return []
        costs, count = np.array([self._costs(site) for site in sites]), sum(bool(self.check(site)) for site in wanted)
        return [sites[k] for k in undominated(costs / _ranges(costs), _SAME_POINT / points) if k < count]

    def _costs(self, site: Site) -> Array:
        point = self.check(site)
        assert point is not None
        return self._senses * point.numbers[: len(self._senses)]

    def _find_ends(self, sharing: Sharing) -> bool:
        """Each objective alone; then the others, among its equally good points."""
        count = len(self._objectives)
        others = [[k for k in range(count) if k != i] for i in range(count)]
        self._ends = [Site(self._weighted(np.eye(count)[i]), (i,), others[i]) for i in range(count)]
        sharing.search(self._ends, range(count), 1.0, _FOR_THE_ENDS)
        sharing.spread(self._ends)
        for objective in (
            o for o, end in zip(self._objectives, self._ends, strict=True) if end.verdict is Status.UNBOUNDED
        ):
            raise ModelError(f"Objective '{objective.name}' is unbounded, so the front has no end. Give it a limit.")
        if not all(map(self.check, self._ends)):
            return False
        ends = np.array([self._costs(site) for site in self._ends])
        ranges, ties = _ranges(ends), []
        for i, end in enumerate(self._ends):
            weights = np.roll([0.0, *(_EACH_FURTHER ** np.arange(count - 1))], i) / ranges
            ties.append(Site(self._weighted(weights, (i, ends[i, i])), (i,), offered=[(-1, end.entries[0].x)]))
        sharing.spread(ties)
        sharing.search(ties, range(count), 1.0, _FOR_THE_ENDS)
        for i, tie in enumerate(ties):
            if self.check(tie) is not None and ((ends[i] - self._costs(tie)) / ranges).max() > _WORTH_A_TIE_BREAK:
                self._ends[i] = tie
        return True

    def _variant(self, reach: float) -> tuple[Variant, list[Value], Value]:
        """With each objective as it is minimised, and the step along the direction, of up to this many ranges."""
        problem = self.translation.problem
        variant = Variant(problem, problem.variables)
        bodies = (opened(variant.graph, int(problem.rows["node"][r])) for r in self._rows)
        costs = [variant.graph.multiply(float(sense), body) for sense, body in zip(self._senses, bodies, strict=True)]
        return variant, costs, variant.add_variable(-reach, reach)

    def _weighted(self, weights: Array, limit: tuple[int, float] | None = None) -> Problem:
        variant, costs, _ = self._variant(0.0)
        if limit is not None:
            variant.add_row(variant.graph.node(costs[limit[0]]), -INF, limit[1])
        parts = [(weight, cost) for weight, cost in zip(weights.tolist(), costs, strict=True) if weight]
        return variant.finish(variant.graph.node(variant.graph.combine(parts)))

    def _aiming_at(self, origin: Array, ideal: Array, ranges: Array) -> Problem:
        variant, costs, step = self._variant(2.0)
        graph, scales = variant.graph, (1 / ranges).tolist()
        for cost, scale, level in zip(costs, scales, origin.tolist(), strict=True):
            variant.add_row(graph.node(graph.combine([(scale, cost), (-1.0, step)])), -INF, scale * level)
        # The constant keeps the objective from passing zero, where relative tolerances would lose their meaning.
        parts = [(1.0, step), *((_TIE_BREAK * scale, cost) for scale, cost in zip(scales, costs, strict=True))]
        return variant.finish(graph.node(graph.combine(parts, 2.0 - _TIE_BREAK * float(ideal @ scales))))


def _ranges(costs: Array) -> Array:
    """Where an objective hardly varies, its own size stands in."""
    spans, sizes = np.ptp(costs, axis=0), np.abs(costs).max(axis=0)
    return np.where(spans > APART * sizes, spans, np.where(sizes > 0, sizes, 1.0))
