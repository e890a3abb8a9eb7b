"""Derivatives of the solution."""

import math
import random

import matplotlib
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from pyomo_simpsa import ModelError, OptionError, sensitivity, sweep

pytestmark = pytest.mark.usefixtures("solve")
matplotlib.use("agg")


def solved(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("msimpsa.local").solve(m, tol=1e-11))
    return m


def generated(seed):
    """Convex, with parameters in its terms, limits and bounds, and in units of any size."""
    draw = random.Random(seed)
    size, unit = draw.choice([3, 6, 60]), 10 ** draw.randint(-2, 3)
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(4), mutable=True, initialize=lambda *_: draw.uniform(0.5, 1.5))
    m.feed = pyo.Var(initialize=draw.uniform(0.5, 1.5))
    m.feed.fix()
    m.x = pyo.Var(range(size), bounds=lambda m, k: (0, unit * m.p[0] ** 2 if k == 0 else None), initialize=unit)
    x = [variable / unit for variable in m.x.values()]
    m.balance = pyo.Constraint(expr=x[1] + m.p[1] * x[2] == 2 * m.feed)
    m.limit = pyo.Constraint(expr=sum(pyo.exp(m.p[2] * y / 3) for y in x) <= size * (1 + m.p[3]))
    loss = sum(draw.uniform(1, 3) * (y - draw.uniform(-1, 4) * m.p[k % 4]) ** 2 for k, y in enumerate(x))
    sense = draw.choice([pyo.minimize, pyo.maximize])
    m.cost = pyo.Objective(expr=int(sense) * 10 ** draw.randint(-1, 4) * loss, sense=sense)
    m.made = pyo.Expression(expr=m.p[1] * m.x[0] * m.x[1] + m.feed)
    return m


@pytest.mark.parametrize("seed", range(20))
def test_they_agree_with_central_differences(seed):
    m = solved(generated(seed))
    parameters, outputs = [*m.p.values(), m.feed], [m.cost, m.made, m.x[0], m.x[2]]
    before = m.x.extract_values()
    found = sensitivity(m, [m.p, m.feed], outputs)
    assert m.x.extract_values() == before and found.notes == []
    sizes = [abs(pyo.value(output)) + pyo.value(m.x[1] + m.x[2]) for output in outputs]
    for parameter in parameters:
        middle, ends = parameter.value, []
        for step in (1e-4, -1e-4):
            parameter.value = middle + step
            solved(m)
            ends.append([pyo.value(output) for output in outputs])
        parameter.value = middle
        for output, size, above, below in zip(outputs, sizes, *ends, strict=True):
            assert found[output, parameter] == pytest.approx((above - below) / 2e-4, rel=1e-4, abs=1e-5 * size)


def bowl(m, centre=1.0):
    m.centre = pyo.Param(initialize=centre, mutable=True)
    m.x = pyo.Var(bounds=(0, 5), initialize=2)
    m.cost = pyo.Objective(expr=(m.x - m.centre) ** 2 + 3 * m.centre)
    return m


@pytest.mark.parametrize("fault", ["not solved", "infeasible", "a maximum", "no value"])
def test_a_point_that_is_no_optimum_is_refused(m, fault):
    bowl(m)
    if fault == "a maximum":
        m.cost.sense = pyo.maximize
    m.x.set_value({"not solved": 2, "infeasible": -1, "a maximum": 1, "no value": None}[fault], skip_validation=True)
    with pytest.raises(ModelError, match="Solve the model"):
        sensitivity(m, [m.centre])


def test_a_bound_that_is_just_met_makes_the_derivative_one_sided(m):
    found = sensitivity(solved(bowl(m, 0.0)), [m.centre], [m.x])
    assert found[m.x, m.centre] == pytest.approx(1) and "only for a rise" in str(found)


def test_two_limits_that_bind_together_leave_no_derivative(m):
    bowl(m, 4.0).cap = pyo.Param(initialize=2, mutable=True)
    m.first, m.second = pyo.Constraint(expr=m.x <= m.cap), pyo.Constraint(expr=2 * m.x <= 4)
    found = sensitivity(solved(m), [m.cap, m.centre], [m.x])
    assert math.isnan(found[m.x, m.cap]) and "no derivatives by 'cap'" in found.notes[0]
    assert (found[m.x, m.centre], found[m.cost, m.centre]) == pytest.approx((0, 7), abs=1e-6)


def test_an_output_that_differs_between_optima_has_no_derivative(m):
    m.demand = pyo.Param(initialize=4, mutable=True)
    m.line = pyo.Var(range(2), bounds=(0, 9), initialize=1)
    m.total = pyo.Expression(expr=m.line[0] + m.line[1])
    m.enough, m.cost = pyo.Constraint(expr=m.total >= m.demand), pyo.Objective(expr=3 * m.total)
    found = sensitivity(solved(m), [m.demand], [m.line, m.total])
    assert (found[m.cost, m.demand], found[m.total, m.demand]) == pytest.approx((3, 1))
    assert math.isnan(found[m.line[0], m.demand]) and "not unique" in found.notes[0]


def test_the_design_is_held(m, solve):
    bowl(m, 2.4).n = pyo.Var(domain=pyo.Integers, bounds=(0, 5))
    m.choice = Disjunction(expr=[[m.x <= m.centre / 3], [m.x >= 2 * m.centre]])
    m.cost.expr += (m.n - m.centre) ** 2
    solve(m)
    found = sensitivity(m, [m.centre], [m.n, m.x])
    assert (found[m.n, m.centre], found["x", "centre"]) == pytest.approx((0, 1 / 3))
    assert found[m.cost, m.centre] == pytest.approx(2 * 1.6 * 2 / 3 + 3 + 0.8)


def test_a_corner_is_refused(m, solve):
    bowl(m)
    m.cost.expr = abs(m.x - m.centre)
    solve(m)
    with pytest.raises(ModelError, match="corner"):
        sensitivity(m, [m.centre])


def test_it_prints_plots_and_converts(m):
    found = sensitivity(solved(bowl(m)), m.centre, [m.x])
    assert str(found).split() == ["centre", "cost", "3", "x", "1"]
    assert found.to_dataframe().loc["x", "centre"] == pytest.approx(1)
    assert [bar.get_width() for bar in found.plot().axes[0].patches] == pytest.approx([0.3, -0.3])
    with pytest.raises(OptionError, match="not fixed"):
        sensitivity(m, [m.x])


def test_a_sweep_takes_a_list_of_cases(m):
    bowl(m).cap, m.extra = pyo.Param(initialize=2, mutable=True), pyo.Param(initialize=0, mutable=True)
    m.limit = pyo.Constraint(expr=m.x <= m.cap + m.extra)
    frame = sweep(m, [((m.centre, m.cap), [(4, 1), (1, 3), (4, 1)]), (m.extra, [0, 1])], [m.x]).to_dataframe()
    assert list(frame.columns[:3]) == ["centre", "cap", "extra"]
    assert list(frame["x"]) == pytest.approx([1, 2, 1, 1, 1, 2], abs=1e-5)
    with pytest.raises(OptionError, match="one value for each"):
        sweep(m, [((m.centre, m.cap), [(1, 2), (3,)])])
