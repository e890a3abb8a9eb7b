"""How a local optimum moves with the data, from one factorisation of its optimality conditions (Fiacco, 1976).

The rows and bounds that bind are held, and the others are left out. One that is met but has no multiplier is left out
too, and the derivative then holds only on the side on which it stays met.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.errors import ModelError
from pyomo_simpsa.tape.derivatives import compute_hessian
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.rows import is_enforced

# All in units in which the variables, the rows' slopes and the objective's are about 1.
_WEAK = 2e-5  # the barrier leaves both the slack and the multiplier of a limit that barely binds at about this
_REGULARISATION = 1e-11
_REFINEMENTS = 3
_FLAT = 1e8  # an answer to a force of 1 that only the regularisation has kept finite
_DUST = 1e-14  # of the change that drives it
_MOVES = 1e-6  # of the largest change


class Changes(NamedTuple):
    """Of the data, with a column for each parameter."""

    held: sparse.csc_array  # by variable: of one that is pinned
    lower: sparse.csc_array  # by variable, and then by row: of its lower limit
    upper: sparse.csc_array


class Response(NamedTuple):
    slopes: Array  # by variable and parameter
    objective: Array  # by parameter
    play: Array  # by variable: along a direction in which the optimum is not unique. Zero if there is none
    is_rising_valid: Array  # by parameter: whether the slopes hold as it rises
    is_falling_valid: Array


def respond(problem: Problem, functions: Functions, x: Array, duals: Array, sizes: Array, changes: Changes) -> Response:
    """`functions` has the derivatives by the free variables and by the parameters. `sizes` is zero for the latter."""
    count = len(x)
    values = functions.run(x.copy(), problem.variables, forgiving=True)
    owners, places = functions.gradients.places(problem.results)
    entries = functions.differentiate()[places]
    slopes = sparse.csr_array((entries, (owners, functions.gradients.columns[places])), (len(problem.results), count))
    gradient = slopes[[-1]].toarray()[0]
    jacobian = slopes[:-1]
    hessian = _hessian(problem, functions, duals)
    weight = 1 / (np.abs(np.append(gradient * sizes, hessian.diagonal() * sizes**2)).max() or 1.0)

    # A bound counts as a row of one variable.
    normals = sparse.vstack([sparse.eye_array(count), jacobian], format="csr")
    lengths = abs(normals * sizes).max(axis=1).toarray().ravel()
    bodies = np.append(x, values[problem.rows["node"]])
    lower, upper = (np.append(problem.variables[side], problem.rows[side]) for side in ("lower", "upper"))
    enforced = np.append(sizes > 0, is_enforced(problem.rows, x))
    is_low = bodies - lower < upper - bodies
    slacks = np.where(is_low, bodies - lower, upper - bodies) / np.where(lengths > 0, lengths, np.abs(bodies) + 1.0)
    forces = np.abs(np.append(gradient - jacobian.T @ duals, duals)) * lengths * weight
    is_weak = enforced & (lower < upper) & (np.maximum(slacks, forces) < _WEAK)
    is_weak &= (lengths == 0) | (forces < slacks / _WEAK**0.5)
    is_binding = enforced & ~is_weak & ((lower == upper) | (forces > slacks))
    limits = sparse.diags_array(1.0 * is_low) @ changes.lower + sparse.diags_array(1.0 * ~is_low) @ changes.upper
    demands = (limits - normals @ changes.held).toarray()

    is_pinned = is_binding[:count]
    moves = changes.held.toarray()
    moves[is_pinned] = demands[:count][is_pinned]
    free = np.flatnonzero((sizes > 0) & ~is_pinned)
    tight = count + np.flatnonzero(is_binding[count:] & (lengths[count:] > 0))
    hessian = weight * hessian
    rows = sparse.diags_array(1 / lengths[tight]) @ normals[tight]
    scaling = sparse.diags_array(sizes[free])
    right = np.vstack(
        [-(scaling @ (hessian @ moves)[free]), limits[tight].toarray() / lengths[tight, None] - rows @ moves]
    )
    solution, play = _solve(scaling @ hessian[free][:, free] @ scaling, rows[:, free] @ scaling, right)
    solution[np.abs(solution) < _DUST * np.abs(right).max(axis=0, initial=0.0)] = 0.0
    moves[free] = sizes[free, None] * solution
    plays = np.zeros(count)
    plays[free] = sizes[free] * play

    gains = (normals @ moves - limits.toarray()) / np.where(lengths > 0, lengths, 1.0)[:, None]
    largest = np.maximum(
        np.abs(moves[sizes > 0] / sizes[sizes > 0, None]).max(axis=0, initial=0.0),
        np.abs(right).max(axis=0, initial=0.0),
    )
    gains[np.abs(gains) <= _MOVES * largest] = 0.0
    is_held = ~gains[is_binding].any(axis=0)
    inward = (gains * np.where(is_low, 1.0, -1.0)[:, None])[is_weak]
    return Response(
        moves, gradient @ moves, plays, is_held & (inward >= 0).all(axis=0), is_held & (inward <= 0).all(axis=0)
    )


def _hessian(problem: Problem, functions: Functions, duals: Array) -> sparse.csr_array:
    """Of the Lagrangian, after the gradients have been computed."""
    hessian = functions.hessian
    if hessian is None:
        raise ModelError("The model's second derivatives are too dense for sensitivities. Use sweep() instead.")
    np.add.at(hessian.adjoints, problem.results, np.append(-duals, 1.0))
    entries = np.empty(len(hessian.rows))
    compute_hessian(functions.tape, functions.gradients, hessian, entries)
    shape = (len(problem.variables),) * 2
    triangle = sparse.csr_array((np.nan_to_num(entries), (hessian.rows, hessian.columns)), shape)
    return triangle + triangle.T - sparse.diags_array(triangle.diagonal())


def _solve(hessian: sparse.sparray, rows: sparse.sparray, right: Array) -> tuple[Array, Array]:
    """The changes of the variables. And their answer to a random force, where nothing resists that."""
    count = hessian.shape[0]
    if not count:
        return right[:0], np.zeros(0)
    matrix = sparse.block_array([[hessian, rows.T], [rows, None]], format="csc")
    is_variable = np.arange(matrix.shape[0]) < count
    factors = splu((matrix + sparse.diags_array(np.where(is_variable, _REGULARISATION, -_REGULARISATION))).tocsc())
    solution = factors.solve(right)
    for _ in range(_REFINEMENTS):
        residual = right - matrix @ solution
        if np.abs(residual).max() <= _REGULARISATION * np.abs(right).max():
            break
        solution += factors.solve(residual)
    play = factors.solve(is_variable * np.random.default_rng(0).uniform(0.5, 1.5, len(is_variable)))[:count]
    return solution[:count], np.where(np.abs(play) > _FLAT, play / np.abs(play).max(), 0.0)
