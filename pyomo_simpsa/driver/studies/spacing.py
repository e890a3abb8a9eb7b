"""Even spreads of points in the space of the objectives, each measured in its own range."""

from __future__ import annotations

import itertools
import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array

APART = 1e-6  # less than this is the searches' own error
_SAME_POINT = 1e-4


def lattice(corners: int, least: int) -> tuple[Array, list[list[int]]]:
    """The coarsest lattice on a simplex with so many points (Das and Dennis, 1998): their weights, and neighbours."""
    steps = next(steps for steps in itertools.count(1) if math.comb(steps + corners - 1, steps) >= least)
    picks = itertools.combinations_with_replacement(range(corners), steps)
    counts = np.array([np.bincount(pick, minlength=corners) for pick in picks])
    return counts / steps, [np.flatnonzero(np.abs(counts - own).sum(axis=1) == 2).tolist() for own in counts]


def undominated(costs: Array) -> list[int]:
    """Of points that are all but the same, the first is kept."""
    distinct: list[int] = []
    for k, own in enumerate(costs):
        distinct += [k] * bool((np.abs(costs[distinct] - own).max(axis=1) > _SAME_POINT).all())
    gains = costs[distinct][:, None] - costs[distinct][None]  # of the second point on the first
    is_beaten = ((gains >= -APART * _SAME_POINT).all(axis=2) & (gains > 0).any(axis=2)).any(axis=1)
    return [k for k, beaten in zip(distinct, is_beaten, strict=True) if not beaten]


def thinned(costs: Array, count: int) -> list[int]:
    """Drop the most crowded point until so many are left. The best in each objective stays."""
    kept, ends = list(range(len(costs))), set(costs.argmin(axis=0).tolist())
    while len(kept) > count:
        distances = np.sort(np.linalg.norm(costs[kept][:, None] - costs[kept][None], axis=2), axis=1)
        room = distances[:, 1:3].sum(axis=1) + np.where([k in ends for k in kept], math.inf, 0.0)
        kept.pop(int(room.argmin()))
    return kept
