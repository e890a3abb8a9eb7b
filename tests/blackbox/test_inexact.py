import random

import numpy as np
import pyomo.environ as pyo
import pytest

from examples.benchmarks import simulators
from pyomo_simpsa.blackbox.noise import noise_level
from pyomo_simpsa.blackbox.regression import regress


@pytest.fixture(scope="module")
def optimum():
    return simulators.solve(simulators.profit)[0]


def test_the_noise_level_ignores_a_smooth_trend():
    trend = 5 + 3 * np.linspace(0, 1, 4000) ** 2
    assert noise_level(trend + np.random.default_rng(0).normal(0, 1e-6, 4000)) == pytest.approx(1e-6, rel=0.1)


def test_regression_recovers_a_badly_scaled_quadratic():
    points = np.random.default_rng(0).normal(size=(12, 2)) * [1e-4, 1e3] + [1, 5e4]
    values = (1e4 * (points[:, 0] - 1) + 1e-3 * points[:, 1]) ** 2
    fitted = regress(points, values[:, None], np.ones(12))
    assert fitted.curvatures[0] == pytest.approx(np.array([[2e8, 20], [20, 2e-6]]), rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_function_with_three_decimals(optimum, seed):
    found, results = simulators.solve(lambda **x: round(simulators.profit(**x), 3), seed=seed, max_evaluations=150)
    assert found == pytest.approx(optimum, rel=2e-4)
    assert not results.is_estimate


@pytest.mark.parametrize("limit", [400, 1500])
def test_noise_is_regressed_and_the_luckiest_call_is_not_the_answer(optimum, limit):
    noise, seen = random.Random(1), []

    def noisy(**x):
        seen.append(simulators.profit(**x) + noise.gauss(0, 0.01 * optimum))
        return seen[-1]

    found, results = simulators.solve(noisy, max_evaluations=limit)
    assert found == pytest.approx(optimum, rel=2e-3 if limit == 1500 else 5e-3)
    assert results.objective == pytest.approx(found, rel=5e-3)
    assert max(seen) > 1.015 * optimum
    assert results.is_estimate and "not repeatable" in results.message
    assert len(seen) <= limit


def test_a_noisy_row_holds_for_its_mean(m, solve):
    noise = random.Random(0)
    m.x, m.y = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 2))
    m.f = pyo.ExternalFunction(lambda x, y: x * x + y * y + noise.gauss(0, 0.02))
    m.row, m.gain = pyo.Constraint(expr=m.f(m.x, m.y) <= 2), pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    solve(m, max_evaluations=600)
    assert m.x.value**2 + m.y.value**2 == pytest.approx(2, abs=0.02)
    assert m.x.value + m.y.value == pytest.approx(2, abs=0.02)


def test_noisy_designs_are_compared_by_repeated_runs(m, solve):
    noise = random.Random(0)
    m.n, m.f = (
        pyo.Var(domain=pyo.Integers, bounds=(0, 5)),
        pyo.ExternalFunction(lambda n: abs(n - 2) + noise.gauss(0, 0.5)),
    )
    m.cost = pyo.Objective(expr=m.f(m.n))
    results = solve(m).solver
    assert (m.n.value, results.is_estimate) == (2, True)
    assert results.objective == pytest.approx(0, abs=0.5)  # four standard errors


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_a_black_box_does_not_matter(m, solve, unit):
    m.x, m.y = pyo.Var(bounds=(-2, 3)), pyo.Var(bounds=(-2, 3))
    m.f = pyo.ExternalFunction(lambda x, y: unit * (1 + (x - 1) ** 2 + 10 * (y - x * x) ** 2))
    m.cost = pyo.Objective(expr=m.f(m.x, m.y))
    assert solve(m).solver.objective == pytest.approx(unit, rel=1e-6)
