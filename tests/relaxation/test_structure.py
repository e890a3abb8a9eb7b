"""The structure that the bound recognises. Each case fails if the linear program lacks it."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from examples import batch_plant
from examples.benchmarks._common import presolve
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.gaps import Gap
from pyomo_simpsa.relaxation.proof.prover import Prover
from pyomo_simpsa.relaxation.relaxer import Relaxer
from pyomo_simpsa.tape import elementary


def linear_bound(model):
    context = ChainContext(presolve(model), 1e-6)
    with context.running(Clock(None)):
        Prover(Relaxer(context.presolved, context.budget), context.incumbents, Gap(1e-4)).solve_linear()
    return context.incumbents.bound * context.problem.objective_factor


def assert_tight(model, optimum, share=5e-3):
    assert optimum - share * abs(optimum) <= linear_bound(model) <= optimum + 1e-9


def test_a_posynomial_is_convex_in_logarithms(m):
    """The open box of least area for its volume."""
    m.a, m.b, m.h = (pyo.Var(bounds=(0.1, 50)) for _ in range(3))
    m.volume = pyo.Constraint(expr=m.a * m.b * m.h >= 32)
    m.area = pyo.Objective(expr=m.a * m.b + 2 * m.a * m.h + 2 * m.b * m.h)
    assert_tight(m, 48)


@pytest.mark.parametrize("plant", [batch_plant.SMALL, batch_plant.LARGE])
def test_the_batch_plant_is_proven(solve, plant):
    assert solve(batch_plant.build(plant), gap=1e-4, timelimit=60).solver.termination_condition == "optimal"


@pytest.mark.parametrize("is_expanded", [False, True])
def test_a_cone_written_with_squares(m, is_expanded):
    m.x, m.y, m.d = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(-9, 9)), pyo.Var(range(3), bounds=(0, 30))
    m.cones = pyo.ConstraintList()
    for d, (a, b) in zip(m.d.values(), [(0, 0), (2, 0), (1, math.sqrt(3))], strict=True):
        expanded = m.x**2 - 2 * a * m.x + m.y**2 - 2 * b * m.y + a * a + b * b
        m.cones.add((expanded if is_expanded else (m.x - a) ** 2 + (m.y - b) ** 2) <= d**2)
    m.cost = pyo.Objective(expr=sum(m.d.values()))
    assert_tight(m, 2 * math.sqrt(3))


def test_a_rotated_cone(m):
    m.x, m.y, m.z = pyo.Var(bounds=(3, 9)), pyo.Var(bounds=(0, 99)), pyo.Var(bounds=(0, 99))
    m.cone, m.cost = pyo.Constraint(expr=m.x**2 <= m.y * m.z), pyo.Objective(expr=m.y + 4 * m.z)
    assert_tight(m, 12)


def test_a_cone_and_its_mirror_image_both_stay(m, solve):
    m.x, m.d = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(-5, 5))
    m.cone, m.cost = pyo.Constraint(expr=m.x**2 <= m.d**2), pyo.Objective(expr=m.d)
    assert linear_bound(m) <= -5


def test_a_splitter_conserves_what_it_carries(m):
    m.flow, m.part, m.level = pyo.Var(bounds=(0, 10)), pyo.Var(range(3), bounds=(0, 10)), pyo.Var(bounds=(0, 1))
    m.split = pyo.Constraint(expr=sum(m.part.values()) == m.flow)
    m.loss = pyo.Objective(expr=1 + sum(m.level * part for part in m.part.values()) - m.level * m.flow)
    assert_tight(m, 1)


@pytest.mark.parametrize("on", [lambda y: y, lambda y: 1 - y])
def test_a_unit_that_is_off_has_a_perspective(m, on):
    m.x, m.y = pyo.Var(bounds=(0, 50)), pyo.Var(domain=pyo.Binary)
    m.switch, m.cost = pyo.Constraint(expr=m.x <= 50 * on(m.y)), pyo.Objective(expr=m.x**2 - 6 * m.x + 4 * on(m.y))
    assert_tight(m, -5)


@pytest.mark.parametrize("name", [f.name for f in elementary.TABLE.values() if f.name not in ("floor", "ceil")])
def test_each_function_has_an_envelope_that_holds_and_beats_its_interval(name):
    function, draw = elementary.TABLE[elementary.CODES[name]], np.random.default_rng(0)
    least, most = np.clip(function.domain, *((1.7, 4.6) if name == "tan" else (-3.0, 3.0))) + np.array([0.01, -0.01])
    for low, high in [(least, most), *np.sort(draw.uniform(least, most, (3, 2)))]:
        grid = np.linspace(low, high, 20_001)
        values = elementary.on_arrays(elementary.CODES[name])(grid)[0]
        slope = (values[-1] - values[0]) / (high - low)
        for sign in (1, -1):
            m = pyo.ConcreteModel()
            m.x = pyo.Var(bounds=(low, high))
            m.cost = pyo.Objective(expr=sign * ((abs if name == "abs" else getattr(pyo, name))(m.x) - slope * m.x))
            lowest, bound = (sign * (values - slope * grid)).min(), linear_bound(m)
            assert lowest - 0.05 * np.ptp(values) <= bound <= lowest + 1e-9


def test_a_huge_coefficient_of_an_integer_does_not_leave_the_gap_open(m, solve):
    m.n = pyo.Var(range(2), domain=pyo.NonNegativeIntegers)
    m.need, m.cost = pyo.Constraint(expr=3e8 * m.n[0] + 2e7 * m.n[1] >= 2), pyo.Objective(expr=11 * m.n[0] + 7 * m.n[1])
    solver = solve(m, gap=1e-4, timelimit=60).solver
    assert (solver.termination_condition, solver.objective) == ("optimal", 7)


def test_boxes_close_the_gap_of_a_step(m, solve):
    m.x = pyo.Var(bounds=(0, 10))
    m.cost = pyo.Objective(expr=pyo.ceil(m.x) + pyo.Expr_if(m.x <= 3.5, 9, (m.x - 5.5) ** 2))
    solver = solve(m, gap=1e-3, timelimit=60).solver
    assert (solver.termination_condition, solver.objective) == ("optimal", pytest.approx(5.25))


def test_a_useless_bound_is_called_so_and_its_cause_is_named(m, solve):
    m.x, m.wide = pyo.Var(range(6), bounds=(-1, 1)), pyo.Var(range(6), bounds=(-1e3, 1e3))
    m.loose = pyo.Expression(expr=sum(m.wide[i] ** 3 * m.x[i] - m.wide[i] ** 2 * (m.wide[i] * m.x[i]) for i in m.x))
    m.cost = pyo.Objective(expr=5 + m.loose)
    message = solve(m, max_evaluations=2000).solver.message
    assert "too far off to be of use" in message and "% " not in message.split("proven.")[1]
    assert "in 'cost', where 'wide[" in message and "runs from -1e+03 to 1e+03" in message


def test_a_search_that_leaves_a_gap_says_why(m, solve):
    m.x, m.f = pyo.Var(bounds=(0, 1)), pyo.ExternalFunction(math.cos)
    m.cost = pyo.Objective(expr=m.f(m.x))
    assert "More work cannot close the gap" in solve(m, gap=1e-4, effort=0.1, timelimit=60).solver.message
