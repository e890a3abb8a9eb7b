"""Tell rounding residue in data from a small number that is meant.

0.3 - 0.1 - 0.2 is -2.8e-17, which is exactly -2 ** -55. A cancellation leaves only the last few bits of its terms,
while a number that was typed or measured, such as 1e-20, fills all 53.
"""

from __future__ import annotations

from typing import Any

import numpy as np

LARGEST_RESIDUE = 1e-9  # what cancels in data of up to a million
_FEW_BITS = 12


def is_residue(numbers: Any) -> Any:
    """For a number, or an array of them. Zero is none."""
    mantissas = np.frexp(np.nan_to_num(numbers))[0]
    sizes = np.abs(numbers)
    return (sizes > 0) & (sizes < LARGEST_RESIDUE) & (np.ldexp(mantissas, _FEW_BITS) % 1 == 0)
