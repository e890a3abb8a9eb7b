"""Whether the time limit holds, and how memory grows, on models whose shape is hard on one step or another.

Each solve runs in a process of its own. Its memory is the peak beyond that of the process before the model was built.
"""

import argparse
import logging
import math
import multiprocessing
import random
import resource
import time

import pyomo.environ as pyo

import pyomo_simpsa
from examples.benchmarks._common import print_header, print_row
from pyomo_simpsa.translate.model import translate


def long_sum(m, x, draw):
    m.row = pyo.Constraint(expr=sum(x) == len(x) / 3)
    return sum(draw.random() * v * pyo.cos(3 * v) for v in x)


def dense_quadratic(m, x, draw):
    x = x[: math.isqrt(2 * len(x))]
    m.row = pyo.Constraint(expr=sum(x) == 1)
    return sum(draw.uniform(-1, 1) * a * b for k, a in enumerate(x) for b in x[k:])


def squared_sum(m, x, draw):
    return (sum(x) - 7) ** 2 + sum(pyo.cos(3 * v) for v in x)


def deep_nesting(m, x, draw):
    total = 0
    for v in x:
        total = pyo.sin(total + v)
    m.row = pyo.Constraint(expr=total + x[0] * x[1] == 0.3)
    return total + x[0] ** 2


def chained_rows(m, x, draw):
    m.rows = pyo.Constraint(
        range(1, len(x) // 2), rule=lambda m, k: x[2 * k] == pyo.sin(x[2 * k - 2]) * 0.9 + x[2 * k - 1]
    )
    return sum((v - draw.random()) ** 2 for v in x)


def chained_integers(m, x, draw):
    m.n = pyo.Var(range(len(x) // 2), domain=pyo.Integers, bounds=(-1, 1))
    m.rows = pyo.Constraint(range(1, len(x) // 2), rule=lambda m, k: x[k] == 0.9 * x[k - 1] + m.n[k])
    m.first = pyo.Constraint(expr=x[0] == 0)
    return sum((v - draw.random()) ** 2 for v in x[: len(x) // 2])


def random_rows(m, x, draw):
    m.rows = pyo.Constraint(range(len(x) // 2), rule=lambda m, k: sum(draw.sample(x, 4)) + x[k] * draw.choice(x) == 0.1)
    return sum((v - draw.uniform(-1, 1)) ** 2 for v in x)


def random_equations(m, x, draw):
    m.rows = pyo.Constraint(range(len(x)), rule=lambda m, k: 5 * x[k] + sum(draw.sample(x, 3)) + x[k] ** 3 == 1)
    return x[0]


def flat_maximum(m, x, draw):
    return pyomo_simpsa.maximum(v - draw.random() for v in x)


def logic(m, x, draw):
    m.on = pyo.BooleanVar(range(len(x)))
    m.rule = pyo.LogicalConstraint(expr=pyo.land(*m.on.values()).xor(pyo.lor(*m.on.values())))
    return 1


SHAPES = [
    long_sum, dense_quadratic, squared_sum, deep_nesting, chained_rows, chained_integers, random_rows, random_equations,
    flat_maximum, logic,
]  # fmt: skip


def build(shape, terms):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(terms), bounds=(-2, 2))
    m.objective = pyo.Objective(expr=shape(m, list(m.x.values()), random.Random(0)))
    return m


def measure(shape, terms, limit):
    solver = pyo.SolverFactory("msimpsa")
    solver.solve(build(long_sum, 3))
    before, model = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, build(shape, terms)
    began = time.perf_counter()
    results = solver.solve(model, timelimit=limit)
    ended, memory = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    translate(model)
    seconds = (f"{value:.1f} s" for value in (limit, ended - began, time.perf_counter() - ended))
    print_row(shape.__name__, f"{terms:,}", *seconds, f"{memory / 1e3:.0f} MB", results.solver.objective)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[shape.__name__ for shape in SHAPES])
    parser.add_argument("--terms", nargs="+", type=int, default=[10_000, 100_000])
    parser.add_argument("--limits", nargs="+", type=float, default=[3, 10])
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    print_header("Shape", "Priority", "Limit", "Solve", "Translation", "Memory", "Objective")
    for shape in (shape for shape in SHAPES if shape.__name__ in given.only):
        for task in ((shape, terms, limit) for terms in given.terms for limit in given.limits):
            process = multiprocessing.get_context("fork").Process(target=measure, args=task)
            process.start()
            process.join(60 + task[-1])
            if process.is_alive():
                process.kill()
                print_row(shape.__name__, f"{task[1]:,}", "was killed")
