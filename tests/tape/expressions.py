"""Random expressions of three variables, built alike for Pyomo and for SymPy."""

import math
import operator

import numpy as np
import pyomo.environ as pyo
import sympy
from hypothesis import strategies as st

import pyomo_simpsa
from pyomo_simpsa.tape.values import run_tape

SMOOTH = ["exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"]
SMOOTH += ["sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "neg"]
KINKED = ["abs", "floor", "ceil"]
BINARY = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": operator.pow}

numbers = st.sampled_from([-3.0, -2.0, -1.0, -0.5, 0.25, 0.5, 1.5, 2.0, 3.0, 7.0])
points = st.tuples(*[st.integers(-300, 300).map(lambda k: k / 100)] * 3)


def trees(smooth):
    def grow(children):
        forms = [
            st.tuples(st.sampled_from(SMOOTH if smooth else SMOOTH + KINKED), children),
            st.tuples(st.sampled_from(list(BINARY)), children, children),
            st.tuples(st.sampled_from(list(BINARY)), children, numbers),
            st.tuples(st.sampled_from(list(BINARY)), numbers, children),
        ]
        if not smooth:
            forms += [
                st.tuples(st.sampled_from(["max", "min"]), children, children),
                st.tuples(st.just("if"), children, numbers, children, children),
            ]
        return st.one_of(forms)

    return grow(st.recursive(st.sampled_from([0, 1, 2]), grow, max_leaves=5))


PYOMO = {name: getattr(pyo, name) for name in [*SMOOTH[:-1], "floor", "ceil"]} | BINARY
PYOMO |= {"neg": operator.neg, "abs": abs, "max": pyomo_simpsa.maximum, "min": pyomo_simpsa.minimum}
PYOMO["if"] = lambda a, limit, then, otherwise: pyo.Expr_if(a <= limit, then, otherwise)
SYMPY = {name: getattr(sympy, name, None) for name in SMOOTH} | BINARY
SYMPY |= {"neg": operator.neg, "log10": lambda a: sympy.log(a, 10)}


def build(tree, variables, functions):
    if isinstance(tree, tuple):
        return functions[tree[0]](*(build(child, variables, functions) for child in tree[1:]))
    return variables[tree] if isinstance(tree, int) else tree


def pyomo_value(tree, model):
    """Pyomo's value, or NaN if any part on the taken branches is undefined, complex or infinite."""
    if not isinstance(tree, tuple):
        return model.x[tree].value if isinstance(tree, int) else tree
    if tree[0] == "if":
        test = pyomo_value(tree[1], model)
        return math.nan if math.isnan(test) else pyomo_value(tree[3 if test <= tree[2] else 4], model)
    arguments = [pyomo_value(child, model) for child in tree[1:]]
    try:
        value = math.nan if any(map(math.isnan, arguments)) else pyo.value(PYOMO[tree[0]](*arguments))
    except (ValueError, ArithmeticError):
        return math.nan
    return float(value) if not isinstance(value, complex) and math.isfinite(value) else math.nan


def model_at(point):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), initialize=dict(enumerate(point)))
    model.all_used = pyo.Constraint(expr=sum(model.x.values()) <= 100)  # so that the variables keep their order
    return model


def run(problem, x):
    tape = problem.tape
    run_tape(tape, np.array(x, float), problem.variables, 0, len(tape.code), 0)
    return tape.values
