"""IDAES flowsheets on the ideal benzene-toluene package, solved from a cold start. Needs `pip install idaes-pse`."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.unit_models import Flash, Heater, Mixer, MomentumMixingType, Separator
from idaes.models_extra.column_models import TrayColumn
from idaes.models_extra.column_models.condenser import CondenserType, TemperatureSpec
from pyomo.network import Arc

import pyomo_simpsa  # noqa: F401

ATMOSPHERE = 101325


def empty_flowsheet():
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.properties = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal", state_vars="FTPz")
    return m


def fix_feed(port, flow, temperature):
    port.flow_mol.fix(flow)
    port.temperature.fix(temperature)
    port.pressure.fix(ATMOSPHERE)
    port.mole_frac_comp.fix(0.5)


def flash_loop():
    """Mixer, heater and flash, with half of the liquid sent back."""
    m = empty_flowsheet()
    fs, package = m.fs, {"property_package": m.fs.properties}
    fs.mixer = Mixer(inlet_list=["feed", "recycle"], momentum_mixing_type=MomentumMixingType.none, **package)
    fs.heater, fs.flash = Heater(**package), Flash(**package)
    fs.splitter = Separator(outlet_list=["recycle", "product"], **package)
    fs.mixed = Arc(source=fs.mixer.outlet, destination=fs.heater.inlet)
    fs.heated = Arc(source=fs.heater.outlet, destination=fs.flash.inlet)
    fs.liquid = Arc(source=fs.flash.liq_outlet, destination=fs.splitter.inlet)
    fs.returned = Arc(source=fs.splitter.recycle, destination=fs.mixer.recycle)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    fix_feed(fs.mixer.feed, 1, 350)
    fs.mixer.outlet.pressure.fix(ATMOSPHERE)
    fs.heater.outlet.temperature.fix(368)
    fs.flash.heat_duty.fix(0)
    fs.flash.deltaP.fix(0)
    fs.splitter.split_fraction[0, "recycle"].fix(0.5)
    return m


def free_two_decisions(m):
    """Recover the most benzene in a vapour that holds at least 60% of it, less the price of heat."""
    fs, vapour = m.fs, m.fs.flash.vap_outlet
    for decision, bounds in (
        (fs.heater.outlet.temperature[0], (360, 375)),
        (fs.splitter.split_fraction[0, "recycle"], (0.1, 0.8)),
    ):
        decision.unfix()
        decision.bounds = bounds
    m.purity = pyo.Constraint(expr=vapour.mole_frac_comp[0, "benzene"] >= 0.6)
    recovered = vapour.flow_mol[0] * vapour.mole_frac_comp[0, "benzene"]
    m.profit = pyo.Objective(expr=recovered - 1e-6 * fs.heater.heat_duty[0], sense=pyo.maximize)
    return m


def column(trays=10):
    m = empty_flowsheet()
    m.fs.unit = unit = TrayColumn(
        number_of_trays=trays,
        feed_tray_location=trays // 2,
        condenser_type=CondenserType.totalCondenser,
        condenser_temperature_spec=TemperatureSpec.atBubblePoint,
        property_package=m.fs.properties,
        has_heat_transfer=False,
        has_pressure_change=False,
    )
    fix_feed(unit.feed, 40, 368)
    unit.condenser.reflux_ratio.fix(1.4)
    unit.condenser.condenser_pressure.fix(ATMOSPHERE)
    unit.reboiler.boilup_ratio.fix(1.3)
    return m


if __name__ == "__main__":
    solver, model = pyo.SolverFactory("msimpsa"), flash_loop()
    pyo.assert_optimal_termination(solver.solve(model))
    model.fs.flash.report()
    pyo.assert_optimal_termination(solver.solve(free_two_decisions(model), effort=0.1))
    print(
        f"Best at {model.fs.heater.outlet.temperature[0].value:.2f} K, with a profit of {pyo.value(model.profit):.4f}"
    )
