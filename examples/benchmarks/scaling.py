"""The time of one cycle, and the solver's memory, on pooling networks of 1,000 and 10,000 variables."""

import statistics
import time
import tracemalloc

import pyomo.environ as pyo

from examples import pooling
from examples.benchmarks._common import arguments, print_header, print_row
from pyomo_simpsa.methods.registry import make_chains
from pyomo_simpsa.options import Options
from pyomo_simpsa.search.clock import Clock
from pyomo_simpsa.search.regions import random_point
from pyomo_simpsa.solving.pipeline import presolve
from pyomo_simpsa.translate.model import translate


def cycle_times(model, count):
    """From random starts. The first also lays out the linear system."""
    (chain,), seconds = make_chains(presolve(translate(model), Options()), Options()), []
    with chain.context.running(Clock(None)):
        for _ in range(count):
            x, began = random_point(chain.context.random, chain.context.variables), time.perf_counter()
            chain._cycle.run(x)
            seconds.append(time.perf_counter() - began)
    return seconds


def peak_memory(model):
    """Of translation, presolve and one cycle, in MB. Kernels allocate nothing, so Python sees it all but SuperLU's."""
    tracemalloc.start()
    cycle_times(model, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


if __name__ == "__main__":
    seeds, figures = arguments(__doc__, 7).seeds, []
    pyo.SolverFactory("msimpsa").solve(pooling.build(4), effort=0.01)
    print_header("Variables", "Median cycle", "Peak memory")
    for pools in (100, 1000):
        model = pooling.build(pools)
        figures.append((statistics.median(cycle_times(model, seeds)), peak_memory(model)))
        print_row(f"{model.nvariables():,}", "{:.3f} s | {:.1f} MB".format(*figures[-1]))
    print_row("Ratio", *(f"{large / small:.1f}" for small, large in zip(*figures, strict=True)))
