"""Questions about a finished search: is the objective unbounded, and are the rows contradictory?"""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.nlp.confirmation import Confirmer
from pyomo_simpsa.nlp.rays import runs_away
from pyomo_simpsa.presolve.bounds import widened
from pyomo_simpsa.presolve.linear import linear_rows
from pyomo_simpsa.relaxation.milp.highs import Model
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, Rows
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.allowance import FAR


def verdict_on_model(context: ChainContext, confirmer: Confirmer | None = None, origin: Point | None = None) -> Stop:
    """Unbounded, infeasible or still running. Far enough out, rounding hides a contradiction between rows.

    Rays set out from the best point, unless they are to be tried in earnest from another `origin`.
    """
    best = context.incumbents.best
    is_far = best is not None and (np.abs(best.x) > FAR**2 * context.problem.variable_sizes).any()
    is_endless = best is not None and runs_away(context, origin or best, confirmer, is_thorough=origin is not None)
    if (is_far or is_endless) and contradicts_itself(context):
        return Stop.INFEASIBLE
    return Stop.UNBOUNDED if is_endless else Stop.RUNNING


def contradicts_itself(context: ChainContext) -> bool:
    """Whether the linear rows have no common point, even with the integers relaxed and the tolerance used up."""
    problem = context.problem
    linear = linear_rows(problem, context.presolved.gradients, widened(problem, context.evaluator.tolerance))
    rows = Rows(np.diff(linear.starts), linear.columns, linear.entries, linear.rows["lower"], linear.rows["upper"])
    if not len(rows.entries) or not 1e-8 < np.abs(rows.entries).min() <= np.abs(rows.entries).max() < 1e9:
        return False  # HiGHS would drop or distort such entries
    variables = problem.variables
    rows = rows.select(linear.rows["guard"] < 0)
    lower = variables["lower"].copy()
    upper = variables["upper"].copy()
    nothing = np.zeros(len(variables))
    with Model(LinearProgram(nothing, lower, upper, nothing > 0, rows), context.budget.poll) as model:
        answer = model.solve(context.budget.clock.remaining)
        context.budget.spend(answer.work)
        return answer.bound == math.inf and model.is_proven_infeasible()
