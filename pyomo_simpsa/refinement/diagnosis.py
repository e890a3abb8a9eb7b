"""Questions about a finished search: is the objective unbounded, are the rows contradictory, what do they cost?"""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.presolve.bounds import widened
from pyomo_simpsa.presolve.linear import linear_rows
from pyomo_simpsa.refinement.refiner import Refiner
from pyomo_simpsa.search.budget import INFEASIBLE, RUNNING, UNBOUNDED
from pyomo_simpsa.search.context import ChainContext
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.solvers.highs import Model
from pyomo_simpsa.solvers.programs import Program, Rows
from pyomo_simpsa.tape.jit import Array

_FAR = 1e5  # times a variable's typical size
_STRIDE, _STRIDES = 1e3, 8
_OVERFLOWING = 1e150  # times the objective's typical size


def verdict_on_model(context: ChainContext) -> int:
    """UNBOUNDED, INFEASIBLE or RUNNING. Far enough out, rounding hides a contradiction between rows."""
    best = context.incumbents.best
    is_far = best is not None and (np.abs(best.x) > _FAR**2 * context.problem.variable_sizes).any()
    is_endless = _runs_away(context)
    if (is_far or is_endless) and contradicts_itself(context):
        return INFEASIBLE
    return UNBOUNDED if is_endless else RUNNING


def _runs_away(context: ChainContext) -> bool:
    """Whether the objective falls without slackening along a ray from the best point.

    On the ray, the variables that are already huge grow further or, failing that, those that are tiny shrink further.
    """
    point, problem, variables = context.incumbents.best, context.problem, context.presolved.variables
    if point is None or context.presolved.ranges.low[problem.objective] > -math.inf:
        return False
    magnitudes = np.abs(point.x) / problem.variable_sizes
    is_open = np.isinf(np.where(point.x > 0, variables["upper"], variables["lower"]))
    if point.objective < -(_FAR**4) * problem.sizes.objective and _falls(
        context, point, is_open & (magnitudes > 1), 1.1
    ):
        return True  # an exponential overflows before its argument is far
    can_vanish = (variables["lower"] <= 0) & (variables["upper"] >= 0) & ~variables["discrete"] & (point.x != 0)
    return _falls(context, point, is_open & (magnitudes > _FAR), _STRIDE) or _falls(
        context, point, can_vanish & (magnitudes < 1 / _FAR), 1 / _STRIDE
    )


def _falls(context: ChainContext, point: Point, moved: Array, stride: float) -> bool:
    last_gain, sizes = 0.0, context.problem.sizes
    for _ in range(round(_STRIDES * math.log(_STRIDE) / abs(math.log(stride))) if moved.any() else 0):
        if point.objective < -_OVERFLOWING * sizes.objective:
            return True
        x = np.where(moved, stride * point.x, point.x)
        further = context.evaluator.judge(np.where(context.variables["discrete"], np.round(x), x), eliminate=True)
        if further is None or not further.is_feasible or context.evaluator.was_refused:
            return False
        if not point.objective - further.objective > 0.9 * last_gain:
            return False
        point, last_gain = further, point.objective - further.objective
    return last_gain > 0


def contradicts_itself(context: ChainContext) -> bool:
    """Whether the linear rows have no common point, even with the integers relaxed and the tolerance used up."""
    problem = context.problem
    linear = linear_rows(problem, context.presolved.gradients, widened(problem, context.evaluator.tolerance))
    rows = Rows(np.diff(linear.starts), linear.columns, linear.entries, linear.rows["lower"], linear.rows["upper"])
    if not len(rows.entries) or not 1e-8 < np.abs(rows.entries).min() <= np.abs(rows.entries).max() < 1e9:
        return False  # HiGHS would drop or distort such entries
    variables, rows = problem.variables, rows.select(linear.rows["guard"] < 0)
    lower, upper, nothing = variables["lower"].copy(), variables["upper"].copy(), np.zeros(len(variables))
    with Model(Program(nothing, lower, upper, nothing > 0, rows), context.budget.poll) as model:
        answer = model.solve(context.budget.clock.remaining)
    context.budget.spend(answer.work)
    return answer.bound == math.inf


def multipliers_at(refiner: Refiner, x: Array) -> tuple[Array, Array] | None:
    """Duals by row and reduced costs by variable, for the objective as minimised, with the design held fixed.

    This solves once more within the model's own bounds, since a tightened bound would take over its row's dual.
    """
    context, problem = refiner.context, refiner.context.problem
    functions, box, rows = refiner.functions, problem.variables.copy(), problem.rows
    box["low"], box["high"] = context.variables["low"], context.variables["high"]
    box["lower"][box["discrete"]] = box["upper"][box["discrete"]] = x[box["discrete"]]
    owners, places = functions.gradients.places(np.append(rows["node"], problem.objective))
    columns = functions.gradients.columns[places]
    movable = np.bincount(owners, (box["lower"] < box["upper"])[columns], len(rows) + 1)[:-1] > 0
    live = movable & ((rows["guard"] < 0) | (x[rows["guard"]] > 0.5))
    before = functions.run(x.copy(), box)[problem.objective]
    solution = refiner.solve(x, box, 1e-9, by_library=True, live=live, scaled=False)
    after = functions.run(solution.x, box)[problem.objective]
    if solution.multipliers is None or not abs(after - before) <= 1e-5 * max(problem.sizes.objective, abs(before)):
        return None
    duals = np.zeros(len(rows))
    duals[live] = solution.multipliers
    weights = np.append(-duals, 1.0)[owners]
    terms = np.where(weights != 0, weights * functions.differentiate()[places], 0.0)
    return duals, np.bincount(columns, terms, len(x))
