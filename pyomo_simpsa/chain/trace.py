"""Evenly spaced samples of a search, for its history."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, Record, copy_array, step, table

COLUMNS = 6  # evaluations, best objective, objective, violation, temperature, bound; then the design
_LENGTH = 512
_MOST_VARIABLES = 12
_CURSOR = table(due="i8", stride="i8", length="i8", temperature="f8")


@dataclass(frozen=True)
class Trace(Bundle):
    lines: Array
    design: Array
    cursor: Array  # one element; methods note their temperature here

    @classmethod
    def allocate(cls, design: Array) -> Trace:
        lines = np.empty((_LENGTH, COLUMNS + min(len(design), _MOST_VARIABLES)))
        return cls(lines, design, np.array([(0, 1, 0, math.nan)], _CURSOR))

    def samples(self) -> Array:
        return self.lines[: self.cursor["length"].item()].copy()


def best_at(samples: Array, evaluations: float) -> float:
    """The best objective after so many evaluations, as far as the samples show."""
    return float(samples[samples[:, 0] <= evaluations, 1].min(initial=math.inf))


@step
def sample(trace: Trace, evaluations: int, best: float, bound: float, last: Record, x: Array) -> None:
    """The interval doubles whenever the table is full."""
    cursor = trace.cursor[0]
    lines = trace.lines
    if cursor.length == len(lines):
        cursor.length = len(lines) // 2
        cursor.stride = 2 * cursor.stride
        for k in range(cursor.length):
            copy_array(lines[2 * k], lines[k])
    line = lines[cursor.length]
    line[0] = evaluations
    line[1] = best
    line[2] = last.objective
    line[3] = last.violation
    line[4] = cursor.temperature
    line[5] = min(bound, best)
    for i in range(len(line) - COLUMNS):
        line[COLUMNS + i] = x[trace.design[i]]
    cursor.length += 1
    cursor.due = evaluations + cursor.stride
