import itertools

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

from examples import gdp_superstructure


def test_the_superstructure_as_written_and_after_big_m(solve):
    model = gdp_superstructure.build()
    assert solve(model).solver.objective == pytest.approx(gdp_superstructure.OPTIMUM)
    chosen = {"finisher": True, "small": False, "large": True}
    assert {unit: disjunct.indicator_var.value for unit, disjunct in model.present.items()} == chosen
    assert model.absent["small"].binary_indicator_var.value == 1

    model = gdp_superstructure.build()
    pyo.TransformationFactory("core.logical_to_linear").apply_to(model)
    pyo.TransformationFactory("gdp.bigm").apply_to(model, bigM=20)
    assert solve(model).solver.objective == pytest.approx(gdp_superstructure.OPTIMUM)


@pytest.mark.parametrize("options", [{}, {"refinement": False}])
def test_an_absent_unit_may_be_undefined_and_is_not_called(m, solve, options):
    flows = []
    m.flow, m.cost = pyo.Var(bounds=(0, 5)), pyo.Var()
    m.simulate = pyo.ExternalFunction(lambda flow: flows.append(flow) or flow)
    running = [m.flow >= 1, m.cost == 4 / m.flow + m.simulate(m.flow)]
    m.choice = Disjunction(expr=[running, [m.flow == 0, m.cost == 3]])
    m.objective = pyo.Objective(expr=m.cost)
    assert solve(m, options=options).solver.objective == pytest.approx(3)
    assert m.flow.value == 0
    assert min(flows) >= 1 - 1e-6


@pytest.mark.parametrize(
    ("wanted", "nearest", "inner"), [(2.4, 2, [True, False]), (3.9, 5, [False, True]), (8, 9, [False, False])]
)
def test_nested_disjunctions(m, solve, wanted, nearest, inner):
    m.x = pyo.Var()
    m.low, m.high = Disjunct(), Disjunct()
    m.low.inner = Disjunction(expr=[[m.x <= 2], [m.x == 5]])
    m.high.row = pyo.Constraint(expr=m.x >= 9)
    m.outer = Disjunction(expr=[m.low, m.high])
    m.objective = pyo.Objective(expr=(m.x - wanted) ** 2)
    solve(m)
    assert m.x.value == pytest.approx(nearest)
    assert [disjunct.indicator_var.value for disjunct in m.low.inner.disjuncts] == inner


def test_fixed_and_deactivated_disjuncts(m, solve):
    m.x = pyo.Var(bounds=(0, 10))
    m.choice = Disjunction(expr=[[m.x == 1], [m.x == 2], [m.x == 3]])
    m.objective = pyo.Objective(expr=m.x)
    m.choice.disjuncts[0].deactivate()
    assert solve(m).solver.objective == 2
    m.choice.disjuncts[2].indicator_var.fix(True)
    assert solve(m).solver.objective == 3


@pytest.mark.parametrize(
    "statement",
    [
        lambda a, b, c: a.implies(~b),
        lambda a, b, c: pyo.xor(a, c),
        lambda a, b, c: pyo.land(pyo.lor(~a, ~c), b.equivalent_to(c)),
        lambda a, b, c: pyo.exactly(1, a, b, c),
        lambda a, b, c: pyo.atleast(2, ~a, ~b, c),
        lambda a, b, c: pyo.lnot(pyo.land(a, pyo.lor(b, c))),
        lambda a, b, c: pyo.atmost(2, a, b, c).implies(a) & ~pyo.exactly(3, a, b, c),
    ],
)
def test_logical_constraints_against_enumeration(m, solve, statement):
    m.on = pyo.BooleanVar(range(3))
    m.logic = pyo.LogicalConstraint(expr=statement(*m.on.values()))
    m.value = pyo.Objective(expr=sum(pyo.Expr_if(m.on[k], 2**k, 0) for k in m.on), sense=pyo.maximize)
    allowed = []
    for truths in itertools.product([False, True], repeat=3):
        m.on.set_values(dict(enumerate(truths)))
        allowed += [truths] * bool(pyo.value(m.logic.expr))
    solve(m, warmstart=False)
    assert tuple(on.value for on in m.on.values()) == max(allowed, key=lambda truths: truths[::-1])
