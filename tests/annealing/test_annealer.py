import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pyomo.gdp import Disjunction

from examples import product_sequence
from examples.benchmarks._common import presolve
from pyomo_simpsa.annealing.annealer import Annealer
from pyomo_simpsa.annealing.trial import refresh
from pyomo_simpsa.presolve.bounds import Infeasible
from tests.tape.expressions import PYOMO, build, run, trees

NEVER = 10**9  # sweeps in a stage, so that nothing is refreshed or cooled


def started(model, seed=0, sweeps=NEVER):
    presolved = presolve(model)
    annealer = Annealer(presolved, np.random.default_rng(seed))
    assert annealer.start(presolved.variables["low"], presolved.variables, sweeps)
    return annealer, presolved.problem


def frozen(model, sweeps=20):
    """The values of the variables by name, and the objective, after one anneal."""
    annealer, problem = started(model, sweeps=sweeps)
    while not annealer.has_ended:
        annealer.advance(1e7)
    values = dict(zip(problem.variable_names, problem.decode(annealer.point()), strict=True))
    return values, annealer.best_objective * problem.objective_factor, annealer


@settings(max_examples=80)
@given(st.lists(trees(smooth=False), min_size=3, max_size=3), st.integers(0, 99))
def test_after_any_moves_and_undos_the_values_are_those_of_a_full_evaluation(expressions, seed):
    m = pyo.ConcreteModel()
    m.sizes, m.pick = pyo.Set(initialize=[-1.5, 0.25, 2.0]), pyo.Var(range(3), range(3), domain=pyo.Binary)
    m.x, m.n, m.size = pyo.Var(bounds=(-3, 3)), pyo.Var(domain=pyo.Integers, bounds=(-3, 3)), pyo.Var(domain=m.sizes)
    m.rows = pyo.Constraint(range(3), rule=lambda m, i: sum(m.pick[i, :]) == 1)
    m.columns = pyo.Constraint(range(3), rule=lambda m, j: sum(m.pick[:, j]) == 1)
    first, second, third = (build(tree, [m.x, m.n + m.pick[0, 1], m.size], PYOMO) for tree in expressions)
    m.limit, m.budget = pyo.Constraint(expr=first + m.x * m.n <= 2), pyo.Constraint(expr=m.n + 2 * m.pick[1, 1] <= 3)
    m.choice = Disjunction(expr=[[second + m.x >= 0], [m.n * m.pick[2, 0] <= 0]])
    m.cost = pyo.Objective(expr=third + m.size + (m.x + m.n) ** 2 + m.pick[0, 0] * m.pick[1, 2] * m.x)
    with np.errstate(all="ignore"):
        try:
            annealer, problem = started(m, seed)
        except Infeasible:
            assume(False)
        annealer.advance(1.0)
        annealer.walk.progress["temperature"] *= 0.05  # at which many trials are undone
        annealer.advance(3e5)
        network, state = annealer.walk.trial.network, annealer.walk.trial.state
        values, counts = network.tape.values.copy(), (state["broken"][0], state["undefined"][0])
        annealer.walk.progress["best"] = math.inf
        exact = run(problem, annealer.point())[problem.objective]
        refresh(annealer.walk.trial)
    assert annealer.trials > 100
    assert values == pytest.approx(network.tape.values, rel=1e-6, abs=1e-7, nan_ok=True)
    assert counts == (state["broken"][0], state["undefined"][0])
    assert values[network.objective] == pytest.approx(exact, rel=1e-6, abs=1e-7, nan_ok=True)


def test_a_sequence_stays_a_permutation_and_ends_at_the_best():
    shortest = min(map(product_sequence.cost, itertools.permutations(product_sequence.grades(7))))
    values, objective, _ = frozen(product_sequence.build(7))
    made = np.array([[values[f"made[{g},{s}]"] for s in range(7)] for g in range(7)])
    assert (made.sum(axis=0) == 1).all() and (made.sum(axis=1) == 1).all()
    assert objective == pytest.approx(shortest)


def test_a_cardinality_row_is_met(m):
    weights = np.random.default_rng(0).normal(size=(12, 12))
    m.x = pyo.Var(range(12), domain=pyo.Binary)
    m.four = pyo.Constraint(expr=sum(m.x.values()) == 4)
    m.cost = pyo.Objective(expr=sum(weights[i, j] * m.x[i] * m.x[j] for i in range(12) for j in range(12)))
    least = min(weights[np.ix_(chosen, chosen)].sum() for chosen in itertools.combinations(range(12), 4))
    values, objective, _ = frozen(m)
    assert (sum(values.values()), objective) == (4, pytest.approx(least))


def test_a_variable_that_carries_the_objective_is_computed(m):
    m.on_first, m.span = pyo.Var(range(6), domain=pyo.Binary), pyo.Var()
    load = sum(hours * m.on_first[k] for k, hours in enumerate([8, 7, 6, 5, 4, 2]))
    m.first, m.second = pyo.Constraint(expr=m.span >= load), pyo.Constraint(expr=m.span >= 32 - load)
    m.cost = pyo.Objective(expr=m.span)
    values, objective, annealer = frozen(m)
    assert (annealer.searched_continuous, values["span"], objective) == (0, pytest.approx(16), pytest.approx(16))


def test_the_work_of_a_trial_does_not_grow_with_a_sparse_model():
    def work_per_trial(size):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(size), domain=pyo.Binary)
        m.cost = pyo.Objective(expr=sum(pyo.exp(m.x[i] - m.x[i - 1]) * (-1) ** (i // 2) for i in range(1, size)))
        annealer, _ = started(m)
        return annealer.advance(5e6) / annealer.trials

    assert work_per_trial(2000) < 1.2 * work_per_trial(200)
