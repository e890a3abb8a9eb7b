"""The branch and bound that solves the moves' MILPs."""

import math

import numpy as np
import pytest

from pyomo_simpsa.solvers.highs import Model
from pyomo_simpsa.solvers.programs import Program, Rows
from pyomo_simpsa.solvers.tree import Tree


def random_program(seed, size=14):
    """Some are infeasible, and presolve alone solves some of the smallest."""
    random = np.random.default_rng(seed)
    entries = random.integers(-4, 10, (1 + size // 2, size)) * (random.random((1 + size // 2, size)) < 0.6)
    limits = random.uniform(0.5, 1.5, len(entries)) * entries.sum(axis=1)
    rows = [Rows.one(b - 6, np.flatnonzero(a), a[a != 0], b) for a, b in zip(entries, limits, strict=True)]
    upper, is_integer = random.choice([1.0, 5.0], size), random.random(size) < 0.7
    return Program(random.normal(size=size), -1.0 * (upper > 1), upper, is_integer, Rows.stack(rows), 3.0)


def search(program, allowed=math.inf, seconds=60, must_stop=lambda: False):
    with Tree(program, must_stop) as tree:
        return tree.search(seconds, allowed, 0.0)


def market_split():
    """No tree ends on this in any time that a test could wait."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    rows = Rows.stack([Rows.one(row.sum() // 2, range(50), row, row.sum() // 2) for row in weights])
    return Program(np.zeros(50), np.zeros(50), np.ones(50), np.ones(50, bool), rows)


@pytest.mark.parametrize("size", [2, 14])
def test_the_tree_agrees_with_highs(size):
    solved = 0
    for seed in range(30):
        program = random_program(seed, size)
        with Model(program, lambda: False) as model:
            expected = model.solve(60, mip_rel_gap=0.0)
        answer = search(program)
        assert answer.is_complete and bool(answer.points) == bool(expected.points)
        for x in answer.points:
            bodies = program.rows.times(x)
            assert (program.rows.lower - 1e-6 <= bodies).all() and (bodies <= program.rows.upper + 1e-6).all()
            assert x[program.integer] == pytest.approx(x[program.integer].round(), abs=1e-6)
        if answer.points:
            solved += 1
            assert program.cost @ answer.points[0] == pytest.approx(program.cost @ expected.points[0], abs=1e-5)
    assert 5 < solved < 30


def test_the_tree_keeps_to_its_work_and_repeats():
    first, second = search(market_split(), 2e7), search(market_split(), 2e7)
    assert not first.is_complete and first.work == second.work == pytest.approx(2e7, rel=0.05)


@pytest.mark.parametrize("limit", [{"seconds": 0.05}, {"must_stop": lambda: True}])
def test_a_tree_that_is_stopped_claims_nothing(limit):
    answer = search(market_split(), **limit)
    assert not answer.is_complete and answer.bound == -math.inf


def test_an_unbounded_program_is_not_taken_for_an_empty_one():
    rows = Rows.one(-math.inf, [0, 1], [1.0, -2.0], 0.5)
    program = Program(np.array([-1.0, -1.0]), np.zeros(2), np.full(2, math.inf), np.array([True, False]), rows)
    assert not search(program).is_complete
