"""Questions about a finished search: is the objective unbounded, are the rows contradictory, what do they cost?"""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.local import milp
from pyomo_simpsa.methods.refinement import Refiner
from pyomo_simpsa.presolve.bounds import widened
from pyomo_simpsa.presolve.linear import LinearRows
from pyomo_simpsa.search.session import Session
from pyomo_simpsa.tape.jit import Array

_FAR = 1e5
_STRIDE, _STRIDES = 1e3, 8


def runs_away(session: Session) -> bool:
    """Whether the objective falls without slackening as the best point's huge, unbounded variables grow further."""
    point, variables = session.best, session.variables
    if point is None or session.presolved.ranges.low[session.problem.objective] > -math.inf:
        return False
    loose = ((point.x > _FAR) & np.isinf(variables["upper"])) | ((point.x < -_FAR) & np.isinf(variables["lower"]))
    last_gain = 0.0
    for _ in range(_STRIDES if loose.any() else 0):
        further = session.judge(np.where(loose, _STRIDE * point.x, point.x), eliminate=True)
        if further is None or not further.is_feasible or not point.objective - further.objective > 0.9 * last_gain:
            return False
        point, last_gain = further, point.objective - further.objective
    return last_gain > 0


def contradicts_itself(session: Session, linear: LinearRows) -> bool:
    """Whether the linear rows have no common point, even with the integers relaxed and the tolerance used up."""
    limits = widened(linear.rows, session.options.feasibility_tolerance)
    rows = milp.Rows(np.diff(linear.starts), linear.columns, linear.entries, limits["lower"], limits["upper"])
    if not len(rows.entries) or not 1e-8 < np.abs(rows.entries).min() <= np.abs(rows.entries).max() < 1e9:
        return False  # HiGHS would drop or distort such entries
    variables, rows = session.problem.variables, rows.select(limits["guard"] < 0)
    lower, upper, nothing = variables["lower"].copy(), variables["upper"].copy(), np.zeros(len(variables))
    answer = milp.solve(milp.Program(nothing, lower, upper, nothing > 0, rows), session.clock.remaining, session.poll)
    session.spend(answer.work)
    return answer.is_infeasible


def multipliers_at(session: Session, x: Array) -> tuple[Array, Array] | None:
    """Duals by row and reduced costs by variable, for the objective as minimised, with the design held fixed.

    This solves once more within the model's own bounds, since a tightened bound would take over its row's dual.
    """
    problem, refiner = session.problem, Refiner(session)
    functions, box, rows = refiner.functions, problem.variables.copy(), problem.rows
    box["low"], box["high"] = session.variables["low"], session.variables["high"]
    box["lower"][box["discrete"]] = box["upper"][box["discrete"]] = x[box["discrete"]]
    owners, places = functions.gradients.places(np.append(rows["node"], problem.objective))
    columns = functions.gradients.columns[places]
    movable = np.bincount(owners, (box["lower"] < box["upper"])[columns], len(rows) + 1)[:-1] > 0
    live = np.flatnonzero(movable & ((rows["guard"] < 0) | (x[rows["guard"]] > 0.5)))
    before = functions.run(x.copy(), box)[problem.objective]
    solution = refiner.solve(x, box, 1e-9, scaled=False, rows=live)
    after = functions.run(solution.x, box)[problem.objective]
    if solution.multipliers is None or not abs(after - before) <= 1e-5 * max(1.0, abs(before)):
        return None
    duals = np.zeros(len(rows))
    duals[live] = solution.multipliers
    weights = np.append(-duals, 1.0)[owners]
    terms = np.where(weights != 0, weights * functions.differentiate()[places], 0.0)
    return duals, np.bincount(columns, terms, len(x))
