"""What the benchmarks share: one timed run, and Markdown tables."""

import argparse
import logging
import time
from typing import NamedTuple

import pyomo.environ as pyo

import pyomo_simpsa  # noqa: F401
from pyomo_simpsa.options import Options
from pyomo_simpsa.solve.preparing import prepare, with_settled_data
from pyomo_simpsa.translate.model import translate


class Run(NamedTuple):
    feasible: bool
    solved: bool
    evaluations: int
    seconds: float
    results: object


def objective_of(model):
    return next(model.component_data_objects(pyo.Objective, active=True))


def target_of(model, optimum, tolerance=1e-4):
    """The worst objective value that counts as the optimum."""
    return optimum + objective_of(model).sense * tolerance * max(abs(optimum), 1e-2)


def run(model, optimum, tolerance=1e-4, timelimit=None, load_solutions=True, **options):
    began = time.perf_counter()
    results = pyo.SolverFactory("msimpsa").solve(
        model, timelimit=timelimit, load_solutions=load_solutions, options=options
    )
    seconds, value = time.perf_counter() - began, results.solver.objective
    solved = value is not None and objective_of(model).sense * (value - target_of(model, optimum, tolerance)) <= 0
    return Run(value is not None, solved, results.solver.evaluations, seconds, results)


def presolve(model, **settings):
    options = Options(**settings)
    return prepare(with_settled_data(translate(model), options.feasibility_tolerance), options).presolved


def arguments(description, seeds, parts=()):
    logging.getLogger("pyomo_simpsa").setLevel(logging.ERROR)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=seeds)
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    return parser.parse_args()


def print_header(*titles):
    print()
    print_row(*titles)
    print("|" + "---|" * len(titles))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def percent(flags):
    flags = list(flags)
    return round(100 * sum(flags) / len(flags))
