"""Variables that a row makes equal or proportional are searched as one."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_simpsa
from pyomo_simpsa.nlp.equations.guesses import Guesses
from pyomo_simpsa.presolve.aliases import merged
from pyomo_simpsa.translate.model import translate

LINKS = 24


def line(m, factor=1.0):
    """A stream passes along a line of arcs. The feed would like to be 5, and the product earns nothing."""
    m.flow = pyo.Var(range(LINKS + 1), bounds=(-100, 100))
    m.arc = pyo.Constraint(range(LINKS), rule=lambda m, k: m.flow[k + 1] == (factor if k == 10 else 1) * m.flow[k])
    m.wanted = pyo.Param(initialize=5, mutable=True)
    m.cost = pyo.Objective(expr=(m.flow[0] - m.wanted) ** 2)
    return m


def alias_count(m):
    problem = merged(translate(m).problem)
    return 0 if problem is None else len(problem.aliases)


@pytest.mark.parametrize(("factor", "bounds", "feed"), [(1, (0, 3), 3), (0.3, (0, 0.7), 7 / 3), (-2, (-8, 50), 4)])
def test_each_alias_gets_its_value_and_keeps_to_its_bounds(m, solve, factor, bounds, feed):
    line(m, factor).flow[17].bounds = bounds
    assert alias_count(m) == LINKS
    assert solve(m).solver.termination_condition == "optimal"
    assert [m.flow[k].value for k in m.flow] == pytest.approx([feed] * 11 + [factor * feed] * (LINKS - 10))
    assert bounds[0] <= m.flow[17].value <= bounds[1]


def test_the_arcs_and_the_bounds_of_aliases_have_their_multipliers(m, solve):
    line(m, 0.5).flow[17].setub(1.5)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert [m.dual[m.arc[k]] for k in m.arc] == pytest.approx([4] * 10 + [8] * 7 + [0] * 7, abs=1e-5)
    assert m.rc[m.flow[17]] == pytest.approx(-8, abs=1e-5)


@pytest.mark.parametrize("shares", [(0.1, 0.2, 0.7), (0.3, 0.6, 0.1)])
def test_shares_that_add_up_only_nearly_do_not_shut_the_stream(m, solve, shares):
    line(m).part = pyo.Var(range(3), bounds=(0, 100))
    m.split = pyo.Constraint(range(3), rule=lambda m, k: m.part[k] == shares[k] * m.flow[LINKS])
    m.balance = pyo.Constraint(expr=sum(m.part.values()) == m.flow[LINKS])
    assert alias_count(m) == LINKS
    solve(m)
    assert m.flow[0].value == pytest.approx(5)


def test_a_ring_of_arcs_is_not_closed_by_merging(m, solve):
    line(m, 0.1)
    m.back = pyo.Constraint(expr=m.flow[0] == 10 * m.flow[LINKS])
    assert 0 < alias_count(m) < LINKS
    solve(m)
    assert m.flow[LINKS].value == pytest.approx(0.5)


def test_bounds_that_cross_are_reported_by_a_row_of_the_model(m, solve):
    line(m).flow[3].setlb(2)
    m.flow[4].setub(1)
    results = solve(m)
    assert results.solver.is_proven
    assert "'arc[3]' cannot hold" in results.solver.message


def test_the_start_of_any_alias_serves_the_group(m):
    line(m, 2).flow[20].value = 6
    problem = merged(translate(m).problem)
    values = dict(zip(problem.variable_names, problem.decode(problem.start), strict=True))
    assert (values["flow[0]"], values["flow[24]"]) == (3, 6)


def test_an_arc_in_a_disjunct_holds_only_when_it_is_chosen(m, solve):
    from pyomo.gdp import Disjunction

    line(m).out = pyo.Var(bounds=(0, 9))
    m.way = Disjunction(expr=[[m.out == m.flow[LINKS]], [m.out == 2 * m.flow[LINKS]]])
    m.need = pyo.Constraint(expr=m.out >= 9)
    solve(m)
    assert m.flow[0].value == pytest.approx(4.5)


def test_a_callback_and_a_checkpoint_see_every_variable(m, solve, tmp_path):
    seen = []
    solve(line(m, 2), callback=seen.append, checkpoint=str(tmp_path / "run.json"))
    assert seen[-1].values["flow[24]"] == pytest.approx(10, abs=1e-4)
    again = line(pyo.ConcreteModel(), 2)
    solve(again, checkpoint=str(tmp_path / "run.json"), max_evaluations=3)
    assert again.flow[24].value == pytest.approx(10, abs=1e-4)


def test_a_sweep_reads_aliases(m):
    table = pyomo_simpsa.sweep(line(m, 2), [(m.wanted, [1, 2, 3])], outputs=[m.flow[LINKS]])
    assert table.to_dataframe()["flow[24]"].tolist() == pytest.approx([2, 4, 6], abs=1e-5)


def test_explain_lists_them(m):
    text = pyomo_simpsa.explain(line(m))
    assert "Degrees of freedom: 1 continuous" in text
    assert "Fixed by" not in text
    assert text.split("Merged with another variable\n")[1].count(" = flow[") == LINKS


def test_an_alias_gives_no_guess_to_its_namesakes(m):
    m.stream = pyo.Block(range(LINKS + 2))
    for stream in m.stream.values():
        stream.temperature = pyo.Var(bounds=(200, 500))
    m.arc = pyo.Constraint(range(LINKS), rule=lambda m, k: m.stream[k + 1].temperature == m.stream[k].temperature)
    m.heater = pyo.Constraint(expr=m.stream[LINKS + 1].temperature == m.stream[LINKS].temperature + 9)
    problem = merged(translate(m).problem)
    is_known = np.array([not name.startswith(f"stream[{LINKS + 1}]") for name in problem.variable_names])
    x = 368.0 * (problem.variables["upper"] > 0) * is_known
    guesses = Guesses(problem, np.random.default_rng(0))
    for _ in range(5):
        guess = guesses.from_like_variables(x, np.flatnonzero(~is_known), np.zeros(0, int), is_known, at_random=True)
        assert guess[~is_known] == 368


def with_multiples(seed, as_copies):
    """Each term reads a bounded multiple of a flow. That is either written out, or the end of a line of copies."""
    draw = random.Random(seed)
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(range(3), bounds=(-4, 4))
    m.on = pyo.Var(range(3), domain=pyo.Binary)
    m.copies = pyo.VarList()
    m.rows = pyo.ConstraintList()

    def read(flow):
        factors = draw.choices([1, 1, -1, 0.01, 100, -0.3], k=3)
        whole = math.prod(factors)
        low, high = sorted([whole * draw.uniform(-5, -1), whole * draw.uniform(1, 5)])
        if not as_copies:
            m.rows.add((low, whole * flow, high))
            return flow
        for factor in factors:
            copy = m.copies.add()
            m.rows.add(copy == factor * flow)
            flow = copy
        flow.bounds = low, high
        return flow / whole

    for k in range(3):
        m.rows.add(read(m.flow[k]) ** 2 <= 16 * m.on[k])
    a, b, c = map(read, m.flow.values())
    m.rows.add(a * b + c >= draw.uniform(0, 1))
    a, b, c = map(read, m.flow.values())
    m.cost = pyo.Objective(expr=a * b + draw.uniform(-2, 2) * c + sum(m.on.values()) + 50)
    return m


@pytest.mark.parametrize("seed", range(8))
def test_lines_of_copies_keep_the_optimum_and_a_true_bound(solve, seed):
    plain, copied = (with_multiples(seed, as_copies) for as_copies in (False, True))
    assert alias_count(copied) > 20
    expected, results = (solve(model) for model in (plain, copied))
    assert results.solver.objective == pytest.approx(expected.solver.objective, rel=1e-5)
    assert 0 < results.problem.lower_bound <= expected.solver.objective + 1e-6
