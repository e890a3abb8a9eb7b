"""Whether the objective falls without end: along a ray from the best point, along a curve, or toward a pole."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.confirmation import Confirmer
from pyomo_simpsa.tape.allowance import FAR

_DECADES, _LEAST_DECADES = 24, 2.9  # over which the objective must keep falling; and if rounding ends the curve
_STRAIGHT, _CURVED, _EXPONENTIAL = 1e3, 10.0, 1.1  # the factor by which the variables grow in one step
_STEP_LENGTHS = (1.0, 0.5, 0.25)  # tried in turn, where the corrector fails
_OVERFLOWING = 1e150  # times the objective's typical size
_ALL_DIGITS = 1e15  # times a variable's typical size: rounding then drowns any term of that size
_NO_ROOM = 1e12  # likewise: a curve from here would be too short, so it begins further in
_NUDGE = 1e-2  # relative
_PROJECTIONS = 3
_NOTABLE = 1e-6  # of the objective: the least fall in a step
_AS_FAST = 0.9  # of the fastest fall so far


def has_run_far(context: ChainContext, point: Point) -> bool:
    """Whether the objective has no bound, and is far below its typical size."""
    is_open = context.presolved.ranges.low[context.problem.objective] == -math.inf
    return bool(is_open and point.objective < -_CURVED * context.problem.sizes.objective)


def runs_away(context: ChainContext, point: Point, confirmer: Confirmer | None, is_thorough: bool) -> bool:
    """The variables that are already huge grow further or, failing that, those that are tiny shrink further.

    Without a confirmer, which moves points back onto their rows, only straight rays are tried. A curve from a point of
    ordinary size is tried only if it is to be thorough, since most such points are optima.
    """
    problem = context.problem
    variables = context.presolved.variables
    if context.presolved.ranges.low[problem.objective] > -math.inf:
        return False
    magnitudes = np.abs(point.x) / problem.variable_sizes
    is_open = np.isinf(np.where(point.x > 0, variables["upper"], variables["lower"]))
    can_vanish = (variables["lower"] <= 0) & (variables["upper"] >= 0) & ~variables["discrete"] & (point.x != 0)
    is_overflowing = point.objective < -(FAR**4) * problem.sizes.objective  # before any argument is far
    is_far = is_open & (magnitudes > FAR)
    is_large = is_open & (magnitudes > 1)
    ways: list[tuple[Array, float, Confirmer | None]] = [
        (is_large & is_overflowing, _EXPONENTIAL, None),
        (is_far, _STRAIGHT, None),
        (can_vanish & (magnitudes < 1 / FAR), 1 / _STRAIGHT, None),
    ]
    if confirmer is not None and not problem.calls:
        if is_thorough or has_run_far(context, point):
            ways.append((is_open & _growing(context, point, is_open, confirmer), _CURVED, confirmer))
        if is_far.any():
            ways += [(is_far, _CURVED, confirmer), (is_large, _CURVED, confirmer)]
    return any(moved.any() and _falls(context, point, moved, stride, corrector) for moved, stride, corrector in ways)


def _growing(context: ChainContext, point: Point, is_open: Array, confirmer: Confirmer) -> Array:
    """The variables that must grow in proportion for the objective to fall. Sizes alone do not tell them apart."""
    is_wanted = is_open & (confirmer.slopes_of_objective(point.x) * point.x < 0)
    nudged = confirmer.projected(point.x * (1 + _NUDGE * is_wanted), snap=False)
    growth = np.nan_to_num(nudged / point.x - 1, posinf=0.0)
    fastest = growth[is_wanted].max(initial=0.0)
    return (growth > 0.5 * fastest) & (fastest > 1e-3 * _NUDGE)


def _falls(context: ChainContext, point: Point, moved: Array, stride: float, corrector: Confirmer | None) -> bool:
    """A predictor and corrector in the logarithms of the variables, where powers are straight lines."""
    leader = int(np.argmax(np.where(moved, np.abs(np.log(np.abs(point.x) / context.problem.variable_sizes)), -1)))
    factors = np.where(moved, stride, 1.0)
    fastest = _NOTABLE * abs(point.objective)
    decades = 0.0
    lengths = _STEP_LENGTHS[: 1 if corrector is None else None]
    if corrector is not None and abs(point.x[leader]) > _NO_ROOM * context.problem.variable_sizes[leader]:
        point = _point_near(context, factors ** -math.ceil(_LEAST_DECADES + 1) * point.x, corrector) or point
        fastest = _NOTABLE * abs(point.objective)
    while decades < _DECADES and point.objective > -_OVERFLOWING * context.problem.sizes.objective:
        tries = (_point_near(context, factors**length * point.x, corrector) for length in lengths)
        if (further := next((found for found in tries if found is not None), None)) is None:
            is_beyond_digits = abs(point.x[leader]) > _ALL_DIGITS * context.problem.variable_sizes[leader]
            has_come_far = corrector is not None and decades >= _LEAST_DECADES
            return has_come_far and (is_beyond_digits or _is_lost(context, factors**2 * point.x))
        way = math.log(abs(further.x[leader] / point.x[leader]) or 1.0) / math.log(stride)
        if not (way > 0.1 and (point.objective - further.objective) / way > _AS_FAST * fastest):
            return False
        if corrector is not None:
            factors = np.where(moved & (further.x * point.x > 0), further.x / point.x, 1.0) ** (1 / way)
        fastest = max(fastest, (point.objective - further.objective) / way)
        point = further
        decades += way * abs(math.log10(stride))
    return True


def _point_near(context: ChainContext, x: Array, corrector: Confirmer | None) -> Point | None:
    x = np.where(context.variables["discrete"], np.round(x), x)
    for _ in range(1 if corrector is None else _PROJECTIONS):
        x = _completed(context, x) if corrector is None else corrector.projected(x, snap=False)
        point = context.evaluator.judge(x)
        if point is not None and not math.isnan(point.objective) and context.evaluator.holds_as_far_as_seen(point.x):
            return point
    return None


def _completed(context: ChainContext, x: Array) -> Array:
    """With the variables that equalities compute."""
    point = context.evaluator.judge(x, eliminate=True)
    return x if point is None else point.x


def _is_lost(context: ChainContext, x: Array) -> bool:
    """Whether x is so far out that rounding drowns a term of some row."""
    context.evaluator.judge(x)
    context.evaluator.passes(x)
    return bool(context.evaluator.run(eliminate=False).allowances.rows["drowned"].any())
