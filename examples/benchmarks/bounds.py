"""Look for a false bound, a false `optimal` or a false proof of infeasibility on generated models.

Each model is also evaluated on a grid: all values of its integers, and 41 of each continuous variable. No claim may
contradict a feasible point of the grid. A good incumbent would hide a false bound, so the prover is also run alone,
from a poor one.
"""

import argparse
import collections
import logging
import math
import random
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

import pyomo_simpsa
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.bounds import Infeasible
from pyomo_simpsa.relaxation.prover import Prover
from pyomo_simpsa.relaxation.relaxer import Relaxer
from pyomo_simpsa.search.clock import Clock
from pyomo_simpsa.search.context import ChainContext
from pyomo_simpsa.solving.pipeline import presolve
from pyomo_simpsa.translate.model import translate

GAP = 1e-4
PYOMO = SimpleNamespace(exp=pyo.exp, log=pyo.log, sqrt=pyo.sqrt, sin=pyo.sin, max=pyomo_simpsa.maximum)
NUMPY = SimpleNamespace(exp=np.exp, log=np.log, sqrt=np.sqrt, sin=np.sin, max=np.maximum)
TERMS = [
    lambda f, a, b: a, lambda f, a, b: a * b, lambda f, a, b: (a - b) ** 2, lambda f, a, b: a**3,
    lambda f, a, b: f.exp(0.5 * a), lambda f, a, b: f.log(a + 4.5), lambda f, a, b: f.sqrt(a + 4),
    lambda f, a, b: a / (b + 4.5), lambda f, a, b: abs(a - 0.3 * b), lambda f, a, b: f.max(a, 0.5 - b),
    lambda f, a, b: (a + 4) ** 0.6, lambda f, a, b: a * a / (b + 4.5), lambda f, a, b: f.sin(a + b),
    lambda f, a, b: (a + 4.5) * f.log(a + 4.5), lambda f, a, b: a * b * (a - 1), lambda f, a, b: f.log(a),
    lambda f, a, b: f.sqrt(a * a + 2 * b * b + 1), lambda f, a, b: (a + 4.5) ** -1.5 * (b + 4.5) ** 0.5,
    lambda f, a, b: a * a + a * b + b * b, lambda f, a, b: a * a - 3 * a * b + b * b, lambda f, a, b: f.sqrt(a) * b,
]  # fmt: skip


def generate(seed):
    """A model, and the objectives at the feasible points of its grid, best first."""
    draw, m = random.Random(seed), pyo.ConcreteModel()
    whole = [False] * draw.randint(1, 2) + [True] * draw.randint(0, 2)
    bounds = [(low := draw.randint(-4, 1), low + draw.randint(1, 5)) for _ in whole]
    units = [1 if is_whole else 10.0 ** draw.choice([0, 0, -4, 5]) for is_whole in whole]
    m.x = pyo.Var(range(len(whole)), domain=lambda _, j: pyo.Integers if whole[j] else pyo.Reals)
    for x, (low, high), unit in zip(m.x.values(), bounds, units, strict=True):
        x.bounds = low * unit, high * unit
    axes = [np.linspace(a, b, b - a + 1 if is_whole else 41) for (a, b), is_whole in zip(bounds, whole, strict=True)]
    grid = [axis.ravel() for axis in np.meshgrid(*axes)]
    symbols = [x / unit for x, unit in zip(m.x.values(), units, strict=True)]

    def expression():
        picks = [
            (draw.uniform(-2, 2), draw.choice(TERMS), *draw.choices(range(len(whole)), k=2))
            for _ in range(draw.randint(1, 3))
        ]
        return [sum(c * term(f, x[i], x[j]) for c, term, i, j in picks) for f, x in ((PYOMO, symbols), (NUMPY, grid))]

    def row():
        body, values = expression()
        limit = np.nan_to_num(draw.choice(values), posinf=0, neginf=0) + draw.uniform(-0.3, 0.5)
        return body <= float(limit), np.isfinite(values) & (values <= limit)

    m.rows, holds, (goal, objective) = pyo.ConstraintList(), True, expression()
    for condition, met in [row() for _ in range(draw.randint(0, 3))]:
        m.rows.add(condition)
        holds = holds & met
    if draw.random() < 0.4:
        (body, values), m.y = expression(), pyo.Var()
        m.rows.add(m.y == body)
        goal, objective = goal + m.y, objective + values
    if draw.random() < 0.4:
        options = [[row() for _ in range(2)] for _ in range(draw.randint(2, 3))]
        m.choice = Disjunction(expr=[[condition for condition, _ in option] for option in options])
        holds = holds & np.any([first[1] & second[1] for first, second in options], axis=0)
    m.objective = pyo.Objective(expr=goal)
    feasible = np.flatnonzero(holds & np.isfinite(objective))
    return m, np.sort(objective[feasible])


def bound_of_the_prover_alone(model, seed):
    """After eight steps. The incumbent is the best of three random points, if one is feasible."""
    try:
        context = ChainContext(presolve(translate(model), Options()), 1e-6, seed=seed)
    except Infeasible:
        return math.inf
    with context.running(Clock(5)):
        low, high, discrete = (context.variables[field] for field in ("low", "high", "discrete"))
        for x in context.random.uniform(low, high, (3, len(low))):
            context.evaluator.judge(np.where(discrete, np.round(x), x), eliminate=True)
        prover = Prover(Relaxer(context.presolved, context.budget), context.incumbents, GAP)
        for _ in range(8):
            if not prover.is_stuck:
                prover.advance(2e7)
    return context.incumbents.bound * context.problem.objective_factor


def verdict(seed):
    with np.errstate(all="ignore"):
        model, objectives = generate(seed)
        alone = bound_of_the_prover_alone(model, seed)
    results = pyo.SolverFactory("msimpsa").solve(model, gap=GAP, max_evaluations=3000, timelimit=0.25)
    best, ending = objectives[0] if len(objectives) else math.inf, results.solver.termination_condition
    slack = 1e-6 * (1 + abs(best))
    if max(alone, results.problem.lower_bound) > best + slack:
        return "false bound"
    if "proved" in results.solver.message:
        return "false infeasible" if len(objectives) else "infeasible"
    if ending == "optimal":
        return "false optimal" if results.solver.objective > best + GAP * abs(best) + slack else "optimal"
    return "open"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    logging.disable(logging.WARNING)
    arguments, counts = parser.parse_args(), collections.Counter()
    for seed in range(arguments.first, arguments.first + arguments.models):
        counts[result := verdict(seed)] += 1
        if result.startswith("false"):
            print(seed, result, flush=True)
    print(dict(counts))
