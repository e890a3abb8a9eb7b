"""Points in the search regions, and the growth of the regions that are only assumed."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.compiled.jit import Array, kernel

_ENDLESS = 1e20  # times a variable's typical size
_PRESSING = 0.02  # of the region's width, from its edge
_MOST_CROWDING = 4  # the power of a uniform number that pulls a draw toward zero


def random_point(random: np.random.Generator, variables: Array) -> Array:
    """Uniform over the search region."""
    low = variables["low"]
    high = variables["high"]
    discrete = variables["discrete"]
    x = low + random.random(len(variables)) * (high - low + discrete)
    return np.minimum(np.where(discrete, np.floor(x), x), high)


def scattered_point(random: np.random.Generator, variables: Array) -> Array:
    """Random, and in half of all draws crowded toward zero or the bound nearest it, since bounds are often generous."""
    x = random_point(random, variables)
    if random.random() < 0.5:
        return x
    anchor = np.clip(0.0, variables["low"], variables["high"])
    crowded = anchor + (x - anchor) * random.random(len(x)) ** random.uniform(0, _MOST_CROWDING)
    return np.where(variables["discrete"], np.round(crowded), crowded)


def centre(variables: Array) -> Array:
    return (variables["low"] + variables["high"]) / 2


def given_point(start: Array, variables: Array, otherwise: Array) -> Array:
    """The values that the model held, within their bounds, with those of another point where it held none."""
    x = np.where(np.isfinite(start), start, otherwise)
    return np.clip(np.where(variables["discrete"], np.round(x), x), variables["lower"], variables["upper"])


@kernel
def grow_regions(variables: Array, x: Array) -> bool:
    """Move each assumed bound that x presses on outward, by twice the region's width. Return whether any moved."""
    grown = False
    for j in range(len(variables)):
        variable = variables[j]
        width = variable.high - variable.low
        if width > _ENDLESS:
            continue
        if variable.low > variable.lower and x[j] <= variable.low + _PRESSING * width:
            variable.low = max(min(x[j], variable.low) - 2 * width, variable.lower)
            grown = True
        if variable.high < variable.upper and x[j] >= variable.high - _PRESSING * width:
            variable.high = min(max(x[j], variable.high) + 2 * width, variable.upper)
            grown = True
    return grown
