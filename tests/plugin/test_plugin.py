import pickle
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.optimize
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

from examples import batch_plant, msimpsa_paper
from pyomo_simpsa import OptionError


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
@pytest.mark.parametrize("name", ["simpsa", "msimpsa"])
def test_both_names_in_both_factories(factory, name):
    model, solver = msimpsa_paper.one(), factory(name)
    assert solver.available()
    pyo.assert_optimal_termination(solver.solve(model))
    assert (model.x.value, model.y.value) == pytest.approx((0.5, 1))


def test_the_pyomo_command(tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyomo.environ as pyo\nmodel = pyo.ConcreteModel()\nmodel.x = pyo.Var(domain=pyo.Integers)\n"
        "model.cost = pyo.Objective(expr=(model.x - 3.2)**2)\n"
    )
    command = [
        Path(sys.executable).with_name("pyomo"),
        "solve",
        "--solver=msimpsa",
        "--solver-options=seed=4 timelimit=99",
    ]
    subprocess.run([*command, "--save-results=out.json", "model.py"], cwd=tmp_path, check=True, capture_output=True)
    saved = "".join((tmp_path / "out.json").read_text().split())
    assert '"x":{"Value":3.0}' in saved
    assert '"Seed":4' in saved


def test_options_arrive_by_every_route_and_do_not_leak():
    solver, model = pickle.loads(pickle.dumps(pyo.SolverFactory("msimpsa", options={"seed": 1}))), msimpsa_paper.six()
    assert solver.solve(model).solver.seed == 1
    solver.options["seed"] = 2
    assert solver.solve(model, options={"seed": 3}, timelimit=0).solver.seed == 3
    assert solver.solve(model, options_string="seed=4 max_evaluations=1e0").solver.evaluations == 1
    assert solver.solve(model, seed=5, keepfiles=True, symbolic_solver_labels=True, warmstart=True).solver.seed == 5
    results = solver.solve(model)
    assert (results.solver.seed, dict(solver.options)) == (2, {"seed": 2})
    pyo.assert_optimal_termination(results)


def test_options_of_the_new_interface():
    solver, model = SolverFactory("msimpsa"), msimpsa_paper.six()
    solver.config.solver_options["seed"] = 2
    assert solver.solve(model, solver_options={"seed": 3}).extra_info.seed == 3
    assert solver.solve(model).extra_info.seed == 2
    with pytest.raises(OptionError, match="Did you mean 'seed'"):
        solver.solve(model, solver_options={"sede": 3})


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"options": {"max_evaluation": 5}}, "Did you mean 'max_evaluations'"),
        ({"time_limt": 5}, "Did you mean 'time_?limit'"),
        ({"options": {"method": "nelder_mead"}}, "Did you mean 'nelder-mead'"),
        ({"options": {"seed": -1}}, "'seed' must be a whole number"),
        ({"options": {"threads": 1.5}}, "'threads' must be a whole number"),
        ({"options": {"effort": "much"}}, "'effort' must be a number"),
        ({"options": {"target": float("nan")}}, "'target' must be a number"),
        ({"options": {"refinement": "maybe"}}, "true or false"),
        ({"options": {"method": "crs", "method_options": {"point": 3}}}, "Did you mean 'points'"),
        ({"options": {"method": "crs", "milp": True}}, "'milp' is a step of the default search"),
        ({"options_string": "seed"}, "name=value"),
        ({"timelimit": -1}, "'timelimit'"),
    ],
)
def test_bad_options_raise(solve, keywords, words):
    with pytest.raises(OptionError, match=words):
        solve(msimpsa_paper.one(), **keywords)


def test_a_converged_result(solve):
    results = solve(msimpsa_paper.nine())
    solver = results.solver
    assert (solver.status, solver.termination_condition) == ("ok", "optimal" if solver.is_proven else "locallyOptimal")
    assert "The point is feasible" in solver.message
    assert solver.objective == results.problem.lower_bound == pytest.approx(32217.43)
    assert results.problem.upper_bound >= solver.objective
    assert solver.max_violation <= 1e-6 < solver.time
    assert solver.evaluations > 0
    assert pickle.loads(pickle.dumps(results)).solver.objective == solver.objective


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("limit", [40, 777])
def test_the_evaluation_limit_is_exact(solve, preset, limit):
    model = msimpsa_paper.seven()
    results = solve(model, preset=preset, max_evaluations=limit, target=-1)
    ending = "optimal" if results.solver.is_proven else "maxIterations"
    assert (results.solver.status, results.solver.termination_condition) == ("ok", ending)
    assert results.solver.evaluations == limit
    assert pyo.value(model.cost) == pytest.approx(results.solver.objective)


def test_the_time_limit_ends_a_search_for_an_impossible_target(solve):
    model = batch_plant.build()
    results = solve(model, timelimit=1, target=0)
    assert (results.solver.status, results.solver.termination_condition) == ("ok", "maxTimeLimit")
    assert pyo.value(model.cost) == pytest.approx(results.solver.objective)


