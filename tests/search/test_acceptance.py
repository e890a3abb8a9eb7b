"""The Metropolis test."""

import math

import numpy as np
import pytest

from examples import alkylation
from examples.benchmarks._common import presolve
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.search.acceptance import Temperature, Walk


def feasible(cost):
    return Point(np.zeros(1), cost, cost)


@pytest.fixture
def walk(solve):
    return Walk(Temperature(), presolve(alkylation.build()), np.random.default_rng(0))


def accepted_share(walk, rise, usual=1.0):
    """Of rises of this size, among as many of the usual size."""
    count = 0
    for _ in range(2000):
        for step in (usual, rise):
            walk.offer(feasible(10.0))
            walk.offer(worse := feasible(10.0 + step))
        count += walk.current is worse
    return count / 2000


def test_a_worse_point_is_accepted_less_often_the_worse_it_is(walk):
    """At half the typical rise as the temperature, that rise passes with about exp(-2)."""
    assert accepted_share(walk, 1.0) == pytest.approx(math.exp(-2), abs=0.06)
    assert 0 < accepted_share(walk, 2.0) < 0.05
    assert accepted_share(walk, 50.0) == 0


def test_the_temperature_follows_the_size_of_the_rises(walk):
    assert accepted_share(walk, 1e-3, usual=1e-3) == pytest.approx(math.exp(-2), abs=0.06)
    assert 10 < walk.cutoff < 10.01


def test_a_feasible_point_is_never_left_for_an_infeasible_one(walk):
    walk.offer(kept := feasible(10.0))
    for _ in range(100):
        walk.offer(Point(np.zeros(1), 0.0, math.inf, 1e-5, 1e-5))
    assert walk.current is kept


def test_a_stale_walk_returns_to_a_best_point_or_begins_anew(walk):
    best, restarts = feasible(1.0), set()
    for _ in range(300):
        walk.offer(feasible(5.0))
        walk.restart_if_stale([best])
        restarts.add(walk.leader and walk.leader.objective)
    assert restarts == {None, 1.0, 5.0}
