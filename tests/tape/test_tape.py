import math

import numpy as np
import pyomo.environ as pyo
import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.derivatives import compute_gradients, compute_hessian, find_gradients, find_hessian
from pyomo_simpsa.tape.intervals import NO_CONFLICT, Ranges, propagate
from pyomo_simpsa.tape.schedule import Tape
from pyomo_simpsa.tape.values import run_tape
from pyomo_simpsa.translate.model import translate
from pyomo_simpsa.translate.verify import verify
from tests.tape.expressions import PYOMO, SMOOTH, SYMPY, build, model_at, points, pyomo_value, run, trees


def problem_of(tree, point):
    model = model_at(point)
    model.objective = pyo.Objective(expr=build(tree, model.x, PYOMO))
    return model, translate(model)


def is_steady(tree, point):
    """Whether rounding cannot change the value much, as it can at a pole or a step."""
    value = pyomo_value(tree, model_at(point))
    nearby = [
        pyomo_value(tree, model_at((np.array(point) * (1 + 1e-13 * np.array(signs))).tolist()))
        for signs in [(1, -2, 3), (-1, 2, -3)]
    ]
    return np.allclose(nearby, value, rtol=1e-9, atol=1e-9, equal_nan=True)


@settings(max_examples=600)
@given(trees(smooth=False), points)
def test_tape_and_check_agree_with_pyomo(tree, point):
    assume(is_steady(tree, point))
    model, translation = problem_of(tree, point)
    expected = pytest.approx(pyomo_value(tree, model), rel=1e-8, abs=1e-8, nan_ok=True)
    assert run(translation.problem, point)[translation.problem.objective] == expected
    assert verify(translation, list(point))[0] == expected


def check_derivatives(tree, point):
    problem = problem_of(tree, point)[1].problem
    tape, symbols = problem.tape, sympy.symbols("x0:3")
    gradients = find_gradients(tape, np.arange(3), tape.code["out"])
    hessian = find_hessian(tape, gradients)
    run(problem, point)
    compute_gradients(tape, gradients)
    places = gradients.places(np.array([problem.objective]))[1]
    first, second, entries = np.zeros(3), np.zeros((3, 3)), np.zeros(len(hessian.rows))
    first[gradients.columns[places]] = gradients.entries[places]
    hessian.adjoints[problem.objective] = 2.0
    compute_hessian(tape, gradients, hessian, entries)
    second[hessian.rows, hessian.columns] = entries / 2

    formula, at = sympy.sympify(build(tree, symbols, SYMPY)), dict(zip(symbols, point, strict=True))
    exact_first = np.array([formula.diff(s).subs(at) for s in symbols], complex)
    exact_second = np.array(sympy.hessian(formula, symbols).subs(at), complex)
    assume(np.abs(exact_second).max() < 1e6 and np.abs(exact_first).max() < 1e4 and not exact_first.imag.any())
    assert first == pytest.approx(exact_first.real, rel=1e-6, abs=1e-6)
    assert second == pytest.approx(np.tril(exact_second.real), rel=1e-6, abs=1e-6)


@settings(max_examples=120)
@given(trees(smooth=True), st.tuples(*[st.integers(1, 150).map(lambda k, j=j: k / 101 + j / 997) for j in range(3)]))
def test_derivatives_agree_with_sympy(tree, point):
    assume(is_steady(tree, point) and abs(pyomo_value(tree, model_at(point))) < 1e4)
    check_derivatives(tree, point)


@pytest.mark.parametrize("function", SMOOTH)
@settings(max_examples=1)
@given(st.none())
def test_derivatives_of_each_function(function, _):
    inner = ("+", ("*", 0, 1), ("/", 2, ("**", 0, 1)))
    check_derivatives((function, ("+", inner, 1.0) if function == "acosh" else inner), (0.6, 0.5, 0.3))


reaches = st.tuples(*[st.sampled_from([0.0, 0.01, 1.0, 5.0, math.inf])] * 8)


@settings(max_examples=1000)
@given(st.lists(trees(smooth=False), min_size=1, max_size=2), points, reaches)
def test_propagation_keeps_every_feasible_point(bodies, point, reach):
    model = model_at(point)
    model.rows = pyo.ConstraintList()
    for tree in bodies:
        value = pyomo_value(tree, model)
        assume(abs(value) < 1e12 and is_steady(tree, point))
        margin = 1e-8 * (1 + abs(value))
        model.rows.add((value - margin - min(reach[6], 1e3), build(tree, model.x, PYOMO), value + margin + reach[7]))
    for j in range(3):
        model.x[j].bounds = point[j] - reach[j], point[j] + reach[j + 3]
    problem = translate(model).problem
    variables = problem.variables.copy()
    assert (
        propagate(problem.tape, problem.rows, variables, Ranges.allocate(len(problem.tape.values)), 20, 0.0)
        == NO_CONFLICT
    )
    assert (variables["lower"] <= np.array(point) + 1e-12).all()
    assert (variables["upper"] >= np.array(point) - 1e-12).all()


def test_equal_subexpressions_share_a_node(m):
    m.x, m.y = pyo.Var(), pyo.Var()
    m.rows = pyo.Constraint(range(1, 6), rule=lambda m, k: k * pyo.exp(m.x * m.y) + 2 * m.y * m.x <= k)
    code = translate(m).problem.tape.code
    assert np.count_nonzero(code["op"] == ops.EXP) == np.count_nonzero(code["op"] == ops.MUL) == 1


@pytest.mark.parametrize(
    "function", [pyo.log, lambda x: 1 / pyo.exp(1000 + x), lambda x: (x - 1) ** 0.3, lambda x: 1 / x]
)
def test_undefined_values_are_nan(m, function):
    m.x = pyo.Var()
    m.objective = pyo.Objective(expr=function(m.x))
    problem = translate(m).problem
    assert math.isnan(run(problem, [0.0])[problem.objective])


def test_a_quotient_under_a_step_is_exact(m):
    m.x = pyo.Var()
    m.objective = pyo.Objective(expr=pyo.floor((m.x + 1) / 49))
    problem = translate(m).problem
    assert run(problem, [48.0])[problem.objective] == 1


def test_an_unknown_code_is_an_error():
    nodes = np.zeros(1, ops.NODE)
    nodes["op"] = ops.COUNT
    with pytest.raises(ValueError, match="unknown operation"):
        run_tape(Tape(nodes, np.zeros(0, ops.TERM), np.zeros(1)), np.zeros(1), np.zeros(1, ops.VARIABLE), 0, 1, 0)
