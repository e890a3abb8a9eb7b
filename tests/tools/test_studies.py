import collections
import concurrent.futures
import importlib
import itertools
import math
import os
import signal
import sys

import matplotlib
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from examples.benchmarks import answers
from examples.benchmarks.sweeps import tanks
from pyomo_simpsa import ModelError, OptionError, pareto, sweep
from pyomo_simpsa.solve.session import Session
from pyomo_simpsa.tools.studies import parameters
from tests.clocks import ticking

matplotlib.use("agg")
pytestmark = pytest.mark.usefixtures("solve")


def make_or_buy():
    """Buying costs the price for each unit. A plant costs 6, and 1 for each unit, and makes at most 8."""
    m = pyo.ConcreteModel()
    m.price, m.demand = pyo.Param(initialize=2.0, mutable=True), pyo.Var(bounds=(0, 20), initialize=5)
    m.made, m.bought, m.plant = pyo.Var(bounds=(0, 8)), pyo.Var(bounds=(0, 6)), pyo.Var(domain=pyo.Binary)
    m.demand.fix()
    m.enough, m.needs_plant = (
        pyo.Constraint(expr=m.made + m.bought >= m.demand),
        pyo.Constraint(expr=m.made <= 8 * m.plant),
    )
    m.cost = pyo.Objective(expr=6 * m.plant + m.made + m.price * m.bought)
    return m


def cheapest(price, demand):
    made = min(demand, 8) if price > 1 else max(demand - 6, 0)
    costs = [price * demand] * (demand <= 6) + [6 + made + price * (demand - made)] * (demand <= 14)
    return min(costs, default=math.nan)


def state(m):
    return [(c.name, c.value, getattr(c, "stale", None)) for c in m.component_data_objects((pyo.Var, pyo.Param))]


def test_a_grid_is_solved_with_one_translation_and_the_model_is_left_alone(monkeypatch):
    m, prices, demands, calls = make_or_buy(), [3, 0.5, 2, 4], [2, 5, 10, 15, 25], []
    before, translate = state(m), parameters.translate
    monkeypatch.setattr(parameters, "translate", lambda *given: calls.append(1) or translate(*given))
    table = sweep(m, [(m.price, prices), (m.demand, demands)], outputs=[m.plant, m.made + m.bought])
    frame = table.to_dataframe()
    assert list(frame) == ["price", "demand", "objective", "plant", "made + bought"]
    expected = [cheapest(*setting) for setting in itertools.product(prices, demands)]
    assert frame["objective"].tolist() == pytest.approx(expected, rel=1e-6, nan_ok=True)
    assert table.statuses[:5] == ["optimal"] * 3 + ["infeasible"] * 2
    assert (state(m), len(calls)) == (before, 1)


def test_a_row_is_loaded_with_its_parameters():
    m = make_or_buy()
    table = sweep(m, [(m.demand, [2, 10, 15])])
    table.load(1)
    assert (m.demand.value, m.demand.fixed, m.plant.value, pyo.value(m.cost)) == (10, True, 1, pytest.approx(18))
    with pytest.raises(ValueError, match="'infeasible'"):
        table.load(2)
    with pytest.raises(IndexError, match="no row 3"):
        table.load(3)


def test_a_parameter_is_followed_into_limits_bounds_exponents_and_disjuncts(m, solve):
    m.p = pyo.Param(initialize=1, mutable=True)
    m.x, m.y = pyo.Var(bounds=(-m.p, 10)), pyo.Var(bounds=(-3, 10))
    m.n, m.z = pyo.Var(domain=pyo.Integers, bounds=(0, 1.5 * m.p)), pyo.Var(bounds=(0, 50))
    m.limit = pyo.Constraint(expr=(m.p / 2, m.y, m.p + 3))
    m.choice = Disjunction(expr=[[m.z >= 2 * m.p], [m.z >= 5, m.y >= pyo.floor(m.p / 2)]])
    m.cost = pyo.Objective(expr=m.x + (m.y - 4) ** (2 * m.p) / m.p - m.n + m.z + m.y)
    swept = sweep(m, [(m.p, [1, 2, 3, 4])]).to_dataframe()["objective"]
    for p, objective in enumerate(swept, 1):
        m.p = p
        assert objective == pytest.approx(solve(m, load_solutions=False).solver.objective, rel=1e-5)


