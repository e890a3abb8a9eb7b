"""Random numbers for kernels: SplitMix64, whose one word of state lives in the run, so no global state is touched."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.compiled.jit import Record, step, table

STREAM = table(random="u8")
_INCREMENT, _FIRST_MIX, _SECOND_MIX = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


@step
def uniform(stream: Record) -> float:
    """Strictly between 0 and 1."""
    stream.random += _INCREMENT
    word = stream.random
    word = (word ^ (word >> np.uint64(30))) * _FIRST_MIX
    word = (word ^ (word >> np.uint64(27))) * _SECOND_MIX
    return (np.int64((word ^ (word >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@step
def between(stream: Record, low: float, high: float) -> float:
    return min(low + (high - low) * uniform(stream), high)


@step
def below(stream: Record, count: int) -> int:
    return int(uniform(stream) * count)


@step
def exponential(stream: Record) -> float:
    return -math.log(uniform(stream))


@step
def normal(stream: Record) -> float:
    return math.sqrt(2 * exponential(stream)) * math.cos(2 * math.pi * uniform(stream))


@step
def metropolis(stream: Record, rise: float, temperature: float) -> bool:
    """Accept a rise in cost with probability exp(-rise / temperature). NaN, from inf - inf, is no rise."""
    return not rise > 0 or rise < temperature * exponential(stream)
