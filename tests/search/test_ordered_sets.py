"""Sizes that are chosen from a list by binary variables."""

import numpy as np
import pyomo.environ as pyo
import pytest

from examples.benchmarks._common import presolve
from pyomo_simpsa.search.moves.dive import Dive
from pyomo_simpsa.search.moves.flip import Flip
from pyomo_simpsa.search.ordered_sets import OrderedSet, find_ordered_sets
from tests.search.moves import move_on, objective_at, play, turn

SIZES = [30, 0, 7, 50, 3, 12, 20, 1, 40, 5]  # in no order


def pipe(m, wanted=12.2):
    m.chosen = pyo.Var(SIZES, domain=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.chosen.values()) == 1)
    m.cost = pyo.Objective(expr=(sum(size * m.chosen[size] for size in SIZES) - wanted) ** 2)
    return m


def orders(m):
    presolved = presolve(m)
    return [[presolved.problem.variable_names[j] for j in found.members] for found in find_ordered_sets(presolved)]


def test_the_members_are_put_in_the_order_of_their_sizes(m):
    assert orders(pipe(m)) == [[f"chosen[{size}]" for size in sorted(SIZES)]]


def test_sizes_that_presolve_rules_out_are_left_out(m):
    pipe(m)
    m.fits = pyo.Constraint(expr=sum(size * m.chosen[size] for size in SIZES) <= 6)
    assert orders(m) == [[f"chosen[{size}]" for size in (0, 1, 3, 5)]]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda m: m.add_component("own_row", pyo.Constraint(expr=m.chosen[3] + m.flow <= 1.5)),
        lambda m: m.add_component("product", pyo.Constraint(expr=m.chosen[3] * m.flow <= 0.5)),
        lambda m: m.one.set_value(sum(m.chosen.values()) == 2),
        lambda m: m.one.set_value(sum(m.chosen.values()) + m.flow == 1),
        lambda m: m.cost.set_value((sum(size % 5 * m.chosen[size] for size in SIZES) - 2.2) ** 2),
    ],
)
def test_a_choice_whose_members_differ_in_more_than_a_size_is_no_ordered_set(m, spoil):
    pipe(m).flow = pyo.Var(bounds=(0, 1))
    spoil(m)
    assert orders(m) == []


def test_concentrating_keeps_the_mean_size():
    x = np.array([0.5, 0.0, 0.0, 0.5])
    OrderedSet(np.arange(4), np.array([1.0, 2.0, 6.0, 9.0])).concentrate(x)
    assert x.tolist() == pytest.approx([0, 0.25, 0.75, 0])


@pytest.mark.parametrize(("wanted", "size"), [(12.2, 12), (29, 30), (5.1, 5)])
def test_a_dive_takes_the_size_that_the_relaxation_wants(m, wanted, size):
    with move_on(pipe(m, wanted), Dive) as dive:
        assert objective_at(dive, turn(dive)[0]) == pytest.approx((wanted - size) ** 2)


def test_a_flip_mostly_goes_to_the_next_size(m):
    with move_on(pipe(m), Flip) as flip:
        names = flip.context.problem.variable_names
        here = flip.cycle.judge(np.array([float(name == "chosen[12]") for name in names]))
        chosen = [names[start.x.argmax()] for _ in range(60) for start in play(flip, here)[0]]
    assert sum(name in ("chosen[7]", "chosen[20]") for name in chosen) > len(chosen) / 2 > 0
