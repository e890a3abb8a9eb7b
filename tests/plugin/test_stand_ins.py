"""The local solver's answers, and the classes that stand in for Ipopt."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.contrib.parmest.utils.ipopt_solver_wrapper import ipopt_solve_with_stats
from pyomo.contrib.sensitivity_toolbox.sens import sensitivity_calculation
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

import pyomo_simpsa
from pyomo_simpsa import ModelError, OptionError

pytestmark = pytest.mark.usefixtures("solve")
at_any_size = pytest.mark.parametrize("size", [3, 80])


@pytest.fixture
def standing_in():
    with pyomo_simpsa.as_ipopt():
        yield


def solved(model, solver="msimpsa.local", **options):
    results = pyo.SolverFactory(solver).solve(model, options=options)
    pyo.assert_optimal_termination(results)
    return results


def tanks(m, size):
    m.price = pyo.Param(initialize=2, mutable=True)
    m.level = pyo.Var(range(size), bounds=(0, 3), initialize=1)
    m.rise = pyo.Constraint(range(1, size), rule=lambda m, k: pyo.exp(m.level[k] - m.level[k - 1]) <= 1.2)
    m.cost = pyo.Objective(expr=sum((x - m.price * math.cos(k)) ** 2 for k, x in m.level.items()))
    return m


@at_any_size
def test_a_saddle_on_a_constraint_is_left(m, size):
    m.x, m.y = pyo.Var(range(size), initialize=0), pyo.Var(range(size), initialize=1)
    m.rim = pyo.Constraint(range(size), rule=lambda m, k: m.x[k] ** 2 + m.y[k] ** 2 == 1)
    m.height = pyo.Objective(expr=sum(m.y.values()))
    solved(m)
    assert m.height() == pytest.approx(-size)


def test_a_start_that_is_far_steeper_than_the_end_does_not_stop_the_solve_short(m):
    m.x = pyo.Var(range(300), initialize=2)
    m.cost = pyo.Objective(expr=sum((x - 9 * k) ** 4 for k, x in m.x.items()))
    solved(m)
    assert m.cost() < 1e-4


@at_any_size
def test_tiny_bounds_hold(m, size):
    m.thickness = pyo.Var(range(size), bounds=(1e-10, 3e-10), initialize=2e-10)
    m.resistance = pyo.Var(range(size), initialize=1)
    m.law = pyo.Constraint(range(size), rule=lambda m, k: m.resistance[k] == 1e10 * m.thickness[k])
    m.cost = pyo.Objective(expr=sum(m.resistance.values()))
    solved(m)
    assert min(x.value for x in m.thickness.values()) >= 1e-10 and m.cost() == pytest.approx(size, rel=1e-5)


def test_a_tiny_solubility_product_holds(m):
    m.ion = pyo.Var(bounds=(0, 1), initialize=0.1)
    m.product = pyo.Constraint(expr=4 * m.ion**3 == 3.2e-20)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.ion, 1e7), (m.product, 1e20)])
    solved(m)
    assert m.ion.value == pytest.approx(2e-7, rel=1e-5)


def test_a_reactant_that_is_used_up_at_a_double_root(m):
    m.acid, m.base = pyo.Var(bounds=(0, None), initialize=100), pyo.Var(bounds=(0, None), initialize=100)
    m.rate = pyo.Var(initialize=0)
    m.kinetics, m.alike = pyo.Constraint(expr=m.rate == 0.13 * m.acid * m.base), pyo.Constraint(expr=m.acid == m.base)
    m.at_rest = pyo.Constraint(expr=m.rate == 0)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.kinetics] = 1e20
    solved(m)
    assert m.acid.value < 1e-8


def test_a_limit_that_binds_is_met_closely_enough_for_outer_approximation(m):
    solved(tanks(m, 80))
    slacks = [row.uslack() for row in m.rise.values()]
    assert min(slacks) < 1e-8 and not [slack for slack in slacks if 1e-8 < slack < 1e-5]


def pump(m, runs):
    m.runs, m.flow = pyo.Var(domain=pyo.Binary, initialize=runs), pyo.Var(bounds=(2, 8))
    m.switch, m.cost = pyo.Constraint(expr=m.flow <= 8 * m.runs), pyo.Objective(expr=m.flow + m.runs)
    return m


def test_held_integers_are_mentioned_and_prove_nothing(m):
    solver = pyo.SolverFactory("msimpsa.local").solve(pump(m, 0)).solver
    assert not solver.is_proven and "1 discrete variable was held" in solver.message and "diagnose" in solver.message
    m.runs.set_value(0.5, skip_validation=True)
    with pytest.raises(ModelError, match="outside its domain"):
        solved(m)


def test_under_ipopts_name_integers_are_relaxed(m, standing_in):
    solved(pump(m, None), "ipopt")
    assert m.runs.value == pytest.approx(0.25)


def test_the_sense_can_be_turned_around_and_back(m, standing_in):
    m.x = pyo.Var(bounds=(1, 4), initialize=2)
    m.cost = pyo.Objective(expr=m.x**2)
    solver = pyo.SolverFactory("ipopt")
    ends = [solver.solve(m, options={"obj_scaling_factor": factor}).solver.objective for factor in (-2, 5)]
    assert ends == pytest.approx([16, 1])


@pytest.mark.parametrize("name", ["ipopt", "msimpsa.local", "msimpsa"])
@pytest.mark.parametrize("option", [{"mu_target": 0.1}, {"option_file_name": "a.opt"}, {"nlp_upper_bound_inf": 1e3}])
def test_an_option_that_would_change_the_answer_is_refused(m, standing_in, name, option):
    with pytest.raises(OptionError, match=next(iter(option))):
        solved(tanks(m, 3), name, **option)


@at_any_size
def test_an_unchanged_model_takes_two_iterations_at_most(m, size):
    solver = pyo.SolverFactory("msimpsa.local")
    first, again = (solver.solve(tanks(m, size) if k == 0 else m).solver for k in range(2))
    assert again.termination_condition == "optimal" and again.evaluations <= 2 < first.evaluations


@at_any_size
def test_a_new_solver_starts_from_the_multipliers_in_the_suffix(m, size):
    tanks(m, size).dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    solved(m)
    assert solved(m, warm_start_init_point="yes").solver.evaluations <= 2


def test_a_small_change_is_quicker_than_a_cold_start_and_a_large_one_is_as_good(m):
    solver = pyo.SolverFactory("msimpsa.local")
    solver.solve(tanks(m, 80))
    for price in (2.001, -40):
        m.price = price
        cold = solved(m.clone()).solver
        warm = solver.solve(m).solver
        assert warm.objective == pytest.approx(cold.objective, rel=1e-7)
        assert warm.evaluations < cold.evaluations or price < 0


@at_any_size
def test_the_log_has_a_line_for_each_iteration_and_can_be_parsed(m, standing_in, capsys, size):
    results, is_solved, iterations, seconds, shift = ipopt_solve_with_stats(tanks(m, size), pyo.SolverFactory("ipopt"))
    numbered = [line for line in capsys.readouterr().out.splitlines() if line[:4].strip().isdigit()]
    assert (is_solved, shift) == (True, "-") and seconds > 0
    assert iterations == results.solver.evaluations == len(numbered) - 1


def test_each_stand_in_has_the_members_of_its_class():
    def members():
        solvers = [*map(pyo.SolverFactory, ("ipopt", "ipopt_v2", "appsi_ipopt")), NewFactory("ipopt")]
        return [{name for name in dir(solver) if not name.startswith("_")} for solver in solvers]

    real = members()
    with pyomo_simpsa.as_ipopt():
        assert [theirs - ours for theirs, ours in zip(real, members(), strict=True)] == [set()] * 4


@pytest.mark.parametrize("name", ["ipopt_v2", "appsi_ipopt"])
def test_a_time_limit_in_the_config_holds(m, standing_in, name):
    solver = pyo.SolverFactory(name)
    solver.config.time_limit = 0
    assert solver.solve(tanks(m, 3000)).solver.termination_condition == "maxTimeLimit"


def test_a_last_point_comes_with_its_multipliers_in_the_new_interface(m, standing_in):
    tanks(m, 3)
    m.far = pyo.Constraint(expr=m.level[0] ** 3 == 20)
    options = {"solver_options": {"max_iter": 1}, "raise_exception_on_nonoptimal_result": False}
    results = NewFactory("ipopt").solve(m, **options)
    assert m.level[0].value > 1 and m.far in results.solution_loader.get_duals()


def test_the_solution_is_kept_on_the_model_with_the_multiplier_of_a_shut_variable(m):
    tanks(m, 3).rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.level[2].bounds = 0, 0
    results = solved(m)
    m.solutions.store_to(results)
    assert results.solution[0].variable["level[0]"]["Value"] == pytest.approx(2, abs=1e-6)
    assert m.rc[m.level[2]] == pytest.approx(-4 * math.cos(2))


def test_sipopt_estimates_the_solution_at_another_price(m, standing_in):
    estimated = sensitivity_calculation("sipopt", tanks(m, 3), [m.price], [2.5])
    assert estimated.sens_sol_state_1[estimated.level[0]] == pytest.approx(2.5, abs=1e-6)
