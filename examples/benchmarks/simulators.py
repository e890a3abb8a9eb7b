"""A reactor as a simulator that rounds, one that is noisy, and one that is slow."""

import argparse
import math
import random
import statistics
import time

import pyomo.environ as pyo

import pyomo_simpsa

BOUNDS = {"temperature": (300, 400), "hours": (0.1, 6), "feed": (0.5, 4)}


def profit(temperature, hours, feed):
    """Of A -> B -> C in a batch, where the second step is promoted by the feed's strength. The data are made up."""
    k1, k2 = 4e3 * math.exp(-2500 / temperature), 2e5 * math.exp(-5000 / temperature) * feed
    product = feed * k1 / (k2 - k1) * (math.exp(-k1 * hours) - math.exp(-k2 * hours))
    return 10 * product - 1.2 * feed**2 - 0.8 * hours - 4e-4 * (temperature - 300) ** 2


def build(function):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(BOUNDS, bounds=BOUNDS)
    m.reactor = pyomo_simpsa.simulator(function, dict(m.x.items()), ["profit"])
    m.profit = pyo.Objective(expr=m.reactor["profit"], sense=pyo.maximize)
    return m


def solve(function, **options):
    """The true profit at the point reported, and the results."""
    m = build(function)
    results = pyo.SolverFactory("msimpsa").solve(m, progress=False, **options)
    return profit(**m.x.extract_values()), results.solver


def calls_when_rounded(optimum, seed):
    true = []
    solve(lambda **x: round(true.append(profit(**x)) or true[-1], 3), seed=seed, target=0.999 * optimum + 5e-4)
    return len(true)


def loss_when_noisy(optimum, seed, calls=1500):
    noise = random.Random(seed)
    return (
        1
        - solve(lambda **x: profit(**x) + noise.gauss(0, 0.01 * optimum), seed=seed, max_evaluations=calls)[0] / optimum
    )


def seconds_when_slow(threads):
    began = time.perf_counter()
    found, _ = solve(lambda **x: time.sleep(0.2) or profit(**x), threads=threads, max_evaluations=200)
    return time.perf_counter() - began, found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=11)
    parser.add_argument("--threads", type=int, nargs="*", default=[1, 4])
    arguments = parser.parse_args()
    best, seeds = solve(profit)[0], range(arguments.seeds)
    calls = [calls_when_rounded(best, seed) for seed in seeds]
    print(
        f"Rounded to 3 decimals: within 0.1% of {best:.4f} after a median of {statistics.median(calls)} calls {calls}"
    )
    losses = [loss_when_noisy(best, seed) for seed in seeds]
    print(f"Noise of 1%, 1,500 calls: the true loss is {statistics.median(losses):.3%}, and {max(losses):.3%} at worst")
    for threads in arguments.threads:
        print("0.2 s a call, {} threads: {:.1f} s to {:.4f}".format(threads, *seconds_when_slow(threads)))
