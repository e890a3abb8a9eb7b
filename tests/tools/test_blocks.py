"""Models in which a design is shared by many like blocks."""

import random

import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster

from examples import water_network
from examples.benchmarks._common import presolve
from pyomo_simpsa.presolve.blocks import find_blocks
from pyomo_simpsa.solve import carrying
from tests.clocks import ticking

SIZES, PRICES = [10, 14, 30], [5, 6, 14]


def boilers(periods=24, peak=19, runs_on_demand=True):
    """Which boilers to buy. One period needs more than any two of the small ones can give, if `peak` is above 24."""
    draw = random.Random(0)
    m = pyo.ConcreteModel()
    m.bought = pyo.Var(range(3), domain=pyo.Binary)

    @m.Block(range(periods))
    def period(b, t):
        b.steam = pyo.Var(range(3), range(8), bounds=(0, 30))
        b.runs = pyo.Var(range(3), domain=pyo.Binary if runs_on_demand else pyo.UnitInterval)
        b.only_if_bought = pyo.Constraint(range(3), rule=lambda b, k: b.runs[k] <= m.bought[k])
        b.size = pyo.Constraint(range(3), rule=lambda b, k: sum(b.steam[k, :]) <= SIZES[k] * b.runs[k])
        demand = peak if t == 7 else draw.uniform(4, 9)
        b.users = pyo.Constraint(range(8), rule=lambda b, u: sum(b.steam[:, u]) == demand / 8)
        b.cost = pyo.Expression(expr=sum(b.runs.values()) / 4 + 0.1 * sum(x**2 for x in b.steam.values()))

    capital = sum(price * m.bought[k] for k, price in enumerate(PRICES))
    m.cost = pyo.Objective(expr=capital + sum(b.cost for b in m.period.values()) / periods)
    return m


@pytest.fixture
def designs(monkeypatch):
    """The blocks on which each design was searched."""
    tried, original = [], carrying._Carrier._design_on

    def spy(carrier, chosen):
        tried.append(list(chosen))
        return original(carrier, chosen)

    monkeypatch.setattr(carrying._Carrier, "_design_on", spy)
    return tried


def first_point(solve, m, **options):
    return solve(m, callback=lambda _: True, **options).solver.objective


def test_the_blocks_are_found_from_the_rows(solve):
    presolved = presolve(water_network.build(users=2, scenarios=20))
    blocks = find_blocks(presolved.problem)
    names = presolved.problem.variable_names
    assert [{names[j].split(".")[0] for j in own} for own in blocks.members] == [{f"scenario[{k}]"} for k in range(20)]


def test_a_row_across_all_blocks_leaves_none(solve):
    m = boilers()
    m.budget = pyo.Constraint(expr=sum(b.runs[0] for b in m.period.values()) <= 9)
    presolved = presolve(m)
    assert find_blocks(presolved.problem) is None


@pytest.mark.parametrize("runs_on_demand", [False, True])
@pytest.mark.parametrize(("peak", "bought"), [(9, [1, 0, 0]), (13, [0, 1, 0]), (28, [0, 0, 1])])
def test_a_block_on_which_the_design_fails_joins_the_search(solve, designs, runs_on_demand, peak, bought):
    m = boilers(peak=peak, runs_on_demand=runs_on_demand)
    first_point(solve, m)
    assert [x.value for x in m.bought.values()] == bought
    assert designs == ([[0]] if peak == 9 else [[0], [0, 7]])


def test_the_first_point_of_many_scenarios_is_as_good_as_a_long_search(solve, designs):
    first = first_point(solve, water_network.build(users=2, scenarios=20))
    searched = solve(water_network.build(users=2, scenarios=20), blocks=False, max_evaluations=3000).solver.objective
    assert first <= 1.01 * searched and designs == [[0]]


@pytest.mark.parametrize("readings", [10, 30, 100, 400])
def test_a_limit_at_any_step_keeps_the_best_point(solve, readings):
    seen = []
    options = {"callback": lambda new: seen.append(new.objective), "parameters": ticking(1 / readings), "target": 0}
    solver = solve(boilers(runs_on_demand=False), timelimit=1, **options).solver
    assert solver.stopped_by == "timelimit" and solver.objective == (pytest.approx(min(seen)) if seen else None)


def test_the_blocks_give_the_same_answer_on_a_dask_cluster(solve):
    here = first_point(solve, boilers())
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "processes": False}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        executor, sent = client.get_executor(), []
        submit = executor.submit
        executor.submit = lambda task, *rest: sent.append(repr(rest)) or submit(task, *rest)
        assert first_point(solve, boilers(), executor=executor, threads=2) == pytest.approx(here, rel=1e-9)
    assert sum("run_packed_search" in task for task in sent) >= 20
