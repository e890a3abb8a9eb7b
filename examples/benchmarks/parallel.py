"""How much more search two threads do than one in the same time."""

import itertools
import math

import pyomo.environ as pyo

from examples import batch_plant
from examples.benchmarks._common import arguments, print_header, print_row, run

SECONDS = 20


def with_black_box():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-3, 3))
    m.f = pyo.ExternalFunction(lambda *x: sum(math.sin(k * v) / k**2 for v in x for k in range(1, 1000)))
    m.objective = pyo.Objective(expr=m.f(*m.x.values()))
    return m


if __name__ == "__main__":
    seeds = arguments(__doc__, 3).seeds
    print_header("Model", "Counted", "One thread", "Two threads", "Ratio")
    cases = ("example 11", batch_plant.build, "evaluations"), ("Python black box", with_black_box, "black_box_calls")
    for name, build, counted in cases:
        totals = {1: 0, 2: 0}
        for seed, threads in itertools.product(range(seeds), totals):
            results = run(build(), 0, timelimit=SECONDS, target=-1e9, threads=threads, seed=seed).results
            totals[threads] += getattr(results.solver, counted)
        print_row(name, f"`{counted}`", f"{totals[1]:,}", f"{totals[2]:,}", f"{totals[2] / totals[1]:.2f}")
