"""Optima at which many streams are shut, or whose multipliers are huge."""

import math
import random

import pyomo.environ as pyo
import pytest

from pyomo_simpsa.nlp.confirmation import Confirmer
from pyomo_simpsa.search.moves.redraw import Scatter
from tests.search.moves import move_on, objective_at, turn


def pools_by_fractions(seed, size=4):
    """The pq form of pooling, whose rows are dependent wherever a pool is idle."""
    draw, sites, m = random.Random(seed), range(size), pyo.ConcreteModel()
    quality, limit = [draw.uniform(1, 4) for _ in sites], [draw.uniform(2, 3) for _ in sites]
    m.fraction, m.sent = pyo.Var(sites, sites, bounds=(0, 1)), pyo.Var(sites, sites, bounds=(0, 100))
    m.path, m.rows = pyo.Var(sites, sites, sites, bounds=(0, 100)), pyo.ConstraintList()
    for p in sites:
        m.rows.add(sum(m.fraction[:, p]) == 1)
        m.rows.add(sum(m.sent[:, p]) <= 100)
        m.rows.add(sum((quality[i] - limit[p]) * m.path[i, other, p] for i in sites for other in sites) <= 0)
        for j in sites:
            m.rows.add(sum(m.path[:, p, j]) == m.sent[p, j])
            for i in sites:
                m.rows.add(m.path[i, p, j] == m.fraction[i, p] * m.sent[p, j])
    margins = {(i, p, j): 3 * quality[i] - 3 * limit[j] + draw.uniform(-3, 3) for i, p, j in m.path}
    m.profit = pyo.Objective(expr=sum(margins[k] * m.path[k] for k in m.path), sense=pyo.maximize)
    return m


@pytest.mark.parametrize("seed", range(3))
def test_an_optimum_that_cannot_be_projected_is_not_lost(solve, monkeypatch, seed):
    def first_profit():
        model = pools_by_fractions(seed)
        solve(model, callback=lambda _: True, milp=False, equations=False)
        return pyo.value(model.profit)

    def stalls_at_traces(self, x, snap, exactly=False):
        return x if ((x > 0) & (x < 1e-7)).sum() > 10 else projected(self, x, snap, exactly)

    expected, projected = first_profit(), Confirmer.projected
    monkeypatch.setattr(Confirmer, "projected", stalls_at_traces)
    assert first_profit() == pytest.approx(expected, rel=1e-4) and expected > 10


def test_an_objective_far_below_its_typical_size_is_still_minimised(m):
    """The barrier leaves each slack 1e-12 of its size above zero."""
    m.slack = pyo.Var(range(50), bounds=(0, 1e6))
    m.place = pyo.Var(range(50), bounds=(0, 1e3))
    m.rows = pyo.Constraint(range(50), rule=lambda m, k: m.place[k] ** 2 + m.slack[k] >= 5e5 + k)
    m.cost = pyo.Objective(expr=sum(m.slack.values()))
    with move_on(m, Scatter) as move:
        assert objective_at(move, turn(move)[0]) < 1e-7


def test_a_solve_that_stalls_on_huge_multipliers_still_gives_a_point(m):
    """The cam of Dolan and More's COPS set. Its limits on curvature tie each of 400 radii to the next two."""
    count = 400
    step = 2 * math.pi / (5 * (count + 1))
    m.radius = pyo.Var(range(count), bounds=(1, 2))
    radii = [1, 1, *m.radius.values(), 2]
    m.rows = pyo.ConstraintList()
    for before, here, after in zip(radii, radii[1:], radii[2:], strict=False):
        m.rows.add(2 * before * after * math.cos(step) <= here * (before + after))
        m.rows.add((-1.5 * step, after - here, 1.5 * step))
    m.area = pyo.Objective(expr=-math.pi / count * sum(m.radius.values()))
    with move_on(m, Scatter) as move:
        assert objective_at(move, turn(move)[0]) == pytest.approx(-4.2757, rel=1e-3)


@pytest.mark.parametrize("room", [8.0, 11.0, 11.9])
def test_an_optimum_with_a_huge_multiplier_is_reached_far_along_a_missing_bound(solve, room):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, None)), pyo.Var()
    m.above = pyo.Constraint(expr=m.x <= m.y)
    m.below = pyo.Constraint(expr=m.y <= m.x + room - pyo.log(m.x))
    m.profit = pyo.Objective(expr=m.x, sense=pyo.maximize)
    solve(m, max_evaluations=5000)
    assert m.x.value == pytest.approx(math.exp(room), rel=1e-5)
