"""An anneal over designs whose trials a MILP repairs."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_simpsa.search.moves.milp.kick import Kick
from tests.search.moves import move_on, objective_at, play, turn

HOURS = [7, 6, 5, 4, 3, 2]  # of each batch. The shortest first is best
DAY = sum(HOURS)


def full_day(m):
    """One reactor has no idle time, so a flip alone hardly ever gives a schedule."""
    pairs = list(itertools.combinations(range(len(HOURS)), 2))
    m.start = pyo.Var(range(len(HOURS)), bounds=lambda m, k: (0, DAY - HOURS[k]))
    m.precedes = pyo.Var(pairs, domain=pyo.Binary)
    m.apart = pyo.ConstraintList()
    for i, j in pairs:
        m.apart.add(m.start[i] + HOURS[i] <= m.start[j] + DAY * (1 - m.precedes[i, j]))
        m.apart.add(m.start[j] + HOURS[j] <= m.start[i] + DAY * m.precedes[i, j])
    m.waiting = pyo.Objective(expr=sum(m.start.values()))
    return m


def longest_first(move):
    return move.cycle.run(np.ones(len(move.variables))).point


def test_kicks_lead_from_the_worst_order_to_the_best(m):
    with move_on(full_day(m), Kick) as kick:
        worst = longest_first(kick)
        for _ in range(60):
            turn(kick, worst)
        assert objective_at(kick, kick.context.incumbents.best) == pytest.approx(np.cumsum(sorted(HOURS))[:-1].sum())


def test_kicks_leave_the_best_design_for_other_feasible_ones(m):
    with move_on(full_day(m), Kick) as kick:
        best = kick.cycle.run(np.zeros(len(kick.variables))).point
        points = [point for _ in range(100) for point in turn(kick, best)]
        changes = [np.count_nonzero((point.x != best.x)[kick.discrete]) for point in points]
        assert all(point.is_feasible for point in points)
        assert len({round(objective_at(kick, point)) for point in points}) > 2 and max(changes) > 1


def test_a_nonconvex_model_gets_no_kicks(m):
    full_day(m).waiting.set_value(sum(pyo.sqrt(1 + start) for start in m.start.values()))
    with move_on(m, Kick) as kick:
        starts, _, said = play(kick, longest_first(kick))
        assert said.is_spent and not starts
