import io
import os
import signal
import threading

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from examples import batch_plant, multi_period
from pyomo_simpsa.nlp.libraries.subproblem import Subproblem
from pyomo_simpsa.search.loop import DefaultSearch

PRESETS = pytest.mark.parametrize("preset", ["default", "paper"])


def assert_infeasible(results, *words):
    assert (results.solver.status, results.solver.termination_condition) == ("warning", "infeasible")
    for word in words:
        assert word in results.solver.message


def test_presolve_proves_infeasibility(m, solve):
    m.x = pyo.Var(bounds=(0, 1), initialize=0.25)
    m.impossible = pyo.Constraint(expr=pyo.exp(m.x) >= 3)
    results = solve(m)
    assert_infeasible(results, "Presolve proved", "'impossible'")
    m.solutions.load_from(results)
    assert m.x.value == 0.25


def test_contradictory_linear_rows_are_proved_so(m, solve):
    m.x, m.y = pyo.Var(), pyo.Var()
    m.above, m.below = pyo.Constraint(expr=m.y >= m.x), pyo.Constraint(expr=m.y <= m.x - 1)
    assert_infeasible(solve(m), "Presolve proved")


@PRESETS
def test_a_fruitless_search_names_the_worst_row(m, solve, preset):
    m.x = pyo.Var(bounds=(0, 7), initialize=1)
    m.harmless = pyo.Constraint(expr=m.x <= 6)
    m.too_much = pyo.Constraint(expr=pyo.sin(m.x) + pyo.cos(m.x) >= 1.9)
    assert_infeasible(solve(m, preset=preset), "it is not proven that there is none", "'too_much' by 0.486")
    assert m.x.value == 1


@pytest.mark.parametrize(
    "declaration",
    [
        {"bounds": (2, 1)},
        {"domain": pyo.Integers, "bounds": (0.2, 0.8)},
        {"domain": [1, 5], "bounds": (2, 4)},
        {"domain": []},
    ],
)
def test_an_empty_domain_is_named(m, solve, declaration):
    if isinstance(declaration.get("domain"), list):
        m.sizes = pyo.Set(initialize=declaration["domain"])
        declaration = declaration | {"domain": m.sizes}
    m.size = pyo.Var(**declaration)
    m.objective = pyo.Objective(expr=m.size)
    assert_infeasible(solve(m), "'size' has no value")


def test_a_variable_fixed_outside_its_bounds_is_named(m, solve):
    m.x, m.valve = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.valve.fix(2, skip_validation=True)
    m.objective = pyo.Objective(expr=m.x + m.valve)
    assert_infeasible(solve(m), "'valve' is fixed at 2")


@PRESETS
def test_a_row_that_is_never_defined_is_named(m, solve, preset):
    m.x = pyo.Var(bounds=(0, 7))
    m.fine = pyo.Constraint(expr=m.x <= 6)
    m.broken = pyo.Constraint(expr=pyo.log(pyo.sin(m.x) + pyo.cos(m.x) - 1.9) <= 1)
    assert_infeasible(solve(m, preset=preset, effort=0.2), "Undefined at every point tried: 'broken'")


@PRESETS
def test_undefined_points_are_only_rejected(m, solve, preset):
    m.x = pyo.Var(bounds=(-50, 50))
    m.objective = pyo.Objective(expr=m.x - pyo.log(pyo.sin(m.x / 16)))
    solve(m, preset=preset)
    assert m.x.value == pytest.approx(0.9987, abs=1e-3)


@PRESETS
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("profit", [lambda x: x, lambda x: 1e-3 * x**3, pyo.log])
def test_an_unbounded_objective(m, solve, preset, domain, profit):
    m.x, m.y = pyo.Var(domain=domain, bounds=(1, None)), pyo.Var(bounds=(0, 1))
    m.profit = pyo.Objective(expr=profit(m.x) + m.y, sense=pyo.maximize)
    results = solve(m, preset=preset)
    assert results.solver.termination_condition == "unbounded"
    assert "'x'" in results.solver.message


def test_a_bounded_objective_on_an_unbounded_ray_is_not_called_unbounded(m, solve):
    m.x = pyo.Var(bounds=(1, None))
    m.objective = pyo.Objective(expr=(m.x + 1) / m.x)
    assert solve(m).solver.objective == pytest.approx(1, abs=1e-3)


def test_a_constant_objective_points_to_external_functions(m, solve, caplog):
    m.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.objective = pyo.Objective(expr=3 * pyo.value(m.x))
    assert "ExternalFunction" in solve(m).solver.message
    assert "ExternalFunction" in caplog.text


@PRESETS
def test_ctrl_c_loads_the_best_point(solve, preset):
    model, handler, timer = batch_plant.build(), signal.getsignal(signal.SIGINT), []

    def interrupt_soon(best):
        if not timer:
            timer.append(threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)))
            timer[0].start()

    results = solve(model, preset=preset, target=0, timelimit=60, callback=interrupt_soon)
    assert (results.solver.status, results.solver.termination_condition) == ("ok", "userInterrupt")
    assert pyo.value(model.cost) == pytest.approx(results.solver.objective)
    assert signal.getsignal(signal.SIGINT) is handler


def test_ctrl_c_inside_the_local_solver(solve, monkeypatch):
    hessian, calls = Subproblem.hessian, []

    def interrupt_once(*arguments):
        calls.append(1)
        if len(calls) == 60:
            signal.raise_signal(signal.SIGINT)
        return hessian(*arguments)

    pyo.SolverFactory("msimpsa")
    monkeypatch.setattr(Subproblem, "hessian", interrupt_once)
    assert solve(batch_plant.build(), local_solver="pounce").solver.termination_condition == "userInterrupt"
    assert len(calls) < 65


def test_a_fault_in_the_search_still_loads_the_best_point(solve, monkeypatch):
    def fail(self, explanation):
        raise MemoryError

    monkeypatch.setattr(DefaultSearch, "_finish", fail)
    model = batch_plant.build(batch_plant.SMALL)
    with pytest.raises(MemoryError):
        solve(model)
    assert pyo.value(model.cost) == pytest.approx(38499.46)


def test_a_point_that_fails_on_the_original_model_is_not_reported(m, solve, monkeypatch):
    from pyomo_simpsa.tape import elementary, ops

    monkeypatch.setitem(elementary.CODES, "sinh", ops.TANH)
    m.x = pyo.Var(bounds=(0, 5))
    m.row = pyo.Constraint(expr=pyo.sinh(m.x) == 0.9)
    assert_infeasible(solve(m), "'row'")


def test_nothing_is_printed(solve, capfd):
    solve(multi_period.build(), effort=0.3)
    assert tuple(capfd.readouterr()) == ("", "")


def test_odd_names_are_only_data(m, solve, tmp_path):
    names = ["__import__('os').system('false')", "naïve ΔT", "two\nlines", "{x} %s \x1b[2J"]
    m.x = pyo.Var(names, bounds=(1, 2))
    m.add_component("ΔT\n%d", pyo.Objective(expr=sum(m.x.values())))
    console = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    SolverFactory("msimpsa").solve(m, tee=console, checkpoint=tmp_path / "best.json")
    assert b"\\u0394T\\n%d" in console.buffer.getvalue()
    for x in m.x.values():
        x.value = None
    solve(m, checkpoint=tmp_path / "best.json", max_evaluations=1, logfile=tmp_path / "log")
    assert [x.value for x in m.x.values()] == [1] * 4
    assert "ΔT\\n%d" in (tmp_path / "log").read_text(encoding="utf-8")
