"""The functions of one argument, and all that is known of each. A new one needs a code in `ops` and a line here."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array, step
from pyomo_simpsa.tape import ops

INF = math.inf
# A valley falls to zero and then rises. A wave moves between -1 and 1, and turns every pi. Branches rise between poles.
RISES, FALLS, VALLEY, WAVE, BRANCHES = range(5)
_UP = (1, 1)
_DOWN = (-1, -1)
_UP_DOWN = (1, -1)
_DOWN_UP = (-1, 1)
_NONE = (0, 0)
_POSITIVE = (0.0, INF)
_UNIT = (-1.0, 1.0)
_EDGE = 1e-10  # a slope that would be infinite at the edge of its domain is taken this far inside


class Elementary(NamedTuple):
    """The formulas use NumPy's names, the argument `a`, the value `f` and the slope `d`."""

    name: str  # Pyomo's
    value: str
    slope: str
    bend: str
    trend: int
    curvature: tuple[int, int]  # the sign of the bend left and right of zero, from which the envelope follows
    inverse: int | None = None
    domain: tuple[float, float] = (-INF, INF)


TABLE = {
    ops.EXP: Elementary("exp", "exp(a)", "f", "f", RISES, _UP, ops.LOG),
    ops.LOG: Elementary("log", "log(a)", "1 / a", "-d / a", RISES, _DOWN, ops.EXP, _POSITIVE),
    ops.SQRT: Elementary("sqrt", "sqrt(a)", "0.5 / f", "-0.5 * d / a", RISES, _DOWN, ops.SQUARE, _POSITIVE),
    ops.LOG10: Elementary("log10", "log10(a)", "1 / (a * log(10.0))", "-d / a", RISES, _DOWN, None, _POSITIVE),
    ops.ABS: Elementary("abs", "abs(a)", "copysign(1.0, a)", "0.0", VALLEY, _UP),
    ops.FLOOR: Elementary("floor", "floor(a)", "0.0", "0.0", RISES, _NONE),
    ops.CEIL: Elementary("ceil", "ceil(a)", "0.0", "0.0", RISES, _NONE),
    ops.SIN: Elementary("sin", "sin(a)", "cos(a)", "-f", WAVE, _NONE),
    ops.COS: Elementary("cos", "cos(a)", "-sin(a)", "-f", WAVE, _NONE),
    ops.TAN: Elementary("tan", "tan(a)", "1 + f * f", "2 * f * d", BRANCHES, _DOWN_UP),
    ops.ASIN: Elementary("asin", "arcsin(a)", "1 / root(1 - a * a)", "a * d * d * d", RISES, _DOWN_UP, ops.SIN, _UNIT),
    ops.ACOS: Elementary("acos", "arccos(a)", "-1 / root(1 - a * a)", "a * d * d * d", FALLS, _UP_DOWN, ops.COS, _UNIT),
    ops.ATAN: Elementary("atan", "arctan(a)", "1 / (1 + a * a)", "-2 * a * d * d", RISES, _UP_DOWN, ops.TAN),
    ops.SINH: Elementary("sinh", "sinh(a)", "cosh(a)", "f", RISES, _DOWN_UP, ops.ASINH),
    ops.COSH: Elementary("cosh", "cosh(a)", "sinh(a)", "f", VALLEY, _UP),
    ops.TANH: Elementary("tanh", "tanh(a)", "1 - f * f", "-2 * f * d", RISES, _UP_DOWN, ops.ATANH),
    ops.ASINH: Elementary("asinh", "arcsinh(a)", "1 / root(a * a + 1)", "-a * d * d * d", RISES, _UP_DOWN, ops.SINH),
    ops.ACOSH: Elementary(
        "acosh", "arccosh(a)", "1 / root(a * a - 1)", "-a * d * d * d", RISES, _DOWN, ops.COSH, (1.0, INF)
    ),
    ops.ATANH: Elementary("atanh", "arctanh(a)", "1 / (1 - a * a)", "2 * a * d * d", RISES, _DOWN_UP, ops.TANH, _UNIT),
}
CODES = {function.name: code for code, function in TABLE.items()}


@step
def _root_inside(square: float) -> float:
    return math.sqrt(max(square, _EDGE))


def _defined(source: str, root: Callable[[Any], Any]) -> Any:
    names = vars(np) | {"__name__": __name__, "root": root, "abs": abs, "inf": INF}
    exec(compile(source, __file__, "exec"), names)
    return names["function"]


def _by_code(arguments: str, body: Callable[[Elementary], str]) -> Any:
    """A step with a branch for each function. Numba would take far longer to compile a step for each."""
    branches = "".join(f"    if op == {code}: {body(function)}\n" for code, function in TABLE.items())
    source = f"def function({arguments}):\n{branches}    raise ValueError('unknown operation in a tape')"
    return _defined(source, _root_inside)


def _named_step(name: str, function: Any) -> Any:
    function.__name__ = function.__qualname__ = name
    return step(function)


value = _named_step("value", _by_code("op, a", lambda f: f"return {f.value}"))
derivatives = _named_step("derivatives", _by_code("op, a, f", lambda f: f"d = {f.slope}; return d, {f.bend}"))
outline = _named_step("outline", _by_code("op", lambda f: f"return {f.trend}, {f.domain[0]}, {f.domain[1]}"))


@functools.cache
def on_arrays(code: int) -> Callable[[Array], tuple[Array, Array]]:
    """A function that gives the values and the exact slopes."""
    return _defined(f"def function(a): f = {TABLE[code].value}; return f, {TABLE[code].slope}", np.sqrt)
