"""The continuous variables that a method moves, as a vector inside the model's full point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.search import draws
from pyomo_simpsa.search.gate import Run, evaluate
from pyomo_simpsa.search.session import Session
from pyomo_simpsa.tape.bundle import Bundle
from pyomo_simpsa.tape.jit import Array, step


@dataclass(frozen=True)
class Space(Bundle):
    x: Array  # the full point, which holds the design
    free: Array


@step
def cost_at(run: Run, space: Space, point: Array) -> float:
    for i in range(len(space.free)):
        space.x[space.free[i]] = point[i]
    return evaluate(run, space.x)


@step
def limits(run: Run, space: Space, i: int) -> tuple[float, float]:
    variable = run.variables[space.free[i]]
    return variable.low, variable.high


@step
def draw_near(run: Run, space: Space, centre: Array, share: float, point: Array) -> None:
    """SIMPSA equation 8. Redrawing until the bounds hold is the same as drawing from the overlap."""
    for i in range(len(space.free)):
        low, high = limits(run, space, i)
        reach, middle = 0.5 * share * (high - low), min(max(centre[i], low), high)
        point[i] = draws.between(run.states[0], max(low, middle - reach), min(high, middle + reach))


@step
def mirror(value: float, low: float, high: float) -> float:
    """Reflect a value off the bounds until it lies between them."""
    if low <= value <= high:
        return value
    offset = (value - low) % (2 * (high - low))
    return min(low + min(offset, 2 * (high - low) - offset), high)


def cost_of(session: Session, space: Space, point: Array) -> float:
    """`cost_at`, for Python."""
    space.x[space.free] = point
    return evaluate(session.run(), space.x)


def random_point(session: Session, variables: Array | None = None) -> Array:
    """Uniform over the search region."""
    variables = session.variables if variables is None else variables
    low, high, discrete = variables["low"], variables["high"], variables["discrete"]
    x = low + session.random.random(len(variables)) * (high - low + discrete)
    return np.minimum(np.where(discrete, np.floor(x), x), high)


def scattered_point(session: Session, variables: Array | None = None) -> Array:
    """Random, and in half of all draws crowded toward zero or the bound nearest it, since bounds are often generous."""
    variables = session.variables if variables is None else variables
    x, random = random_point(session, variables), session.random
    if random.random() < 0.5:
        return x
    anchor = np.clip(0.0, variables["low"], variables["high"])
    crowded = anchor + (x - anchor) * random.random(len(x)) ** random.uniform(0, 4)
    return np.where(variables["discrete"], np.round(crowded), crowded)


def given_point(session: Session, otherwise: Array) -> Array:
    """The values that the model held, within their bounds, with those of another point where it held none."""
    start, variables = session.problem.start, session.variables
    x = np.where(np.isfinite(start), start, otherwise)
    return np.clip(np.where(variables["discrete"], np.round(x), x), variables["lower"], variables["upper"])
