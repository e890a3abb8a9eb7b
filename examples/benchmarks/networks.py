"""Trials a second of the annealer of flows, on generated heat exchanger networks with more and more stages.

python -m examples.benchmarks.networks
"""

import math
import random
import statistics
import time

import numpy as np

from examples import plant_wide_network
from examples.benchmarks._common import arguments, presolve, print_header, print_row
from examples.plant_wide_network import Site, Stream
from pyomo_simpsa.annealing.flows.annealer import FlowAnnealer
from pyomo_simpsa.relaxation.milp.highs import Model
from pyomo_simpsa.search.switchboard import Switchboard
from pyomo_simpsa.solve.kernels import load_kernels

TRIALS = 500_000


def site(hot, cold, seed):
    draw = random.Random(seed)

    def stream(name, supply, target):
        return Stream(name, draw.uniform(*supply), draw.uniform(*target), draw.uniform(0.5, 2), draw.uniform(10, 50))

    return Site(
        [stream(f"H{k}", (150, 280), (45, 110)) for k in range(hot)],
        [stream(f"C{k}", (30, 100), (130, 250)) for k in range(cold)],
        Stream("steam", 325, 324, 1, price=70),
        Stream("water", 25, 40, 2, price=10),
    )


def exchangers(seed, hot=3, cold=2, stages=2):
    return plant_wide_network.build(site(hot, cold, seed), stages, 8000, lambda area: 800 * area**0.8)


def annealer_of(model, seed=0):
    presolved = presolve(model)
    board = Switchboard(presolved)
    return FlowAnnealer.of(presolved, board.sums, board.switches, np.random.default_rng(seed)), presolved


def sparse_start(annealer, presolved):
    with Model(annealer.balance_program(), lambda: False) as model:
        annealer.place(model.solve(math.inf).points[0], presolved.variables["lower"])
    return annealer.costs()


def seconds_per_trial(annealer, presolved):
    costs = sparse_start(annealer, presolved)
    annealer.start(TRIALS, 0.1 * costs.unit, 0.1 * costs.unit, None)
    began = time.process_time()
    annealer.advance(math.inf)
    return (time.process_time() - began) / TRIALS


if __name__ == "__main__":
    given = arguments(__doc__, seeds=3)
    load_kernels()
    annealers = {stages: annealer_of(exchangers(0, 22, 17, stages)) for stages in (4, 8)}
    rounds = [{stages: seconds_per_trial(*pair) for stages, pair in annealers.items()} for _ in range(given.seeds)]
    print_header("Stages", "Units", "Units on", "Trials a second")
    for stages, (annealer, _) in annealers.items():
        rate = 1 / statistics.median(times[stages] for times in rounds)
        print_row(stages, len(annealer.walk.plant.flows), annealer.flows_on, f"{rate:,.0f}")
