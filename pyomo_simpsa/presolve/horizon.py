"""Find the order of the periods in a long horizon, from the rows alone.

Variables that share a row are neighbours. In a chain of periods, the slowest mode of a random walk between neighbours
rises from one end to the other (Fiedler, 1975).
"""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.linalg.factorisation import affordable_order
from pyomo_simpsa.presolve.reduction import Presolved

_SLOW = 2.5e-3  # the rate at which that mode fades. On MINLPLib, long schedules lie below this
_OUTLIERS, _HALFWAY = 0.05, 1 / 6  # the mode of an even chain is a cosine, which puts a third in the middle half
_SHIFT = 1e-7  # keeps the Laplacian regular, and lies below the rate of a thousand periods
_ITERATIONS = 20  # the next mode of a chain fades four times as fast, so each one gains that factor


def incidence(presolved: Presolved) -> tuple[Array, Array]:
    """The row and the variable of each entry. A row also reads its guard."""
    rows = presolved.problem.rows
    owners, places = presolved.gradients.places(rows["node"])
    guarded = np.flatnonzero(rows["guard"] >= 0)
    columns = np.append(presolved.gradients.columns[places], rows["guard"][guarded])
    return np.append(owners, guarded), columns.astype(np.int64)


def discrete_in_time(presolved: Presolved) -> Array | None:
    """The discrete variables from the first period to the last, or None if the model is no chain."""
    from scipy.sparse import csr_array  # which loads slowly
    from scipy.sparse.csgraph import connected_components

    count = len(presolved.variables)
    rows, columns = incidence(presolved)
    is_free = (presolved.variables["lower"] < presolved.variables["upper"])[columns]
    rows = rows[is_free]
    columns = columns[is_free]
    size = count + len(presolved.problem.rows)
    # A long row, or a variable that is everywhere, says little about what is near.
    weights = 1 / (np.bincount(rows)[rows] * np.sqrt(np.bincount(columns)[columns]))
    links = csr_array((weights, (columns, count + rows)), shape=(size, size))
    links = links + links.T
    labels = connected_components(links)[1]
    members = np.flatnonzero(labels == np.bincount(labels).argmax())
    if np.isin(presolved.discrete, members).mean() < 0.5 or (mode := _slow_mode(links[members][:, members])) is None:
        return None
    times = np.zeros(size)
    times[members] = mode
    if not _is_gradual(times[presolved.discrete]):
        return None
    # Time has a direction, which the rows do not show. But a model declares its periods in order.
    if np.sign(np.diff(times[:count])).sum() < 0:
        times = -times
    return presolved.discrete[np.argsort(times[presolved.discrete], kind="stable")]


def _is_gradual(times: Array) -> bool:
    """Two clusters with a weak link between them have a slow mode too, but nothing lies halfway."""
    early, late = np.quantile(times, [_OUTLIERS, 1 - _OUTLIERS])
    is_halfway = np.abs(times - (early + late) / 2) < (late - early) / 4
    return bool(is_halfway.mean() >= _HALFWAY)


def _slow_mode(links: Array) -> Array | None:
    """Of a connected graph, by inverse iteration. None if even the slowest mode fades quickly."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    degrees = links.sum(axis=1)
    first, second = links.nonzero()
    if (position := affordable_order((first, second), len(degrees))) is None:
        return None
    order = np.argsort(position)
    degrees = degrees[order]
    laplacian = diags_array((1 + _SHIFT) * degrees) - links[order][:, order]
    factors = splu(laplacian.tocsc(), "NATURAL", 0.0, options={"SymmetricMode": True})
    mode = np.random.default_rng(0).normal(size=len(degrees))
    for _ in range(_ITERATIONS):
        mode = factors.solve(degrees * (mode - degrees @ mode / degrees.sum()))
        mode /= np.sqrt(degrees @ mode**2)
    rate = mode @ (laplacian @ mode)
    return mode[position] if rate < _SLOW else None
