"""A sweep of 50 points, beside a default solve at each of them."""

import math
import time

import numpy as np
import pyomo.environ as pyo

import pyomo_simpsa
from examples import heat_exchanger_network, msimpsa_paper
from examples.benchmarks._common import arguments, print_header, print_row


def tanks():
    """Five stirred tanks make B by A -> B -> C. The least volume is sought that gives a yield."""
    m = pyo.ConcreteModel()
    m.wanted, m.tanks = pyo.Param(initialize=0.3, mutable=True), pyo.RangeSet(5)
    m.time, m.temperature = pyo.Var(m.tanks, bounds=(0.01, 10)), pyo.Var(m.tanks, bounds=(300, 400))
    m.a, m.b, m.balances = pyo.Var(m.tanks, bounds=(0, 1)), pyo.Var(m.tanks, bounds=(0, 1)), pyo.ConstraintList()
    a, b = 1, 0
    for k in m.tanks:
        first = 3e3 * pyo.exp(-2800 / m.temperature[k]) * m.a[k] ** 2
        second = 4e5 * pyo.exp(-5200 / m.temperature[k]) * m.b[k]
        m.balances.add(a - m.a[k] == m.time[k] * first)
        m.balances.add(m.b[k] - b == m.time[k] * (first - second))
        a, b = m.a[k], m.b[k]
    m.enough = pyo.Constraint(expr=b >= m.wanted)
    m.cost = pyo.Objective(expr=sum(m.time[k] ** 0.8 + 1e-3 * (m.temperature[k] - 300) for k in m.tanks))
    return m


CASES = {
    "Tank cascade, yield from 0.2 to 0.65": (tanks, "wanted", np.linspace(0.2, 0.65, 50)),
    "Heat exchangers, steam from 10 to 300": (heat_exchanger_network.build, "steam_price", np.linspace(10, 300, 50)),
}


def separately(build, name, values, seed):
    began, objectives = time.perf_counter(), []
    for value in values:
        model = build()
        model.component(name).set_value(value)
        found = pyo.SolverFactory("msimpsa").solve(model, seed=seed, load_solutions=False).solver.objective
        objectives.append(math.inf if found is None else found)
    return np.array(objectives), time.perf_counter() - began


def compared(build, name, values, seed):
    """How many points of the sweep are worse and better by more than 1e-4, and both times."""
    alone, seconds = separately(build, name, values, seed)
    began, model = time.perf_counter(), build()
    table = pyomo_simpsa.sweep(model, [(model.component(name), values)], seed=seed)
    own, swept = time.perf_counter() - began, table.to_dataframe()["objective"].fillna(math.inf).to_numpy()
    worse, better = (int((a > b + 1e-4 * np.abs(b)).sum()) for a, b in ((swept, alone), (alone, swept)))
    return worse, better, f"{own:.1f} s", f"{seconds:.1f} s", f"{own / seconds:.2f}"


if __name__ == "__main__":
    seeds = arguments(__doc__, 3).seeds
    pyo.SolverFactory("msimpsa").solve(msimpsa_paper.five())
    print_header("Sweep", "Seed", "Worse", "Better", "Sweep's time", "Separate solves", "Ratio")
    for label, case in CASES.items():
        for seed in range(seeds):
            print_row(label, seed, *compared(*case, seed))
