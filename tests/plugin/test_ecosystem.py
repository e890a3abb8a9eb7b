import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunction
from pyomo.network import Arc, Port


def test_a_discretised_dae(m, solve):
    m.t = ContinuousSet(bounds=(0, 1))
    m.k, m.c = pyo.Var(bounds=(0, 5)), pyo.Var(m.t)
    m.slope = DerivativeVar(m.c)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.slope[t] == -m.k * m.c[t])
    m.c[0].fix(1)
    m.exposure = Integral(m.t, rule=lambda m, t: m.c[t])
    m.objective = pyo.Objective(expr=(m.c[1] - 0.25) ** 2)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=5, ncp=3)
    solve(m, effort=0.2)
    assert m.k.value == pytest.approx(math.log(4), rel=1e-5)


def test_expanded_arcs(m, solve):
    m.made, m.sold = pyo.Var(bounds=(0, 10)), pyo.Var()
    m.plant, m.market = Port(initialize={"flow": m.made}), Port(initialize={"flow": m.sold})
    m.road = Arc(source=m.plant, destination=m.market)
    m.profit = pyo.Objective(expr=6 * m.sold - m.made**2, sense=pyo.maximize)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    assert solve(m).solver.objective == pytest.approx(9)


@pytest.mark.parametrize("algorithm", ["gdpopt.loa", "gdpopt.enumerate"])
def test_as_gdpopts_nlp_solver(m, algorithm):
    m.x, m.y = pyo.Var(bounds=(-5, 5)), pyo.Var(bounds=(-5, 5))
    places = [[m.x**2 + m.y**2 <= 1], [(m.x - 4) ** 2 + m.y**2 <= 1]]
    m.place = Disjunction(expr=places + [[m.x**2 <= -1]] * (algorithm == "gdpopt.enumerate"))
    m.objective = pyo.Objective(expr=(m.x - 2.5) ** 2 + m.y**2)
    pyo.SolverFactory(algorithm).solve(m, nlp_solver="msimpsa", minlp_solver="msimpsa", mip_solver="msimpsa")
    assert m.x.value == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize("centre", [2.5, 1.9, 6.2])
def test_gdpopts_branch_and_bound_finds_the_optimum_of_a_convex_model(m, centre):
    m.x, m.y, m.toll = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(0, 9))
    m.place = Disjunction(expr=[[(m.x - at) ** 2 + m.y**2 <= 1] for at in (0, 4, 8)])
    m.side = Disjunction(expr=[[m.y >= 0.6, m.toll == 0], [m.y <= 0, m.toll == 1]])
    m.objective = pyo.Objective(expr=(m.x - centre) ** 2 + m.y**2 + m.toll)
    results = pyo.SolverFactory("gdpopt.lbb").solve(m, minlp_solver="msimpsa")
    assert results.solver.termination_condition == "optimal"
    assert pyo.value(m.objective) == pytest.approx(
        min(abs(at - centre) - 0.8 for at in (0, 4, 8)) ** 2 + 0.36, abs=1e-5
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_the_dual_of_a_slack_row_has_the_sign_of_its_side(m, solve, sign):
    """GDPopt's LOA reads the side of a cut from it."""
    m.x, m.dual = pyo.Var(bounds=(0, 9)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.below, m.above = pyo.Constraint(expr=m.x**2 <= 50), pyo.Constraint(expr=pyo.sqrt(m.x) >= 0.1)
    m.cost = pyo.Objective(expr=sign * (m.x - 2) ** 2, sense=sign)
    solve(m)
    assert [str(m.dual[row]) for row in (m.below, m.above)] == ["-0.0", "0.0"][::sign]
