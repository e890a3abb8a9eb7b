"""Spatial branch and bound: split the box whose linear relaxation is lowest.

Pieces in a MILP tighten only the node that reads them. A box tightens all that is computed from it, and so it also
serves nested functions, steps and conditions.
"""

from __future__ import annotations

import heapq
import math
from typing import NamedTuple

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.milp import certificates
from pyomo_simpsa.relaxation.proof.looseness import looseness
from pyomo_simpsa.relaxation.relaxation import LARGEST_CUT_ENTRY, Relaxation
from pyomo_simpsa.relaxation.relaxer import Relaxer, continuous

INF = math.inf
_NARROWEST = 1e-9  # of a range that is split, relative to its ends or its variable's size
_FRACTIONAL = 1e-4
_TOWARD_THE_MIDDLE = 0.6  # from the relaxation's point, for the place of a split
_CUT_WORK = 3e6  # for the rounds of cuts in one box
_MOST_ENTRIES = 20_000_000  # bounds that are kept, over all boxes


class _Box(NamedTuple):
    bound: float
    number: int
    lower: Array
    upper: Array


class BoxTree:
    def __init__(self, relaxer: Relaxer, root: Array) -> None:
        self._relaxer = relaxer
        self._structure = relaxer.structure
        self._count = 0
        self._open = [_Box(-INF, 0, root["lower"].copy(), root["upper"].copy())]
        self._least_closed = INF  # the least cutoff that closed a box
        self._widths = np.clip(np.nan_to_num(root["upper"] - root["lower"], posinf=1.0), _NARROWEST, None)
        self.is_stuck = False

    @property
    def bound(self) -> float:
        """Infinite if no box is left, and none was closed for its objective."""
        return float(min(self._open[0].bound if self._open else INF, self._least_closed))

    def advance(self, outer: Array, cutoff: float, size: float, allowed: float, best: Array | None) -> list[Array]:
        """Search within the outer box, for objectives near this size. Return the last point of a relaxation."""
        budget = self._relaxer.budget
        points = list[Array]()
        last = budget.work + allowed
        while self._open and not self.is_stuck and budget.work < last and not budget.poll():
            parent = heapq.heappop(self._open)
            box = outer.copy()
            box["lower"], box["upper"] = np.maximum(box["lower"], parent.lower), np.minimum(box["upper"], parent.upper)
            holds_best = best is not None and bool(((box["lower"] <= best) & (best <= box["upper"])).all())
            whole = box.copy()
            bound, relaxation, point = self._relax(box, cutoff, size) if parent.bound < cutoff else (INF, None, None)
            if bound == INF and holds_best and parent.bound < cutoff and self._relax(whole, INF, size)[0] == INF:
                self._keep(parent)  # a relaxation that excludes a feasible point cannot be trusted further
            elif relaxation is None or bound >= cutoff:
                self._least_closed = min(self._least_closed, cutoff)
            else:
                if point is not None:
                    points = [relaxation.variables_at(point)]
                self._split(box, max(bound, parent.bound), relaxation, point)
        self.is_stuck |= not self._open
        return points

    def _keep(self, box: _Box) -> None:
        heapq.heappush(self._open, box)
        self.is_stuck = True

    def _relax(self, box: Array, cutoff: float, size: float) -> tuple[float, Relaxation | None, Array | None]:
        """Tighten the box in place. Return its bound, its relaxation and that one's solution."""
        relaxer = self._relaxer
        problem = self._structure.problem
        if (box["lower"] > box["upper"]).any() or (relaxation := relaxer.relax(box, cutoff)) is None:
            return INF, None, None
        program, factor = certificates.restated(continuous(relaxation.program), size)
        with relaxer.model(program) as model:
            answer = relaxer.cut_until_stalled(relaxation, model, _CUT_WORK, presolve="off")
            if answer.bound == INF and model.is_proven_infeasible():
                return INF, None, None
            if answer.duals is not None and answer.bound < factor * cutoff < INF:
                lower, upper = model.bounds_below(factor * cutoff, answer.duals)
                lower, upper = lower[problem.variable_nodes], upper[problem.variable_nodes]
                box["lower"] = np.maximum(box["lower"], np.where(box["discrete"], np.ceil(lower), lower))
                box["upper"] = np.minimum(box["upper"], np.where(box["discrete"], np.floor(upper), upper))
        bound = max(answer.bound / factor if answer.bound < INF else -INF, relaxation.low[problem.objective])
        return bound, relaxation, next(iter(answer.points), None)

    def _split(self, box: Array, bound: float, relaxation: Relaxation, point: Array | None) -> None:
        lower, upper = box["lower"].copy(), box["upper"].copy()
        x = np.clip(0.0 if point is None else relaxation.variables_at(point), lower, upper)
        scores = self._scores(box, x, relaxation, point)
        self._relaxer.budget.spend(work.relaxation(self._relaxer.functions.cost, 0))
        if not scores.any() or len(self._open) * len(box) > _MOST_ENTRIES:
            self._count += 1
            self._keep(_Box(bound, self._count, lower, upper))
            return
        j = int(scores.argmax())
        place = _place(lower[j], upper[j], x[j], box["discrete"][j])
        left, right = upper.copy(), lower.copy()
        left[j], right[j] = (math.floor(place), math.floor(place) + 1) if box["discrete"][j] else (place, place)
        for ends in ((lower, left), (right, upper)):
            self._count += 1
            heapq.heappush(self._open, _Box(bound, self._count, *ends))

    def _scores(self, box: Array, x: Array, relaxation: Relaxation, point: Array | None) -> Array:
        """A fractional integer goes first. A variable scores by the errors that it feeds, and by its width."""
        structure = self._structure
        gradients = self._relaxer.functions.gradients
        lower, upper = box["lower"], box["upper"]
        fractions = np.abs(x - np.round(x)) * box["discrete"]
        if fractions.max(initial=0.0) > _FRACTIONAL:
            return fractions
        nearest = np.maximum(np.maximum(lower, -upper), 0.0)
        can_split = (upper - lower > _NARROWEST * (1 + nearest)) & (nearest < LARGEST_CUT_ENTRY)
        shares = np.minimum((upper - lower) / self._widths, 2.0) * can_split
        nodes = structure.nonconvex
        errors = np.full(len(structure.nonconvex), _NARROWEST)
        if point is not None:
            a, b, own = looseness(structure, relaxation, relaxation.nodes_at(point))
            others = np.setdiff1d(nodes, np.append(structure.products["node"], structure.curves["node"]))
            spans = np.minimum((relaxation.high - relaxation.low)[others], 1.0)
            nodes = np.concatenate([nodes, a, b, others])
            errors = np.concatenate([errors, own, own, spans])
        owners, places = gradients.places(nodes)
        portions = shares[gradients.columns[places]]
        portions = portions / np.bincount(owners, portions + _NARROWEST, len(nodes))[owners]
        scores = np.bincount(gradients.columns[places], errors[owners] * portions, len(box)) * shares
        return scores if scores.any() else fractions


def _place(lower: float, upper: float, value: float, is_discrete: bool) -> float:
    if is_discrete:
        return min(value, upper - 0.5) if value % 1 or upper - lower == INF else (lower + upper) / 2
    if upper - lower < INF:
        return value + _TOWARD_THE_MIDDLE * ((lower + upper) / 2 - value)
    if lower == -INF and upper == INF:
        return 0.0
    end, way = (lower, 1.0) if lower > -INF else (upper, -1.0)
    return end + way * max(2 * abs(value - end), 4 * abs(end), 1.0)
