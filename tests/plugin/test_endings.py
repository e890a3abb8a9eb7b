"""An ending says what happened."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.gdp import Disjunction

from tests.clocks import ticking


def needle(m):
    m.x = pyo.Var(range(3), bounds=(-9, 9))
    m.rare = pyo.Constraint(expr=sum(pyo.sin(7 * x + k) for k, x in m.x.items()) >= 2.9999999)
    m.cost = pyo.Objective(expr=m.x[0])
    return m


@pytest.mark.parametrize(
    ("limit", "ending"), [({"timelimit": 0}, "maxTimeLimit"), ({"max_evaluations": 1}, "maxIterations")]
)
def test_a_limit_without_a_point_is_that_limit(m, solve, limit, ending):
    solver = solve(needle(m), **limit).solver
    assert (solver.status, solver.termination_condition, solver.objective) == ("warning", ending, None)


@pytest.mark.parametrize("name", ["msimpsa", "msimpsa.local"])
@pytest.mark.parametrize("way", ["stored", "bundled", "ipopt's", "new interface"])
def test_the_least_of_several_time_limits_holds(m, solve, name, way):
    solver = pyo.SolverFactory(name)
    if way == "new interface":
        given = {"solver_options": {"max_wall_time": 0}, "load_solutions": False}
        results = SolverFactory(name).solve(
            needle(m), time_limit=99, raise_exception_on_nonoptimal_result=False, **given
        )
        assert results.extra_info.stopped_by == "timelimit"
        return
    if way == "stored":
        solver.options["timelimit"] = 0
    options = {"stored": {}, "bundled": {"timelimit": 0}, "ipopt's": {"max_cpu_time": 0, "max_wall_time": 99}}[way]
    assert solver.solve(needle(m), options=options, timelimit=99).solver.termination_condition == "maxTimeLimit"


ZEROS = {
    "squares": lambda x, y: (x - math.pi) ** 2 + (3 * y - 0.1 * x) ** 2,
    "expanded": lambda x, y: x**2 - 0.6 * x + 0.09 + y**2,
    "valley": lambda x, y: 100 * (y - x**2) ** 2 + (1 - x) ** 2,
    "exact fit": lambda x, y: sum((x * pyo.exp(-y * t) - 2 * math.exp(-0.3 * t)) ** 2 for t in range(6)),
}


@pytest.mark.parametrize("options", [{}, {"gap": 1e-4}], ids=str)
@pytest.mark.parametrize("name", ZEROS)
def test_an_optimum_of_zero_is_proven_without_an_absolute_gap(m, solve, name, options):
    m.x, m.y = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 5))
    m.cost = pyo.Objective(expr=ZEROS[name](m.x, m.y))
    solver = solve(m, **options).solver
    assert (solver.termination_condition, solver.stopped_by) == ("optimal", "proof")


def test_a_steep_square_does_not_excuse_the_rest_of_the_objective(m, solve):
    m.x, m.y = pyo.Var(bounds=(0, 2e6), initialize=1e6), pyo.Var(bounds=(0, 9), initialize=1)
    m.cost = pyo.Objective(expr=1e12 * (m.x - 1e6) ** 2 + m.y)
    solver = solve(m, max_evaluations=1).solver
    assert (solver.objective, solver.is_proven) == (1, False)


ASYMPTOTES = {
    "logarithms": lambda x, y: [pyo.log(x + 1) <= pyo.log(x)],
    "in two rows": lambda x, y: [y == pyo.log(x + 1), y <= pyo.log(x)],
    "ratio": lambda x, y: [y == x / (x + 1), y >= 1],
    "decay": lambda x, y: [1 - pyo.exp(-x) >= 1],
    "underflow": lambda x, y: [pyo.exp(-x) <= 0],
    "hyperbola": lambda x, y: [pyo.sqrt(x**2 + 1) <= x],
}


@pytest.mark.parametrize("name", ASYMPTOTES)
def test_a_limit_that_is_only_approached_is_not_met_far_out(m, solve, name):
    m.x, m.y = pyo.Var(bounds=(1, None)), pyo.Var()
    m.rows = pyo.ConstraintList(rule=lambda m: iter(ASYMPTOTES[name](m.x, m.y)))
    m.cost = pyo.Objective(expr=-m.x)
    solver = solve(m, effort=0.3).solver
    assert (solver.termination_condition, solver.objective) == ("infeasible", None)


def test_a_limit_that_is_really_met_far_out_is_found(m, solve):
    m.x = pyo.Var(bounds=(1, None))
    m.near, m.cost = pyo.Constraint(expr=pyo.log(m.x + 1) <= pyo.log(m.x) + 1e-8), pyo.Objective(expr=m.x)
    assert solve(m).solver.objective == pytest.approx(1e8, rel=1e-5)


@pytest.mark.parametrize("place", ["cost", "row"])
def test_data_that_leave_a_term_undefined_end_the_solve_at_once(m, solve, place):
    m.rate, m.x = pyo.Param(initialize=0, mutable=True), pyo.Var(bounds=(1, 9))
    m.row = pyo.Constraint(expr=m.x * (pyo.log(m.rate) if place == "row" else 1) <= 5)
    m.cost = pyo.Objective(expr=m.x / (m.rate if place == "cost" else 1) + 1 / m.x)
    solver = solve(m).solver
    assert (solver.evaluations, solver.objective) == (0, None) and f"leave '{place}' undefined" in solver.message


def test_an_undefined_term_in_a_disjunct_or_a_branch_only_rules_that_out(m, solve):
    m.rate, m.x = pyo.Param(initialize=0, mutable=True), pyo.Var(bounds=(1, 9))
    m.choice = Disjunction(expr=[[m.x / m.rate <= 1], [m.x >= 3]])
    m.cost = pyo.Objective(expr=pyo.Expr_if(m.x >= 2, m.x, m.x / m.rate))
    assert solve(m).solver.objective == pytest.approx(3)


def test_where_feasible_designs_are_rare_the_search_waits_for_more(m, solve):
    """Four distinct unit fractions make a whole with 12 as the last denominator, and with 15, 18, 20, 24 and 42."""
    m.n = pyo.Var(range(4), domain=pyo.PositiveIntegers)
    m.rising = pyo.Constraint(range(3), rule=lambda m, i: m.n[i] + 1 <= m.n[i + 1])
    m.whole, m.last = pyo.Constraint(expr=sum(1 / n for n in m.n.values()) == 1), pyo.Objective(expr=m.n[3])
    assert [solve(m, seed=seed, load_solutions=False).solver.objective for seed in range(4)] == [12] * 4


def test_a_driven_clock_ends_the_search(m, solve):
    m.x = pyo.Var(range(20), bounds=(-9, 9))
    m.cost = pyo.Objective(expr=sum(pyo.sin(m.x[k] * m.x[k - 1] + k) + m.x[k] / 9 for k in range(1, 20)))
    assert solve(m, target=-99, timelimit=50, parameters=ticking(0.1)).solver.stopped_by == "timelimit"
