"""The continuous variables that a method moves, as a vector inside the model's full point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_simpsa.search import draws
from pyomo_simpsa.search.gate import Run, evaluate
from pyomo_simpsa.search.session import Session
from pyomo_simpsa.tape.jit import Array, inlined


class Space(NamedTuple):
    x: Array  # the full point, which holds the design
    free: Array


@inlined
def cost_at(run: Run, space: Space, point: Array) -> float:
    for i in range(len(space.free)):
        space.x[space.free[i]] = point[i]
    return evaluate(run, space.x)


@inlined
def limits(run: Run, space: Space, i: int) -> tuple[float, float]:
    variable = run.variables[space.free[i]]
    return variable.low, variable.high


@inlined
def draw_near(run: Run, space: Space, centre: Array, share: float, point: Array) -> None:
    """SIMPSA equation 8. Redrawing until the bounds hold is the same as drawing from the overlap."""
    for i in range(len(space.free)):
        low, high = limits(run, space, i)
        reach, middle = 0.5 * share * (high - low), min(max(centre[i], low), high)
        point[i] = draws.between(run.state, max(low, middle - reach), min(high, middle + reach))


def random_point(session: Session, variables: Array | None = None) -> Array:
    """Uniform over the search region."""
    variables = session.variables if variables is None else variables
    low, high, discrete = variables["low"], variables["high"], variables["discrete"]
    x = low + session.random.random(len(variables)) * (high - low + discrete)
    return np.minimum(np.where(discrete, np.floor(x), x), high)


def given_point(session: Session, otherwise: Array) -> Array:
    """The values that the model held, within their bounds, with those of another point where it held none."""
    start, variables = session.problem.start, session.variables
    x = np.where(np.isfinite(start), start, otherwise)
    return np.clip(np.where(variables["discrete"], np.round(x), x), variables["lower"], variables["upper"])