def test_an_impossible_target_without_a_limit_still_ends(solve):
    assert solve(msimpsa_paper.one(), target=0, effort=0.05).solver.objective == pytest.approx(2)


@pytest.mark.parametrize(("build", "target"), [(msimpsa_paper.eleven, 400_000), (msimpsa_paper.nine, 30_000)])
def test_a_target_ends_the_search(solve, build, target):
    results = solve(build(), target=target)
    assert results.solver.termination_condition == "minFunctionValue"
    assert results.problem.sense * (results.solver.objective - target) <= 0


def test_the_new_interface_loads_before_it_raises():
    model = msimpsa_paper.seven()
    with pytest.raises(NoOptimalSolutionError, match="evaluation limit"):
        SolverFactory("msimpsa").solve(model, max_evaluations=100)
    assert model.x[1].value is not None
    results = SolverFactory("msimpsa").solve(model, max_evaluations=100, raise_exception_on_nonoptimal_result=False)
    assert (results.termination_condition, results.solution_status) == (
        TerminationCondition.iterationLimit,
        SolutionStatus.feasible,
    )


def test_loading_later(solve):
    model = msimpsa_paper.one()
    results = solve(model, load_solutions=False)
    assert model.x.value is None
    assert results.solution[0].variable["x"]["Value"] == pytest.approx(0.5)
    model.solutions.load_from(results)
    assert model.x.value == pytest.approx(0.5)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_values_in_the_model_are_the_start(m, solve, preset):
    m.x = pyo.Var(bounds=(0, 1000), initialize=123.456)
    m.needle = pyo.Objective(expr=-pyo.exp(-1e12 * (m.x - 123.456) ** 2))
    assert solve(m, preset=preset, load_solutions=False, warmstart=False).solver.objective > -0.5
    assert solve(m, preset=preset).solver.objective == pytest.approx(-1)


def test_tee_and_logfile(solve, tmp_path, capfd):
    solve(msimpsa_paper.five(), tee=True, logfile=tmp_path / "run.log")
    shown = capfd.readouterr().out
    assert shown == (tmp_path / "run.log").read_text()
    for words in ("7 continuous, 2 binary", "5 equalities, 4 inequalities", "evaluations", "99.2396", "not proven"):
        assert words in shown


@pytest.mark.parametrize("options", [{}, {"preset": "paper", "max_evaluations": 50_000}])
def test_a_seed_repeats_and_leaves_global_state_alone(solve, options):
    states = random.getstate(), np.random.get_state()[1].tolist()
    outcomes = []
    for seed in (7, 7, 8):
        model = msimpsa_paper.seven()
        evaluations = solve(model, seed=seed, **options).solver.evaluations
        outcomes.append((evaluations, [variable.value for variable in model.component_data_objects(pyo.Var)]))
    assert outcomes[0] == outcomes[1] != outcomes[2]
    assert states == (random.getstate(), np.random.get_state()[1].tolist())


@pytest.mark.parametrize("local_solver", ["auto", "slsqp"])
@pytest.mark.parametrize("sense", [1, -1])
def test_duals_have_pyomos_signs(m, solve, sense, local_solver):
    m.x, m.y, m.z = pyo.Var(), pyo.Var(), pyo.Var(bounds=(1, 5))
    m.total = pyo.Constraint(expr=m.x + m.y == 4)
    m.cap = pyo.Constraint(expr=m.x <= 1)
    m.slack = pyo.Constraint(expr=m.y >= -5)
    m.objective = pyo.Objective(expr=sense * (m.x**2 + m.y**2 + 3 * m.z), sense=sense)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, local_solver=local_solver)
    assert [sense * m.dual[row] for row in (m.total, m.cap, m.slack)] == pytest.approx([6, -4, 0], abs=1e-5)
    assert sense * m.rc[m.z] == pytest.approx(3)


def test_compilation_is_announced_and_not_counted(capsys):
    from pyomo_simpsa.chain import clock
    from pyomo_simpsa.compiled import jit

    clock._announce.cache_clear()
    now = [0.0]
    watch = clock.Clock(5, lambda: now[0])
    with watch.excusing_compilation():
        jit._compile(now.__setitem__, 0, 30.0)
        now[0] += 1
    assert watch.remaining == 4
    assert "compiling" in capsys.readouterr().err


def test_duals_where_scipy_gives_no_multipliers(m, solve, monkeypatch):
    minimize = scipy.optimize.minimize

    def as_before_1_16(*arguments, **keywords):
        result = minimize(*arguments, **keywords)
        result.pop("multipliers", None)
        return result

    monkeypatch.setattr(scipy.optimize, "minimize", as_before_1_16)
    test_duals_have_pyomos_signs(m, solve, 1, "slsqp")
