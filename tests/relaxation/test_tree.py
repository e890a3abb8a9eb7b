"""The branch and bound that solves the moves' MILPs."""

import itertools
import math

import numpy as np
import pytest

from pyomo_simpsa.relaxation.milp.highs import Model
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, Rows
from pyomo_simpsa.relaxation.milp.tree.branching import Search, search_until
from pyomo_simpsa.relaxation.milp.tree.root import gomory_cuts, solve_root
from pyomo_simpsa.relaxation.milp.tree.solve import USUAL_SIZES, TreeSizes, branch_and_bound
from pyomo_simpsa.relaxation.milp.tree.vertex import Vertex


def random_program(seed, size=14):
    """Some are infeasible, and presolve alone solves some of the smallest."""
    random = np.random.default_rng(seed)
    entries = random.integers(-4, 10, (1 + size // 2, size)) * (random.random((1 + size // 2, size)) < 0.6)
    limits = random.uniform(0.5, 1.5, len(entries)) * entries.sum(axis=1)
    rows = [Rows.one(b - 6, np.flatnonzero(a), a[a != 0], b) for a, b in zip(entries, limits, strict=True)]
    upper, is_integer = random.choice([1.0, 5.0], size), random.random(size) < 0.7
    return LinearProgram(random.normal(size=size), -1.0 * (upper > 1), upper, is_integer, Rows.stack(rows), 3.0)


def search(program, allowed=math.inf, cutoff=math.inf, must_stop=lambda: False, sizes=USUAL_SIZES):
    return branch_and_bound(program, cutoff, 0.0, allowed, 60, must_stop, sizes=sizes)


@pytest.fixture(params=[USUAL_SIZES, TreeSizes(0), TreeSizes(0, 0)], ids=["as it is", "presolved", "by HiGHS"])
def way(request):
    return request.param


def market_split():
    """No tree ends on this in any time that a test could wait."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    rows = Rows.stack([Rows.one(row.sum() // 2, range(50), row, row.sum() // 2) for row in weights])
    return LinearProgram(np.zeros(50), np.zeros(50), np.ones(50), np.ones(50, bool), rows)


@pytest.mark.parametrize("size", [2, 14])
def test_the_tree_agrees_with_highs(size, way):
    solved = 0
    for seed in range(30):
        program = random_program(seed, size)
        with Model(program, lambda: False) as model:
            expected = model.solve(60, mip_rel_gap=0.0)
        answer = search(program, sizes=way)
        assert answer.is_complete and bool(answer.points) == bool(expected.points)
        for x in answer.points:
            bodies = program.rows.times(x)
            assert (program.rows.lower - 1e-6 <= bodies).all() and (bodies <= program.rows.upper + 1e-6).all()
            assert x[program.integer] == pytest.approx(x[program.integer].round(), abs=1e-6)
        if answer.points:
            solved += 1
            assert program.cost @ answer.points[0] == pytest.approx(program.cost @ expected.points[0], abs=1e-5)
            best = program.cost @ answer.points[0] + program.offset
            assert (
                search(program, cutoff=best + 1e-3, sizes=way).points
                and not search(program, cutoff=best - 1e-3, sizes=way).points
            )
    assert 5 < solved < 30


def test_an_impatient_tree_ends_soon_after_its_last_point():
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    rows = Rows.stack([Rows.one(-math.inf, range(50), row, row.sum() // 2) for row in weights])
    program = LinearProgram(-1.0 * weights.sum(axis=0), np.zeros(50), np.ones(50), np.ones(50, bool), rows)
    patient, impatient = (branch_and_bound(program, math.inf, 0.0, 2e8, 60, lambda: False, p) for p in (math.inf, 2))
    assert impatient.points and not impatient.is_complete and impatient.work < patient.work / 2


def test_the_tree_keeps_to_its_work_and_repeats():
    first, second = search(market_split(), 2e7), search(market_split(), 2e7)
    assert not first.is_complete and first.work == second.work == pytest.approx(2e7, rel=0.05)


def test_a_tree_that_is_stopped_claims_nothing(way):
    answer = search(market_split(), must_stop=lambda: True, sizes=way)
    assert not answer.is_complete and answer.bound == -math.inf


def test_an_unbounded_program_is_not_taken_for_an_empty_one(way):
    rows = Rows.one(-math.inf, [0, 1], [1.0, -2.0], 0.5)
    program = LinearProgram(np.array([-1.0, -1.0]), np.zeros(2), np.full(2, math.inf), np.array([True, False]), rows)
    assert not search(program, sizes=way).is_complete


def test_columns_that_are_fixed_keep_their_values(way):
    rows = Rows.one(7.5, [0, 1, 2], [1.0, 2.0, 1.0], math.inf)
    program = LinearProgram(
        np.array([1.0, 3.0, 1.0]), np.array([0, 2, 0.0]), np.array([9, 2, 0.25]), np.arange(3) < 2, rows
    )
    assert search(program, cutoff=10.1, sizes=way).points[0] == pytest.approx([4, 2, 0])
    assert not search(program, cutoff=9.9, sizes=way).points


def test_a_cut_takes_the_vertex_away_and_no_whole_point():
    grid, made = np.array(list(itertools.product(range(4), repeat=5)), float), 0
    for seed in range(30):
        program = random_program(seed, 5)._replace(lower=np.zeros(5), upper=np.full(5, 3.0))
        vertex, rows = Vertex.allocate(program), program.rows
        if solve_root(vertex, math.inf, math.inf, lambda: False):
            cuts = gomory_cuts(vertex, program.integer)
            made += len(cuts.counts)
            assert (cuts.times(vertex.constraints["value"][:5]) < cuts.lower).all()
            for x in grid if len(cuts.counts) else ():
                is_inside = ((rows.lower <= rows.times(x)) & (rows.times(x) <= rows.upper)).all()
                assert not is_inside or (cuts.times(x) >= cuts.lower - 1e-9).all()
    assert made > 10


def test_an_inverse_that_has_drifted_is_made_afresh():
    program = random_program(1, 120)._replace(integer=np.zeros(120, bool))
    program = program._replace(rows=program.rows._replace(lower=np.full(len(program.rows.counts), -math.inf)))
    with Model(program, lambda: False) as model:
        expected = model.solve(60).bound
    vertex = Vertex.allocate(program)
    assert not solve_root(vertex, math.inf, 2e4, lambda: False)
    vertex.inverse[:] += 1e-3 * np.random.default_rng(0).normal(size=vertex.inverse.shape)
    assert solve_root(vertex, math.inf, math.inf, lambda: False)
    assert vertex.objective == pytest.approx(expected, rel=1e-5)


def test_rows_that_highs_refuses_leave_its_bound_sound():
    program = LinearProgram(np.ones(1), np.zeros(1), np.ones(1), np.zeros(1, bool), Rows.one(0.5, [0], [1.0], math.inf))
    with Model(program, lambda: False) as model:
        model.add_rows(Rows.one(-math.inf, [0], [1e18], 1e18))
        assert model.solve(60).bound == pytest.approx(0.5)


def test_bounds_that_round_spare_the_tree_its_pivots():
    """Each count is more than half of the last. Rounding runs down the whole chain, from wherever it is branched."""
    size = 40
    rows = [Rows.one(0.2, [j + 1, j], [2.0, -1.0], math.inf) for j in range(size - 1)]
    rows += [Rows.one(0.3, [0], [1.0], math.inf), Rows.one(-math.inf, range(size), np.ones(size), size - 0.2)]
    program = LinearProgram(np.ones(size), np.zeros(size), np.full(size, 9.0), np.ones(size, bool), Rows.stack(rows))
    vertex = Vertex.allocate(program)
    assert solve_root(vertex, math.inf, math.inf, lambda: False)
    tree = Search.allocate(vertex, np.arange(size), math.inf, 0.0)
    assert not search_until(tree, math.inf) and not tree.best_points()
    assert tree.progress["trials"] < size  # the simplex alone tries each count both ways


def test_highs_is_not_given_a_program_whose_root_would_far_outlast_the_work_allowed():
    program = random_program(1)
    by_highs = TreeSizes(0, 0)
    assert search(program, allowed=1e6, sizes=by_highs).points
    refused = search(program, allowed=1.0, sizes=by_highs)
    assert not (refused.points or refused.is_complete)


@pytest.mark.parametrize(("integers", "is_held"), [(0, False), (3, True), (4, False)])
def test_the_tree_takes_more_columns_only_for_a_short_search(integers, is_held):
    program = random_program(0)._replace(integer=np.arange(14) < integers)
    assert TreeSizes(largest=10, few_integers=3).holds(program) == is_held