def test_a_design_that_one_search_finds_reaches_its_neighbours(m):
    """The needle is too narrow for a search to find, except where the start lies in it."""
    m.p, m.x = pyo.Param(initialize=0, mutable=True), pyo.Var(bounds=(-1e4, 1e4), initialize=777)
    m.cost = pyo.Objective(expr=1e-9 * m.x**2 - pyo.exp(-((m.x - 777 - m.p) ** 2)))
    objectives = sweep(m, [(m.p, np.linspace(-10, 10, 41))]).to_dataframe()["objective"]
    assert (objectives < -0.99).all()


def test_a_branch_is_followed_back_from_where_a_search_found_it():
    """Each number of tanks in use is a local optimum. Five are cheapest from a yield of about 0.46 up."""
    m, yields = tanks(), np.linspace(0.2, 0.65, 50)
    table = sweep(m, [(m.wanted, yields)], outputs=[m.time[k] for k in m.tanks]).to_dataframe()
    times = table[[m.time[k].name for k in m.tanks]]
    assert (times[yields > 0.46] > 0.05).all(axis=None)


def test_a_gap_is_proven_at_each_point():
    m = make_or_buy()
    assert sweep(m, [(m.demand, [2, 5, 10])], gap=1e-4).statuses == ["optimal"] * 3


@pytest.mark.parametrize("workers", ["threads", "executor"])
def test_workers_give_the_same_table(workers):
    m, demands = make_or_buy(), range(1, 15)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        table = sweep(m, [(m.demand, demands)], **({"threads": 2} if workers == "threads" else {"executor": pool}))
    assert table.to_dataframe()["objective"].tolist() == pytest.approx([cheapest(2, d) for d in demands], rel=1e-6)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_keeps_what_is_done():
    m, gains = make_or_buy(), itertools.count(1)
    before = state(m)
    table = sweep(
        m, [(m.demand, range(1, 14))], callback=lambda _: next(gains) == 4 and signal.raise_signal(signal.SIGINT)
    )
    frame = table.to_dataframe()
    assert 4 <= len(table) < 13 and not table.is_complete and "stopped" in str(table)
    assert (frame["objective"] >= [cheapest(2, demand) - 1e-6 for demand in frame["demand"]]).all()
    assert state(m) == before


def test_the_plot_marks_the_change_of_design():
    m = make_or_buy()
    axis = sweep(m, [(m.demand, [3, 4, 5, 7, 8])], outputs=[m.made]).plot().axes[0]
    assert [line.get_xdata()[0] for line in axis.lines if line.get_linestyle() == ":"] == [6]


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        (lambda m: [(m.made, [1])], "'made' is not fixed"),
        (lambda m: [(m.cost, [1])], "'cost' is no parameter"),
        (lambda m: [(m.price, [])], "values for 'price'"),
        (lambda m: [(m.price, [1, math.nan])], "values for 'price'"),
        (lambda m: [(m.price, [1]), (m.price, [2])], "listed twice"),
        (lambda m: [m.price, [1, 2, 3]], "list of pairs"),
        (lambda m: [(2.0, [1])], "mutable=True"),
    ],
)
def test_a_bad_grid_is_named(grid, words):
    m = make_or_buy()
    with pytest.raises(OptionError, match=words):
        sweep(m, grid(m))


def curve(m, shape, sense=pyo.minimize):
    """The front is the undominated part of second = shape(first). `waste` only takes a point off it."""
    m.x, m.waste = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.first, m.second = pyo.Objective(expr=m.x), pyo.Objective(expr=sense * (shape(m.x) + m.waste), sense=sense)
    m.second.deactivate()
    return [m.first, m.second]


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_hollow_front_is_met_evenly_with_both_ends(m, sense):
    frame = pareto(m, curve(m, lambda x: 1 - x**2, sense), points=12).to_dataframe()
    first, second = frame["first"].to_numpy(), int(sense) * frame["second"].to_numpy()
    assert second == pytest.approx(1 - first**2, abs=1e-5)
    assert (len(frame), first[0], first[-1]) == (12, pytest.approx(0, abs=1e-5), pytest.approx(1, abs=1e-5))
    steps = np.hypot(np.diff(first), np.diff(second))
    assert steps.max() < 1.5 * steps.min()
    assert (m.first.active, m.second.active, m.x.value) == (True, False, None)


