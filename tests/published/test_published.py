import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from examples import batch_plant, best_batch_plants, msimpsa_paper, phase_stability
from examples import published_problems as problems
from pyomo_simpsa.chain.penalties import msimpsa_penalty
from pyomo_simpsa.options import METHODS
from pyomo_simpsa.published.multilocal import MultilocalBranchAndBound
from pyomo_simpsa.simpsa import cooling

QUICK = {"ssa": {"moves": 30}, "pssa": {"moves": 10, "populations": 3, "exchange": 0.1}}
VARIANTS = [(method, QUICK.get(method, {})) for method in METHODS[1:]] + [
    ("random-walk", {"variant": "exploit"}),
    ("luus-jaakola", {"passes": 3, "points": 20}),
    ("crs", {"variant": "randomised"}),
    ("stretched-sa", {"variant": "deflection"}),
]
EVERY_METHOD = pytest.mark.parametrize(("method", "settings"), VARIANTS, ids=str)


@pytest.mark.parametrize("number", range(1, 11))
def test_the_paper_preset_solves_the_papers_examples(solve, number):
    build, optimum = msimpsa_paper.EXAMPLES[number]
    values = [solve(build(), preset="paper", seed=seed).solver.objective for seed in range(3)]
    assert sum(value == pytest.approx(optimum, rel=1e-4) for value in values) >= 2


def test_the_unpenalised_variant(solve):
    assert solve(msimpsa_paper.one(), preset="paper", penalty="none").solver.objective == pytest.approx(2, abs=1e-4)


def test_equations_6_and_7():
    assert (msimpsa_penalty(-4.0, 0.5), msimpsa_penalty(0.25, 0.5)) == (2, 0.625)


def test_the_initial_temperature_accepts_95_percent():
    schedule = np.zeros(1, cooling.SCHEDULE).view(np.recarray)[0]  # attributes, as in a kernel
    schedule.last = math.nan
    for cost in (3, 5, 4, 8, 9, 2):
        cooling.observe(schedule, cost)
    cooling.set_initial_temperature(schedule)
    assert (2 + 3 * math.exp(-7 / 3 / schedule["temperature"])) / 5 == pytest.approx(0.95)


@EVERY_METHOD
def test_a_constrained_optimum(solve, method, settings):
    model = problems.model(
        [(-3, 3)] * 2, lambda a, b: (a - 2) ** 2 + 2 * (b - 0.5) ** 2 + 1, lambda a, b: [a**2 + a <= 2]
    )
    results = solve(model, method=method, method_options=settings)
    pyo.assert_optimal_termination(results)
    assert results.solver.objective == pytest.approx(2, abs=2e-3)


@EVERY_METHOD
def test_integers_and_an_equality(solve, method, settings):
    model = msimpsa_paper.two()
    assert solve(model, method=method, method_options=settings).solver.objective == pytest.approx(2.124468, abs=2e-3)
    assert model.y.value == 1


@EVERY_METHOD
def test_the_evaluation_limit(solve, method, settings):
    results = solve(problems.rosenbrock(4), method=method, method_options=settings, max_evaluations=150)
    assert (results.solver.evaluations, results.solver.termination_condition) == (150, "maxIterations")


@pytest.mark.parametrize("method", ["stretched-sa", "asa", "crs"])
@pytest.mark.parametrize("penalty", ["msimpsa", "l1/2", "l2-exponential", "hyperbolic"])
def test_each_penalty(solve, method, penalty):
    model = problems.model(
        [(-3, 3)] * 2, lambda a, b: (a - 2) ** 2 + 2 * (b - 0.5) ** 2 + 1, lambda a, b: [a**2 + a <= 2]
    )
    assert solve(model, method=method, penalty=penalty).solver.objective == pytest.approx(2, abs=2e-3)


