"""The random walk, with and without direction exploitation: Rao, Engineering Optimization, sections 6.2.2 and 6.2.3."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.chain import draws
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.evaluation import Run, halted
from pyomo_simpsa.compiled.jit import Array, copy_array, kernel, step
from pyomo_simpsa.published.inner import InnerSearch
from pyomo_simpsa.simpsa.space import Space, cost_at, limits
from pyomo_simpsa.validation import POSITIVE, one_of, option, whole

_MOST_STEPS = 20_000  # of one length; a walk down a narrow valley could otherwise go on for hours


@dataclass(frozen=True)
class RandomWalk(InnerSearch):
    variant: str = option("plain", one_of("plain", "exploit"), "`exploit` follows a good direction while it pays.")
    step: float = option(0.5, POSITIVE, "First step length, as a share of each interval.")
    least_step: float = option(1e-8, POSITIVE, "The walk ends when its step is this short.")
    trials: int = option(100, whole(1), "Failures in a row before the step is halved.")

    def search(self, context: ChainContext, space: Space) -> list[Array]:
        point = space.x[space.free]
        exploit = self.variant == "exploit"
        _walk(
            context.evaluator.run(),
            space,
            point,
            np.zeros((2, len(point))),
            self.step,
            self.least_step,
            self.trials,
            exploit,
        )
        return [point]


@kernel
def _walk(
    run: Run, space: Space, point: Array, work: Array, length: float, least: float, trials: int, exploit: bool
) -> None:
    direction = work[0]
    trial = work[1]
    cost = cost_at(run, space, point)
    failures = 0
    steps = 0
    while length > least and not halted(run):
        _draw_direction(run, direction)
        stride = length
        failures += 1
        steps += 1
        reached = _step(run, space, point, direction, stride, trial)
        while reached < cost:
            cost = reached
            failures = 0
            stride = 2 * stride
            copy_array(trial, point)
            if exploit:
                reached = _step(run, space, point, direction, stride, trial)
        if failures >= trials or steps >= _MOST_STEPS:
            length = 0.5 * length
            failures = 0
            steps = 0


@step
def _draw_direction(run: Run, direction: Array) -> None:
    """Uniform on the sphere, like equation 6.19, whose rejection step would fail in 20 dimensions."""
    squares = 0.0
    for i in range(len(direction)):
        direction[i] = draws.normal(run.stream[0])
        squares += direction[i] ** 2
    for i in range(len(direction)):
        direction[i] /= math.sqrt(squares)


@step
def _step(run: Run, space: Space, point: Array, direction: Array, length: float, trial: Array) -> float:
    for i in range(len(point)):
        low, high = limits(run, space, i)
        trial[i] = min(max(point[i] + length * (high - low) * direction[i], low), high)
    return cost_at(run, space, trial)
