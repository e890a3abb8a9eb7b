"""Refinement around exact black boxes: a trust-region method on quadratic models of them.

SQP solves the whole problem with each black box replaced by its model, which costs no calls, and only the answer
is tried on the real thing. The cheap rows therefore hold at every point where a black box is called. Slopes come
from the user's gradient or from forward differences, and curvature from symmetric rank-one updates. Where a
function is not smooth the models fail, the region collapses, and the effort goes to the evolution strategy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.blackbox.models import Models, Site
from pyomo_simpsa.blackbox.sampler import Sampler
from pyomo_simpsa.chain.calls import Request, call_black_box, call_side_by_side, calls_at_once, given_gradient
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.tape.rows import violations

_ITERATIONS = 60
_FIRST_RADIUS, _LEAST_RADIUS = 0.5, 1e-7  # as shares of each variable's region
_LEAST_GAIN = 1e-3  # share of the predicted gain for which a step is taken
_GOOD_GAIN = 0.6  # and for which the region grows
_DIFFERENCE = 1e-7


@dataclass
class _Model:
    site: Site
    curvature: Array
    centre: Array | None = None
    slopes: Array | None = None


class TrustRegion:
    def __init__(self, context: ChainContext, models: Models, sampler: Sampler) -> None:
        self._context = context
        self._tape = models
        self.functions = models.functions
        self._sampler = sampler
        self._differences = 0
        self._models = [_Model(site, np.zeros((site.curved, site.curved))) for site in models.sites]
        self._inputs = models.inputs

    def minimise(
        self, point: Point, box: Array, free: Array, solve: Callable[[Array, Array], Array]
    ) -> tuple[Point, bool]:
        """Return the best point, and whether the models fitted to the end. `solve(x, box)` minimises `functions`."""
        context = self._context
        if not free.any():
            return point, True
        best = point
        radius = _FIRST_RADIUS
        weight = 1 + abs(point.objective)
        fitted = False
        reach = np.full(len(box), math.inf)
        reach[self._inputs] = (box["high"] - box["low"])[self._inputs]
        for model in self._models:
            model.centre = None
            model.curvature[:] = 0.0
        for _ in range(_ITERATIONS):
            if not (fitted or self._fit(point.x, box, free)) or radius < _LEAST_RADIUS or context.budget.stopped:
                break
            region = box.copy()
            region["lower"] = np.maximum(box["lower"], point.x - radius * reach)
            region["upper"] = np.minimum(box["upper"], point.x + radius * reach)
            proposal = solve(point.x, region)
            here = self._predict(point.x, box)
            promised = self._predict(proposal, box)
            if promised[1] < here[1]:  # the weight must make a step toward feasibility a gain
                weight = max(weight, 2 * (promised[0] - here[0]) / (here[1] - promised[1]))
            expected = here[0] - promised[0] + weight * (here[1] - promised[1])
            step = (np.abs(proposal - point.x) / np.maximum(reach, 1e-300)).max()
            if not expected > 1e-10 * (1e-3 + abs(here[0])):
                return best, True
            self._call_ahead(proposal, box, free)
            trial = context.evaluator.judge(proposal, self._sampler.has_outputs)
            fitted = True
            gain = (
                math.nan
                if trial is None
                else point.objective - trial.objective + weight * (point.excess - trial.excess)
            )
            if trial is not None and trial.rank < best.rank:
                best = trial
            if trial is not None and (gain > _LEAST_GAIN * expected or self._corrects(trial, point, promised)):
                point = trial
                fitted = False
                if gain > _GOOD_GAIN * expected:
                    radius = max(radius, 2 * step)
                elif not gain > 0:
                    radius = 0.5 * radius
            else:
                radius = 0.25 * min(step, radius)
        return best, False

    def _corrects(self, trial: Point, point: Point, promised: tuple[float, float]) -> bool:
        """A step along a curved row gains in objective and leaves a small violation, which the next step removes."""
        return (
            trial.objective < point.objective - 0.5 * abs(point.objective - promised[0])
            and point.is_feasible
            and trial.violation < 0.01
        )

    def _predict(self, x: Array, box: Array) -> tuple[float, float]:
        """The models' objective and sum of violations."""
        values = self.functions.run(x, box)
        return float(values[self.functions.objective]), float(violations(self._context.problem.rows, values, x).sum())

    def _call_ahead(self, x: Array, box: Array, free: Array) -> None:
        """With workers to spare, a point's differences run beside the point itself, in case it is accepted."""
        if calls_at_once(self._context.problem.calls) == 1 or not self._sampler.admits(x):
            return
        values = self.functions.run(x, box)
        requests = list[Request]()
        for site in self._tape.sites:
            if not values[site.needed] > 0.5 or self._sampler.is_nested[site.node]:
                continue
            centre = values[site.arguments]
            nudges = [] if site.call.box.has_gradient else self._nudges(site, centre, free)
            requests += [(site.call, numbers) for numbers in [centre.tolist(), *(moves[0] for _, moves in nudges)]]
        call_side_by_side(self._context.budget, requests)

    def _fit(self, x: Array, box: Array, free: Array) -> bool:
        """Centre every model at x. Return False if some slope cannot be had."""
        self._call_ahead(x, box, free)
        self._differences = 0
        for model in self._models:
            site = model.site
            values = self.functions.run(x, box)
            centre = values[site.arguments]
            value = 0.0
            slopes = np.zeros(len(centre))
            if values[site.needed] > 0.5:
                value = call_black_box(self._context.budget, site.call, centre.tolist())
                slopes = self._slopes(site, centre, value, free)
                if not np.isfinite(slopes.sum() + value):
                    return False
                _update_curvature(model, centre, slopes, self._context.problem.sizes.nodes[site.arguments])
            self._tape.write(site, centre, value, slopes, model.curvature)
        self._context.budget.spend(0.0, self._differences)
        return True

    def _slopes(self, site: Site, centre: Array, value: float, free: Array) -> Array:
        budget = self._context.budget
        is_free = np.array([free[self._tape.variables_of(argument)].any() for argument in site.arguments[:, None]])
        given = given_gradient(budget, site.call, centre.tolist(), is_free) if site.call.box.has_gradient else None
        if given is not None:
            return given
        slopes = np.zeros(len(centre))
        nudges = self._nudges(site, centre, free)
        self._differences = max(self._differences, len(nudges))
        if len(nudges) >= budget.evaluations_left:
            return slopes + math.nan
        for k, moves in nudges:
            for moved in moves:
                slopes[k] = (call_black_box(budget, site.call, moved) - value) / (moved[k] - centre[k])
                if math.isfinite(slopes[k]):
                    break
        return slopes

    def _nudges(self, site: Site, centre: Array, free: Array) -> list[tuple[int, list[list[float]]]]:
        """For each argument that moves: a step up, and one down for use at a bound or where the function fails."""
        ranges = self._context.presolved.ranges
        sizes = self._context.problem.sizes.nodes
        nudges = []
        for k, argument in enumerate(site.arguments):
            low = ranges.low[argument]
            high = ranges.high[argument]
            here = centre.tolist()
            nudge = float(_DIFFERENCE * max(abs(here[k]), 0.1 * min(high - low, sizes[argument])))
            ends = [end for end in (here[k] + nudge, here[k] - nudge) if low <= end <= high]
            if ends and free[self._tape.variables_of(site.arguments[k : k + 1])].any():
                nudges.append((k, [[*here[:k], end, *here[k + 1 :]] for end in ends]))
        return nudges


def _update_curvature(model: _Model, centre: Array, slopes: Array, sizes: Array) -> None:
    """The symmetric rank-one update, skipped when the step is too short for differences to say anything."""
    if model.centre is not None and model.slopes is not None and len(model.curvature):
        step = centre - model.centre
        surprise = slopes - model.slopes - model.curvature @ step
        alignment = surprise @ step
        long_enough = (np.abs(step) > 100 * _DIFFERENCE * (np.abs(centre) + 0.01 * sizes)).any()
        if long_enough and abs(alignment) > 1e-3 * np.abs(surprise * step).sum() > 0:
            model.curvature += np.outer(surprise, surprise) / alignment
    model.centre = centre
    model.slopes = slopes
