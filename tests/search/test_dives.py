"""Dives: how they retreat, and how they search a part of a design."""

import numpy as np
import pyomo.environ as pyo
import pytest

from examples import batch_plant
from pyomo_simpsa.search.moves.dive import Dive, PartialDive
from tests.search.moves import move_on, objective_at, play, turn


def test_a_dive_backtracks_when_rounding_several_variables_fails():
    with move_on(batch_plant.build(), Dive) as dive:
        (point,) = turn(dive)
    assert point.is_feasible


def test_a_dive_retreats_from_a_rounding_that_only_a_solve_shows_to_be_infeasible(m):
    m.first, m.others = pyo.Var(domain=pyo.Binary), pyo.Var(range(4), domain=pyo.Binary)
    m.hot, m.cold = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100))
    m.approach, m.order = pyo.Constraint(expr=m.cold - m.hot >= m.first - 0.8), pyo.Constraint(expr=m.hot >= m.cold)
    m.cost = pyo.Objective(expr=sum((other - 0.6) ** 2 for other in m.others.values()) - m.first)
    with move_on(m, Dive) as dive:
        assert objective_at(dive, turn(dive)[0]) == pytest.approx(4 * 0.16)


def test_a_dive_retreats_from_a_rounding_that_cannot_beat_the_best_point(m):
    """The relaxation puts `steep` at 0.7, but 1 costs far more than 0."""
    m.steep = pyo.Var(domain=pyo.Binary)
    m.others = pyo.Var(range(4), domain=pyo.Binary)
    steep = pyo.exp(12 * (m.steep - 0.7)) - 12 * (m.steep - 0.7)
    m.cost = pyo.Objective(expr=steep + sum((other - 0.6) ** 2 for other in m.others.values()))
    with move_on(m, Dive) as dive:
        dive.cycle.judge(np.zeros(5))
        assert objective_at(dive, turn(dive)[0]) == pytest.approx(np.exp(-8.4) + 8.4 + 4 * 0.16)


def stages(m, exponent):
    """Each of 12 stages needs one of two units. The first is the dearer."""
    m.on = pyo.Var(range(12), range(2), domain=pyo.Binary)
    m.flow = pyo.Var(range(12), range(2), bounds=(0, 9))
    m.switch = pyo.Constraint(m.on.index_set(), rule=lambda m, k, unit: m.flow[k, unit] <= 9 * m.on[k, unit])
    m.need = pyo.Constraint(range(12), rule=lambda m, k: sum(m.flow[k, :]) >= 4)
    running = sum((1 + flow) ** exponent for flow in m.flow.values())
    m.cost = pyo.Objective(expr=sum(9 * m.on[k, 0] + m.on[k, 1] for k in range(12)) + 0.1 * running)
    return m


def dearest_design(move):
    problem = move.context.problem
    return move.cycle.run(np.array([float(name.endswith(",0]")) for name in problem.variable_names])).point


def test_a_partial_dive_improves_a_part_of_the_design_and_keeps_the_rest(m):
    with move_on(stages(m, 0.9), PartialDive) as dive:
        poor = dearest_design(dive)
        (point,) = turn(dive, poor)
        changed = np.count_nonzero((point.x != poor.x)[dive.discrete])
        assert point.is_feasible and point.gains_on(poor) and changed <= len(dive.discrete) / 2


def test_a_partial_dive_leaves_a_convex_model_to_the_milps(m):
    with move_on(stages(m, 2), PartialDive) as dive:
        starts, _, said = play(dive, dearest_design(dive))
        assert said.is_spent and not starts
