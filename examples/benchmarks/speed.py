"""The cost of a step, of starting up, of translating, and how closely limits are kept."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import timeit
import tracemalloc
from statistics import median

import pyomo.environ as pyo

from examples import batch_plant, glycol_column, multi_period
from examples.benchmarks._common import arguments, presolve, print_header, print_row, run

SOLVE = "import pyomo.environ as pyo; from examples.msimpsa_paper import one; pyo.SolverFactory('msimpsa').solve(one())"


def step(repeats):
    model = batch_plant.build()
    run(model, 0, preset="paper", max_evaluations=100_000)
    expressions = [row.body for row in model.component_data_objects(pyo.Constraint)] + [model.cost]
    slow = min(timeit.repeat(lambda: [pyo.value(e) for e in expressions], number=100, repeat=repeats)) / 100
    runs = [run(model, 0, preset="paper", max_evaluations=500_000, seed=seed) for seed in range(repeats)]
    fast = min(r.seconds / r.evaluations for r in runs)
    print_header("`pyo.value`", "Search, per point tried", "Ratio")
    print_row(f"{slow * 1e6:.0f} us", f"{fast * 1e6:.2f} us", f"{slow / fast:.0f}")


def start(repeats):
    def seconds(code, **environment):
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, env=os.environ | environment)
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as empty:
        first = seconds(SOLVE, NUMBA_CACHE_DIR=empty)
        pairs = [(seconds("import pyomo.environ"), seconds(SOLVE, NUMBA_CACHE_DIR=empty)) for _ in range(repeats)]
    print_header("First solve, with compiling", "`import pyomo.environ`", "New process solving example 1")
    print_row(f"{first:.0f} s", *(f"{median(times):.2f} s" for times in zip(*pairs, strict=True)))


def limits(repeats):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with Ctrl-C ignored
    builds = {
        "batch plant": batch_plant.build,
        "column": glycol_column.build,
        "5,000 variables": lambda: multi_period.build(500),
    }
    print_header("Model", "Worst overrun of `timelimit`", "Worst delay after Ctrl-C")
    for name, build in builds.items():
        overruns, delays = [], []
        for seed in range(repeats):
            limit = 1 + 0.7 * seed
            overruns.append(run(build(), 0, timelimit=limit, target=0, seed=seed).seconds - limit)
            model = build()
            threading.Timer(limit, os.kill, (os.getpid(), signal.SIGINT)).start()
            delays.append(run(model, 0, timelimit=limit + 5, target=0, seed=seed).seconds - limit)
        print_row(name, f"{max(overruns):.2f} s", f"{max(delays):.2f} s")


def translation(repeats):
    def prepare(model):
        return presolve(model).elimination

    def seconds(function, *given):
        return timeit.timeit(lambda: function(*given), "import gc; gc.enable()", number=1)

    print_header("Variables", "Translation and presolve", "Peak memory", "`.nl` writer", "Ratio")
    for periods in (100, 300, 1000):
        model = multi_period.build(periods)
        with tempfile.TemporaryDirectory() as folder:
            pairs = [(seconds(prepare, model), seconds(model.write, f"{folder}/model.nl")) for _ in range(2 * repeats)]
        ours, theirs = map(median, zip(*pairs, strict=True))
        tracemalloc.start()
        prepare(model)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print_row(
            f"{10 * periods + 6:,}", f"{ours:.2f} s", f"{peak / 1e6:.0f} MB", f"{theirs:.2f} s", f"{ours / theirs:.1f}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (step, start, limits, translation)}
    given = arguments(__doc__, 5, list(parts))
    run(batch_plant.build(batch_plant.SMALL), 0)
    for chosen in given.only:
        parts[chosen](given.seeds)
