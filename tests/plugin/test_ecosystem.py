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


def test_an_idaes_flash(m, solve):
    pytest.importorskip("idaes")
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
    from idaes.models.unit_models import Flash

    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.properties = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal", state_vars="FTPz")
    m.fs.flash = flash = Flash(property_package=m.fs.properties)
    flash.inlet.flow_mol.fix(1)
    flash.inlet.temperature.fix(368)
    flash.inlet.pressure.fix(101325)
    flash.inlet.mole_frac_comp.fix(0.5)
    flash.heat_duty.fix(0)
    flash.deltaP.fix(0)
    pyo.assert_optimal_termination(solve(m, effort=0.3))
    assert pyo.value(flash.vap_outlet.flow_mol[0]) == pytest.approx(0.396, abs=1e-3)  # as in IDAES's own tests
    assert pyo.value(flash.vap_outlet.mole_frac_comp[0, "benzene"]) == pytest.approx(0.634, abs=1e-3)
