"""Random search with a shrinking region: Luus and Jaakola (1973), and its multi-pass form (1998)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.chain import draws
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.evaluation import Run, halted
from pyomo_simpsa.compiled.jit import Array, copy_array, kernel
from pyomo_simpsa.published.inner import InnerSearch
from pyomo_simpsa.simpsa.space import Space, cost_at, limits
from pyomo_simpsa.validation import POSITIVE, SHARE, between, option, whole


@dataclass(frozen=True)
class LuusJaakola(InnerSearch):
    passes: int = option(1, whole(1), "With more than one, each pass starts on the distances moved in the last.")
    iterations: int = option(200, whole(1), "Iterations in a pass.")
    points: int = option(100, whole(1), "Random points in an iteration.")
    contraction: float = option(0.95, between(0, 1), "Each region is this share of the last.")
    region: float = option(1.0, POSITIVE, "Width of the first region, as a share of each interval.")
    restoration: float = option(
        0.01, SHARE, "Share of the largest relative move that is added to every region between passes."
    )

    def search(self, context: ChainContext, space: Space) -> list[Array]:
        regions = context.variables[space.free]
        widths = regions["high"] - regions["low"]
        point = space.x[space.free]
        radii = 0.5 * self.region * widths
        run = context.evaluator.run()
        work = np.zeros((2, len(point)))
        for _ in range(self.passes):
            before = point.copy()
            _one_pass(run, space, point, radii, work, self.iterations, self.points, self.contraction)
            if context.budget.stopped:
                break
            moved = np.abs(point - before)  # equation 5 of 1998
            radii = moved + self.restoration * widths * max((moved / widths).max(), 1e-6)
        return [point]


@kernel
def _one_pass(
    run: Run, space: Space, best: Array, radii: Array, work: Array, iterations: int, points: int, contraction: float
) -> None:
    """Steps 3 to 8 of 1998. A value beyond a bound is put on it."""
    centre = work[0]
    trial = work[1]
    cost = cost_at(run, space, best)
    for _ in range(iterations):
        copy_array(best, centre)
        for _ in range(points):
            for i in range(len(trial)):
                low, high = limits(run, space, i)
                trial[i] = min(max(centre[i] + radii[i] * (2 * draws.uniform(run.stream[0]) - 1), low), high)
            reached = cost_at(run, space, trial)
            if reached < cost:
                cost = reached
                copy_array(trial, best)
            if halted(run):
                return
        for i in range(len(radii)):
            radii[i] *= contraction
