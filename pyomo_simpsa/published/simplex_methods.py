"""The methods of the SIMPSA paper as inner searches: SIMPSA, NE-SIMPSA and the constrained simplex."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.evaluation import Run, halted
from pyomo_simpsa.compiled.jit import Array, kernel
from pyomo_simpsa.published.inner import InnerSearch, cost_of
from pyomo_simpsa.simpsa.cooling import new_schedule
from pyomo_simpsa.simpsa.simplex import CLIP, REDRAW, Simplex, build, lowest, reflect_or_reduce
from pyomo_simpsa.simpsa.simpsa import MOVES_PER_VARIABLE, simpsa
from pyomo_simpsa.simpsa.space import Space
from pyomo_simpsa.validation import POSITIVE, one_of, option

_RESTART_SHARES = (0.1, 0.01, 0.1, 0.01, 0.1, 0.01)
_GROUP_PER_VARIABLE = 5  # equation 12


@dataclass(frozen=True)
class Simpsa(InnerSearch):
    delta: float | None = option(
        None, POSITIVE, "Cooling rate. 10 without constraints, 0.1 with them, 0.01 with integers, 10 with only those."
    )
    tolerance: float | None = option(None, POSITIVE, "Error criterion. 1e-8, or 1e-3 with only integers.")
    equilibrium: ClassVar[bool] = True

    def search(self, context: ChainContext, space: Space) -> list[Array]:
        p = len(space.free)
        delta = self.delta or (0.1 if len(context.problem.rows) else 10.0) * (1 if self.equilibrium else 1e-3)
        schedule = new_schedule(delta, self.tolerance or 1e-8, _GROUP_PER_VARIABLE * p, math.nan)
        simplex = Simplex.allocate(space.x, space.free)
        simpsa(context.evaluator.run(), simplex, schedule, MOVES_PER_VARIABLE * p, self.equilibrium)
        return [_confirmed(context, space, simplex.record[1:], schedule["tolerance"])]


@dataclass(frozen=True)
class NeSimpsa(Simpsa):
    delta: float | None = option(None, POSITIVE, "Cooling rate. 0.01 without constraints, 1e-4 with them.")
    tolerance: float | None = option(1e-8, POSITIVE, "Error criterion.")
    equilibrium: ClassVar[bool] = False


@dataclass(frozen=True)
class NelderMead(InnerSearch):
    variant: str = option("constrained", one_of("constrained", "plain"), "`plain` only reflects and reduces.")
    tolerance: float = option(1e-8, POSITIVE, "Error criterion.")

    def search(self, context: ChainContext, space: Space) -> list[Array]:
        if self.variant == "constrained":
            return [quench(context.evaluator.run(), space, 1.0, self.tolerance, REDRAW)]
        simplex = Simplex.allocate(space.x, space.free)
        _plain_simplex(context.evaluator.run(), simplex, self.tolerance)
        return [simplex.record[1:]]


def quench(run: Run, space: Space, share: float, tolerance: float, outside: int = CLIP) -> Array:
    """The simplex at zero temperature, drawn over this share of each interval. Return its best vertex."""
    p = len(space.free)
    schedule = new_schedule(0.0, tolerance, 10 * _GROUP_PER_VARIABLE * p, most_steps=4 + 2 * p)
    schedule["share"] = share
    simplex = Simplex.allocate(space.x, space.free, outside)
    simpsa(run, simplex, schedule, MOVES_PER_VARIABLE * p, True)
    return simplex.record[1:]


def _confirmed(context: ChainContext, space: Space, point: Array, tolerance: float) -> Array:
    """Noise can flatten the simplex short of a minimum. As Press et al. advise, start it again until it stays put."""
    cost = cost_of(context.evaluator.run(), space, point)
    for share in _RESTART_SHARES:
        point = quench(context.evaluator.run(), space, share, tolerance, CLIP)
        previous = cost
        cost = cost_of(context.evaluator.run(), space, point)
        if share < _RESTART_SHARES[0] and not cost < previous - 1e-6 * (abs(previous) + 1e-6):
            break
    return point


@kernel
def _plain_simplex(run: Run, simplex: Simplex, tolerance: float) -> None:
    """Algorithm 1 of Kvasnicka and Pospichal."""
    build(run, simplex, 1.0)
    for _ in range(10_000 * len(simplex.costs)):
        if halted(run) or reflect_or_reduce(run, simplex, lowest(simplex.costs)) < tolerance:
            break
