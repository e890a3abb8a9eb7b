import math
import re

import pyomo.environ as pyo
import pyomo.kernel
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

from pyomo_simpsa import ModelError
from pyomo_simpsa.translate import builder
from pyomo_simpsa.translate.model import translate
from tests.tape.expressions import run


def test_blocks_params_units_and_inactive_parts(m, solve):
    m.price = pyo.Param(initialize=2, mutable=True)
    m.unit = pyo.Block([1, 2])
    for block in m.unit.values():
        block.length = pyo.Var(bounds=(0, 10), units=pyo.units.m)
    m.unit[1].range = pyo.Constraint(expr=(1, m.unit[1].length + m.unit[2].length, 4))
    m.unit[2].never = pyo.Constraint(expr=m.unit[1].length <= -1)
    m.unit[2].deactivate()
    m.off = pyo.Constraint(expr=m.unit[1].length == 0)
    m.off.deactivate()
    m.unit[2].length.fix(1.5)
    m.in_cm = pyo.Expression(expr=pyo.units.convert(m.unit[1].length, pyo.units.cm))
    m.value = pyo.Objective(expr=m.price * m.in_cm, sense=pyo.maximize)
    assert solve(m).solver.objective == pytest.approx(500)
    m.price = -1
    assert solve(m).solver.objective == pytest.approx(0, abs=1e-6)
    assert m.unit[2].length.value == 1.5


def test_no_objective_finds_a_feasible_point(m, solve):
    m.x = pyo.Var()
    m.row = pyo.Constraint(expr=m.x**3 + m.x == 10)
    results = solve(m)
    assert m.x.value == pytest.approx(2)
    assert results.solver.objective is None


def test_a_model_with_no_variables(m, solve):
    m.objective = pyo.Objective(expr=0)
    pyo.assert_optimal_termination(solve(m))


def test_a_single_block_is_solved_alone(m, solve):
    m.x = pyo.Var(bounds=(0, 5))
    m.elsewhere = pyo.Constraint(expr=m.x >= 4)
    m.part = pyo.Block()
    m.part.objective = pyo.Objective(expr=(m.x - 1) ** 2)
    solve(m.part)
    assert m.x.value == pytest.approx(1)


def test_deep_and_shared_expressions_need_no_recursion(m, solve):
    m.x = pyo.Var(bounds=(0.1, 1))
    deep = doubling = m.x
    for _ in range(5000):
        deep = pyo.sin(deep)
    for _ in range(60):
        doubling = pyo.cos(doubling * doubling)
    m.deep = pyo.Objective(expr=deep)
    assert solve(m, max_evaluations=50).solver.objective == pytest.approx(0.0238, abs=1e-3)
    m.deep.expr = doubling
    problem = translate(m).problem
    expected = 0.5
    for _ in range(60):
        expected = math.cos(expected**2)
    assert run(problem, [0.5])[problem.objective] == pytest.approx(expected)


def test_deep_expressions_side_by_side_and_in_branches(m):
    m.x = pyo.Var(bounds=(0.1, 1), initialize=0.5)
    chains = [m.x + k for k in range(3)]
    for _ in range(100):
        chains = [pyo.cos(chain) + 0.1 * k * m.x for k, chain in enumerate(chains)]
    m.cost = pyo.Objective(expr=sum(chains) + pyo.Expr_if(chains[0] * chains[1] >= 0, 2 * chains[2] ** 2, chains[1]))
    problem = translate(m).problem
    assert run(problem, [0.5])[problem.objective] == pytest.approx(pyo.value(m.cost))


def test_the_models_structure_is_untouched(solve):
    from examples import gdp_superstructure

    def structure(model):
        return [
            (c.name, c.active, getattr(c, "bounds", None), getattr(c, "fixed", None))
            for c in model.component_data_objects(descend_into=(pyo.Block, pyomo.gdp.Disjunct))
            if hasattr(c, "active")
        ]

    model = gdp_superstructure.build()
    before = structure(model)
    solve(model)
    assert structure(model) == before


def with_two_objectives(m):
    m.second = pyo.Objective(expr=-m.x)


def with_arc(m):
    m.y = pyo.Var()
    m.a, m.b = Port(initialize={"flow": m.x}), Port(initialize={"flow": m.y})
    m.pipe = Arc(source=m.a, destination=m.b)


def with_derivative(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t)
    m.slope = DerivativeVar(m.c)


def with_complementarity(m):
    m.either = Complementarity(expr=complements(m.x >= 0, m.x))


def with_param(value):
    def add(m):
        m.rate = pyo.Param(mutable=True, domain=pyo.Any, **({} if value is None else {"initialize": value}))
        m.row = pyo.Constraint(expr=m.rate * m.x <= 1)

    return add


def with_nan_limit(m):
    m.rate = pyo.Param(mutable=True, domain=pyo.Any, initialize=math.nan)
    m.row = pyo.Constraint(expr=m.x <= m.rate)


def with_valueless_fixed_variable(m):
    m.y = pyo.Var()
    m.y.fix()
    m.row = pyo.Constraint(expr=m.x <= m.y + m.x**2)


def with_text_domain(m):
    m.grade = pyo.Var(domain=pyo.Set(initialize=["a", "b"]))
    m.row = pyo.Constraint(expr=m.x <= m.grade)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (with_two_objectives, "'first' and 'second'.*Deactivate"),
        (with_arc, "'pipe'.*expand_arcs"),
        (with_derivative, "'slope'.*Discretise"),
        (with_complementarity, "'either'.*two finite"),
        (with_param(None), "'rate' has no value"),
        (with_param(math.nan), "'rate' is NaN"),
        (with_nan_limit, "'rate' is NaN"),
        (with_valueless_fixed_variable, "'y' has no value"),
        (with_text_domain, "'grade' is not numeric"),
    ],
)
def test_what_is_not_handled_is_refused_by_name(m, solve, spoil, words):
    m.x = pyo.Var(bounds=(0, 1), initialize=0.3)
    m.first = pyo.Objective(expr=m.x)
    spoil(m)
    with pytest.raises(ModelError, match=words):
        solve(m)
    assert m.x.value == 0.3


@pytest.mark.parametrize(
    ("model", "words"), [(pyo.AbstractModel(), "create_instance"), (pyomo.kernel.block(), "kernel"), ("m.nl", "str")]
)
def test_other_kinds_of_model_are_refused(solve, model, words):
    with pytest.raises(ModelError, match=words):
        solve(model)


def test_a_model_beyond_the_size_limit_is_refused(m, solve, monkeypatch):
    monkeypatch.setattr(builder, "MOST_VARIABLES", 1000)
    m.x = pyo.Var(range(builder.MOST_VARIABLES + 1))
    m.objective = pyo.Objective(expr=sum(m.x.values()))
    with pytest.raises(ModelError, match=re.escape("1,000 variables at 'x[1000]'")):
        solve(m)
