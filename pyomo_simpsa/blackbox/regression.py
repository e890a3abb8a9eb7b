"""Quadratic models of black boxes, by weighted least squares."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array

_MOST_COUPLED = 15  # arguments, beyond which cross terms cost more calls than a search has
_SPARE = 1.1  # points for each coefficient
_FLAT = 1e-9  # relative extent of a direction in which the points say nothing


class Quadratics(NamedTuple):
    """For each output, value + slopes . d + d' curvature d / 2, where d is the arguments less the centre."""

    centre: Array
    values: Array
    slopes: Array
    curvatures: Array

    def at(self, arguments: list[float]) -> Array:
        offset = arguments - self.centre
        return self.values + (self.slopes + 0.5 * (self.curvatures @ offset)) @ offset


def coefficients(arguments: int) -> int:
    """Of the fullest model that is fitted."""
    return (arguments + 1) * (arguments + 2) // 2 if arguments <= _MOST_COUPLED else 2 * arguments + 1


@functools.cache
def _pairs(size: int) -> tuple[Array, ...]:
    return np.triu_indices(size)


def regress(points: Array, outputs: Array, weights: Array) -> Quadratics:
    """Linear, with squares, or with cross terms too, as the number of points allows (Hansen, 2019)."""
    centre = points[0]
    spreads = np.sqrt(np.mean((points - centre) ** 2, axis=0))
    basis = np.eye(len(centre))[:, spreads > 0] / spreads[spreads > 0]  # z = (points - centre) basis
    size = basis.shape[1]
    first = second = np.arange(size if len(points) > _SPARE * (2 * size + 1) else 0)
    if 1 < size <= _MOST_COUPLED and len(points) > _SPARE * coefficients(size):
        _, extents, axes = np.linalg.svd((points - centre) @ basis, full_matrices=False)
        kept = extents > _FLAT * extents[0]
        basis = basis @ axes[kept].T * (np.sqrt(len(points)) / extents[kept])
        size = int(kept.sum())
        first, second = _pairs(size)
    z = (points - centre) @ basis
    terms = np.column_stack([np.ones(len(z)), z, z[:, first] * z[:, second]])
    fit = np.linalg.lstsq(terms * weights[:, None], (outputs - outputs[0]) * weights[:, None], rcond=_FLAT)[0].T
    halves = np.zeros((len(fit), size, size))
    halves[:, first, second] = fit[:, 1 + size :]
    curvatures = basis @ (halves + halves.transpose(0, 2, 1)) @ basis.T
    return Quadratics(centre, outputs[0] + fit[:, 0], fit[:, 1 : 1 + size] @ basis.T, curvatures)
