"""The annealer of flows."""

import functools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from examples import plant_wide_network
from examples.benchmarks._common import presolve
from examples.benchmarks.networks import annealer_of, exchangers, sparse_start
from pyomo_simpsa.annealing.flows.balances import CONSTANT
from pyomo_simpsa.nlp.local import LocalSolver
from pyomo_simpsa.nlp.refiner import WARM
from pyomo_simpsa.search.moves.redraw import Scatter
from pyomo_simpsa.search.parameters import Parameters
from pyomo_simpsa.solve.checking import Checker
from pyomo_simpsa.solve.watching import Watcher
from tests.annealing.superstructures import pipelines, transport, water
from tests.clocks import ticking
from tests.search.moves import move_on
from tests.tape.expressions import run

pytestmark = pytest.mark.usefixtures("solve")
FORMS = ["sizes", "equalities", "inverted", "disjunctions"]
KINDS = [exchangers, water, transport, *(functools.partial(pipelines, form=form) for form in FORMS)]


def annealed(model, trials, heat=0.1, seed=0):
    annealer, presolved = annealer_of(model, seed)
    costs = sparse_start(annealer, presolved)
    annealer.start(trials, heat * costs.unit, 0.2 * costs.mean, None)
    return annealer, presolved.problem, annealer.advance(math.inf)


@settings(max_examples=50)
@given(st.sampled_from(KINDS), st.integers(0, 999), st.sampled_from([0.03, 0.3, 30]))
def test_after_any_moves_and_undos_the_balances_hold_and_the_cost_is_that_of_a_full_evaluation(kind, seed, heat):
    annealer, presolved = annealer_of(kind(seed), seed)
    problem, plant = presolved.problem, annealer.walk.plant
    costs = sparse_start(annealer, presolved)
    annealer.start(1e6, heat * costs.unit, heat * costs.unit, None)
    annealer.advance(3e6)
    assert 500 <= annealer.trials < 50_000  # after which it would have begun afresh
    cost, broken = plant.tape.values[plant.objective], plant.state["broken"][0]
    flows = plant.tape.values[plant.flows["cell"]]
    by_number = dict(zip(annealer._structure.searched, flows, strict=True)) | {CONSTANT: 1.0}
    for balance in annealer._structure.balances:
        assert sum(factor * by_number[j] for j, factor in balance.items()) == pytest.approx(0, abs=1e-8)
    assert (flows >= plant.flows["lower"]).all() and (flows <= plant.flows["upper"]).all()

    x = annealer.point(flows)
    assert (plant.tape.values[plant.objective], plant.state["broken"][0]) == (pytest.approx(cost, rel=1e-9), broken)
    values = run(problem, x)
    rows = problem.rows[(problem.rows["guard"] < 0) | (x[problem.rows["guard"]] > 0.5)]
    worst = np.maximum(rows["lower"] - values[rows["node"]], values[rows["node"]] - rows["upper"]).max()
    if not broken:
        assert worst < 1e-7 and values[problem.objective] == pytest.approx(cost, rel=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_each_way_to_write_a_pipeline_leaves_only_the_flows_and_gives_the_same_optimum(form, solve):
    least = solve(pipelines(3), gap=1e-4, parameters=Parameters().without("reroute")).solver
    annealer, problem, _ = annealed(pipelines(3, form), 2e4, heat=0.3)
    assert least.is_proven and annealer.best_objective * problem.objective_factor == pytest.approx(
        least.objective, 1e-4
    )
    assert all(problem.variable_names[j].startswith("flow") for j in annealer._structure.searched)
    assert not annealer.walk.plant.units["is_always_on"].any()


def test_the_work_of_a_trial_does_not_grow_with_the_units_that_are_off():
    def work_per_trial(nodes):
        annealer, _, work = annealed(pipelines(0, nodes=nodes), 2e4)
        return work / annealer.trials

    assert work_per_trial(24) < 1.5 * work_per_trial(6)  # which has a twentieth of the pipes


def test_a_model_that_flows_do_not_decide_is_left_to_the_other_moves():
    m = pipelines(0)
    m.odd = pyo.Constraint(expr=pyo.sin(m.flow[0, 1]) * m.flow[0, 2] == pyo.cos(m.flow[0, 1] * m.flow[0, 2]))
    assert annealer_of(m)[0] is None


def test_the_aromatics_plant_is_designed_by_rerouting(solve):
    solver = solve(plant_wide_network.build(), target=2_940_000, max_evaluations=3_000_000).solver
    assert solver.stopped_by == "target" and solver.moves["reroute"]["share"] > 0.5


def test_a_local_solve_takes_only_the_part_that_is_on_and_loses_nothing(monkeypatch):
    m = exchangers(1, hot=8, cold=8, stages=4)
    annealer, problem, _ = annealed(m, 2e4)
    x, shapes, original = annealer.point(annealer.best_flows()), [], LocalSolver.solve

    def spy(solver, request, budget):
        shapes.append((len(solver._functions.tape.terms), np.count_nonzero(request.scales), request.live.sum()))
        return original(solver, request, budget)

    monkeypatch.setattr(LocalSolver, "solve", spy)
    with move_on(m, Scatter) as move:
        refiner = move.cycle.refiner
        box = refiner.box_of(x)
        part, whole = (refiner.solve(x, box, WARM, rows) for rows in (None, np.ones(len(problem.rows), bool)))
    assert part.converged and (np.array(shapes[0]) < 0.35 * np.array(shapes[1])).all()
    assert run(problem, part.x)[problem.objective] <= (1 + 1e-6) * run(problem, whole.x)[problem.objective]


@pytest.mark.parametrize("readings", [30, 100, 1000])
@pytest.mark.parametrize("left_out", [(), ("reroute",)], ids=["default", "without rerouting"])
def test_no_answer_pays_for_a_unit_that_carries_nothing(solve, readings, left_out):
    m = exchangers(0, hot=5, cold=5)
    for match in m.matches:
        m.duty[match].value = 0
    parameters = ticking(1 / readings, moves=Parameters().without(*left_out).moves, opening=())
    assert solve(m, timelimit=1, parameters=parameters).solver.objective is not None
    assert [match for match in m.matches if m.exists[match].value and m.duty[match].value < 1e-6] == []


def test_the_message_says_whether_the_search_was_still_gaining(solve):
    early = solve(exchangers(0, hot=9, cold=9, stages=3), max_evaluations=2000).solver.message
    late = solve(pipelines(3), max_evaluations=200_000, target=0).solver.message
    assert "still gaining" in early and "levelled off" in late


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [(",", ";", "between commas"), ("0.14", "0,14", "line 4"), ("327", "hot", "'hot' is no valid supply"),
     ("H2", "H1", "its own name"), ("cooling", "chilling", "line 12: the kind")],
)  # fmt: skip
def test_a_faulty_stream_table_is_refused_with_the_cause(tmp_path, old, new, complaint):
    (tmp_path / "table.csv").write_text(plant_wide_network.TABLE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=complaint):
        plant_wide_network.read_table(tmp_path / "table.csv")


