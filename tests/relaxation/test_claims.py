"""What a result says is true: `optimal`, bounds, `infeasible`, `unbounded` and feasible."""

import math
import random

import hypothesis
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import strategies
from pyomo.contrib.solver.common.factory import SolverFactory

from examples.benchmarks import awkward_models, bounds
from pyomo_simpsa import OptionError, maximum
from pyomo_simpsa.relaxation.milp import certificates
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, Rows
from pyomo_simpsa.search.moves.redraw import Scatter
from tests.search.moves import move_on


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", awkward_models.KINDS[:3])
def test_penalties_and_big_ms_are_solved_and_proven(solve, kind, seed):
    case = kind(random.Random(seed))
    solver = solve(case.model, gap=1e-4, timelimit=60).solver
    assert (solver.termination_condition, solver.is_proven, solver.stopped_by) == ("optimal", True, "proof")
    assert solver.objective == pytest.approx(case.least, rel=1e-4)


def test_a_big_m_does_not_set_the_size_of_what_it_switches():
    sizes = bounds.presolve(awkward_models.big_m(random.Random(5)).model)
    assert sizes.problem.units.variables.max() <= 64


@pytest.mark.parametrize("cost", [1e-10, 1e-30])
def test_a_small_cost_on_an_unbounded_column_leaves_no_bound(cost):
    rows = Rows.one(1, [0], [1.0], math.inf)
    program = LinearProgram(np.array([1.0, cost]), np.array([0, -math.inf]), np.full(2, 9.0), np.zeros(2, bool), rows)
    assert certificates.dual_bound(program, np.ones(1)) == -math.inf
    assert certificates.dual_bound(program._replace(lower=np.zeros(2)), np.ones(1)) == pytest.approx(1)


def test_an_optimum_near_zero_needs_an_absolute_gap(m, solve):
    m.x, m.f = pyo.Var(bounds=(0, 2)), pyo.ExternalFunction(math.cos)
    m.miss = pyo.Objective(expr=1e-12 + m.f(m.x) ** 2 + 1e-12 * m.f(2 * m.x) ** 2 + (m.x - math.pi / 2) ** 2)
    relative, absolute = (solve(m, effort=0.1, **gap).solver for gap in ({"gap": 1e-4}, {"abs_gap": 1e-6}))
    assert (relative.termination_condition, relative.is_proven) == ("locallyOptimal", False)
    assert "give 'abs_gap'" in relative.message
    assert (absolute.termination_condition, absolute.is_proven) == ("optimal", True)


def bowl(m):
    m.x = pyo.Var(bounds=(0, 2))
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + 1)
    return m


def test_rel_gap_is_another_name_for_gap(m, solve):
    assert solve(bowl(m), rel_gap=1e-4).solver.termination_condition == "optimal"
    solver = SolverFactory("msimpsa")
    solver.config.rel_gap = 1e-4
    assert solver.solve(m).solver_config.rel_gap == 1e-4 and "optimum was proven" in solver.solve(m).extra_info.message
    with pytest.raises(OptionError, match="'gap' and 'rel_gap'"):
        solve(m, gap=1e-3, rel_gap=1e-4)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"effort": 0.1}, "stopping_rule"),
        ({"max_evaluations": 20}, "max_evaluations"),
        ({"timelimit": 0}, "timelimit"),
        ({"target": 5}, "target"),
        ({"callback": lambda best: True}, "callback"),
    ],
)
def test_a_guess_says_what_stopped_it(m, solve, options, expected):
    m.x, m.f = pyo.Var(bounds=(0, 1)), pyo.ExternalFunction(math.cos)
    m.cost = pyo.Objective(expr=m.f(m.x))
    solver = solve(m, **options).solver
    assert (solver.is_proven, solver.stopped_by) == (False, expected)


def test_only_a_proof_of_infeasibility_is_proven(m, solve):
    m.x, m.f = pyo.Var(bounds=(0, 1)), pyo.ExternalFunction(math.cos)
    m.row = pyo.Constraint(expr=m.f(m.x) >= 2)
    assert not solve(m, effort=0.1).solver.is_proven
    m.other = pyo.Constraint(expr=m.x >= 2)
    assert solve(m).solver.is_proven