def test_a_broken_front_has_no_dominated_point(m):
    def shape(x, f=pyo):
        return 1 - f.sqrt(x) - x * f.sin(10 * math.pi * x)  # Zitzler, Deb and Thiele's third problem

    first, second = pareto(m, curve(m, shape), points=20).to_dataframe().to_numpy().T
    fine = np.linspace(0, 1, 400_001)
    lowest = np.minimum.accumulate(shape(fine, np))
    assert second == pytest.approx(np.interp(first, fine, lowest), abs=1e-4)
    assert second == pytest.approx(shape(first, np), abs=1e-4)
    assert (len(first), second[0], second[-1]) == (20, pytest.approx(1, abs=1e-4), pytest.approx(lowest[-1], abs=1e-4))
    assert len(set(np.floor(5 * first + 0.25))) == 5  # its pieces


def test_three_objectives(m):
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.outside = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) >= 1)
    m.goals = pyo.Objective(range(3), rule=lambda m, i: m.x[i])
    front = pareto(m, m.goals, points=15)
    points = front.to_dataframe().to_numpy()
    assert np.linalg.norm(points, axis=1) == pytest.approx(np.ones(15), abs=1e-5)
    assert points.max(axis=0) == pytest.approx(np.ones(3), abs=1e-5)
    assert min(math.dist(*pair) for pair in itertools.combinations(points, 2)) > 0.2
    assert front.plot().axes[0].get_zlabel() == "goals[2]"


def test_a_front_of_few_designs_gives_each_once(m):
    m.n = pyo.Var(domain=pyo.Integers, bounds=(1, 4))
    m.cost, m.loss = pyo.Objective(expr=m.n), pyo.Objective(expr=1 / m.n)
    front = pareto(m, [m.cost, m.loss], points=10)
    assert (front.to_dataframe()["cost"].tolist(), front.designs) == ([1, 2, 3, 4], [1, 2, 3, 4])
    front.load(2)
    assert m.n.value == 3


def test_fronts_without_a_trade_off(m):
    m.x = pyo.Var(bounds=(1, None))
    m.a, m.b, m.c = pyo.Objective(expr=m.x), pyo.Objective(expr=m.x**2), pyo.Objective(expr=-m.x)
    assert pareto(m, [m.a, m.b]).to_dataframe().to_numpy() == pytest.approx(np.ones((1, 2)))
    with pytest.raises(ModelError, match="'c' is unbounded"):
        pareto(m, [m.a, m.c])
    m.never = pyo.Constraint(expr=m.x <= 0)
    assert "No feasible point" in str(pareto(m, [m.a, m.b]))
    with pytest.raises(OptionError, match="'x' is none"):
        pareto(m, [m.a, m.x])


@pytest.mark.parametrize("seed", range(6))
def test_generated_sweeps_agree_with_enumeration(seed):
    assert answers.wrong_rows(seed) == []


@pytest.mark.parametrize("seed", range(6))
def test_generated_fronts_agree_with_enumeration(seed):
    assert answers.wrong_points(seed) == []


def test_a_design_that_wins_at_one_value_alone_is_found(m):
    """Where the demand is a whole number of truckloads, and nowhere else, trucks carry it exactly."""
    m.demand, m.trucks = pyo.Param(initialize=0, mutable=True), pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.by_rail = pyo.Var(domain=pyo.Binary)
    m.carried = pyo.Constraint(expr=(1 - m.by_rail) * (17 * m.trucks - m.demand) == 0)
    m.cost = pyo.Objective(expr=m.trucks + 50 * m.by_rail)
    costs = sweep(m, [(m.demand, range(1, 61))]).to_dataframe()["objective"].tolist()
    assert costs == [demand // 17 if demand % 17 == 0 else 50 for demand in range(1, 61)]


def test_a_sweep_presolves_no_more_often_than_it_searches(monkeypatch):
    counts, prepare, search = collections.Counter(), Session.prepare, Session.search
    monkeypatch.setattr(Session, "prepare", lambda *given: counts.update("p") or prepare(*given))
    monkeypatch.setattr(Session, "search", lambda *given: counts.update("s") or search(*given))
    m = tanks()
    sweep(m, [(m.wanted, np.linspace(0.2, 0.6, 8))])
    assert counts == {"p": 8, "s": 8}


PLANT = """
import pyomo.environ as pyo
m = pyo.ConcreteModel()
m.p, m.n = pyo.Param(initialize=1, mutable=True), pyo.Var(domain=pyo.Integers, bounds=(0, 7))
def loss(n):
    return (n - pyo.value(m.p)) ** 2 + pyo.value(m.p)
m.f = pyo.ExternalFunction(loss)
m.cost = pyo.Objective(expr=m.f(m.n))
"""


@pytest.mark.parametrize("options", [{}, {"threads": 2}, {"call_timeout": 60}], ids=str)
def test_a_black_box_may_read_the_swept_parameter_from_the_model(tmp_path, monkeypatch, options):
    (tmp_path / "swept_plant.py").write_text(PLANT)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "swept_plant", raising=False)
    m = importlib.import_module("swept_plant").m
    frame = sweep(m, [(m.p, [2, 6, 3])], outputs=[m.n], **options).to_dataframe()
    assert (frame["objective"].tolist(), frame["n"].tolist(), m.p.value) == ([2, 6, 3], [2, 6, 3], 1)


