"""Each move by itself, and the rule that ends the search."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from examples import batch_plant, pooling
from examples.benchmarks._common import presolve
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.search.designs import Designs
from pyomo_simpsa.search.move import View
from pyomo_simpsa.search.moves.dive import Probe
from pyomo_simpsa.search.moves.milp.neighbourhood import Neighbourhood
from pyomo_simpsa.search.moves.milp.topology import Topology
from pyomo_simpsa.search.moves.redraw import Scatter, Window
from pyomo_simpsa.search.opening.flat import Flat
from pyomo_simpsa.search.opening.superstructure import Superstructure
from pyomo_simpsa.search.repair import fix_in_order
from pyomo_simpsa.search.settings import Settings
from pyomo_simpsa.search.stopping import Patience, StoppingRule
from tests.search.moves import move_on, objective_at, play, turn


def test_a_flip_is_repaired_through_the_linear_rows(m):
    m.y = pyo.Var(range(4), domain=pyo.Binary)
    m.flow = pyo.Var(bounds=(0, 9))
    m.one = pyo.Constraint(expr=m.y[0] + m.y[1] + m.y[2] == 1)
    m.needs_pump = pyo.Constraint(expr=m.flow <= 9 * m.y[3])
    m.third_needs_flow = pyo.Constraint(expr=m.flow >= 2 * m.y[2])
    presolved = presolve(m)
    place = {name: j for j, name in enumerate(presolved.problem.variable_names)}
    order, wanted = np.array([place[f"y[{k}]"] for k in (2, 0, 1, 3)]), np.zeros(5)
    wanted[order[:2]] = 1
    repaired = Designs(presolved, presolved.variables, Budget(), True, True).rounded(wanted, order)
    assert repaired[order].tolist() == [1, 0, 0, 1]


def test_a_first_optimum_that_no_projection_mends_is_left_for_a_point_inside(m, monkeypatch):
    monkeypatch.setattr("pyomo_simpsa.nlp.confirmation.Confirmer.projected", lambda self, x, snap: x)
    m.x, m.y = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 2))
    m.circle, m.cost = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2), pyo.Objective(expr=-m.x - m.y)
    with move_on(m, Scatter, tolerance=1e-10) as move:
        refiner, solve = move.cycle.refiner, move.cycle.refiner.solve

        def just_outside(*arguments, **keywords):
            solution = solve(*arguments, **keywords)
            return solution._replace(x=solution.x * (1 + 4e-9))

        refiner.solve = just_outside
        assert -1.9 < objective_at(move, move.cycle.run(np.ones(2)).point) < 0


def test_a_probe_rounds_to_the_better_side_and_not_the_nearer(m):
    m.n = pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 9))
    m.cost = pyo.Objective(expr=sum(pyo.exp(12 * (n - 2.6)) - 12 * n for n in m.n.values()))
    with move_on(m, Probe) as probe:
        assert turn(probe)[0].x.tolist() == [2, 2, 2]


@pytest.mark.parametrize(("pole", "value"), [(0, 0.9), (1, 0.1)], ids=["undefined at zero", "undefined at one"])
def test_a_flat_start_is_tried_at_one_and_at_zero(m, pole, value):
    m.x = pyo.Var(range(121))
    m.x[0].fix(value)
    m.steps = pyo.Constraint(range(120), rule=lambda m, k: m.x[k + 1] == m.x[k] + 1e-3 / (m.x[k] - pole))
    m.cost = pyo.Objective(expr=m.x[120])
    for _ in range(120):
        value += 1e-3 / (value - pole)
    with move_on(m, Flat) as flat:
        (point,) = turn(flat)
        assert objective_at(flat, point) == pytest.approx(value)


def test_without_a_local_solve_a_flat_start_gives_the_idle_plant(m):
    m.share, m.flow = pyo.Var(range(60), bounds=(0, 1)), pyo.Var(range(61), bounds=(0, 9))
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.split = pyo.Constraint(range(60), rule=lambda m, k: m.flow[k] == m.share[k] * m.flow[60])
    m.cost = pyo.Objective(expr=5 - m.flow[0])
    with move_on(m, Flat) as flat:
        flat.cycle.refiner.solve_as_given = lambda *_: None
        assert turn(flat) == []
        assert objective_at(flat, flat.context.incumbents.best) == pytest.approx(5)


def test_a_window_moves_only_its_own_part():
    with move_on(pooling.build(70), Window) as window:
        idle = window.context.evaluator.judge(window.variables["lower"])
        (start,), (point,), _ = play(window, idle)
    assert point.is_feasible and point.objective < idle.objective
    assert len(held := start.approach.held) > 300 and point.x[held] == pytest.approx(idle.x[held], abs=1e-9)


def test_a_window_may_hold_values_that_meet_their_rows_only_nearly(m):
    m.flow = pyo.Var(range(700), bounds=(0, 2))
    m.capacity = pyo.Constraint(range(699), rule=lambda m, k: m.flow[k] + m.flow[k + 1] <= 2)
    m.profit = pyo.Objective(expr=sum((1 + 2 * (k % 2)) * flow for k, flow in m.flow.items()), sense=pyo.maximize)
    with move_on(m, Window, strictness=1.0) as window:
        flows = np.where(np.arange(700) % 175 == 0, 1 + 2e-8, 1.0)
        full = window.context.evaluator.judge(window.context.problem.encode(flows.tolist()))
        assert full.is_feasible
        points = [point for _ in range(5) for point in turn(window, full)]
    assert len(points) == 5 and all(point is not None and point.is_feasible for point in points)


def test_a_large_superstructure_gets_the_design_that_carries_its_cheapest_flows(m):
    sites, periods = range(3), range(60)
    m.made = pyo.Var(sites, periods, bounds=(0, 50))
    m.lines = pyo.Var(sites, periods, domain=pyo.Integers, bounds=(0, 5))
    m.demand = pyo.Constraint(periods, rule=lambda m, t: sum(m.made[:, t]) == 25)
    m.site = Disjunction(
        sites, rule=lambda m, s: [[m.made[s, t] <= 10 * m.lines[s, t] for t in periods], [sum(m.made[s, :]) == 0]]
    )
    m.early = Disjunction(range(9), rule=lambda m, t: [[m.made[0, t] <= 30], [m.made[0, t] >= 40]])
    m.cost = pyo.Objective(expr=sum((1 + s) * m.made[s, t] + m.lines[s, t] for s, t in m.made))
    with move_on(m, Superstructure) as superstructure:
        (point,) = turn(superstructure)
    assert objective_at(superstructure, point) == pytest.approx((25 + 3) * len(periods))


def two_routes(m):
    """Three vessels of size 4 and a pump cost 11; five of size 2.5 cost 15."""
    m.vessels, m.capacity = pyo.Var(range(6), domain=pyo.Binary), pyo.Var(bounds=(11, 30))
    m.pump, count = pyo.Var(bounds=(0, 2)), sum(m.vessels.values())
    m.route = Disjunction(expr=[[m.capacity <= 2.5 * count], [m.capacity <= 4 * count, m.pump == 2]])
    m.cost = pyo.Objective(expr=3 * count + m.pump)
    return m


def test_the_disjuncts_are_chosen_before_the_other_integers(m):
    with move_on(two_routes(m), Topology) as topology:
        assert objective_at(topology, turn(topology)[0]) == pytest.approx(11)


def test_each_choice_of_the_disjuncts_is_made_once(m):
    with move_on(two_routes(m), Topology) as topology:
        guards = np.unique(topology.context.problem.rows["guard"])[1:]
        first, second = (next(topology.turn(View(None))).x[guards].tolist() for _ in range(2))
        assert first == second[::-1] != second
        starts, _, said = play(topology)
        assert (starts, said.is_spent, said.has_leads) == ([], True, False)


def test_a_neighbourhood_proposes_nothing_that_is_no_better(m):
    with move_on(two_routes(m), Neighbourhood) as neighbourhood:
        best = turn(Topology(neighbourhood.cycle, neighbourhood.traits))[0]
        assert [point for _ in range(10) for point in turn(neighbourhood, best)] == []


def work_until_the_end(is_independent, move=1e5, has_exhausted=False):
    """Of a search that has seen ten local optima, and then meets the best one in every move."""
    with move_on(pooling.build(3), Scatter) as operator:
        context, budget = operator.context, operator.context.budget
        rule = StoppingRule(context, Patience(), Settings(), False, 1e-6)
        best = context.evaluator.judge(context.variables["lower"])
        for k in range(10):
            rule.observe(best._replace(objective=best.objective + k, merit=best.merit + k), not k, False)
        while not rule.is_due(False):
            began = budget.work
            budget.spend(move)
            rule.observe(best, False, is_independent)
            rule.end_move(began, has_exhausted)
    return budget.work


def test_only_independent_starts_confirm_the_best_value():
    assert work_until_the_end(True) < 0.1 * work_until_the_end(False)


def test_one_long_move_does_not_end_the_search():
    long = 10 * work_until_the_end(False)
    assert work_until_the_end(False, move=long) > 3 * long


def test_a_tree_that_exhausts_the_designs_shortens_the_wait():
    assert work_until_the_end(False, has_exhausted=True) < 0.2 * work_until_the_end(False)


@pytest.mark.parametrize(("units", "flows"), [(500, 0), (50, 10_000)], ids=["many variables", "long rows"])
def test_a_long_repair_ends_with_the_time(m, units, flows):
    m.y = pyo.Var(range(units), domain=pyo.Binary)
    m.flow = pyo.Var(range(flows), bounds=(0, 1))
    m.most = pyo.Constraint(expr=sum(m.y.values()) + sum(m.flow.values()) <= 0.6 * units)
    presolved, budget = presolve(m), Budget()
    designs = Designs(presolved, presolved.variables, budget, repairs=True, remembers=False)
    wanted = np.ones(units + flows)
    assert designs.rounded(wanted, presolved.discrete)[presolved.discrete].sum() == 0.6 * units
    budget.clock.limit = 0.0
    assert designs.rounded(wanted, presolved.discrete) is None


def test_a_repair_is_compiled_once_whatever_array_holds_its_order(m):
    m.y = pyo.Var(range(4), domain=pyo.Binary)
    m.most = pyo.Constraint(expr=sum(m.y.values()) <= 2)
    presolved = presolve(m)
    designs = Designs(presolved, presolved.variables, Budget(), repairs=True, remembers=False)
    for order in (presolved.discrete, presolved.discrete.astype(np.int32), presolved.discrete[::-1]):
        assert designs.rounded(np.ones(4), order)[order].tolist() == [1, 1, 0, 0]
    assert len(fix_in_order.overloads) == 1


def test_every_move_and_engine_is_accounted_for(solve, capsys):
    solver = solve(batch_plant.build(), tee=True).solver
    assert {"dive", "flip"} <= set(solver.moves) and "local solver" in solver.engines
    assert 0.8 < sum(usage["share"] for usage in solver.moves.values()) <= 1
    assert 0.5 < sum(usage["share"] for usage in solver.engines.values()) <= 1
    assert sum(usage["gains"] for usage in solver.moves.values()) >= 1
    assert f"  {'flip':<20} {solver.moves['flip']['turns']:>9,}" in capsys.readouterr().out