@pytest.mark.parametrize(
    "row",
    [
        lambda m: pyo.ceil(0.1 * (m.n + 1)) <= 3,
        lambda m: pyo.Expr_if(0.1 * (m.n + 1) <= 3, 0, 1) == 0,
        lambda m: pyo.sqrt(3 - 0.1 * (m.n + 1)) >= 0,
        lambda m: m.round_up(0.1 * (m.n + 1)) <= 3,
    ],
)
def test_nothing_is_reassociated_where_the_last_bit_counts(m, solve, row):
    m.n, m.round_up = pyo.Var(domain=pyo.Integers, bounds=(29, 34)), pyo.ExternalFunction(math.ceil)
    m.row, m.cost = pyo.Constraint(rule=row), pyo.Objective(expr=m.n)
    assert solve(m).solver.objective == 29


@pytest.mark.parametrize("seed", range(8))
def test_no_allowance_buys_a_recovery(solve, seed):
    case = awkward_models.ratios_near_zero(random.Random(seed))
    assert solve(case.model, seed=seed).solver.objective == pytest.approx(case.least, rel=1e-4)


@pytest.mark.parametrize("curve", [pyo.sqrt, pyo.log, lambda x: x**0.3 + 2, lambda x: x**2 + 1])
@pytest.mark.parametrize("is_equality", [False, True])
def test_unbounded_along_a_curve(m, solve, curve, is_equality):
    m.x, m.t = pyo.Var(bounds=(1, None)), pyo.Var()
    m.row = pyo.Constraint(expr=m.t == curve(m.x) if is_equality else m.t <= curve(m.x))
    m.gain = pyo.Objective(expr=m.t, sense=pyo.maximize)
    assert solve(m).solver.termination_condition == "unbounded"


def test_a_curve_that_levels_off_is_not_unbounded(m, solve):
    m.x, m.t = pyo.Var(bounds=(1, None)), pyo.Var()
    m.row = pyo.Constraint(expr=m.t * (1 + m.x**0.05) <= m.x**0.05)
    m.gain = pyo.Objective(expr=m.t, sense=pyo.maximize)
    assert solve(m).solver.objective <= 1


@pytest.mark.parametrize("method", [None, "simpsa"])
@pytest.mark.parametrize("power", [1.1, 1.15, 1.2])
def test_an_optimum_far_beyond_the_typical_sizes_is_not_unbounded(m, solve, power, method):
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.below, m.above = pyo.Constraint(expr=m.x <= m.y), pyo.Constraint(expr=m.y**power <= 20 * m.x)
    m.most = pyo.Objective(expr=m.x, sense=pyo.maximize)
    solver = solve(m, **{"method": method} if method else {}).solver
    assert solver.termination_condition == ("optimal" if solver.is_proven else "locallyOptimal")
    assert method or solver.objective == pytest.approx(20 ** (1 / (power - 1)), rel=1e-4)


def test_a_row_whose_constant_is_lost_does_not_hold(m, solve):
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.below, m.above = pyo.Constraint(expr=m.x**3 <= m.y + 5), pyo.Constraint(expr=m.x**3 >= m.y + 6)
    m.cost = pyo.Objective(expr=-m.x)
    assert solve(m, effort=0.3).solver.termination_condition == "infeasible"


@pytest.mark.parametrize(
    "row",
    [
        lambda x, y: pyo.sin(x) + pyo.sin(y + 2) >= 1.5,
        lambda x, y: (x + 2 - y) ** 2 <= 0.1,
        lambda x, y: pyo.exp(x + 2 - y) <= 1.1,
        lambda x, y: abs(x + 2 - y) <= 0.1,
    ],
)
def test_nor_does_one_that_loses_it_inside_a_function(m, row):
    m.x, m.y = pyo.Var(), pyo.Var()
    m.row = pyo.Constraint(expr=row(m.x, m.y))
    with move_on(m, Scatter) as move:
        m.x.value = m.y.value = 1e17
        while not m.row.slack() >= 0:  # in floating point it does hold
            m.x.value = m.y.value = m.x.value * 1.1
        move.context.evaluator.judge(move.context.problem.encode([m.x.value, m.y.value]))
        assert move.context.incumbents.best is None


@pytest.mark.parametrize(
    "row",
    [
        lambda x, y: abs(x + 1) <= x,
        lambda x, y: abs(x + y) <= x,
        lambda x, y: maximum(x + 1, 0) <= x,
        lambda x, y: pyo.floor(x + 1) <= pyo.floor(x),
        lambda x, y: pyo.Expr_if(x + 1 <= x, 1, 0) >= 1,
    ],
)
def test_a_term_lost_under_a_kink_makes_no_model_unbounded(m, solve, row):
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(1, 2))
    m.row, m.most = pyo.Constraint(expr=row(m.x, m.y)), pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert solve(m, effort=0.3).solver.termination_condition == "infeasible"
    m.row.set_value(m.row.body >= m.row.lb - 3 if m.row.has_lb() else m.row.body <= m.row.ub + 3)
    assert solve(m, effort=0.3).solver.termination_condition == "unbounded"


