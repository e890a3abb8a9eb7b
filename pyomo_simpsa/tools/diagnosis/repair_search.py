"""Search for the fewest and smallest changes that make a model feasible.

First all specifications may give way at once, at the price of their relative changes. That point shows which of them
press. Each of those is then tried alone, since one change is what an engineer can act on. Every repair is read off the
check of a point on the user's own expressions: its changes are exactly what that point misses.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.bounds import Infeasible
from pyomo_simpsa.solve.checking import Checker
from pyomo_simpsa.solve.searching import Finding, Job
from pyomo_simpsa.solve.session import Session
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tools.diagnosis import rounding
from pyomo_simpsa.tools.diagnosis.demands import Demand, Demands, Kind
from pyomo_simpsa.tools.diagnosis.repairs import Change, Repair
from pyomo_simpsa.translate.model import by_component

SHORT_EFFORT = 0.05  # of the usual, for a search that starts beside its answer
_NONE = 1e-9  # a relative change
_DUST = 1e-15  # of a typical size
_PRESSES = 1e-6  # the least multiplier that counts, where the price of a relative change is 1
_TRIES_PER_REPAIR = 4  # of single demands
_FOR_MULTIPLIERS, _FOR_ALL, _FOR_ONE = 0.1, 0.3, 0.12  # shares of what is left


class RepairedPoint(NamedTuple):
    demands: list[Demand]  # those that change
    repair: Repair
    x: Array

    @property
    def rank(self) -> tuple[int, float]:
        return len(self.demands), sum(change.relative_size for change in self.repair.changes)


class RepairSearch:
    def __init__(self, demands: Demands, session: Session, options: Options) -> None:
        self._demands = demands
        self._session = session
        self._options = options
        self._check = Checker(demands.translation, options.feasibility_tolerance)

    def search(
        self, problem: Problem, share: float, effort: float, starts: Sequence[Array] = (), proves: bool = False
    ) -> tuple[Finding, Array | None]:
        """With this share of what the session has left. Also return the best point."""
        if self._session.stop:
            return Finding(self._session.stop), None
        try:
            prepared = self._session.prepare(problem)
        except Infeasible:
            return Finding(Stop.INFEASIBLE), None
        prover = self._options.prover if proves else "builtin"
        options = dataclasses.replace(self._options, effort=effort * self._options.effort, prover=prover)
        starts = [np.append(x, np.zeros(len(problem.variables) - len(x))) for x in starts]
        finding = self._session.search(Job(prepared, options, starts, share))
        if finding.error is not None:
            raise finding.error
        if not finding.points or finding.stop is Stop.INFEASIBLE:
            return finding, None
        x = prepared.unscaled(finding.points[0].x)
        is_dust = np.abs(x) < _DUST * prepared.problem.variable_sizes
        return finding, np.where(is_dust, np.clip(0.0, problem.variables["lower"], problem.variables["upper"]), x)

    def repairs(self, candidates: list[Demand], count: int) -> list[RepairedPoint]:
        """Best first. One without changes means that the model is feasible."""
        limits = [d for d in candidates if d.is_specification and d.kind is not Kind.BOUND]
        tiers = [limits, [d for d in candidates if d.is_specification], candidates]
        tiers = [tier for k, tier in enumerate(tiers) if tier and (not k or len(tier) > len(tiers[k - 1]))]
        for tier in tiers:
            if (first := self._relaxed(tier, 1.0 if len(candidates) == 1 else _FOR_ALL, len(tier) == 1)) is not None:
                break
        else:
            return []
        if not first.demands or len(candidates) == 1:
            return [first]
        pool = tier if tier is candidates else [d for d in candidates if d.is_specification]
        found = self._singles(first, self._suspects(first, tier, pool)[: _TRIES_PER_REPAIR * (count + 1)], count)
        found = sorted(found or self._several(first, tier, count), key=lambda repaired: repaired.rank)
        if count > 1 and found[0].demands:
            found = [self._perfected(repaired, 1 / (len(found) - k)) for k, repaired in enumerate(found)]
        found.sort(key=lambda repaired: repaired.rank)
        return found[: count if found[0].demands else 1]

    def read(self, x: Array, relaxed: Sequence[Demand]) -> RepairedPoint | None:
        """The changes that x needs, if these demands are the only ones that it misses."""
        translation = self._demands.translation
        x = x[: self._demands.variable_count].copy()
        for demand in (demand for demand in relaxed if demand.is_on_variable):
            distance = x[demand.place] - demand.old
            if 0 < (demand.side * distance if demand.side else abs(distance)) <= _NONE * demand.size:
                x[demand.place] = demand.old
        values = translation.problem.decode(x)
        verdict = self._check(values)
        nodes = self._check.nodes_at(values)
        gaps = {id(v.component): v.gap for v in verdict.broken}
        changed = {}
        for demand in relaxed:
            source = demand.component if demand.is_on_variable else translation.row_sources[demand.place]
            change = _change(demand, nodes[self._demands.node_of(demand)], gaps.get(id(source)))
            if change is not None:
                changed[id(source), demand.kind] = demand, change
        if math.isnan(verdict.objective) or math.inf in gaps.values() or not {key for key, _ in changed} >= set(gaps):
            return None
        if self._check.owes_to_rounding(values):
            return None
        repair = Repair([change for _, change in changed.values()], by_component(translation, values))
        return RepairedPoint([demand for demand, _ in changed.values()], repair, x)

    def printable(self, repaired: RepairedPoint) -> Repair:
        """With the shortest numbers that still repair. One that is not simply looser must be shown to."""
        changes = repaired.repair.changes
        for numbers in rounding.candidates(changes):
            if all(map(rounding.is_looser, changes, numbers)) or self._repairs_with(repaired, numbers):
                break
        shown = [dataclasses.replace(change, _shown=number) for change, number in zip(changes, numbers, strict=True)]
        return dataclasses.replace(repaired.repair, changes=shown)

    def _repairs_with(self, repaired: RepairedPoint, numbers: list[float]) -> bool:
        strict = dataclasses.replace(
            self._options, feasibility_tolerance=min(_NONE, self._options.feasibility_tolerance)
        )
        problem = self._demands.moved(repaired.demands, numbers)
        x = RepairSearch(self._demands, self._session, strict).search(problem, _FOR_ONE, SHORT_EFFORT, [repaired.x])[1]
        needed = None if x is None else self.read(x, repaired.demands)
        if needed is None:
            return False
        allowed = {demand.key: number for demand, number in zip(repaired.demands, numbers, strict=True)}
        pairs = zip(needed.demands, needed.repair.changes, strict=True)
        return all(rounding.is_looser(change, allowed[demand.key], _NONE) for demand, change in pairs)

    def _relaxed(self, relaxed: list[Demand], share: float, is_thorough: bool, *starts: Array) -> RepairedPoint | None:
        if self._session.stop:  # stating the problem walks the whole model, and callers try many
            return None
        demands = self._demands
        is_plain = len(relaxed) == 1 and demands.can_push(relaxed[0])
        problem = demands.pushing(relaxed[0]) if is_plain else demands.elastic(relaxed)
        x = self.search(problem, share, 1.0 if is_thorough else SHORT_EFFORT, starts)[1]
        return None if x is None else self.read(x, relaxed)

    def _multipliers(self, problem: Problem, x: Array) -> tuple[Array, Array] | None:
        """By row and by variable, in the problem's own units."""
        if self._session.stop:
            return None
        prepared = self._session.prepare(problem)
        with self._session.limited(_FOR_MULTIPLIERS):
            found = self._session.multipliers(prepared, x)
        return None if found is None else (np.nan_to_num(found[0]), np.nan_to_num(found[1]))

    def _suspects(self, first: RepairedPoint, relaxed: list[Demand], pool: list[Demand]) -> list[Demand]:
        """Those that changed, then those that press hardest. Integers can press without a multiplier."""
        demands = self._demands
        problem = self._demands.translation.problem
        nodes = self._check.nodes_at(problem.decode(first.x))
        elastic = demands.elastic(relaxed)
        slacks = [way * (nodes[demands.node_of(d)] - d.old) / d.size for d in relaxed for way in _ways(d)]
        x = np.append(first.x, np.maximum(slacks, 0.0))
        found = self._multipliers(elastic, x)
        duals, costs = found or (np.zeros(len(elastic.rows)), np.zeros(len(x)))
        own_rows = (d.key for d in relaxed if d.is_on_variable)
        row_of = {key: len(problem.rows) + 1 + k for k, key in enumerate(own_rows)}
        changed = {d.key for d in first.demands}
        is_smooth = found and not problem.variables["discrete"].any()

        def pressure(demand: Demand) -> float:
            is_row = demand.key in row_of or not demand.is_on_variable
            force = duals[row_of.get(demand.key, demand.place)] if is_row else costs[demand.place]
            room = demand.side * (demand.old - nodes[demands.node_of(demand)]) / demand.size
            force = demand.size * (-demand.side * force if demand.side else abs(force))
            return math.inf if demand.key in changed else force if force > _PRESSES else -abs(room)

        ranked = sorted(((pressure(demand), demand) for demand in pool), key=lambda pair: -pair[0])
        return [demand for force, demand in ranked if force > 0 or not is_smooth]

    def _singles(self, first: RepairedPoint, suspects: list[Demand], count: int) -> list[RepairedPoint]:
        found = [first] if len(first.demands) == 1 else []
        for demand in suspects:
            if len(found) >= count or not all(repaired.demands for repaired in found):
                break
            if all(repaired.demands[0].key != demand.key for repaired in found):
                repaired = self._relaxed([demand], _FOR_ONE, False, first.x)
                if repaired is not None:
                    found.append(repaired)
        return found

    def _several(self, first: RepairedPoint, relaxed: list[Demand], count: int) -> list[RepairedPoint]:
        """The first repair without what it can spare, and then others that each do without one of its changes."""
        found = {_keys(best := self._pruned(first)): best}
        for barred in best.demands[: count - 1]:
            other = self._relaxed([d for d in relaxed if d.key != barred.key], _FOR_ALL, False, best.x)
            if other is not None:
                found.setdefault(_keys(other := self._pruned(other)), other)
        return [repaired for keys, repaired in found.items() if not any(others < keys for others in found)]

    def _pruned(self, repaired: RepairedPoint) -> RepairedPoint:
        for demand in _smallest_first(repaired):
            rest = [other for other in repaired.demands if other.key != demand.key]
            if 0 < len(rest) < len(repaired.demands):
                repaired = self._relaxed(rest, _FOR_ONE, False, repaired.x) or repaired
        return repaired

    def _perfected(self, repaired: RepairedPoint, share: float) -> RepairedPoint:
        better = self._relaxed(repaired.demands, share, True, repaired.x)
        return repaired if better is None or repaired.rank < better.rank else better


def _ways(demand: Demand) -> tuple[int, ...]:
    return (demand.side,) if demand.side else (1, -1)


def _keys(repaired: RepairedPoint) -> frozenset[tuple[Kind, int, int]]:
    return frozenset(demand.key for demand in repaired.demands)


def _smallest_first(repaired: RepairedPoint) -> Iterator[Demand]:
    sizes = [change.relative_size for change in repaired.repair.changes]
    return (repaired.demands[k] for k in np.argsort(sizes))


def _change(demand: Demand, value: float, gap: float | None) -> Change | None:
    """`value` is that of its row or variable on the tape, and `gap` what the check on the model has found."""
    way = 1 if value > demand.old else -1
    old = float(demand.old)
    if demand.is_on_variable:
        new = float(value)
    elif gap is None:
        return None
    elif demand.kind is Kind.LOGIC:
        return Change(demand.component, True, False, demand.kind, 0, 1.0)
    else:
        new = old + way * gap
    is_changed = new != old and demand.side in (0, way)
    return Change(demand.component, old, new, demand.kind, demand.side, demand.size) if is_changed else None
