import subprocess
import sys
import threading

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

from examples import (
    alkylation,
    batch_plant,
    chemical_equilibrium,
    extraction,
    glycol_column,
    heat_exchanger_network,
    kinetic_fit,
    msimpsa_paper,
    multi_period,
    recycle_superstructure,
    williams_otto,
)
from examples import published_problems as problems
from pyomo_simpsa import OptionError
from pyomo_simpsa.local import milp, uno
from pyomo_simpsa.methods.design_moves import Dive
from pyomo_simpsa.methods.state import State
from pyomo_simpsa.options import Options
from pyomo_simpsa.plugin.pipeline import presolve
from pyomo_simpsa.search.clock import Clock
from pyomo_simpsa.search.session import Session
from pyomo_simpsa.translate.model import translate

FLOWSHEETS = [alkylation, chemical_equilibrium, heat_exchanger_network, williams_otto]
SWITCHES = [name for name, field in Options.__dataclass_fields__.items() if field.metadata["switch"]]


@pytest.mark.parametrize("number", msimpsa_paper.EXAMPLES)
def test_the_papers_examples(solve, number):
    build, optimum = msimpsa_paper.EXAMPLES[number]
    results = solve(build())
    pyo.assert_optimal_termination(results)
    assert results.solver.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("local_solver", ["auto", "slsqp"])
@pytest.mark.parametrize("example", FLOWSHEETS, ids=lambda example: example.__name__)
def test_flowsheets(solve, example, local_solver):
    model = example.build()
    sense = next(model.component_data_objects(pyo.Objective)).sense
    target = example.OPTIMUM + sense * 1e-6 * abs(example.OPTIMUM)
    results = solve(model, local_solver=local_solver, target=target, max_evaluations=2_000_000)
    assert results.solver.objective == pytest.approx(example.OPTIMUM, rel=1e-6)


@pytest.mark.parametrize("case", extraction.CASES.values())
def test_extraction(solve, case):
    assert solve(extraction.build(case)).solver.objective == pytest.approx(case.optimum, abs=1e-5)


def test_the_superstructure_agrees_with_scip(solve):
    pytest.importorskip("pyscipopt")
    theirs = recycle_superstructure.build()
    pyo.SolverFactory("scip_direct").solve(theirs, options={"limits/gap": 1e-3, "limits/nodes": 3000})
    assert solve(recycle_superstructure.build()).solver.objective == pytest.approx(pyo.value(theirs.cost), rel=1e-3)


def test_the_kinetic_fit_recovers_its_constants(solve):
    model = kinetic_fit.build()
    solve(model)
    for step, truth in kinetic_fit.TRUE_VALUES.items():
        assert (model.rate_constant[step].value, model.activation[step].value) == pytest.approx(truth, rel=5e-3)


def test_the_column_from_no_start(solve):
    model = glycol_column.build()
    results = solve(model, target=1.01 * glycol_column.BEST_KNOWN, max_evaluations=200_000)
    assert results.solver.termination_condition == "minFunctionValue"
    assert pyo.value(model.production.body) == pytest.approx(25)


def test_a_thousand_variables(solve):
    model = multi_period.build(100)
    assert solve(model, target=1e9).solver.max_violation <= 1e-6
    assert sum(product.value for product in model.product.values()) > 2900


@pytest.mark.parametrize("switch", SWITCHES)
def test_each_switch_can_be_turned_off(solve, switch):
    results = solve(msimpsa_paper.five(), options={switch: False})
    assert results.solver.objective == pytest.approx(99.23963, rel=1e-4)


def test_a_rugged_separable_objective(solve):
    assert solve(problems.sines(40), effort=0.05).solver.objective == pytest.approx(-1.21598 * 40, rel=1e-5)


def test_the_simplex_works_in_subspaces(solve):
    model = problems.model([(-5, 5)] * 40, lambda *x: sum((v - k / 10) ** 2 for k, v in enumerate(x)))
    assert (
        solve(model, refinement=False, coordinate_moves=False, target=1e-3, max_evaluations=10**6).solver.objective
        <= 1e-3
    )


