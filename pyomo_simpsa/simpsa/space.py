"""The continuous variables that a method moves, as a vector inside the model's full point."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_simpsa.chain import draws
from pyomo_simpsa.chain.evaluation import Run, evaluate
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, step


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
        reach = 0.5 * share * (high - low)
        middle = min(max(centre[i], low), high)
        point[i] = draws.between(run.stream[0], max(low, middle - reach), min(high, middle + reach))


@step
def mirror(value: float, low: float, high: float) -> float:
    """Reflect a value off the bounds until it lies between them."""
    if low <= value <= high:
        return value
    offset = (value - low) % (2 * (high - low))
    return min(low + min(offset, 2 * (high - low) - offset), high)
