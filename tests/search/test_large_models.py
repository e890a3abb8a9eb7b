"""The engines for a first point, a long horizon and a large network of blends."""

import numpy as np
import pyomo.environ as pyo
import pytest

from examples.benchmarks._common import presolve
from pyomo_simpsa.presolve.horizon import discrete_in_time
from pyomo_simpsa.search.moves.milp.contraction import Contraction
from pyomo_simpsa.search.moves.milp.horizon import Horizon
from pyomo_simpsa.search.moves.milp.neighbourhood import Elastic
from pyomo_simpsa.search.neighbourhoods import Neighbourhoods
from pyomo_simpsa.search.opening.flat import Flat
from tests.search.moves import move_on, objective_at, play

SETUP_COST, HOLDING_COST = 30.0, 1.0


def lot_sizing(demands, declared=None):
    """`declared` is the order in which the model lists its periods."""
    m = pyo.ConcreteModel()
    periods = list(range(len(demands)) if declared is None else declared)
    m.runs = pyo.Var(periods, domain=pyo.Binary)
    m.made = pyo.Var(periods, bounds=(0, 60))
    m.stock = pyo.Var(periods, bounds=(0, 60))
    m.switch = pyo.Constraint(periods, rule=lambda m, t: m.made[t] <= 60 * m.runs[t])
    m.balance = pyo.Constraint(
        periods, rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t else 0) + m.made[t] - demands[t]
    )
    m.cost = pyo.Objective(expr=sum(SETUP_COST * m.runs[t] + HOLDING_COST * m.stock[t] for t in periods))
    return m


def cheapest_plan(demands):
    """Wagner and Whitin's recursion. It ignores the capacity, so it is a lower bound."""
    costs = [0.0]
    for last in range(len(demands)):
        lots = range(last + 1)
        costs.append(
            min(costs[t] + SETUP_COST + HOLDING_COST * np.arange(last + 1 - t) @ demands[t : last + 1] for t in lots)
        )
    return costs[-1]


def periods_of(presolved, variables):
    return [int(presolved.problem.variable_names[j].removeprefix("runs[").removesuffix("]")) for j in variables]


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_the_order_of_the_periods_is_found_from_the_rows(is_shuffled):
    declared = np.random.default_rng(0).permutation(60).tolist() if is_shuffled else None
    presolved = presolve(lot_sizing(np.full(60, 8.0), declared))
    found = periods_of(presolved, discrete_in_time(presolved))
    correlation = np.corrcoef(found, np.arange(len(found)))[0, 1]
    assert (abs(correlation) if is_shuffled else correlation) > 0.999


def test_an_assignment_is_no_horizon(m):
    m.x = pyo.Var(range(12), range(12), domain=pyo.Binary)
    m.rows = pyo.Constraint(range(12), rule=lambda m, i: sum(m.x[i, :]) == 1)
    m.columns = pyo.Constraint(range(12), rule=lambda m, j: sum(m.x[:, j]) == 1)
    m.cost = pyo.Objective(expr=sum(i * j * m.x[i, j] for i, j in m.x))
    assert discrete_in_time(presolve(m)) is None


def test_two_plants_with_one_link_are_no_horizon(m):
    m.x = pyo.Var(range(2), range(12), range(12), domain=pyo.Binary)
    m.rows = pyo.Constraint(range(2), range(12), rule=lambda m, k, i: sum(m.x[k, i, :]) == 1)
    m.columns = pyo.Constraint(range(2), range(12), rule=lambda m, k, j: sum(m.x[k, :, j]) == 1)
    m.link = pyo.Constraint(expr=m.x[0, 0, 0] + m.x[1, 0, 0] <= 1)
    m.cost = pyo.Objective(expr=sum(i * j * m.x[k, i, j] for k, i, j in m.x))
    assert discrete_in_time(presolve(m)) is None


def test_a_horizon_is_decided_window_by_window():
    demands = np.random.default_rng(1).uniform(4, 12, 160)
    with move_on(lot_sizing(demands), Horizon) as move:
        turns = 0
        points = []
        while not points:
            _, points, turn = play(move)
            assert points or turn.keeps_turn
            turns += 1
        assert turns > 1
        assert 1 - 1e-9 <= objective_at(move, points[0]) / cheapest_plan(demands) < 1.05


def test_a_neighbourhood_in_time_frees_consecutive_periods():
    presolved = presolve(lot_sizing(np.full(200, 8.0)))
    neighbourhoods = Neighbourhoods(presolved, np.random.default_rng(0))
    shuffled = np.random.default_rng(0).permutation(presolved.discrete)  # which no other kind can follow
    x = presolved.variables["upper"]
    free = [np.flatnonzero(~np.isin(shuffled, neighbourhoods.draw(x, [], shuffled))) for _ in range(20)]
    assert any(np.ptp(places) == len(places) - 1 > 1 for places in free)


