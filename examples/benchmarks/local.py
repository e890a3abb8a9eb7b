"""`msimpsa.local` beside Ipopt, which must be on the path; its growth with the model; and the cost of sensitivities."""

import multiprocessing
import resource
import statistics
import time

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_simpsa
from examples.benchmarks._common import arguments, objective_of, print_header, print_row


def batch_reactor(elements):
    """The temperature profile that gives most B by A -> B -> C. It has 15 variables for each element."""
    m = pyo.ConcreteModel()
    m.t, m.activity = ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=1.0, mutable=True)
    m.a, m.b = pyo.Var(m.t, bounds=(0, 1), initialize=0.5), pyo.Var(m.t, bounds=(0, 1), initialize=0.3)
    m.temperature, m.da, m.db = pyo.Var(m.t, bounds=(298, 398), initialize=340), DerivativeVar(m.a), DerivativeVar(m.b)
    m.first = pyo.Expression(m.t, rule=lambda m, t: 4e3 * m.activity * pyo.exp(-2500 / m.temperature[t]) * m.a[t] ** 2)
    m.second = pyo.Expression(m.t, rule=lambda m, t: 6.2e5 * pyo.exp(-5000 / m.temperature[t]) * m.b[t])
    m.of_a = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -m.first[t])
    m.of_b = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.first[t] - m.second[t])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
    m.a[0].fix(1)
    m.b[0].fix(0)
    m.product = pyo.Objective(expr=m.b[1], sense=pyo.maximize)
    return m


def membrane(side):
    """A minimal surface, held up by an obstacle."""
    m, inner = pyo.ConcreteModel(), range(side - 1)
    m.height = h = pyo.Var(range(side), range(side), initialize=0.5)
    for i, j in h:
        if {i, j} & {0, side - 1}:
            h[i, j].fix(4 * i * (side - 1 - i) / (side - 1) ** 2)
        elif max(abs(i - side / 2), abs(j - side / 2)) < side / 5:
            h[i, j].lb = 1
    slopes = ((h[i + 1, j] - h[i, j]) ** 2 + (h[i, j + 1] - h[i, j]) ** 2 for i in inner for j in inner)
    m.area = pyo.Objective(expr=sum(pyo.sqrt(1 + side**2 * slope) for slope in slopes) / side**2)
    return m


CASES = {  # how to build it, and how many solves with a changed Param follow the first
    "Batch reactor, 750 variables": (lambda: batch_reactor(50), 0),
    "Batch reactor, 15,000 variables": (lambda: batch_reactor(1000), 0),
    "Membrane, 3,600 variables": (lambda: membrane(60), 0),
    "The small reactor again, with one Param changed": (lambda: batch_reactor(50), 10),
}


def timed(name, build, repeats):
    model, solver, times = build(), pyo.SolverFactory(name), []
    for k in range(1 + repeats):
        if k:
            model.activity = 1 + 0.02 * k
        began = time.perf_counter()
        pyo.assert_optimal_termination(solver.solve(model))
        times.append(time.perf_counter() - began)
    return statistics.mean(times[1:] or times), pyo.value(objective_of(model))


def cost_of(elements):
    """Seconds, and the megabytes that the solve adds to the peak of its process."""
    model = batch_reactor(elements)
    began, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    pyo.assert_optimal_termination(pyo.SolverFactory("msimpsa.local").solve(model))
    return time.perf_counter() - began, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def cost_of_sensitivities(elements=667, count=20):
    """The seconds of a cold solve, and of the derivatives by some temperatures that are held."""
    model = batch_reactor(elements)
    held = list(model.temperature.values())[1 :: 3 * elements // count][:count]
    for temperature in held:
        temperature.fix()
    began = time.perf_counter()
    pyo.assert_optimal_termination(pyo.SolverFactory("msimpsa.local").solve(model))
    solved = time.perf_counter()
    pyomo_simpsa.sensitivity(model, held, outputs=[model.a[1]])
    return solved - began, time.perf_counter() - solved


if __name__ == "__main__":
    seeds = arguments(__doc__, 3).seeds
    timed("msimpsa.local", lambda: batch_reactor(5), 0)
    print_header("Variables", "Time", "Memory")
    for elements in (667, 6667):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            seconds, megabytes = pool.apply(cost_of, [elements])
        print_row(f"{round(15 * elements, -2):,}", f"{seconds:.2f} s", f"{megabytes:.0f} MB")
    cost_of_sensitivities(elements=20)
    print_header("A cold solve of 10,000 variables", "Its sensitivities to 20 parameters")
    print_row(*(f"{seconds:.2f} s" for seconds in cost_of_sensitivities()))
    print_header("Model", "This solver", "Ipopt", "Objectives")
    for label, case in CASES.items():
        runs = [[timed(name, *case) for name in ("msimpsa.local", "ipopt")] for _ in range(seeds)]
        times = (f"{statistics.median(run[k][0] for run in runs):.3f} s" for k in (0, 1))
        print_row(label, *times, ", ".join(f"{objective:.6f}" for _, objective in runs[0]))
