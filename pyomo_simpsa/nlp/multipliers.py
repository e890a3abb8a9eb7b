"""Duals by row and reduced costs by variable, for the objective as minimised, with the design held fixed."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.given import moved_rows
from pyomo_simpsa.nlp.refiner import FINAL, Refiner
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.rows import is_enforced

_TOUCHING = 1e-6  # of a size: nearer than this, a point is on a kink, a limit or a bound
_STATIONARY = 1e-4  # of the gradient's terms: what the multipliers may leave of it
_LARGEST_FIT = 4_000_000  # entries


def multipliers_at(refiner: Refiner, x: Array) -> tuple[Array, Array] | None:
    """This solves once more within the model's own bounds, since a tightened bound would take over its row's dual."""
    context = refiner.context
    problem = refiner.context.problem
    functions = refiner.functions
    box = problem.variables.copy()
    rows = problem.rows
    box["low"], box["high"] = context.variables["low"], context.variables["high"]
    box["lower"][box["discrete"]] = box["upper"][box["discrete"]] = x[box["discrete"]]
    movable = moved_rows(problem, functions, box["lower"] < box["upper"])
    live = movable & is_enforced(rows, x)
    before = functions.run(x.copy(), box)[problem.objective]
    if len(kinks := kinks_met(problem, functions, problem.sizes.nodes)):
        return _at_kinks(problem, functions, x, box, live, kinks)
    solution = refiner.solve(x, box, FINAL, live)
    after = functions.run(solution.x, box)[problem.objective]
    if solution.duals is None or not abs(after - before) <= 1e-5 * max(problem.sizes.objective, abs(before)):
        return None
    duals = solution.duals[: len(rows)]
    return duals, reduced_costs(problem, functions, duals)


def reduced_costs(problem: Problem, functions: Functions, duals: Array) -> Array:
    """After the tape has run."""
    owners, places = functions.gradients.places(problem.results)
    weights = np.append(-duals, 1.0)[owners]
    terms = np.where(weights != 0, weights * functions.differentiate()[places], 0.0)
    return np.bincount(functions.gradients.columns[places], terms, len(problem.variables))


def kinks_met(problem: Problem, functions: Functions, sizes: Array) -> Array:
    """After the tape has run: the absolute values and extremes that continuous variables hold on their corners."""
    code = functions.tape.code
    values = functions.tape.values
    gradients = functions.gradients
    code = code[np.isin(code["op"], (ops.ABS, ops.MIN, ops.MAX))]
    distances = np.abs(values[code["a"]] - values[code["b"]] * (code["op"] != ops.ABS))
    code = code[distances <= _TOUCHING * sizes[code["out"]]]
    owners, places = gradients.places(code["out"])
    return code[np.bincount(owners, ~problem.variables["discrete"][gradients.columns[places]], len(code)) > 0]


def _at_kinks(
    problem: Problem, functions: Functions, x: Array, box: Array, live: Array, kinks: Array
) -> tuple[Array, Array] | None:
    """A corner holds the point as an equality does, with a multiplier of its own. None unless the duals are unique."""
    rows = problem.rows
    bodies = functions.tape.values[problem.rows["node"]]
    reach = _TOUCHING * problem.sizes.rows
    is_low, is_high = bodies <= rows["lower"] + reach, bodies >= rows["upper"] - reach
    tight = np.flatnonzero(live & (is_low | is_high))
    if (len(tight) + 2 * len(kinks)) * len(x) > _LARGEST_FIT:
        return None
    slopes = functions.differentiate()

    def jacobian(nodes: Array) -> Array:
        matrix = np.zeros((len(nodes), len(x)))
        owners, places = functions.gradients.places(nodes)
        matrix[owners, functions.gradients.columns[places]] = np.nan_to_num(slopes[places])
        return matrix

    corners = jacobian(kinks["a"]) - jacobian(kinks["b"]) * (kinks["op"] != ops.ABS)[:, None]
    normals = np.vstack([jacobian(rows["node"][tight]), corners])
    gradient = jacobian(problem.results[-1:])[0]
    is_inside = np.minimum(x - box["lower"], box["upper"] - x) > _TOUCHING * problem.variable_sizes
    weights, _, rank, _ = np.linalg.lstsq(normals[:, is_inside].T, gradient[is_inside], rcond=None)
    is_unique = rank == len(tight) + (np.linalg.matrix_rank(corners[:, is_inside]) if is_inside.any() else 0)
    costs = gradient - weights @ normals
    duals = np.zeros(len(rows))
    duals[tight] = weights[: len(tight)]
    noise = _STATIONARY * (np.abs(gradient) + np.abs(weights) @ np.abs(normals)).max()
    is_stationary = (np.abs(costs[is_inside]) <= noise).all()
    has_right_signs = not ((duals > noise) & ~is_low | (duals < -noise) & ~is_high).any()
    return (duals, costs * ~is_inside) if is_unique and is_stationary and has_right_signs else None
