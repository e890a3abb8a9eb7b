"""Trials a second on binary quadratic models, beside a plain annealer that is written for that one problem."""

import math
import random
import time

import numba
import numpy as np
import pyomo.environ as pyo
from scipy.sparse import coo_array

from examples.benchmarks._common import arguments, presolve, print_header, print_row
from pyomo_simpsa.annealing.annealer import Annealer

SIZES = [(400, 4), (4_000, 4), (40_000, 4), (200, 100)]  # variables, and neighbours of each
TRIALS = 10_000_000


def spin_glass(size, neighbours):
    draw = random.Random(0)
    pairs = {tuple(sorted(draw.sample(range(size), 2))) for _ in range(size * neighbours // 2)}
    return [(i, j, draw.choice((-1.0, 1.0))) for i, j in sorted(pairs)]


@numba.njit
def plain(starts, others, weights, hottest, coldest, sweeps):
    size = len(starts) - 1
    x, slopes = np.zeros(size), np.zeros(size)
    for sweep in range(sweeps):
        temperature = hottest * (coldest / hottest) ** (sweep / sweeps)
        for j in range(size):
            step = 1 - 2 * x[j]
            rise = step * slopes[j]
            if rise < 0 or np.random.random() < math.exp(-rise / temperature):
                x[j] += step
                for k in range(starts[j], starts[j + 1]):
                    slopes[others[k]] += step * weights[k]
    return x


def rates(size, edges):
    """Both cool over the same temperatures, since an accepted trial costs more than a rejected one."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), domain=pyo.Binary)
    m.energy = pyo.Objective(expr=sum(weight * m.x[i] * m.x[j] for i, j, weight in edges))
    presolved = presolve(m)
    annealer, unit = Annealer(presolved, np.random.default_rng(0)), presolved.problem.units.objective
    began = time.perf_counter()
    while annealer.trials < TRIALS:
        annealer.start(presolved.variables["low"], presolved.variables, 10)
        while not annealer.has_ended:
            annealer.advance(1e7)
    ours = annealer.trials / (time.perf_counter() - began)
    rows, columns, weights = map(np.array, zip(*edges, strict=True))
    half = coo_array((weights, (rows, columns)), (size, size))
    matrix, began = (half + half.T).tocsr(), time.perf_counter()
    plain(
        matrix.indptr, matrix.indices, matrix.data, unit * annealer.hottest, unit * annealer.temperature, TRIALS // size
    )
    return ours, TRIALS / (time.perf_counter() - began)


if __name__ == "__main__":
    seeds = arguments(__doc__, 3).seeds
    rates(100, spin_glass(100, 4))
    print_header("Variables", "Neighbours of each", "Million trials a second", "The plain annealer", "Ratio")
    for size, neighbours in SIZES:
        ours, theirs = np.median([rates(size, spin_glass(size, neighbours)) for _ in range(seeds)], axis=0)
        print_row(f"{size:,}", neighbours, f"{ours / 1e6:.0f}", f"{theirs / 1e6:.0f}", f"{ours / theirs:.2f}")