def test_an_infeasible_design_is_repaired_a_few_rows_at_a_time(m):
    """Each of 150 units must be on. Propagation cannot see that, and no one neighbourhood holds them all."""
    units = range(150)
    m.on = pyo.Var(units, domain=pyo.Binary)
    m.a, m.b, m.c = (pyo.Var(units, bounds=(0, 1)) for _ in range(3))
    m.rules = pyo.ConstraintList()
    for k in units:
        for first, second in ((m.a, m.b), (m.b, m.c), (m.a, m.c)):
            m.rules.add(first[k] + second[k] >= 1)
        m.rules.add(m.a[k] + m.b[k] + m.c[k] <= 1.4 + m.on[k])
    m.cost = pyo.Objective(expr=sum(m.on.values()))
    with move_on(m, Elastic) as move:
        point = move.cycle.run(move.variables["lower"].copy()).point
        assert not point.is_feasible
        for _ in range(12):
            found = [point, *filter(None, play(move, point)[1])]
            point = min(found, key=lambda point: point.rank)
        assert objective_at(move, point) == pytest.approx(150)


def test_contraction_leads_to_the_best_blend(m):
    """Haverly's first problem has local optima with profits of 0 and 100, and a global one of 400."""
    m.a, m.b, m.c_to_x, m.c_to_y, m.pool_to_x, m.pool_to_y = (pyo.Var(bounds=(0, 300)) for _ in range(6))
    m.sulphur = pyo.Var(bounds=(1, 3))
    x = m.pool_to_x + m.c_to_x
    y = m.pool_to_y + m.c_to_y
    m.rules = pyo.ConstraintList()
    m.rules.add(m.a + m.b == m.pool_to_x + m.pool_to_y)
    m.rules.add(3 * m.a + m.b == m.sulphur * m.pool_to_x + m.sulphur * m.pool_to_y)
    m.rules.add(m.sulphur * m.pool_to_x + 2 * m.c_to_x <= 2.5 * x)
    m.rules.add(m.sulphur * m.pool_to_y + 2 * m.c_to_y <= 1.5 * y)
    m.rules.add(x <= 100)
    m.rules.add(y <= 200)
    m.cost = pyo.Objective(expr=6 * m.a + 16 * m.b + 10 * (m.c_to_x + m.c_to_y) - 9 * x - 15 * y)
    with move_on(m, Contraction) as move:
        (start,), (point,), _ = play(move)
        assert move.cycle.judge(start.x).violation < 1e-4
        assert objective_at(move, point) == pytest.approx(-400, rel=1e-5)


@pytest.mark.parametrize(("balances", "opens"), [(2, False), (300, True)])
def test_contraction_goes_before_a_local_solve_only_in_a_network(m, balances, opens):
    m.x = pyo.Var(range(600), bounds=(0, 1))
    m.rows = pyo.Constraint(range(balances), rule=lambda m, k: m.x[2 * k] * m.x[2 * k + 1] >= 0.1)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    with move_on(m, Contraction) as move:
        assert move.opens() == opens


def test_contraction_leaves_products_of_unbounded_factors_alone(m):
    m.x, m.y = pyo.Var(), pyo.Var()
    m.row = pyo.Constraint(expr=m.x * m.y >= 1)
    m.cost = pyo.Objective(expr=m.x**2 + m.y**2)
    with move_on(m, Contraction) as move:
        starts, _, turn = play(move)
        assert not starts and turn.is_spent


def test_the_rates_of_a_reaction_chain_are_fitted_from_no_start(m):
    rates = np.array([0.9, 0.5, 0.3, 0.2])
    steps = range(80)
    data = [np.array([20000.0, 17000, 10000, 15000])]
    for _ in steps[1:]:
        flows = 0.1 * rates * data[-1]
        data.append(data[-1] - flows + np.append(0, flows[:-1]))
    m.rate = pyo.Var(range(4), bounds=(0, None))
    m.amount = pyo.Var(steps, range(4))

    def balance(m, t, i):
        gained = m.rate[i - 1] * m.amount[t - 1, i - 1] if i else 0
        return m.amount[t, i] == m.amount[t - 1, i] + 0.1 * (gained - m.rate[i] * m.amount[t - 1, i])

    m.balance = pyo.Constraint(steps[1:], range(4), rule=balance)
    m.misfit = pyo.Objective(expr=sum((m.amount[t, i] - data[t][i]) ** 2 for t in steps[::8] for i in range(4)))
    with move_on(m, Flat) as move:
        problem = move.context.problem
        from_zero = play(move)[1][-1]
        values = dict(zip(problem.variable_names, problem.decode(from_zero.x), strict=True))
        assert [values[f"rate[{i}]"] for i in range(4)] == pytest.approx(rates, rel=1e-4)


@pytest.mark.parametrize("spare", [1e4, 1e9, 1e14])
def test_a_variable_without_bound_or_cost_does_not_spoil_a_point(m, spare):
    """A barrier pushes such a variable out, where the test allows the other rows hardly more than rounding."""
    m.a, m.b = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 2))
    m.spare = pyo.Var()
    m.fills = pyo.Constraint(expr=m.a**2 + m.b**2 <= 2)
    m.needs = pyo.Constraint(expr=m.a * m.b >= 1)
    m.covers = pyo.Constraint(expr=m.spare >= m.a - m.b + 1)
    m.cost = pyo.Objective(expr=m.a + m.b)
    with move_on(m, Elastic) as move:
        problem = move.context.problem
        values = {"a": 1 + 1e-11, "b": 1.0, "spare": spare}
        point = move.cycle.judge(problem.encode([values[name] for name in problem.variable_names]))
        assert objective_at(move, point) == pytest.approx(2)
        assert 1 <= problem.decode(point.x)[problem.variable_names.index("spare")] < 100
