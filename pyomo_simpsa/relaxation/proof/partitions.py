"""Divide the ranges of a MILP's loosest nodes around its solution (Nagarajan et al., 2019)."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.proof.looseness import looseness
from pyomo_simpsa.relaxation.relaxation import LARGEST_CUT_ENTRY, Relaxation
from pyomo_simpsa.relaxation.structure import Structure

_DIVIDED_AT_ONCE, _NARROWING = 8, 6.0  # nodes in a round; how many times narrower the new piece is
_LOOSE = 1e-7
_FEW_VALUES = 8  # of an integer, which is then divided at each of them


def new_breakpoints(structure: Structure, relaxation: Relaxation, values: Array) -> dict[int, Array]:
    """By node. A node that moves in steps is divided at its value, where the chords on both sides are then exact."""
    low = relaxation.low
    high = relaxation.high
    a, b, errors = looseness(structure, relaxation, values)
    piece_low, piece_high = low.copy(), high.copy()
    for node, (ends, _, _) in relaxation.pieces.items():
        k = np.searchsorted(ends[1:-1], values[node])
        piece_low[node], piece_high[node] = ends[k : k + 2]
    is_wide = piece_high - piece_low > _LOOSE * (1 + np.abs(values[: len(low)]))
    can_divide = (np.maximum(-low, high) < LARGEST_CUT_ENTRY) & is_wide
    uses = np.bincount(np.append(a, b[a != b]), minlength=len(low)) + 0.0
    uses[list(relaxation.pieces)] += len(low)
    uses *= can_divide
    scores = np.bincount(np.where(uses[a] > uses[b], a, b), errors, len(low)) * can_divide
    breakpoints = {}
    for node in np.argsort(-scores)[:_DIVIDED_AT_ONCE].tolist():
        if scores[node] <= max(_LOOSE, 1e-3 * scores.max()):
            break
        if structure.is_integer[node] and high[node] - low[node] <= _FEW_VALUES:
            breakpoints[node] = np.arange(low[node] + 1, high[node])
            continue
        reach = 0.5 * (piece_high[node] - piece_low[node]) / _NARROWING
        new = values[node] + (np.zeros(1) if structure.is_stepped[node] else np.array([-reach, reach]))
        if structure.is_integer[node]:
            new = np.round(new)
        breakpoints[node] = new[(piece_low[node] < new) & (new < piece_high[node])]
    return breakpoints
