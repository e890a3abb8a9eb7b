"""How much more search two threads do than one in the same time."""

import math

import pyomo.environ as pyo

from examples import batch_plant
from examples.benchmarks._common import arguments, print_header, print_row, run

SECONDS = 15


def with_black_box():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-3, 3))
    m.f = pyo.ExternalFunction(lambda *x: sum(math.sin(k * v) / k**2 for v in x for k in range(1, 1000)))
    m.objective = pyo.Objective(expr=m.f(*m.x.values()))
    return m


if __name__ == "__main__":
    seeds = arguments(__doc__, 1).seeds
    print_header("Model", "Evaluations, one thread", "Two threads", "Ratio")
    for name, build in {"example 11": batch_plant.build, "Python black box": with_black_box}.items():
        one, two = (
            sum(
                run(build(), 0, timelimit=SECONDS, target=-1e9, threads=threads, seed=s).evaluations
                for s in range(seeds)
            )
            for threads in (1, 2)
        )
        print_row(name, f"{one:,}", f"{two:,}", f"{two / one:.2f}")
