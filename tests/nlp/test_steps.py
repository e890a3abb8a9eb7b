"""The projection, Newton's method and the barrier method, each by itself."""

import numpy as np
import pyomo.environ as pyo
import pytest

from examples import williams_otto
from examples.benchmarks._common import presolve
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.nlp.equations.blocks import Block
from pyomo_simpsa.nlp.equations.newton import Newton
from pyomo_simpsa.nlp.projection import Projector
from pyomo_simpsa.nlp.refiner import Approach
from pyomo_simpsa.presolve.regions import random_point
from pyomo_simpsa.search.moves.redraw import Scatter
from pyomo_simpsa.tape.functions import Functions
from tests.search.moves import move_on


def laid_out(m):
    presolved = presolve(m, scaling=False)
    return presolved.problem, Functions(presolved.problem.tape, presolved.gradients, presolved.problem.objective)


@pytest.mark.parametrize("upper", [2.0, 0.6])
def test_a_projection_meets_the_row_nearby_and_keeps_the_bounds(m, upper):
    m.x, m.y = pyo.Var(bounds=(0, upper)), pyo.Var(bounds=(0, 2))
    m.circle = pyo.Constraint(expr=m.x**2 + m.y**2 == 1)
    problem, functions = laid_out(m)
    projector, start = Projector(problem, functions, 1e-6, Budget()), np.array([0.6, 0.799])
    with np.errstate(all="ignore"):
        x, is_there = projector.project(start, np.arange(1), np.zeros(0, np.int64), 0.0, False)
    assert is_there and x @ x == pytest.approx(1, abs=1e-14)
    assert x[0] <= upper and np.abs(x - start).max() < 2e-3


@pytest.mark.parametrize(("level", "has_root"), [(0.5, True), (2.0, False)])
def test_newtons_method_is_damped_where_a_full_step_would_diverge(m, level, has_root):
    m.x, m.y = pyo.Var(bounds=(-50, 50)), pyo.Var(bounds=(-50, 50))
    m.a, m.b = (
        pyo.Constraint(expr=pyo.atan(m.x) - pyo.atan(m.y) == level),
        pyo.Constraint(expr=m.x == 2 * m.y * (1 - 2 * has_root)),
    )
    problem, functions = laid_out(m)
    x, block = np.array([20.0, -10.0]), Block(np.arange(2), np.arange(2))
    with np.errstate(all="ignore"):
        assert Newton(problem, functions, block, problem.variables, Budget(), 1e-6).solve(x, 50) == has_root
    assert not has_root or np.arctan(x[0]) - np.arctan(x[1]) == pytest.approx(level, abs=1e-9)


def test_a_barrier_that_is_too_weak_for_a_far_start_is_strengthened():
    with move_on(williams_otto.build(), Scatter) as move, np.errstate(all="ignore"):
        box, solve = move.variables, move.cycle.refiner.solve
        assert sum(solve(random_point(move.random, box), box, Approach(1e-6)).converged for _ in range(30)) >= 28
