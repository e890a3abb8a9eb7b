"""Even spreads of points in the space of the objectives, each measured in its own range."""

from __future__ import annotations

import itertools
import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array

APART = 1e-6  # less than this is the searches' own error
_TIE = 1e-10


def lattice(corners: int, least: int) -> tuple[Array, list[list[int]]]:
    """The coarsest lattice on a simplex with so many points (Das and Dennis, 1998): their weights, and neighbours."""
    steps = next(steps for steps in itertools.count(1) if math.comb(steps + corners - 1, steps) >= least)
    picks = itertools.combinations_with_replacement(range(corners), steps)
    counts = np.array([np.bincount(pick, minlength=corners) for pick in picks])
    return counts / steps, [np.flatnonzero(np.abs(counts - own).sum(axis=1) == 2).tolist() for own in counts]


def undominated(costs: Array, spacing: float) -> list[int]:
    """Of those that are closer together than the spacing, the first is kept."""
    gains, kept = costs[:, None] - costs[None], list[int]()  # of the second point on the first
    is_beaten = ((gains >= -_TIE).all(axis=2) & (gains > APART).any(axis=2)).any(axis=1)
    for k in np.flatnonzero(~is_beaten).tolist():
        kept += [k] * bool((np.abs(gains[k, kept]).max(axis=1) > spacing).all())
    return kept


def thinned(costs: Array, count: int) -> list[int]:
    """Drop the most crowded point until so many are left. The best in each objective stays."""
    kept, ends = list(range(len(costs))), set(costs.argmin(axis=0).tolist())
    while len(kept) > count:
        distances = np.sort(np.linalg.norm(costs[kept][:, None] - costs[kept][None], axis=2), axis=1)
        room = distances[:, 1:3].sum(axis=1) + np.where([k in ends for k in kept], math.inf, 0.0)
        kept.pop(int(room.argmin()))
    return kept
