import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_simpsa

pytestmark = pytest.mark.usefixtures("solve")


@pytest.fixture(params=["as a small model", "as a large one"])
def local(request, monkeypatch):
    if "large" in request.param:
        monkeypatch.setattr("pyomo_simpsa.nlp.descent._SMALL", 0)
    return pyo.SolverFactory("msimpsa.local")


def two_wells(m):
    m.x, m.tilt = pyo.Var(bounds=(-3, 3), initialize=-1.2), pyo.Param(initialize=0.1, mutable=True)
    m.cost = pyo.Objective(expr=(m.x**2 - 1) ** 2 - m.tilt * m.x)
    return m


def projection(m):
    m.p, m.held = pyo.Param(initialize=2.0, mutable=True), pyo.Var(initialize=1.0)
    m.x, m.y = pyo.Var(bounds=(-9, 9), initialize=0), pyo.Var(bounds=(-9, 9), initialize=0)
    m.held.fix()
    m.term = pyo.Expression(expr=m.x + m.y)
    m.row, m.cost = pyo.Constraint(expr=m.term >= m.p), pyo.Objective(expr=m.x**2 + m.held * m.y**2)
    return m


def test_it_stops_at_the_nearest_optimum_and_says_so(m, local):
    solver = local.solve(two_wells(m)).solver
    assert (solver.termination_condition, m.x.value) == ("optimal", pytest.approx(-0.987, abs=1e-3))
    assert "local" in solver.message


def test_a_small_model_takes_ipopts_path_and_prints_nothing(m, capfd):
    pytest.importorskip("pounce")
    assert "POUNCE" in pyo.SolverFactory("msimpsa.local").solve(two_wells(m)).solver.message
    assert capfd.readouterr() == ("", "")


def test_a_function_of_a_long_sum_does_not_keep_the_barrier_method_away(m):
    """Its exact Hessian has nine million entries."""
    m.x = pyo.Var(range(3000), initialize=0)
    m.cost = pyo.Objective(expr=sum((x - 1) ** 2 for x in m.x.values()) + sum(m.x.values()) ** 2 / 30_000)
    solver = pyo.SolverFactory("msimpsa.local").solve(m).solver
    assert (solver.termination_condition, "barrier" in solver.message) == ("optimal", True)
    assert [x.value for x in m.x.values()] == pytest.approx([1 / 1.1] * 3000, rel=1e-6)


def test_the_new_interface(m):
    results = SolverFactory("msimpsa.local").solve(projection(m))
    assert results.incumbent_objective == pytest.approx(2, rel=1e-6)
    assert results.solution_loader.get_duals()[m.row] == pytest.approx(2, rel=1e-6)


def test_integers_are_held_and_need_a_value(m, local):
    m.n, m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 9)), pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - m.n) ** 2 + m.n)
    with pytest.raises(pyomo_simpsa.ModelError, match="'n'"):
        local.solve(m)
    m.n.value = 4
    local.solve(m)
    assert (m.n.value, m.x.value) == (4, pytest.approx(4))


def test_multipliers_have_ipopts_signs(m, local):
    projection(m).x.ub, m.y.lb = -1, 4
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    local.solve(m)
    assert (m.ipopt_zU_out[m.x], m.ipopt_zL_out[m.y], m.dual[m.row]) == pytest.approx((-2, 8, 0), abs=1e-6)


def test_a_limit_goes_by_its_name(m, local):
    assert local.solve(two_wells(m), options={"max_iter": 1}).solver.termination_condition == "maxIterations"


def test_no_feasible_point_is_infeasible(m, local):
    projection(m).p = 30
    assert local.solve(m).solver.termination_condition == "infeasible"


@pytest.mark.parametrize(
    ("change", "cost"),
    [
        (lambda m: m.p.set_value(4), 8),
        (lambda m: m.held.fix(3), 3),
        (lambda m: m.x.setub(0.5), 2.5),
        (lambda m: m.x.fix(2), 4),
        (lambda m: m.term.set_value(m.x), 4),
        (lambda m: m.row.set_value(m.x >= 3), 9),
        (lambda m: m.row.deactivate(), 0),
        (lambda m: m.add_component("more", pyo.Constraint(expr=m.y == 3)), 9),
        (lambda m: m.cost.set_value(m.x**2 + m.y**2 + 5), 7),
        (lambda m: (m.held.unfix(), m.held.setlb(0.25)), 0.8),
        (lambda m: (m.cost.set_value(-m.x), m.cost.set_sense(pyo.maximize)), 7),
    ],
)
def test_solving_again_notices_every_change(m, local, change, cost):
    local.solve(projection(m))
    change(m)
    pyo.assert_optimal_termination(local.solve(m))
    assert pyo.value(m.cost) == pytest.approx(cost, abs=1e-5)


def test_it_stands_in_for_ipopt_only_inside_the_block(m):
    before = type(pyo.SolverFactory("ipopt"))
    with pyomo_simpsa.as_ipopt():
        pyo.assert_optimal_termination(
            pyo.SolverFactory("ipopt").solve(projection(m), options={"ma57_automatic_scaling": "yes"})
        )
    assert (pyo.value(m.cost), type(pyo.SolverFactory("ipopt"))) == (pytest.approx(2, rel=1e-6), before)


def test_pyomos_multistart_runs_on_it(m):
    with pyomo_simpsa.as_ipopt():
        pyo.SolverFactory("multistart").solve(two_wells(m), strategy="midpoint_guess_and_bound", iterations=30)
    assert abs(m.x.value) == pytest.approx(1, abs=0.02)


def test_the_default_search_gives_the_dual_at_a_kink_where_it_is_unique(m, solve):
    m.x, m.y, m.dual = pyo.Var(bounds=(-5, 5)), pyo.Var(bounds=(-5, 5)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.row, m.cost = pyo.Constraint(expr=m.x + m.y >= 3), pyo.Objective(expr=9 * abs(m.x - 1) + m.y**2)
    solve(m)
    assert m.dual[m.row] == pytest.approx(4, rel=1e-4)
