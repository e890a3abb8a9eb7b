"""Questions about a finished search: is the objective unbounded, are the rows contradictory, what do they cost?"""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.chain.budget import INFEASIBLE, RUNNING, UNBOUNDED
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.confirmation import Confirmer
from pyomo_simpsa.nlp.rays import FAR, runs_away
from pyomo_simpsa.nlp.refiner import FINAL, Refiner
from pyomo_simpsa.presolve.bounds import widened
from pyomo_simpsa.presolve.linear import linear_rows
from pyomo_simpsa.relaxation.milp.highs import Model
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, Rows


def verdict_on_model(context: ChainContext, confirmer: Confirmer | None = None) -> int:
    """UNBOUNDED, INFEASIBLE or RUNNING. Far enough out, rounding hides a contradiction between rows."""
    best = context.incumbents.best
    is_far = best is not None and (np.abs(best.x) > FAR**2 * context.problem.variable_sizes).any()
    is_endless = runs_away(context, confirmer)
    if (is_far or is_endless) and contradicts_itself(context):
        return INFEASIBLE
    return UNBOUNDED if is_endless else RUNNING


def contradicts_itself(context: ChainContext) -> bool:
    """Whether the linear rows have no common point, even with the integers relaxed and the tolerance used up."""
    problem = context.problem
    linear = linear_rows(problem, context.presolved.gradients, widened(problem, context.evaluator.tolerance))
    rows = Rows(np.diff(linear.starts), linear.columns, linear.entries, linear.rows["lower"], linear.rows["upper"])
    if not len(rows.entries) or not 1e-8 < np.abs(rows.entries).min() <= np.abs(rows.entries).max() < 1e9:
        return False  # HiGHS would drop or distort such entries
    variables, rows = problem.variables, rows.select(linear.rows["guard"] < 0)
    lower, upper, nothing = variables["lower"].copy(), variables["upper"].copy(), np.zeros(len(variables))
    with Model(LinearProgram(nothing, lower, upper, nothing > 0, rows), context.budget.poll) as model:
        answer = model.solve(context.budget.clock.remaining)
        context.budget.spend(answer.work)
        return answer.bound == math.inf and model.is_proven_infeasible()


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
    solution = refiner.solve(x, box, FINAL, live)
    after = functions.run(solution.x, box)[problem.objective]
    if solution.multipliers is None or not abs(after - before) <= 1e-5 * max(problem.sizes.objective, abs(before)):
        return None
    duals = np.zeros(len(rows))
    duals[live] = solution.multipliers
    weights = np.append(-duals, 1.0)[owners]
    terms = np.where(weights != 0, weights * functions.differentiate()[places], 0.0)
    return duals, np.bincount(columns, terms, len(x))