@pytest.mark.parametrize("zero", [0.3 - 0.1 - 0.2, 1.7 * (0.3 - 0.1 - 0.2), 1000.3 - 1000.1 - 0.2])
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("place", ["equality", "limit", "bound"])
def test_residue_in_data_is_no_conflict(m, solve, zero, domain, place):
    m.level, m.buy = pyo.Var(domain=domain, bounds=(0, 9)), pyo.Var(bounds=(0, 9))
    if place == "bound":
        m.level.setub(-abs(zero))
    else:
        m.opening = pyo.Constraint(expr=m.level == -abs(zero) if place == "equality" else m.level <= -abs(zero))
    m.need, m.cost = pyo.Constraint(expr=m.level + m.buy >= 2), pyo.Objective(expr=m.buy)
    assert solve(m).solver.objective == pytest.approx(2)


@pytest.mark.parametrize(("value", "objective"), [(2, 6), (3, None)])
def test_a_model_with_every_variable_fixed_is_checked(m, solve, value, objective):
    m.x = pyo.Var()
    m.x.fix(value)
    m.limit, m.cost = pyo.Constraint(expr=m.x**2 <= 5), pyo.Objective(expr=3 * m.x)
    solver = solve(m).solver
    assert (solver.objective, solver.is_proven) == (objective, True)


def plant(draw):
    """Units that may be off, whose products meet a demand exactly."""
    m, units, size = pyo.ConcreteModel(), range(draw.randint(2, 4)), 10.0 ** draw.randint(-3, 5)
    m.feed, m.product = pyo.Var(units, bounds=(0, 10 * size)), pyo.Var(units, bounds=(0, None))
    m.on, m.rows = pyo.Var(units, domain=pyo.Binary), pyo.ConstraintList()
    for i in units:
        m.rows.add(m.feed[i] <= 10 * size * m.on[i])
        m.rows.add(m.product[i] == draw.uniform(1, 3) * size * pyo.log(1 + m.feed[i] / size))
    m.rows.add(sum(m.product.values()) == draw.uniform(1, 3) * size)
    m.objective = pyo.Objective(expr=sum(draw.uniform(1, 6) * m.on[i] + (m.feed[i] / size) ** 2 for i in units))
    return m


@hypothesis.settings(max_examples=120)
@hypothesis.given(strategies.integers(0, 10**6), strategies.sampled_from([0.3, 0.7, 1.0]))
def test_an_answer_stays_feasible_and_as_good_when_any_part_of_it_is_fixed(solve, seed, share):
    draw = random.Random(seed)
    kind = draw.choice([awkward_models.big_m, awkward_models.penalised_slacks, bounds.random_terms, None, None])
    with np.errstate(all="ignore"):
        m = plant(draw) if kind is None else kind(draw).model
    first = solve(m, max_evaluations=20_000).solver.objective
    hypothesis.assume(first is not None)
    for variable in m.component_data_objects(pyo.Var):
        if variable.value is not None and draw.random() < share:
            variable.fix()
    again = solve(m, max_evaluations=20_000).solver
    assert again.objective is not None, again.message
    assert again.objective <= first + 1e-6 * abs(first) + 1e-12


@pytest.mark.parametrize("seed", range(10))
def test_a_unit_that_is_off_has_no_flow_at_all(solve, seed):
    m = plant(random.Random(seed))
    solve(m, seed=seed)
    assert all(m.feed[i].value == 0 for i in m.on if not m.on[i].value)


def test_the_allowance_of_a_trace_flow_buys_no_recovery(m, solve):
    m.flow, m.recovery = pyo.Var(range(3), bounds=(0, 0.1)), pyo.Var()
    m.first, m.second = pyo.Constraint(expr=m.flow[1] <= 0.75 * m.flow[0]), pyo.Constraint(expr=m.flow[2] <= m.flow[1])
    m.ratio, m.cost = (
        pyo.Constraint(expr=m.recovery == m.flow[2] / m.flow[0]),
        pyo.Objective(expr=m.flow[0] - m.recovery),
    )
    for variable, value in zip(m.flow.values(), (1.001e-7, 0.7508e-7, 0.7509e-7), strict=True):
        variable.value = value
    m.recovery.value = 0.7509 / 1.001
    assert solve(m, max_evaluations=20_000).solver.objective > -0.75 - 5e-5
