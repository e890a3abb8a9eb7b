"""Bounds that hold under the tolerances of the solver that computed them.

HiGHS's tolerances are absolute. So the objective is first restated against the best point known, and what the
tolerances may still hide is then taken off.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.milp.programs import LinearProgram

INF = math.inf
PRUNING, DUAL_TOLERANCE = 1e-6, 1e-7  # HiGHS's `mip_feasibility_tolerance` and `dual_feasibility_tolerance`
_LEVEL = 2.0**7  # of the restated objective at the best point. HiGHS then prunes at 1e-8 of it
_LARGEST_COST = 1e9  # beyond this, rounding in the simplex method exceeds its tolerances
_CANCELLED = 1e-11  # of the terms of a reduced cost: the rounding that solving with a basis leaves
_SUMMED = 1e-14  # the relative rounding of a long sum
_NOISE_LEVELS = (0.0, 1e-13, 1e-10, 1e-7)  # of the largest dual: smaller ones are tried as zero


def restated(program: LinearProgram, size: float) -> tuple[LinearProgram, float]:
    """A relaxation whose objective is multiplied by a factor, so that `size` is resolved; and that factor.

    A column that is narrower than the tolerance, as the slack of a high penalty is, keeps only its least cost.
    """
    cost = program.cost
    lower = program.lower
    upper = program.upper
    is_narrow = (upper - lower < 10 * PRUNING) & (cost != 0)
    offset = program.offset + math.fsum((cost * np.where(cost > 0, lower, upper))[is_narrow].tolist())
    cost = np.where(is_narrow, 0.0, cost)
    factor = min(_LEVEL / size if size else INF, _LARGEST_COST / np.abs(cost).max(initial=1e-100))
    factor = 2.0 ** math.floor(math.log2(factor))
    return program._replace(cost=factor * cost, offset=factor * offset), factor


def dual_bound(program: LinearProgram, duals: Array) -> float:
    """A bound that holds for any duals, however roughly they were computed (Neumaier and Shcherbina, 2004)."""
    return _certified(program, duals)[0]


def bounds_below(program: LinearProgram, duals: Array, cutoff: float) -> tuple[Array, Array]:
    """The columns' bounds at the points that are no worse than the cutoff, by their reduced costs."""
    bound, reduced = _certified(program, duals)
    reach = (cutoff - bound) / np.abs(reduced) * (1 + PRUNING) + PRUNING
    lower, upper = np.where(reduced < 0, program.upper - reach, -INF), np.where(reduced > 0, program.lower + reach, INF)
    return np.fmax(lower, program.lower), np.fmin(upper, program.upper)


def _certified(program: LinearProgram, duals: Array) -> tuple[float, Array]:
    """The bound, and the reduced costs that it rests on."""
    for level in _NOISE_LEVELS:
        kept = _usable(program, duals * (np.abs(duals) >= level * np.abs(duals).max(initial=0.0)))
        reduced, is_noise = _reduced_costs(program, kept)
        ends = np.where(reduced > 0, program.lower, program.upper)
        counted = (np.isfinite(ends) | ~is_noise) & (reduced != 0)
        limits = np.where(kept > 0, program.rows.lower, program.rows.upper)
        terms = np.append(kept[kept != 0] * limits[kept != 0], reduced[counted] * ends[counted])
        if (total := terms.sum()) > -INF:
            rounding = _SUMMED * (np.abs(terms).sum() + abs(program.offset))
            return float(program.offset + total - rounding), reduced * counted
    return -INF, np.zeros(len(program.cost))


def proves_infeasible(program: LinearProgram, ray: Array) -> bool:
    """Farkas's lemma: whether these multipliers, of either sign, add the rows up to a contradiction."""
    aimless = program._replace(cost=np.zeros(len(program.cost)), offset=0.0)
    return dual_bound(aimless, ray) > 0 or dual_bound(aimless, -ray) > 0


def hidden_at_most(program: LinearProgram) -> float:
    """The most that a MILP's bound can owe to reduced costs that HiGHS takes for zero."""
    return DUAL_TOLERANCE * float((program.upper - program.lower).sum())


def hidden_at_root(program: LinearProgram, duals: Array) -> float:
    """The same for the reduced costs and duals that are that small in its LP: each, times the way that it can act."""
    rows = program.rows
    widths = program.upper - program.lower
    reduced, is_noise = _reduced_costs(program, duals)
    is_faint = (np.abs(reduced) < 10 * DUAL_TOLERANCE) & ~is_noise
    spans = np.bincount(rows.owners, np.abs(rows.entries) * widths[rows.columns], len(duals))
    spans = np.minimum(spans, rows.upper - rows.lower)
    is_faint_row = (np.abs(duals) < 10 * DUAL_TOLERANCE) & (duals != 0)
    return float(np.abs(reduced[is_faint]) @ widths[is_faint] + np.abs(duals[is_faint_row]) @ spans[is_faint_row])


def pruned_at_most(program: LinearProgram, point: Array) -> float:
    """What pruning, and the rounding of the objective's terms at this point, may have added to a MILP's bound."""
    return 2 * PRUNING + _SUMMED * (float(np.abs(program.cost) @ np.abs(point)) + abs(program.offset))


def _usable(program: LinearProgram, duals: Array) -> Array:
    """Zero, where a dual presses on a limit that its row lacks."""
    return np.where(np.isfinite(np.where(duals > 0, program.rows.lower, program.rows.upper)), duals, 0.0)


def _reduced_costs(program: LinearProgram, duals: Array) -> tuple[Array, Array]:
    """Also which of them are only what rounding left of their terms. However small, any other counts."""
    rows = program.rows
    count = len(program.cost)
    terms = rows.entries * duals.repeat(rows.counts)
    reduced = program.cost - np.bincount(rows.columns, terms, count)
    sizes = np.abs(program.cost) + np.bincount(rows.columns, np.abs(terms), count)
    return reduced, np.abs(reduced) <= _CANCELLED * sizes
