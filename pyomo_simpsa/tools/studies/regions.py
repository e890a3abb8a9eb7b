"""Where, in the space of the objectives, a front's next point is to be sought. All objectives are minimised."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from pyomo_simpsa.compiled.jit import Array

_LARGEST_LATTICE = 2000  # points. Beyond this, halving the widest gaps is even enough


def lattice(corners: int, least: int) -> Iterator[Array]:
    """The inner weights of the coarsest lattice on a simplex that has so many points (Das and Dennis, 1998).

    Each is the farthest from all before it, so that any first few are spread evenly too.
    """
    least = min(least, _LARGEST_LATTICE)
    steps = next(steps for steps in itertools.count(1) if math.comb(steps + corners - 1, steps) >= least)
    dividers = np.array(list(itertools.combinations(range(steps + corners - 1), corners - 1)))
    weights = (np.diff(dividers, prepend=-1, append=steps + corners - 1) - 1) / steps
    distances = np.min([np.linalg.norm(weights - corner, axis=1) for corner in np.eye(corners)], axis=0)
    while distances.any():
        farthest = weights[distances.argmax()]
        yield farthest
        distances = np.minimum(distances, np.linalg.norm(weights - farthest, axis=1))


class Zones:
    """All that no known point dominates, as a union of zones. A zone holds what is below its corner in every objective
    (Klamroth, Lacour and Vanderpooten, 2015). Once each has been searched in vain, the front is complete.
    """

    def __init__(self, objectives: int) -> None:
        self._corners = np.full((1, objectives), math.inf)
        self._sizes = np.full(1, math.nan)  # worked out on demand
        self._is_open = np.ones(1, bool)

    def split(self, costs: Array, noise: Array) -> None:
        """Take out what a new point dominates."""
        is_inside = (costs < self._corners - noise).all(axis=1)
        parts = [
            np.where(np.arange(len(costs)) == j, costs, corner)
            for corner in self._corners[is_inside]
            for j in range(len(costs))
        ]
        self._corners = self._corners[~is_inside]
        self._sizes = self._sizes[~is_inside]
        self._is_open = self._is_open[~is_inside]
        for corner in sorted(parts, key=tuple, reverse=True):  # one that contains another comes before it
            if not (corner <= self._corners).all(axis=1).any():
                self._corners = np.vstack([self._corners, corner])
                self._sizes = np.append(self._sizes, math.nan)
                self._is_open = np.append(self._is_open, True)

    def take_largest(self, known: Array, ranges: Array, noise: Array) -> tuple[Array, Array] | None:
        """Close the largest open zone, and return its corner and its sides. `known` has a row for each point."""
        self._is_open &= (self._corners > known.min(axis=0) + noise).all(axis=1)  # the ends have searched the others
        for k in np.flatnonzero(self._is_open & np.isnan(self._sizes)).tolist():
            self._sizes[k] = np.prod(_sides(self._corners[k], known, ranges, noise) / ranges)
        if not self._is_open.any():
            return None
        k = int(np.where(self._is_open, self._sizes, -1.0).argmax())
        self._is_open[k] = False
        return self._corners[k], _sides(self._corners[k], known, ranges, noise)


def _sides(corner: Array, known: Array, ranges: Array, noise: Array) -> Array:
    """From the corner down to the points that bound the zone."""
    sides = corner - known[(known <= corner + noise).all(axis=1)].min(axis=0, initial=math.inf)
    return np.where((sides > noise) & (sides < math.inf), sides, ranges)
