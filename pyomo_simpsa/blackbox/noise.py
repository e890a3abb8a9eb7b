"""How inexact the black boxes are: from the digits that they print, and from a table of differences.

The table is that of Moré and Wild (2011), Estimating computational noise, SIAM J. Sci. Comput. 33, 1292-1314.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np

from pyomo_simpsa.blackbox.sampler import Sample, Sampler
from pyomo_simpsa.chain.calls import call_side_by_side
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.regions import random_point

_POINTS, _ORDER = 7, 3  # on the line; of the differences
_SPACING = 2e-6  # of each region, so that a smooth function's third differences are lost in its last digit
_EXACT = 1e-11  # relative noise up to which forward differences keep five digits of a slope
_MOST_PRINTED_DIGITS = 11
_NO_PLACE = 300
_ATTEMPTS = 30
_REPEATS, _REPEATED_LINES = 2, 3  # to tell whether a function is repeatable; to measure one that is not


@dataclass
class Noise:
    # By call, where it prints only a few digits: the most that were significant, and the lowest decimal place.
    digits: dict[int, tuple[int, int]] = field(default_factory=dict)
    levels: dict[int, float] = field(default_factory=dict)  # by call: the deviation that rounding does not explain
    is_repeatable: bool = True

    @property
    def is_exact(self) -> bool:
        return not self.digits and not self.levels and self.is_repeatable

    def of(self, node: int, value: float) -> float:
        """The standard deviation of a call's error, near this value."""
        unit = 0.0
        if node in self.digits:
            significant, lowest = self.digits[node]
            unit = 10.0 ** max(math.floor(math.log10(abs(value))) + 1 - significant if value else lowest, lowest)
        return max(self.levels.get(node, 0.0), unit / math.sqrt(12))

    def observe(self, sample: Sample) -> None:
        """A value that ends in zeros, or lies on a plateau, shows fewer digits than the function has."""
        for node, (significant, lowest) in list(self.digits.items()):
            if node in sample.calls and sample.calls[node][1]:
                _, figures, place = Decimal(repr(sample.calls[node][1])).normalize().as_tuple()
                self.digits[node] = max(significant, len(figures)), min(lowest, int(place))
                if len(figures) > _MOST_PRINTED_DIGITS:
                    del self.digits[node]


def measure_noise(
    context: ChainContext, sampler: Sampler, start: Array, repair: Callable[[Array], Array]
) -> tuple[Noise, list[Sample]]:
    """Also return the samples taken. A function with a gradient of its own is taken to be exact."""
    moving = sampler.inputs[~context.variables["discrete"][sampler.inputs]]
    if all(box.has_gradient for box in context.problem.black_boxes):
        return Noise(), []
    line = _sample_line(context, sampler, start, moving, repair)
    if not line or context.budget.stopped:
        return Noise(), line
    nodes = [node for node, (first, _) in line[0].calls.items() if _moves(node, first, line)]
    noise = Noise({node: (1, _NO_PLACE) for node in nodes if any(sample.calls[node][1] for sample in line)})
    for sample in line:
        noise.observe(sample)
    for node in nodes:
        values = np.array([sample.calls[node][1] for sample in line])
        size = max(np.abs(values).max(), np.ptp(values) / (_POINTS * _SPACING))  # a residual is small by cancellation
        if (level := noise_level(values)) > max(_EXACT * size, 3 * noise.of(node, np.abs(values).max())):
            noise.levels[node] = level
    if noise.levels or len(line) == 1:
        noise.is_repeatable = _repeats(context, sampler, line, list(noise.levels or line[0].calls))
    if not noise.is_repeatable and len(line) > 1:
        noise.levels = _levels_by_repeats(context, sampler, line, noise.levels)
    return noise, line


def _moves(node: int, first: list[float], line: list[Sample]) -> bool:
    return all(node in sample.calls for sample in line) and line[-1].calls[node][0] != first


def noise_level(values: Array) -> float:
    """From values at equal steps. Equation 2.3 of Moré and Wild, with gamma = (k!)^2 / (2k)!."""
    return float(np.sqrt(np.mean(np.diff(values, _ORDER) ** 2) / math.comb(2 * _ORDER, _ORDER)))


def _sample_line(
    context: ChainContext, sampler: Sampler, x: Array, moving: Array, repair: Callable[[Array], Array]
) -> list[Sample]:
    """Points at equal steps from near x, or from a random point, at which all calls succeed."""
    variables = context.variables
    random = context.random
    for attempt in range(_ATTEMPTS):
        step = np.zeros(len(x))
        step[moving] = _SPACING * (variables["high"] - variables["low"])[moving] * random.uniform(0.5, 1, len(moving))
        step *= np.where(
            x + _POINTS * step > variables["upper"],
            -1,
            np.where(x - _POINTS * step < variables["lower"], 1, random.choice([-1, 1], len(x))),
        )
        points = [x + k * step for k in range(_POINTS if len(moving) else 1)]
        if sampler.admits(points[0]) and sampler.admits(points[-1]):
            first = sampler.run(points[: sampler.width])
            line = first + sampler.run(points[len(first) :]) if first and first[0].is_defined else first
            if context.budget.stopped or (len(line) == len(points) and all(s.is_defined and s.calls for s in line)):
                return line
        if attempt % 3:
            x = repair(random_point(random, variables))
    return []


def _repeats(context: ChainContext, sampler: Sampler, line: list[Sample], nodes: list[int]) -> bool:
    """Whether the same arguments give the same outputs. A checkpoint may already say."""
    calls = {node: sampler.call_at[node] for node in nodes}
    untested = {call.box for call in calls.values() if call.box.memory.is_repeatable is None}
    if untested:
        for sample in line[:_REPEATS]:
            tests = [(call, *sample.calls[node]) for node, call in calls.items() if call.box in untested]
            call_side_by_side(context.budget, [(call, numbers) for call, numbers, _ in tests], again=True)
            sampler.charge(len(tests), 1)
            for call, numbers, value in tests:
                again = call.recall(numbers) or 0.0
                differs = abs(again - value) > _EXACT * abs(value)
                memory = call.box.memory
                memory.is_repeatable = memory.is_repeatable is not False and not differs
    return all(call.box.memory.is_repeatable is not False for call in calls.values())


def _levels_by_repeats(
    context: ChainContext, sampler: Sampler, line: list[Sample], levels: dict[int, float]
) -> dict[int, float]:
    """One table of seven points can be wrong by a factor of two."""
    requests = [(sampler.call_at[node], sample.calls[node][0]) for node in levels for sample in line]
    if any(call.box.memory.estimates for call, _ in requests) or context.budget.evaluations_left < 10 * len(line):
        return levels
    runs = [[sample.calls[node][1] for node in levels for sample in line]]
    for _ in range(_REPEATED_LINES):
        call_side_by_side(context.budget, requests, again=True)
        sampler.charge(len(requests), len(line))
        runs.append([call.recall(numbers) or 0.0 for call, numbers in requests])
    variances = np.var(runs, axis=0, ddof=1).reshape(len(levels), -1).mean(axis=1)
    return {node: math.sqrt(v) if v > 0 else levels[node] for node, v in zip(levels, variances.tolist(), strict=True)}
