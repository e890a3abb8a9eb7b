"""The tabu search, against enumeration."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_simpsa.search.move import Turn
from pyomo_simpsa.search.moves.discrete.tabu import Tabu
from tests.search.moves import move_on, objective_at, play, turn

WIDTHS, ORDERS, ROLL, PATTERNS = np.array([31, 37, 43, 53]), np.array([9, 7, 8, 6]), 150, range(3)


def walked(model, turns=5):
    with move_on(model, Tabu) as tabu:
        return min(objective_at(tabu, point) for _ in range(turns) for point in turn(tabu))


def cutting_stock(m):
    products = range(len(WIDTHS))
    m.pieces = pyo.Var(PATTERNS, products, domain=pyo.Integers, bounds=(0, 4))
    m.rolls = pyo.Var(PATTERNS, domain=pyo.Integers, bounds=(0, 9))
    m.fits = pyo.Constraint(PATTERNS, rule=lambda m, p: sum(int(WIDTHS[i]) * m.pieces[p, i] for i in products) <= ROLL)
    m.orders = pyo.Constraint(
        products, rule=lambda m, i: sum(m.rolls[p] * m.pieces[p, i] for p in PATTERNS) >= int(ORDERS[i])
    )
    m.cost = pyo.Objective(expr=sum((1 + 0.01 * p) * m.rolls[p] for p in PATTERNS))
    return m


def cheapest_cutting():
    cuts = np.array(list(itertools.product(range(5), repeat=len(WIDTHS))))
    cuts = cuts[(cuts @ WIDTHS <= ROLL) & (cuts @ WIDTHS > ROLL - WIDTHS.min())]
    by_cost = sorted((np.dot(rolls, [1, 1.01, 1.02]), rolls) for rolls in itertools.product(range(10), repeat=3))
    return next(
        cost
        for cost, (a, b, c) in by_cost
        if (a * cuts[:, None, None] + b * cuts[:, None] + c * cuts >= ORDERS).all(axis=-1).any()
    )


def test_it_solves_a_cutting_stock_model(m):
    assert walked(cutting_stock(m)) == pytest.approx(cheapest_cutting())


def test_it_leaves_a_start_at_which_every_slope_is_zero(m):
    m.n = pyo.Var(range(3), domain=pyo.Integers, bounds=(-20, 20))
    m.volume = pyo.Constraint(expr=m.n[0] * m.n[1] * m.n[2] >= 100)
    m.cost = pyo.Objective(expr=sum(n**2 for n in m.n.values()))
    assert walked(m) == pytest.approx(4**2 + 5**2 + 5**2)


def test_it_keeps_a_computed_variable_within_its_bounds(m):
    m.a, m.b = pyo.Var(domain=pyo.Integers, bounds=(1, 300)), pyo.Var(domain=pyo.Integers, bounds=(1, 300))
    m.area = pyo.Var(bounds=(5000.5, 5003.5))
    m.defines, m.cost = pyo.Constraint(expr=m.area == m.a * m.b), pyo.Objective(expr=2 * m.a + 3 * m.b)
    pairs = itertools.product(range(1, 301), repeat=2)
    assert walked(m) == pytest.approx(min(2 * a + 3 * b for a, b in pairs if 5001 <= a * b <= 5003))


def test_it_goes_on_from_undefined_points(m):
    m.a, m.b = pyo.Var(domain=pyo.Integers, bounds=(0, 40)), pyo.Var(domain=pyo.Integers, bounds=(0, 40))
    m.cost = pyo.Objective(expr=m.a + 2 * m.b - 9 * pyo.log(m.a * m.b - 30))
    pairs = itertools.product(range(41), repeat=2)
    assert walked(m) == pytest.approx(min(a + 2 * b - 9 * np.log(a * b - 30) for a, b in pairs if a * b > 30))


def test_it_retires_where_a_continuous_variable_is_free(m):
    m.n, m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 9)), pyo.Var(bounds=(0, 9))
    m.enough, m.cost = pyo.Constraint(expr=m.n * m.x >= 7), pyo.Objective(expr=m.n + m.x**2)
    with move_on(m, Tabu) as tabu:
        assert play(tabu) == ([], [], Turn(is_spent=True))


@pytest.mark.parametrize("options", [{"threads": 2}, {"pool_size": 3}])
def test_it_takes_part_in_a_whole_solve(m, options):
    pyo.SolverFactory("msimpsa").solve(cutting_stock(m), options={"milp": False, **options})
    assert pyo.value(m.cost) == pytest.approx(cheapest_cutting())
