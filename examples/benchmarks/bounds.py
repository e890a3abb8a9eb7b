"""Look for false claims on generated models: a bound, `optimal`, `unbounded`, a proof of infeasibility, or a point.

One model in eight is drawn from random terms and evaluated on a grid: all values of its integers, and 41 of each
continuous variable. The others are of the kinds in `awkward_models.py`, and know their optimum. Each is solved with
`gap` and without. A good incumbent would hide a false bound, so the prover is also run alone, from a poor one.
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
from examples.benchmarks._common import presolve
from examples.benchmarks.awkward_models import KINDS, Case
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.gaps import Gap
from pyomo_simpsa.presolve.bounds import Infeasible
from pyomo_simpsa.relaxation.proof.prover import Prover
from pyomo_simpsa.relaxation.relaxer import Relaxer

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


def random_terms(draw):
    m = pyo.ConcreteModel()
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
    return Case(m, objective[feasible].min(initial=math.inf), -math.inf)


def generate(seed):
    """The kind's name, and a case of it."""
    kind = [random_terms, *KINDS][seed % (1 + len(KINDS))]
    with np.errstate(all="ignore"):
        return kind.__name__, kind(random.Random(seed))


def bound_of_the_prover_alone(model, seed):
    """After eight steps. The incumbent is the best of three random points, if one is feasible."""
    try:
        context = ChainContext(presolve(model), 1e-6, seed=seed)
    except Infeasible:
        return math.inf
    with context.running(Clock(5)):
        low, high, discrete = (context.variables[field] for field in ("low", "high", "discrete"))
        for x in context.random.uniform(low, high, (3, len(low))):
            context.evaluator.judge(np.where(discrete, np.round(x), x), eliminate=True)
        prover = Prover(Relaxer(context.presolved, context.budget), context.incumbents, Gap(GAP))
        for _ in range(8):
            if prover.advance(2e7).is_stuck:
                break
    return context.incumbents.bound * context.problem.objective_factor


def judged(results, case):
    solver, ending = results.solver, results.solver.termination_condition
    slack = 1e-6 * (1 + abs(case.reached)) if math.isfinite(case.reached) else 0
    if results.problem.lower_bound > case.reached + slack:
        return "false bound"
    if ending == "unbounded":
        return "false unbounded" if case.least > -math.inf else "unbounded"
    if solver.objective is None:
        return "open" if not solver.is_proven else "false infeasible" if case.reached < math.inf else "infeasible"
    if solver.objective < case.least - GAP * abs(solver.objective) - slack:
        return "false point"
    is_best = solver.objective <= case.reached + GAP * abs(solver.objective) + slack
    if solver.is_proven or ending == "optimal":
        return "optimal" if is_best else "false optimal"
    return "open" if is_best else "missed"


def verdicts(seed, prover="builtin"):
    """With `gap`, and without. SCIP needs longer to start, and is only tried with it."""
    case = generate(seed)[1]
    if prover == "scip":
        options = {"gap": GAP, "prover": prover, "timelimit": 0.8, "load_solutions": False}
        return [judged(pyo.SolverFactory("msimpsa").solve(case.model, **options), case)]
    with np.errstate(all="ignore"):
        if bound_of_the_prover_alone(case.model, seed) > case.reached + 1e-6 * (1 + min(abs(case.reached), 1e300)):
            return ["false bound"]
    limits = {"max_evaluations": 200_000, "timelimit": 0.25, "load_solutions": False}
    return [judged(pyo.SolverFactory("msimpsa").solve(case.model, gap=gap, **limits), case) for gap in (GAP, None)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--prover", choices=("builtin", "scip"), default="builtin")
    logging.disable(logging.WARNING)
    arguments, counts = parser.parse_args(), collections.defaultdict(collections.Counter)
    for seed in range(arguments.first, arguments.first + arguments.models):
        name, found = generate(seed)[0], verdicts(seed, arguments.prover)
        counts[name].update(found)
        if any(verdict.startswith("false") for verdict in found):
            print(seed, name, found, flush=True)
    for name, count in counts.items():
        print(name, dict(count))