def test_a_stream_table_from_a_spreadsheet_reads_the_same(tmp_path):
    text = plant_wide_network.TABLE.read_text().replace("name,kind", "Name, Kind").replace("\n", ",,\r\n") + ",,,\r\n"
    (tmp_path / "table.csv").write_bytes(text.encode("utf-8-sig"))
    assert plant_wide_network.read_table(tmp_path / "table.csv") == plant_wide_network.read_table()


def test_the_callback_gets_a_point_that_only_a_trace_in_an_idle_unit_spoils(m, solve, monkeypatch):
    """The final answer shuts such a unit before it is checked, and so must the callback's."""
    m.on = pyo.Var(domain=pyo.Binary)
    m.flow = pyo.Var(bounds=(0, 9))
    m.switch = pyo.Constraint(expr=m.flow <= 9 * m.on)
    m.cost = pyo.Objective(expr=5 * m.on + (m.flow - 1) ** 2)
    watch = Watcher.__call__
    check = Checker.__call__

    def with_a_trace(self, points, *others):
        return watch(self, lambda: [point._replace(x=point.x + 1e-20 * is_flow) for point in points()], *others)

    def refusing_traces(self, values, *others):
        return check(self, [99 if 0 < value < 1e-15 else value for value in values], *others)

    is_flow = ~presolve(m).variables["discrete"]
    monkeypatch.setattr(Watcher, "__call__", with_a_trace)
    monkeypatch.setattr(Checker, "__call__", refusing_traces)
    seen = []
    solve(m, callback=seen.append)
    assert seen[-1].values == {"on": 0, "flow": 0}