@pytest.mark.parametrize("penalty", ["l1/2", "l2-exponential", "hyperbolic"])
def test_each_penalty_on_a_thin_feasible_region(solve, penalty):
    assert solve(problems.g06(), method="stretched-sa", penalty=penalty).solver.objective == pytest.approx(-6961.814)


def test_the_plain_simplex(solve):
    model = problems.model(
        [(-3, 3)] * 2, lambda a, b: (a - 1) ** 2 + 2 * (b - 0.5) ** 2, lambda a, b: [a + b <= 2], start=[0, 0]
    )
    assert solve(model, method="nelder-mead", method_options={"variant": "plain"}).solver.objective < 1e-6


def test_refinement_on_request(solve):
    crude = {"method": "luus-jaakola", "method_options": {"iterations": 5}}
    assert solve(problems.g09(), **crude).solver.objective > 681
    assert solve(problems.g09(), refinement=True, **crude).solver.objective == pytest.approx(680.6301)


def objectives(results):
    return [next(iter(solution.objective.values()))["Value"] for solution in results.solution]


@pytest.mark.parametrize("method", ["msimpsa", "stretched-sa", "multilocal-bb", "nelder-mead"])
def test_all_three_branin_optima(solve, method):
    results = solve(problems.branin(), method=method, pool_size=5, load_solutions=False)
    assert objectives(results) == pytest.approx([0.397887] * 3, rel=1e-5)
    assert sorted(round(s.variable["x[0]"]["Value"], 3) for s in results.solution) == [-3.142, 3.142, 9.425]


@pytest.mark.parametrize("method", ["msimpsa", "stretched-sa", "multilocal-bb"])
@pytest.mark.parametrize(("mixture", "feed", "values"), phase_stability.CASES)
def test_every_minimum_of_the_tangent_plane_distance(method, mixture, feed, values):
    found = [distance for distance, _ in phase_stability.minima(phase_stability.build(mixture, feed), method=method)]
    assert found == pytest.approx(values, rel=1e-3, abs=1e-10)


def test_the_best_designs_against_enumeration(solve):
    costs = {}
    for units in itertools.product([1, 2, 3], repeat=3):
        model = batch_plant.build(batch_plant.SMALL)
        for j, count in enumerate(units):
            model.units[j].fix(count)
        costs[units] = solve(model, effort=0.01).solver.objective
    found = list(best_batch_plants.best_designs(batch_plant.build(batch_plant.SMALL)))
    assert [tuple(units) for units, _ in found] == sorted(costs, key=costs.get)[:5]
    assert [cost for _, cost in found] == pytest.approx(sorted(costs.values())[:5])


def test_a_full_pool_ends_the_search_once_each_of_its_designs_has_been_met_again(solve):
    results = solve(batch_plant.build(batch_plant.SMALL), pool_size=5, load_solutions=False)
    assert len(results.solution) == 5
    assert results.solver.moves["scatter"]["turns"] < 15 * 3**3  # starts for each design


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"method": "crs"}])
def test_a_pool_through_the_new_interface(options):
    model = msimpsa_paper.one()
    loader = SolverFactory("msimpsa").solve(model, pool_size=9, **options).solution_loader
    assert loader.get_solution_ids() == [0, 1]
    assert model.y.value == 1
    loader.solution(1).load_vars()
    assert (model.x.value, model.y.value) == pytest.approx((1.118, 0), abs=1e-3)


def test_branch_and_bound_opens_no_box_after_the_limit(solve, monkeypatch):
    minimise, stopped = MultilocalBranchAndBound._minimise, []

    def spy(self, context, *box):
        stopped.append(context.budget.stopped)
        return minimise(self, context, *box)

    monkeypatch.setattr(MultilocalBranchAndBound, "_minimise", spy)
    results = solve(problems.branin(), method="multilocal-bb", max_evaluations=3000)
    assert len(stopped) > 4 and not any(stopped)
    assert results.solver.objective == pytest.approx(0.397887, abs=1e-3)
