"""The clock, the budget, the incumbents and the evaluator."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from examples.benchmarks._common import presolve
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.gaps import Gap
from pyomo_simpsa.chain.incumbents import Incumbents
from pyomo_simpsa.stop import Stop


def test_a_part_of_the_clock_has_a_share_of_what_is_left_and_hears_ctrl_c():
    now = [100.0]
    clock = Clock(10, lambda: now[0])
    now[0] += 2
    clock.reserve(4)
    part = clock.part(0.25)
    now[0] += 0.5
    clock.interruption.happened = True
    assert (clock.remaining, part.remaining, part.interrupted) == (3.5, 0.5, True)


def test_a_budget_stops_with_its_clock_and_keeps_its_first_reason():
    now, budget = [0.0], Budget()
    budget.watch(Clock(1, lambda: now[0]), None)
    assert not budget.poll()
    now[0] = 1.0
    assert budget.poll()
    budget.stop(Stop.CONVERGED)
    assert budget.reason == Stop.TIME


def test_work_is_put_down_to_the_outer_engine():
    budget = Budget()
    with budget.metered("outer"), budget.metered("inner"):
        budget.spend(7.0, 2)
    assert (list(budget.engines), budget.engines["outer"].work, budget.evaluations) == (["outer"], 7.0, 2)


@pytest.fixture
def judge(m, solve):
    """Of (n, x), with the cost n + x and the row x >= 1, under a pool of two and a limit of six evaluations."""
    m.n, m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 5)), pyo.Var(bounds=(-9, 9))
    m.cost, m.row = pyo.Objective(expr=m.n + m.x), pyo.Constraint(expr=m.n * 0 + m.x**3 >= 1)
    presolved = presolve(m, scaling=False)
    context = ChainContext(presolved, 1e-6, Budget(6), Incumbents(presolved, 2))

    def judge(**values):
        return context.evaluator.judge(np.array([values[name] for name in context.problem.variable_names], float))

    judge.context = context
    with context.running(Clock(None)):
        yield judge


def test_the_pool_keeps_the_best_point_of_each_of_its_best_designs(judge):
    for n, x in ((3, 2), (1, 5), (3, 1), (0, 0.5), (2, 1)):
        judge(n=n, x=x)
    assert [point.objective for point in judge.context.incumbents.solutions()] == [3, 4]


def test_nothing_is_judged_beyond_the_limit_on_evaluations(judge):
    points = [judge(n=0, x=x) for x in range(8, 1, -1)]
    assert points[-1] is None and judge.context.budget.reason is Stop.EVALUATIONS
    assert judge.context.incumbents.best.objective == 3


def test_a_bound_that_a_point_refutes_is_withdrawn(judge):
    incumbents = judge.context.incumbents
    incumbents.raise_bound(1.5)
    incumbents.raise_bound(4.0)
    judge(n=0, x=2)
    assert incumbents.bound == 1.5 and incumbents.is_within(Gap(0.25)) and not incumbents.is_within(Gap(0.2))


def test_no_gap_is_closed_without_a_point():
    assert not Gap(0.5, math.inf).is_closed(math.inf, 0.0, 0.0)
