"""Metropolis annealing from point to point, with the step control of Corana et al. (1987)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.chain import draws
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.evaluation import Run, halted, note_temperature
from pyomo_simpsa.compiled.jit import Array, Record, kernel, step
from pyomo_simpsa.published.inner import InnerSearch
from pyomo_simpsa.simpsa import cooling
from pyomo_simpsa.simpsa.space import Space, cost_at, limits, mirror
from pyomo_simpsa.validation import POSITIVE, between, option, whole


@dataclass(frozen=True)
class Annealing(InnerSearch):
    factor: float = option(0.9, between(0, 1), "Each temperature is this share of the last.")
    sweeps: int = option(100, whole(1), "Moves of each variable at each temperature.")
    tolerance: float = option(1e-8, POSITIVE, "Error criterion, on the mean cost at successive temperatures.")

    def search(self, context: ChainContext, space: Space) -> list[Array]:
        point = space.x[space.free]
        p = len(space.free)
        schedule = cooling.new_schedule(0.0, self.tolerance, self.sweeps * p, math.inf)
        _anneal(context.evaluator.run(), space, point, np.ones(p), schedule, self.factor, self.sweeps)
        return [point]


@kernel
def _anneal(run: Run, space: Space, point: Array, shares: Array, schedule: Record, factor: float, sweeps: int) -> None:
    cost = cost_at(run, space, point)
    for _ in range(int(math.log(1e-20) / math.log(factor))):
        note_temperature(run, schedule.temperature)
        for move in range(sweeps * len(point)):
            cost = _move(run, space, point, shares, move % len(point), cost, schedule.temperature)
            cooling.observe(schedule, cost)
            cooling.watch_average(schedule, cost)
            if schedule.converged or halted(run):
                return
        if schedule.temperature == math.inf:
            cooling.set_initial_temperature(schedule)
        else:
            schedule.temperature *= factor


@step
def _move(run: Run, space: Space, point: Array, shares: Array, i: int, cost: float, temperature: float) -> float:
    """Try a step along one axis, and resize that axis's steps so that about half are accepted."""
    stream = run.stream[0]
    held = point[i]
    low, high = limits(run, space, i)
    point[i] = mirror(held + shares[i] * (high - low) * (2 * draws.uniform(stream) - 1), low, high)
    trial = cost_at(run, space, point)
    if draws.metropolis(stream, trial - cost, temperature):
        shares[i] = min(1.05 * shares[i], 1.0)
        return trial
    point[i] = held
    shares[i] = shares[i] / 1.05
    return cost