def test_more_effort_searches_longer(solve):
    short, long = (solve(alkylation.build(), effort=effort).solver.evaluations for effort in (0.2, 2))
    assert long > 3 * short


def test_a_flip_is_repaired_through_the_linear_rows(m):
    m.y = pyo.Var(range(4), domain=pyo.Binary)
    m.flow = pyo.Var(bounds=(0, 9))
    m.one = pyo.Constraint(expr=m.y[0] + m.y[1] + m.y[2] == 1)
    m.needs_pump = pyo.Constraint(expr=m.flow <= 9 * m.y[3])
    m.third_needs_flow = pyo.Constraint(expr=m.flow >= 2 * m.y[2])
    presolved = presolve(translate(m), Options())
    place = {name: j for j, name in enumerate(presolved.problem.variable_names)}
    order, wanted = np.array([place[f"y[{k}]"] for k in (2, 0, 1, 3)]), np.zeros(5)
    wanted[order[:2]] = 1
    repaired = State(Session(presolved, Options(), 0, None)).rounded(wanted, order)
    assert repaired[order].tolist() == [1, 0, 0, 1]


def test_a_failure_inside_uno_costs_one_cycle(solve, monkeypatch):
    build, calls = uno._model, []

    def sometimes_fail(*arguments):
        calls.append(1)
        if len(calls) % 2:
            raise RuntimeError("the QP solver failed")
        return build(*arguments)

    pytest.importorskip("unopy")
    monkeypatch.setattr(uno, "_model", sometimes_fail)
    assert solve(alkylation.build()).solver.objective == pytest.approx(alkylation.OPTIMUM)
    assert len(calls) > 2


def test_without_unopy():
    code = (
        "import sys; sys.modules['unopy'] = None; import pyomo.environ as pyo; from examples import alkylation;"
        "print(pyo.SolverFactory('msimpsa').solve(alkylation.build()).solver.objective)"
    )
    assert float(subprocess.check_output([sys.executable, "-c", code])) == pytest.approx(alkylation.OPTIMUM)


def test_asking_for_a_missing_uno(solve, monkeypatch):
    monkeypatch.setattr(uno, "library", lambda: None)
    with pytest.raises(OptionError, match="unopy is not installed"):
        solve(alkylation.build(), local_solver="uno")


def test_a_dive_backtracks_when_rounding_several_variables_fails():
    state = State(Session(presolve(translate(batch_plant.build()), Options()), Options(), 0, None))
    with state.session.connected(Clock(None)), np.errstate(all="ignore"):
        (start,) = Dive(state).starts()
        assert state.cycle(start).is_feasible


def test_refinement_ends_at_the_target(solve):
    whole, short = (solve(problems.rosenbrock(10), target=target, max_evaluations=500) for target in (1e-12, 1.0))
    assert 1e-3 < short.solver.objective <= 1
    assert short.solver.evaluations < whole.solver.evaluations


def test_highs_has_ended_once_the_search_must_stop():
    random = np.random.default_rng(0)
    weights = random.integers(100, size=(6, 50))  # a market-split problem, which takes hours
    rows = milp.Rows.of([(row.sum() // 2, dict(enumerate(row)), row.sum() // 2) for row in weights])
    program = milp.Program(np.zeros(50), np.zeros(50), np.ones(50), np.ones(50, bool), rows)
    assert milp.solve(program, 1e6, lambda: True).points == []
    assert not any(thread.name.endswith("MILP") for thread in threading.enumerate())


def test_the_users_own_highs_threads_are_no_obstacle():
    theirs = highspy.Highs()
    theirs.silent()
    theirs.setOptionValue("threads", 2)
    theirs.addIntegral(0, 1)
    theirs.run()
    rows = milp.Rows.of([(1.5, {0: 1.0}, 9.0)])
    program = milp.Program(np.ones(1), np.zeros(1), np.full(1, 5.0), np.ones(1, bool), rows)
    assert milp.solve(program, 9, lambda: False).points[0] == [2]
    highspy.Highs.resetGlobalScheduler(True)
