"""Time each kind of step against the work that `pyomo_simpsa/work.py` charges for it. A ratio of 1 is a perfect fit."""

import time
from collections import defaultdict

import pyomo.environ as pyo

from examples import batch_plant, glycol_column, heat_exchanger_network, multi_period, recycle_superstructure
from examples.benchmarks._common import arguments, print_header, print_row
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.nlp.confirmation import Confirmer
from pyomo_simpsa.nlp.refiner import Refiner
from pyomo_simpsa.relaxation.relaxer import Relaxer
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.designs import Designs

STEPS = {
    "Repair": (Designs, "fix"),
    "Propagation": (Refiner, "narrowed"),
    "Local solve": (Refiner, "solve"),
    "Projection": (Confirmer, "projected"),
    "Simplex": (Cycle, "simplex"),
    "Tree": (Relaxer, "branch"),
    "HiGHS": (Relaxer, "solve"),
}
MODELS = [batch_plant, glycol_column, heat_exchanger_network, multi_period, recycle_superstructure]


def instrument():
    """Return the seconds and the work of each step, which later solves add to."""
    totals, budgets, watch = defaultdict(lambda: [0.0, 0.0]), [], Budget.watch
    Budget.watch = lambda budget, *rest: (budgets.append(budget), watch(budget, *rest))

    def timed(label, function):
        def call(*arguments, **keywords):
            began, work = time.perf_counter(), budgets[-1].work
            result = function(*arguments, **keywords)
            totals[label][0] += time.perf_counter() - began
            totals[label][1] += 1e-9 * (budgets[-1].work - work)
            return result

        return call

    for label, (owner, name) in STEPS.items():
        setattr(owner, name, timed(label, getattr(owner, name)))
    return totals


if __name__ == "__main__":
    seeds, solver = arguments(__doc__, 2).seeds, pyo.SolverFactory("msimpsa")
    totals = instrument()
    print_header("Model", *STEPS)
    for example in MODELS:
        totals.clear()
        for seed in range(seeds):
            solver.solve(example.build(), timelimit=3, seed=seed)
        ratios = (f"{seconds / work:.2f}" if work else "-" for seconds, work in map(totals.__getitem__, STEPS))
        print_row(example.__name__.rpartition(".")[2], *ratios)
