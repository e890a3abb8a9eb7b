"""The time of one cycle, and the solver's memory, on pooling networks of 1,000 and 10,000 variables."""

import math
import statistics
import time
import tracemalloc
from unittest import mock

import pyomo.environ as pyo

from examples import pooling
from examples.benchmarks._common import presolve, print_header, print_row
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.options import Options
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.solve.chains import make_chains


def cycles_of_a_search(model, seconds):
    """The time of each cycle, and the profit reached."""
    times, run = [], Cycle.run

    def timed(cycle, *start):
        began = time.perf_counter()
        point = run(cycle, *start)
        times.append(time.perf_counter() - began)
        return point

    with mock.patch.object(Cycle, "run", timed):
        return times, pyo.SolverFactory("msimpsa").solve(
            model, timelimit=seconds, load_solutions=False
        ).solver.objective


def peak_memory(model):
    """Of translation, presolve and a second of search, in MB. It leaves out what HiGHS and SuperLU hold."""
    tracemalloc.start()
    (chain,) = make_chains(presolve(model), Options())
    with chain.context.running(Clock(1)):
        chain.advance(math.inf)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


if __name__ == "__main__":
    pyo.SolverFactory("msimpsa").solve(pooling.build(4), effort=0.01)
    print_header("Variables", "Median cycle, s", "Longest, s", "Peak memory, MB", "Profit")
    figures = []
    for pools, seconds in ((100, 3), (1000, 30)):
        times, profit = cycles_of_a_search(model := pooling.build(pools), seconds)
        figures.append((statistics.median(times), max(times), peak_memory(model), profit or math.nan))
        print_row(f"{model.nvariables():,}", *(f"{figure:.4g}" for figure in figures[-1]))
    print_row("Ratio", *(f"{large / small:.1f}" for small, large in zip(*figures, strict=True)))
