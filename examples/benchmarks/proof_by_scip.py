"""What SCIP's proof takes alone, and when it is started from this solver's point."""

import math
import statistics
import time

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

from examples import batch_plant, heat_exchanger_network, msimpsa_paper, multi_period, recycle_superstructure
from examples.benchmarks._common import arguments, print_header, print_row

MODELS = {
    "Batch plant": batch_plant.build,
    "Heat exchangers": heat_exchanger_network.build,
    "Recycle superstructure": recycle_superstructure.build,
    "10 periods": multi_period.build,
}
LIMIT = 10


def prove(model, seed, start):
    """The seconds of both solvers together, and SCIP's gap."""
    began = time.perf_counter()
    if start:
        pyo.SolverFactory("msimpsa").solve(model, seed=seed, effort=0.1)
    results = SolverFactory("scip_direct").solve(
        model, warmstart_discrete_vars=start, rel_gap=1e-4, time_limit=LIMIT, load_solutions=False,
        raise_exception_on_nonoptimal_result=False, solver_options={"randomization/randomseedshift": seed},
    )  # fmt: skip
    found = results.incumbent_objective
    return time.perf_counter() - began, math.inf if found is None else abs(1 - results.objective_bound / found)


if __name__ == "__main__":
    seeds = range(arguments(__doc__, 3).seeds)
    prove(msimpsa_paper.five(), 0, True)
    print_header("Model", "SCIP alone: time, gap", "From our point, both times together")
    for name, build in MODELS.items():
        runs = [[prove(build(), seed, start) for seed in seeds] for start in (False, True)]
        print_row(name, *("{:.2f} s, {:.2%}".format(*map(statistics.median, zip(*r, strict=True))) for r in runs))
