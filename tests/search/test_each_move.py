"""From a poor point, each move alone leads to a better one. And how the work is divided among them."""

import collections

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_simpsa.search.move import Move, Priority, Turn
from pyomo_simpsa.search.parameters import Parameters
from pyomo_simpsa.search.selection import Division, Selector
from tests.search.moves import move_on, objective_at, play


def wells(m):
    """Each variable has a shallow well near 1, where the test starts, and a deep one near -1."""
    m.x = pyo.Var(range(3), bounds=(-2, 2))
    m.cost = pyo.Objective(expr=sum((x**2 - 1) ** 2 + 0.3 * x for x in m.x.values()))
    return lambda name: 1.0


def units(m):
    """The start takes the most expensive unit."""
    m.on, m.flow = pyo.Var(range(4), domain=pyo.Binary), pyo.Var(range(4), bounds=(0, 9))
    m.level, m.one = pyo.Var(bounds=(1, 2)), pyo.Constraint(expr=sum(m.on.values()) == 1)
    m.switch = pyo.Constraint(range(4), rule=lambda m, k: m.flow[k] <= 9 * m.on[k])
    m.need = pyo.Constraint(expr=sum(m.level * flow for flow in m.flow.values()) >= 6)
    m.cost = pyo.Objective(expr=sum((4 - k) * (5 * m.on[k] + m.flow[k]) for k in range(4)) + m.level)
    return lambda name: {"on[0]": 1.0, "flow[0]": 6.0, "level": 1.0}.get(name, 0.0)


def counts(m):
    m.n = pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 5))
    m.limit = pyo.Constraint(expr=sum(m.n.values()) <= 7)
    m.cost = pyo.Objective(expr=sum((n - 3) ** 2 for n in m.n.values()))
    return lambda name: 0.0


def chain(m):
    """Equations that carry one decision, in whose shallow well the test starts."""
    m.x = pyo.Var(range(6), bounds=(-2, 2))
    m.links = pyo.Constraint(range(5), rule=lambda m, k: m.x[k + 1] + m.x[k + 1] ** 3 == m.x[k] + m.x[k] ** 3)
    m.cost = pyo.Objective(expr=(m.x[5] ** 2 - 1) ** 2 + 0.3 * m.x[0])
    return lambda name: 1.0


MODELS = {
    wells: ["scatter", "shake", "coordinates", "simplex", "magnitudes"],
    units: ["flip", "dive", "probe", "outer approximation", "neighbourhood", "undercover", "tangent"],
    counts: ["enumeration", "anneal"],
    chain: ["steer"],
}
OWN_TESTS = {"flat", "equations", "window", "topology", "superstructure", "given values", "one optimum", "evolve"}
OWN_TESTS |= {"reroute", "horizon", "contraction", "elastic", "partial dive", "kick"}
BY_NAME = {move.name: move for move in (*Parameters().opening, *Parameters().moves)}


def test_no_move_is_left_out():
    assert OWN_TESTS.union(*MODELS.values()) == set(BY_NAME)


@pytest.mark.parametrize(("build", "name"), [(build, name) for build, names in MODELS.items() for name in names])
def test_it_gains_on_a_poor_point(m, build, name):
    start = build(m)
    with move_on(m, BY_NAME[name]) as move:
        problem = move.context.problem
        poor = move.cycle.run(problem.encode(list(map(start, problem.variable_names)))).point
        for _ in range(12):
            _, points, turn = play(move, poor)
            if any(p is not None and p.is_feasible and p.gains_on(poor) for p in [*points, turn.found]):
                return
    pytest.fail(f"'{name}' did not gain on {objective_at(move, poor)}")


def test_the_equations_move_closes_a_chain_by_newtons_method(m):
    chain(m)
    m.x[0].fix(1.5)
    with move_on(m, BY_NAME["equations"]) as move:
        starts, _, turn = play(move)
        assert move.context.problem.decode(starts[0].x) == pytest.approx(np.full(5, 1.5), abs=1e-8) and turn.is_spent


class Fixed(Move):
    def __init__(self, terms):
        self.priority = lambda: terms


def shares(moves, gains, bound=None):
    selector, turns = Selector([], moves, bound, 0.1, Division()), collections.Counter()
    for _ in range(3000):
        turns[move := selector.next(True)] += 1
        selector.charge(move, selector.priority_of(move), Turn(), 1.0, gains(move, turns[move]), False)
    return [turns[move] / 3000 for move in (*moves, bound)]


def test_work_follows_the_shares_and_the_bound_gets_its_tenth():
    small, large, bound = shares(
        [Fixed(Priority(1.0)), Fixed(Priority(4.0))], lambda *_: 0.0, Fixed(Priority(next_work=1.0))
    )
    assert large > 2 * small > 0 and bound == pytest.approx(0.1, abs=0.01)


def test_a_move_that_gains_gets_more_and_the_other_is_not_starved():
    good, idle = Fixed(Priority()), Fixed(Priority())
    first, second, _ = shares([good, idle], lambda move, turn: float(move is good and turn % 50 == 0))
    assert first > 1.5 * second > 0.1


def test_a_long_turn_is_saved_up_for():
    long, short = Fixed(Priority()), Fixed(Priority())
    selector, order = Selector([], [long, short], None, 0.1, Division()), []
    for _ in range(19):
        order.append(move := selector.next(True))
        selector.charge(move, Priority(), Turn(), 10.0 if move is long else 1.0, 0.0, False)
    assert order.count(long) == 1


def test_a_spent_move_and_one_that_needs_a_point_are_passed_over():
    spent, needy, plain = Fixed(Priority()), Fixed(Priority(needs_current=True)), Fixed(Priority(delay=5.0))
    selector = Selector([], [spent, needy, plain], None, 0.1, Division())
    selector.charge(spent, Priority(), Turn(is_spent=True), 1.0, 0.0, False)
    assert (selector.next(False), selector.next(True)) == (plain, needy)


def test_the_opening_goes_first_and_a_move_may_keep_its_turn():
    first, second, looped = (Fixed(Priority()) for _ in range(3))
    selector = Selector([first, second], [looped], None, 0.1, Division())
    order = []
    for keeps_turn in (True, False, False, False):
        order.append(move := selector.next(True))
        selector.charge(move, Priority(), Turn(keeps_turn=keeps_turn), 1.0, 0.0, False)
    assert order == [first, first, second, looped]
