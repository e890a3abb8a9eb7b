import math

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.gdp import Disjunction

from examples import batch_plant, msimpsa_paper
from examples.benchmarks import bounds
from pyomo_simpsa import OptionError
from pyomo_simpsa.relaxation.proof.prover import Progress


@pytest.mark.parametrize("first", range(0, 120, 40))
def test_no_claim_on_a_generated_model_is_false(first):
    verdicts = [(seed, verdict) for seed in range(first, first + 40) for verdict in bounds.verdicts(seed)]
    assert [(seed, verdict) for seed, verdict in verdicts if verdict.startswith("false")] == []
    assert "optimal" in dict(verdicts).values()


def test_the_generated_models_would_catch_a_false_bound(monkeypatch):
    monkeypatch.setattr(bounds.Prover, "advance", lambda self, work: self._incumbents.raise_bound(1e6) or Progress([]))
    assert any("false bound" in bounds.verdicts(seed) for seed in range(20))


@pytest.mark.parametrize("number", [1, 2, 3, 5, 6, 9])
def test_a_gap_is_proven(solve, number):
    build, optimum = msimpsa_paper.EXAMPLES[number]
    results = solve(build(), gap=1e-4, timelimit=60)
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    assert results.solver.termination_condition == "optimal"
    assert 0 <= upper - lower <= 1e-4 * abs(optimum) * 1.01
    assert results.solver.objective == pytest.approx(optimum, rel=1e-4)


def test_without_a_gap_nothing_is_called_optimal(solve):
    results = solve(msimpsa_paper.five())
    assert results.solver.termination_condition == "locallyOptimal"
    assert results.problem.lower_bound <= results.solver.objective


def test_the_new_interface_has_the_bound():
    results = SolverFactory("msimpsa").solve(batch_plant.build(batch_plant.SMALL), gap=1e-2, time_limit=60)
    assert results.solution_status.name == "optimal"
    assert 0.99 * results.incumbent_objective <= results.objective_bound <= 38499.47


def test_the_new_interface_calls_no_open_gap_optimal(m):
    m.x, m.f = pyo.Var(bounds=(0, 1)), pyo.ExternalFunction(math.cos)
    m.cost = pyo.Objective(expr=m.f(m.x))
    results = SolverFactory("msimpsa").solve(m, gap=1e-4, effort=0.1, raise_exception_on_nonoptimal_result=False)
    assert results.solution_status.name == "feasible"


def test_the_term_without_an_envelope_is_named(m, solve):
    m.x, m.f = pyo.Var(bounds=(0, 1)), pyo.ExternalFunction(math.cos)
    m.cost = pyo.Objective(expr=m.f(m.x))
    results = solve(m, gap=1e-4, effort=0.1)
    assert (results.solver.termination_condition, results.problem.lower_bound) == ("locallyOptimal", -math.inf)
    assert "the black box 'f' in 'cost' has no envelope" in results.solver.message


def test_the_linear_program_holds_the_hull_of_a_disjunction(m):
    m.x, m.y = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100))
    m.choice = Disjunction(expr=[[m.x + m.y >= 4, m.x <= 1], [m.x + m.y >= 5, m.y <= 1]])
    m.cost = pyo.Objective(expr=m.x + m.y)
    context = bounds.ChainContext(bounds.presolve(m), 1e-6)
    bounds.Prover(
        bounds.Relaxer(context.presolved, context.budget), context.incumbents, bounds.Gap(1e-4)
    ).solve_linear()
    assert context.incumbents.bound * context.problem.objective_factor == pytest.approx(4, abs=1e-4)


def test_a_linear_program_that_outruns_its_work_is_left_for_a_longer_step(m):
    size = range(40)
    m.x = pyo.Var(size, size, bounds=(0, 1))
    m.rows = pyo.Constraint(size, rule=lambda m, i: sum(m.x[i, :]) == 1)
    m.columns = pyo.Constraint(size, rule=lambda m, j: sum(m.x[:, j]) == 1)
    m.cost = pyo.Objective(expr=sum((1 + i * j) * m.x[i, j] for i, j in m.x))
    context = bounds.ChainContext(bounds.presolve(m), 1e-6)
    prover = bounds.Prover(bounds.Relaxer(context.presolved, context.budget), context.incumbents, bounds.Gap(1e-4))
    assert prover.advance(1e4) == Progress([], was_cut_short=True)
    assert prover.advance(1e9).points
    optimum = sum(1 + i * (39 - i) for i in size)  # by the rearrangement inequality
    assert context.incumbents.bound * context.problem.objective_factor == pytest.approx(optimum)


@pytest.mark.parametrize("constant", [0, 1])
@pytest.mark.parametrize("wish", range(0, 11, 2))
def test_a_small_difference_of_huge_integers_is_no_rounding(m, solve, wish, constant):
    m.n = pyo.Var(domain=pyo.Integers, bounds=(10**12, 10**12 + 10))
    m.cost = pyo.Objective(expr=(m.n - (10**12 + wish)) ** 2 + constant)
    solver = solve(m).solver
    assert solver.objective == constant or solver.termination_condition != "optimal"


def test_a_vanished_square_does_not_excuse_a_gap_beside_other_terms(m, solve):
    m.x = pyo.Var(bounds=(1e12, 1e12 + 10), initialize=1e12 + 10)
    m.cost = pyo.Objective(expr=(m.x - (1e12 + 7)) ** 2 + 1)
    solver = solve(m, max_evaluations=1).solver
    assert solver.objective == pytest.approx(10) and solver.termination_condition != "optimal"


def test_contradictory_rows_are_not_met_far_away(m, solve):
    m.x, m.y = pyo.Var(), pyo.Var()
    m.above, m.below, m.cost = (
        pyo.Constraint(expr=m.y >= m.x),
        pyo.Constraint(expr=m.y <= m.x - 1),
        pyo.Objective(expr=m.y),
    )
    assert {str(solve(m, seed=seed).solver.termination_condition) for seed in range(4)} == {"infeasible"}


def test_a_published_method_refuses_a_gap(solve):
    with pytest.raises(OptionError, match="'gap' needs the default method"):
        solve(msimpsa_paper.one(), gap=1e-3, preset="paper")


def test_a_perspective_cone_is_proven(m, solve):
    m.x, m.t = pyo.Var(range(8), bounds=(0, 10)), pyo.Var(range(8), bounds=(0, 100))
    m.on = pyo.Var(range(8), domain=pyo.Binary)
    m.cone = pyo.Constraint(range(8), rule=lambda m, k: m.x[k] ** 2 <= m.t[k] * m.on[k])
    m.demand = pyo.Constraint(expr=sum(m.x.values()) == 15)
    m.cost = pyo.Objective(expr=sum((1 + k / 4) * m.t[k] + (30 - 2 * k) * m.on[k] for k in range(8)))
    designs = ([k for k in range(8) if number >> k & 1] for number in range(1, 256))
    least = min(225 / sum(1 / (1 + k / 4) for k in on) + sum(30 - 2 * k for k in on) for on in designs if len(on) > 1)
    solver = solve(m, gap=1e-5).solver
    assert solver.termination_condition == "optimal" and solver.objective == pytest.approx(least, rel=1e-5)
