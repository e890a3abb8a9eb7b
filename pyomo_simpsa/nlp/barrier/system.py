"""The KKT matrix of a subproblem. It is laid out and ordered once for the whole model, then cut down for each solve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, kernel, signed, step
from pyomo_simpsa.linalg.ldl import Matrix, analyse
from pyomo_simpsa.linalg.ordering import minimum_degree
from pyomo_simpsa.tape.derivatives import Gradients, Hessian


@dataclass(frozen=True)
class System(Bundle):
    """Unknown j < n is variable j, and unknown n + r is the multiplier of row r.

    A source is a place among the gradients' entries or, if it is ~k, place k in the Hessian.
    """

    order: Array  # of elimination
    starts: Array  # by position in that order, as in `Matrix`
    partners: Array  # unknowns
    sources: Array
    curvatures: Array  # by variable: its place on the Hessian's diagonal, or -1
    scales: Array  # by unknown: a variable's size, or a row's factor. Zero leaves it out of the solve
    places: Array  # by unknown: its position in the matrix of this solve, or -1
    live_sources: Array
    live_factors: Array
    matrix: Matrix


def lay_out(gradients: Gradients, hessian: Hessian, nodes: Array, candidates: Array, most: float) -> System | None:
    """For rows with these bodies, and the variables that may be free. None if a factorisation would take more
    than `most` multiplications.
    """
    count = len(candidates)
    size = len(candidates) + len(nodes)
    rows, places = gradients.places(nodes)
    is_diagonal = hessian.rows == hessian.columns
    first = np.concatenate([rows + count, hessian.rows[~is_diagonal]])
    second = np.concatenate([gradients.columns[places], hessian.columns[~is_diagonal]])
    sources = np.concatenate([places, ~np.flatnonzero(~is_diagonal)])
    is_live = np.append(candidates, np.ones(len(nodes), bool))
    kept = is_live[first] & is_live[second]
    first = first[kept]
    second = second[kept]
    sources = sources[kept]
    if (position := minimum_degree(first, second, size, most)) is None:
        return None
    later, earlier = np.where(position[first] > position[second], (first, second), (second, first))
    by_column = np.argsort(position[later], kind="stable")
    curvatures = np.full(count, -1)
    curvatures[hessian.rows[is_diagonal]] = np.flatnonzero(is_diagonal)
    layout = (
        np.argsort(position), np.searchsorted(position[later][by_column], np.arange(size + 1)), earlier[by_column],
        sources[by_column], curvatures, np.ones(size), np.zeros(size, np.int64), np.zeros(len(sources), np.int64),
        np.zeros(len(sources)),
    )  # fmt: skip
    fill, multiplications = _count_fill(System(*layout, Matrix.allocate(size, len(sources), 0)))
    return System(*layout, Matrix.allocate(size, len(sources), fill)) if multiplications <= most else None


@kernel
def _count_fill(system: System) -> tuple[int, float]:
    size = cut_down(system)
    multiplications = analyse(system.matrix, size)
    return signed(system.matrix.factor_starts[size]), multiplications


@step
def cut_down(system: System) -> int:
    """Give the matrix the pattern of the unknowns that have a scale. Return their number."""
    matrix = system.matrix
    size = signed(0)
    count = 0
    for k in range(len(system.order)):
        unknown = system.order[k]
        system.places[unknown] = size if system.scales[unknown] > 0 else -1
        if system.scales[unknown] > 0:
            for t in range(system.starts[k], system.starts[k + 1]):
                partner = system.partners[t]
                if system.scales[partner] > 0:
                    matrix.rows[count] = system.places[partner]
                    system.live_sources[count] = system.sources[t]
                    system.live_factors[count] = system.scales[unknown] * system.scales[partner]
                    count += 1
            size += 1
            matrix.starts[size] = count
    return size


@step
def fill_in(system: System, size: int, slopes: Array, hessian: Array) -> None:
    """The entries off the diagonal."""
    for t in range(system.matrix.starts[size]):
        source = system.live_sources[t]
        system.matrix.entries[t] = system.live_factors[t] * tamed(slopes[source] if source >= 0 else hessian[~source])


@step
def tamed(derivative: float) -> float:
    return min(max(derivative, -1e20), 1e20) if derivative == derivative else 0.0