@pytest.mark.parametrize("place", ["bound", "limit", "objective"])
def test_a_value_that_leaves_something_undefined_spoils_only_its_row(m, place):
    m.price = pyo.Param(initialize=1, mutable=True)
    m.amount = pyo.Var(bounds=(0, 8 / m.price if place == "bound" else 99))
    m.budget = pyo.Constraint(expr=m.amount <= 8 / m.price if place == "limit" else m.price * m.amount <= 8)
    m.gain = pyo.Objective(expr=m.amount * m.price / m.price if place == "objective" else m.amount, sense=pyo.maximize)
    table = sweep(m, [(m.price, [0, 2, 4])])
    assert table.to_dataframe()["objective"].tolist() == pytest.approx([math.nan, 4, 2], nan_ok=True)
    name = {"bound": "'amount'", "limit": "'budget'", "objective": "'gain'"}[place]
    assert (table.statuses[0], name in table.notes[0], name in str(table)) == ("undefined", True, True)


def test_rows_that_a_limit_cuts_short_say_so():
    m = tanks()
    table = sweep(m, [(m.wanted, [0.3, 0.4, 0.5])], max_evaluations=90)
    assert not table.is_complete and "stopped" in str(table) and all(table.notes)


def test_a_sweep_shares_its_time_among_the_jobs_that_run_at_once():
    """Each of four rows would search for ever, and four run at once."""
    m, seconds = tanks(), []

    class Recording(concurrent.futures.ThreadPoolExecutor):
        def submit(self, function, *arguments):
            seconds.append(arguments[-2])
            return super().submit(function, *arguments[:-2], 0.0, arguments[-1])

    with Recording(4) as pool:
        sweep(m, [(m.wanted, [0.3, 0.35, 0.4, 0.45])], executor=pool, timelimit=1000, parameters=ticking(1.0))
    assert min(seconds[:4]) > 400


def test_designs_that_differ_in_the_seventh_digit_are_not_merged(m):
    designs = [(0, 10**7), (1, 10**7 - 1), (2, 5 * 10**6), (3, 5 * 10**6 - 1), (10**7, 0)]
    m.pick = pyo.Var(range(5), domain=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.pick.values()) == 1)
    m.goal = pyo.Objective(range(2), rule=lambda m, k: sum(d[k] * m.pick[i] for i, d in enumerate(designs)))
    assert list(map(tuple, pareto(m, m.goal).to_dataframe().to_numpy())) == designs


@pytest.mark.parametrize("is_hidden", [False, True])
def test_a_sunk_cost_leaves_the_front_as_it_is(m, is_hidden):
    m.x, m.total = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.sum = pyo.Constraint(expr=m.total == 1e7 + 10 * m.x)
    m.cost, m.harm = pyo.Objective(expr=m.total if is_hidden else 1e7 + 10 * m.x), pyo.Objective(expr=1 - m.x**2)
    costs = pareto(m, [m.cost, m.harm], points=6).to_dataframe()["cost"] - 1e7
    assert (len(costs), costs.min(), costs.max()) == (6, pytest.approx(0, abs=0.02), pytest.approx(10, abs=0.02))


def test_a_front_of_any_size_ends_with_its_time_and_says_so(m):
    front = pareto(m, curve(m, lambda x: 1 - x**2), points=10**9, timelimit=10, parameters=ticking(0.005))
    first = front.to_dataframe()["first"]
    assert 3 <= len(front) < 100 and not front.is_complete and first.diff().max() < 0.7
