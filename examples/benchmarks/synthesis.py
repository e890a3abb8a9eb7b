"""The cost of the design that each solver has after 20 s on process superstructures, and a plot of one search.

python -m examples.benchmarks.synthesis

SCIP comes with `pip install pyscipopt`, and Bonmin must be on the PATH.
"""

import math
import statistics
import subprocess
import time

import pyomo.environ as pyo
from matplotlib.figure import Figure
from pyomo.common.errors import ApplicationError

from examples import plant_wide_network, water_network
from examples.benchmarks import library
from examples.benchmarks._common import arguments, print_header, print_row
from examples.benchmarks.networks import exchangers

SECONDS = 20
PLOTTED = "Heat exchangers, 39 streams"
MODELS = {
    "Heat exchangers, 9 streams": plant_wide_network.build,
    PLOTTED: lambda: exchangers(0, hot=22, cold=17, stages=4),
    "Water, 8 users": lambda: water_network.build(users=8),
    "Water, 2 users in 200 scenarios": lambda: water_network.build(users=2, scenarios=200),
}


def is_feasible(model):
    return library.gap_of(model, 1.0) is not None


def ours(name, seed):
    """The seconds and the cost of each new best point."""
    model, points = MODELS[name](), []
    solver = pyo.SolverFactory("msimpsa")
    solver.solve(
        model, timelimit=SECONDS, seed=seed, target=0, callback=lambda new: points.append((new.seconds, new.objective))
    )
    return points if is_feasible(model) else []


def theirs(name, solver):
    model, began = MODELS[name](), time.perf_counter()
    try:
        library.solve(model, solver, SECONDS)
    except (ApplicationError, ValueError, subprocess.TimeoutExpired):
        return []
    return [(time.perf_counter() - began, pyo.value(model.cost))] if is_feasible(model) else []


def shown(cost):
    return f"{cost:,.0f}" if cost < math.inf else "no point"


def plot(runs, peers):
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes = figure.add_subplot(xlabel="Seconds", ylabel="Million dollars a year", title=PLOTTED, xlim=(0, SECONDS))
    for seed, points in enumerate(runs):
        seconds, costs = zip(*points, (SECONDS, points[-1][1]), strict=True)
        axes.step(seconds, [cost / 1e6 for cost in costs], where="post", label=f"msimpsa, seed {seed}")
    for solver, points in peers.items():
        label = f"{solver} at the end" if points else f"{solver}: no point"
        axes.plot([SECONDS] * len(points), [cost / 1e6 for _, cost in points], "o", label=label, clip_on=bool(points))
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig("docs/images/network.png", dpi=110)


if __name__ == "__main__":
    seeds = arguments(__doc__, seeds=3).seeds
    print_header("Model", "Variables", "This solver", "Its first point", "SCIP", "Bonmin")
    for name, build in MODELS.items():
        runs = [ours(name, seed) for seed in range(seeds)]
        peers = {"SCIP": theirs(name, "scip_direct"), "Bonmin": theirs(name, "bonmin")}
        cost = statistics.median(points[-1][1] if points else math.inf for points in runs)
        first = statistics.median(points[0][0] if points else math.inf for points in runs)
        others = (shown(points[-1][1] if points else math.inf) for points in peers.values())
        print_row(name, f"{build().nvariables():,}", shown(cost), f"{first:.1f} s", *others)
        if name == PLOTTED:
            plot(runs, peers)
