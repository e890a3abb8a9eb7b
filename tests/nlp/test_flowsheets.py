"""The values are those of IDAES's own tests."""

import pyomo.environ as pyo
import pytest
from pyomo.network import SequentialDecomposition

idaes = pytest.importorskip("idaes")

from idaes.core.initialization import BlockTriangularizationInitializer  # noqa: E402
from idaes.core.solvers import get_solver  # noqa: E402
from idaes.core.util.parameter_sweep import ParameterSweepSpecification, SequentialSweepRunner  # noqa: E402
from idaes.models_extra.column_models import Tray  # noqa: E402

from examples import idaes_flowsheet as sheets  # noqa: E402


def vapour(model):
    return pyo.value(model.fs.flash.vap_outlet.flow_mol[0])


@pytest.fixture
def as_default():
    with idaes.temporary_config_ctx():
        idaes.cfg.default_solver = "msimpsa"
        yield


@pytest.mark.parametrize("seed", range(3))
def test_a_recycle_converges_from_cold(solve, seed):
    model = sheets.flash_loop()
    assert solve(model, seed=seed).solver.termination_condition == "optimal"
    assert vapour(model) == pytest.approx(0.396, abs=1e-3)


def test_a_column_converges_from_cold_and_again_at_once(solve):
    model = sheets.column()
    pyo.assert_optimal_termination(solve(model))
    distillate = model.fs.unit.condenser.distillate
    found = [distillate.flow_mol[0], distillate.mole_frac_comp[0, "benzene"], distillate.temperature[0]]
    assert list(map(pyo.value, found)) == pytest.approx([18.978, 0.888, 355.642], rel=1e-3)
    assert solve(model).solver.evaluations < 10


def test_two_decisions_are_optimised_from_cold(solve):
    results = solve(sheets.free_two_decisions(sheets.flash_loop()), effort=0.1)
    assert results.solver.objective == pytest.approx(0.30838, abs=1e-4)


def test_sequential_decomposition_with_the_old_initialisers(as_default):
    model, sequence = sheets.flash_loop(), SequentialDecomposition(select_tear_method="heuristic", iterLim=3)
    sequence.set_tear_set([model.fs.returned])
    guesses = {"flow_mol": {0: 0.5}, "temperature": {0: 368}, "pressure": {0: 101325}}
    sequence.set_guesses_for(
        model.fs.mixer.recycle, guesses | {"mole_frac_comp": {(0, "benzene"): 0.4, (0, "toluene"): 0.6}}
    )
    sequence.run(model, lambda unit: unit.initialize())
    pyo.assert_optimal_termination(get_solver().solve(model))
    assert vapour(model) == pytest.approx(0.396, abs=1e-3)


def test_a_tray_initialises_from_equal_phases(as_default):
    """Its first Jacobian is singular, and its flash has a root at infinite flows."""
    model = sheets.empty_flowsheet()
    model.fs.tray = tray = Tray(property_package=model.fs.properties)
    sheets.fix_feed(tray.liq_in, 1, 369)
    sheets.fix_feed(tray.vap_in, 1, 372)
    tray.initialize()
    assert pyo.value(tray.liq_out.flow_mol[0]) == pytest.approx(0.46337, abs=1e-4)


def test_the_block_triangularization_initialiser():
    model = sheets.flash_loop()
    BlockTriangularizationInitializer(block_solver="msimpsa").initialize(model)
    assert vapour(model) == pytest.approx(0.396, abs=1e-3)


def test_a_parameter_sweep():
    from idaes.core.surrogate.pysmo.sampling import UniformSampling

    samples = ParameterSweepSpecification()
    samples.set_sampling_method(UniformSampling)
    samples.add_sampled_input("fs.heater.outlet.temperature[0]", 366, 371)
    samples.set_sample_size([3])
    samples.generate_samples()
    runner = SequentialSweepRunner(
        build_model=sheets.flash_loop,
        build_outputs=lambda model, _: vapour(model),
        input_specification=samples,
        solver=get_solver("msimpsa", options={"tol": 1e-8, "max_iter": 50}),
    )
    flows = [run["results"] for run in runner.execute_parameter_sweep().values() if run["success"]]
    assert len(flows) == 3 and 0 < flows[0] < flows[1] < flows[2] < 1


def test_a_block_that_cannot_close_is_named(solve):
    model = sheets.flash_loop()
    model.fs.flash.heat_duty.unfix()
    model.impossible = pyo.Constraint(expr=model.fs.flash.vap_outlet.mole_frac_comp[0, "benzene"] == 0.95)
    results = solve(model, max_evaluations=20_000).solver
    assert (results.termination_condition, results.objective) == ("maxIterations", None)
    assert "fs." in results.message
    assert all(name.count("[") == name.count("]") for name in results.message.split("'")[1::2])


@pytest.mark.parametrize("seed", range(2))
def test_a_column_is_steered_out_of_the_optimum_that_it_starts_in(solve, seed):
    model = sheets.column(4)
    solve(model)
    reflux = model.fs.unit.condenser.reflux_ratio
    reflux.unfix()
    reflux.bounds = 0.5, 6
    model.cost = pyo.Objective(expr=(reflux - 1.4) ** 2 * (reflux - 4.5) ** 2 - reflux)
    others = {"shakes": False, "magnitudes": False, "coordinate_moves": False, "simplex": False, "milp": False}
    solve(model, seed=seed, target=-4.5, max_evaluations=1500, **others)
    assert reflux.value == pytest.approx(4.55, abs=0.06)


@pytest.mark.parametrize("seed", [0, 1, 13, 38])
def test_a_flash_with_a_free_feed_is_unbounded(solve, seed):
    m = sheets.empty_flowsheet()
    m.fs.flash = flash = sheets.Flash(property_package=m.fs.properties)
    sheets.fix_feed(flash.inlet, 1, 368)
    flash.heat_duty.fix(1000 * (seed % 2))
    flash.deltaP.fix(0)
    flash.inlet.flow_mol.unfix()
    m.most = pyo.Objective(expr=flash.vap_outlet.flow_mol[0], sense=pyo.maximize)
    assert solve(m, seed=seed).solver.termination_condition == "unbounded"
