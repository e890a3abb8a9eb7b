"""Experiments on the three success rates that fall short of their papers', under the papers' own conditions."""

import math
from functools import partial

import numba
import numpy as np
import pyomo.environ as pyo

from examples import extraction
from examples import published_problems as problems
from examples.benchmarks._common import arguments, percent, print_header, print_row, run
from examples.benchmarks.published_methods import measure

AT_A_BOUND = "mirrored", "put on the bound", "redrawn", "rejected"


def extraction_as_published():
    """Case 1 in the paper's five variables, from its start. That has x1 = 1, which is put on its bound."""
    case, y = extraction.CASES[1], extraction.equilibrium
    m = pyo.ConcreteModel()
    bounds = [(0, 1), (0, 1), (0, case.feed_fraction), (0, case.most_wash), (0, case.most_wash)]
    m.x = pyo.Var(range(5), bounds=dict(enumerate(bounds)), initialize=dict(enumerate([1, 1, 0.2, 0.3, 0])))
    f1, f2, x1, w1, w2 = m.x.values()
    second, x2 = w2 + f1 * w1, x1 + w1 * y(x1) / case.flow
    x3 = x2 + (second * y(x2) - f1 * w1 * y(x1)) / case.flow
    w3 = (case.flow * (case.feed_fraction - x3) + f2 * second * y(x2)) / y(x3) - f2 * second
    m.third, m.total = pyo.Constraint(expr=w3 >= 0), pyo.Constraint(expr=w1 + w2 + w3 <= case.most_wash)
    costs = case.wash_cost * (w1 + w2 + w3) + case.recycle_cost * (f1 * w1 + f2 * second)
    m.profit = pyo.Objective(expr=case.flow * (case.feed_fraction - x1) - costs, sense=pyo.maximize)
    return m


@numba.njit
def waves(x):
    return math.log((0.940249612 + np.exp(-0.1 * x * x) * np.sin(10 * x) * np.cos(8 * x)).sum())


@numba.njit
def plain_ssa(size, rule, seed):
    """Algorithm 3 with the parameters of equation 27, written apart from the solver. Whether it finds the optimum."""
    np.random.seed(seed)
    points, order, temperature = np.random.uniform(-10, 10, (10 * size, size)), np.arange(10 * size), 0.1
    costs = np.zeros(len(points))
    for k in order:
        costs[k] = waves(points[k])
    while temperature > 0.001 and costs.min() > math.log(1e-2):
        for _ in range(1000):
            for k in range(size + 1):
                other = np.random.randint(k, len(order))
                order[k], order[other] = order[other], order[k]
            worst = order[costs[order[: size + 1]].argmax()]
            centre = (points[order[: size + 1]].sum(axis=0) - points[worst]) / size
            trial = points[worst] + np.random.normal(2, 0.5) * (centre - points[worst])
            is_outside = np.abs(trial) > 10
            if is_outside.any() and rule == 3:
                continue
            for i in np.flatnonzero(is_outside):
                edge = math.copysign(10, trial[i])
                trial[i] = 2 * edge - trial[i] if rule == 0 else edge if rule == 1 else np.random.uniform(-10, 10)
            cost = waves(trial)
            if np.random.random() < math.exp((costs[worst] - cost) / temperature):
                points[worst], costs[worst] = trial, cost
        temperature *= 0.99
    return costs.min() <= math.log(1e-2)


if __name__ == "__main__":
    seeds = arguments(__doc__, 40).seeds
    print_header("The simplex on extraction 1", "Within 0.2%", "Within 1%")
    for label, build in (
        ("In the paper's variables, from its start", extraction_as_published),
        ("With balances, from a random start", extraction.build),
    ):
        trials = (
            [run(build(), extraction.CASES[1].optimum, gap, method="nelder-mead", seed=s) for s in range(100)]
            for gap in (2e-3, 1e-2)
        )
        print_row(label, *(f"{percent(r.solved for r in runs)}%" for runs in trials))
    print_header("NE-SIMPSA on the four maxima: delta", "Success, and mean evaluations")
    for delta in (1e-4, 3e-5, 1e-5):
        print_row(
            delta,
            measure(*problems.PROBLEMS["four maxima"], 100, 1e-3, method="ne-simpsa", method_options={"delta": delta}),
        )
    print_header("SSA on the damped waves", "5 variables", "6 variables")
    for rule, label in enumerate(AT_A_BOUND):
        print_row(
            f"Written apart; {label}", *(f"{percent(plain_ssa(n, rule, s) for s in range(seeds))}%" for n in (5, 6))
        )
    for points in (10, 20, 40):
        options = {"method": "ssa", "method_options": {"points": points}, "target": 1e-4, "max_evaluations": 459_000}
        rates = (measure(partial(problems.damped_waves, n), 0, seeds, 1e-2, **options).split()[0] for n in (5, 6))
        print_row(f"`ssa` with {points} points for each variable", *rates)
