import math

import pyomo.environ as pyo
import pytest

import pyomo_simpsa
from examples import alkylation, msimpsa_paper
from examples.benchmarks._common import presolve
from pyomo_simpsa.translate.model import translate

SIMPLEX_ONLY = {"refinement": False, "milp": False}


def test_bounds_are_tightened_through_functions(m):
    m.x, m.y, m.n = pyo.Var(), pyo.Var(), pyo.Var(domain=pyo.Integers, bounds=(0.5, None))
    m.a = pyo.Constraint(expr=pyo.exp(m.x) + m.n <= 4.5)
    m.b = pyo.Constraint(expr=m.y**2 <= pyo.sqrt(m.x))
    presolved = presolve(m)
    ends = (presolved.problem.decode(presolved.variables[side]) for side in ("lower", "upper"))
    bounds = dict(zip(presolved.problem.variable_names, zip(*ends, strict=True), strict=True))
    assert bounds["n"] == (1, 3)
    assert bounds["x"] == pytest.approx((0, math.log(3.5)), abs=1e-9)
    assert bounds["y"] == pytest.approx((-(math.log(3.5) ** 0.25), math.log(3.5) ** 0.25))


@pytest.mark.parametrize(("build", "free"), [(msimpsa_paper.two, 1), (msimpsa_paper.four, 0), (alkylation.build, 3)])
def test_degrees_of_freedom(build, free):
    assert len(presolve(build()).elimination.free) == free


@pytest.mark.parametrize(
    "side",
    [
        lambda x, p: 3 * x - p,
        lambda x, p: p / x,
        lambda x, p: x**2 * p,
        lambda x, p: pyo.log(x * p + 1),
        lambda x, p: pyo.log10(x) + p,
        lambda x, p: p**x,
        lambda x, p: x**p,
        lambda x, p: (-x) ** 3 + p,
        lambda x, p: pyo.tanh(x / p),
        lambda x, p: x * p + x * pyo.exp(p),
        lambda x, p: (x + p) / (2 * x + 1),
    ],
)
def test_single_equations_are_solved_in_closed_form(m, solve, side):
    m.x, m.p = pyo.Var(bounds=(0.1, 20)), pyo.Var(domain=pyo.Integers, bounds=(2, 3))
    m.row = pyo.Constraint(expr=side(m.x, m.p) == pyo.value(side(1.25, 3)))
    m.objective = pyo.Objective(expr=-m.p)
    assert len(presolve(m).elimination.definitions) == 1
    solve(m, preset="paper")
    assert m.x.value == pytest.approx(1.25, rel=1e-9)


def recycle(m):
    m.feed = pyo.Var(bounds=(1, 10))
    m.mixed, m.returned = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100))
    m.mixer = pyo.Constraint(expr=m.mixed + pyo.sqrt(m.mixed) == m.feed + pyo.exp(m.feed / 10) + m.returned)
    m.splitter = pyo.Constraint(expr=m.returned == 0.5 * m.mixed)
    m.objective = pyo.Objective(expr=(m.mixed - 9) ** 2)


def test_newton_closes_a_recycle(m, solve):
    recycle(m)
    assert len(presolve(m).elimination.recycles) == 1
    solve(m, preset="paper")
    assert m.mixed.value == pytest.approx(9, abs=1e-3)
    assert m.feed.value + math.exp(m.feed.value / 10) == pytest.approx(7.5, abs=1e-3)


@pytest.mark.parametrize("options", [{}, SIMPLEX_ONLY, {"local_solver": "slsqp"}])
def test_a_redundant_row_takes_no_freedom(m, solve, options):
    m.x = pyo.Var(range(3), bounds=(0, 10))
    m.a = pyo.Constraint(expr=m.x[0] + m.x[1] == 4)
    m.b = pyo.Constraint(expr=m.x[1] + m.x[2] == 6)
    m.both = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] + m.x[2] == 10)
    m.objective = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    assert len(presolve(m).elimination.free) == 1
    solve(m, options=options)
    assert m.x[1].value == pytest.approx(10 / 3, abs=1e-4)


@pytest.mark.parametrize("options", [{}, SIMPLEX_ONLY])
def test_a_pivot_may_vanish(m, solve, options):
    m.on, m.flow, m.heat, m.rise = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 9)), pyo.Var()
    m.switch = pyo.Constraint(expr=m.flow <= 5 * m.on)
    m.energy = pyo.Constraint(expr=m.flow * m.rise + pyo.sin(m.flow) == m.heat + m.heat**3)
    m.objective = pyo.Objective(expr=10 * m.on + m.heat)
    assert solve(m, options=options).solver.objective == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("options", [{}, SIMPLEX_ONLY])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_better_of_several_roots_is_found(m, solve, options, sense):
    m.x = pyo.Var(bounds=(-5, 5))
    m.row = pyo.Constraint(expr=m.x**3 - 7 * m.x + 6 == 0)
    m.objective = pyo.Objective(expr=m.x, sense=sense)
    solve(m, options=options)
    assert m.x.value == pytest.approx(-3 if sense == pyo.minimize else 2, abs=1e-6)


@pytest.mark.parametrize("options", [{}, SIMPLEX_ONLY, {"preset": "paper"}])
def test_a_square_system(m, solve, options):
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    m.a = pyo.Constraint(expr=m.x**2 + m.x * m.y + m.y**3 == 37)
    m.b = pyo.Constraint(expr=m.y**2 + m.y - m.x**3 - m.x == 2)
    solve(m, options=options)
    assert (m.x.value, m.y.value) == pytest.approx((2, 3), abs=1e-6)


@pytest.mark.parametrize("options", [{}, SIMPLEX_ONLY, {"preset": "paper"}])
def test_the_region_of_an_unbounded_variable_grows(m, solve, options):
    m.x, m.n = pyo.Var(), pyo.Var(domain=pyo.Integers)
    m.objective = pyo.Objective(expr=(m.x + 54321) ** 2 + (m.n - 1234.2) ** 2)
    solve(m, options=options)
    assert (m.x.value, m.n.value) == pytest.approx((-54321, 1234), abs=0.01)


def test_scaling_factors_are_honoured(m, solve):
    m.x, m.y = pyo.Var(), pyo.Var()
    m.row = pyo.Constraint(expr=1e-12 * m.x == 1e9 * m.y)
    m.objective = pyo.Objective(expr=(1e-12 * m.x - 3) ** 2 + pyo.cosh(1e9 * m.y - 3))
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x, 1e-12), (m.y, 1e9), (m.row, 1)])
    assert translate(m).problem.variable_factors.tolist() == [1e-12, 1e9]
    solve(m, max_evaluations=60)
    assert (m.x.value, m.y.value) == pytest.approx((3e12, 3e-9), rel=1e-5)


def test_rows_that_disagree_within_the_tolerance_are_not_called_infeasible(m, solve):
    m.x = pyo.Var()
    m.a, m.b = pyo.Constraint(expr=m.x == 1 / 3), pyo.Constraint(expr=m.x == 0.3333337)
    pyo.assert_optimal_termination(solve(m))


def test_explain_speaks_in_the_users_names(m):
    recycle(m)
    m.spare, m.count = pyo.Var(), pyo.Var(domain=pyo.Binary)
    m.objective.expr += m.spare**2 + m.count
    text = str(pyomo_simpsa.explain(m))
    assert "2 continuous, 1 discrete" in text
    assert "returned = -feed + mixed**0.5 + mixed - exp(0.1*feed)    (by mixer)" in text
    assert "splitter" in text
    assert "Recycle" in text
    assert "spare: [-10, 10]" in text
    assert m.feed.value is None
