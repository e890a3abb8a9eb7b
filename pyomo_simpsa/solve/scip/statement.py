"""The problem as plain lists, from which a worker builds SCIP's model. What SCIP cannot express keeps its interval."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.relaxation.curves import DOMAINS
from pyomo_simpsa.tape import elementary, ops
from pyomo_simpsa.tape.schedule import feeds

_EXPRESSIBLE = "exp", "log", "log10", "sqrt", "abs", "sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "ceil"
_KINDS = {elementary.CODES[name]: name for name in _EXPRESSIBLE} | {
    ops.LINEAR: "sum", ops.MUL: "product", ops.DIV: "quotient", ops.SQUARE: "square", ops.POWER: "power",
    ops.POW: "exponential", ops.MIN: "min", ops.MAX: "max", ops.LE: "at most", ops.LT: "at most", ops.IF: "if",
    ops.TABLE: "table",
}  # fmt: skip
_LARGEST_COPIED = 100  # nodes of a shared expression. A larger one gets a variable
_DEEPEST = 50
_VAST = 1e5  # the typical size of a node. Scaling leaves only what wide integers feed so large
_LARGEST_EXPONENT = 30.0  # beyond this, exp passes what SCIP takes for huge


def statement(presolved: Presolved, rows: Array, factor: float) -> dict[str, Any]:
    """With these limits for the rows, and the objective multiplied by the factor."""
    problem = presolved.problem
    ranges = presolved.ranges
    variables = presolved.variables
    nodes = problem.graph.nodes
    is_relaxed = _relaxed(presolved).tolist()
    readers = np.bincount(problem.tape.terms["node"], minlength=len(nodes)).tolist()
    sizes = [1] * len(nodes)
    depths = [0] * len(nodes)
    steps = []
    for node in problem.tape.code["out"].tolist():
        op, arguments, coefficients, constant = nodes[node]
        if op != ops.VAR:
            size = 1 + sum(sizes[a] for a in arguments)
            depth = 1 + max((depths[a] for a in arguments), default=0)
            is_named = depth > _DEEPEST or (readers[node] > 1 and size > _LARGEST_COPIED)
            sizes[node], depths[node] = (1, 0) if is_named else (size, depth)
            steps.append((node, None if is_relaxed[node] else _KINDS[op], arguments, coefficients, constant, is_named))
    columns = problem.variable_nodes, variables["lower"], variables["upper"], variables["discrete"]
    return {
        "variables": list(zip(*(column.tolist() for column in columns), strict=True)),
        "steps": steps,
        "low": ranges.low.tolist(),
        "high": ranges.high.tolist(),
        "rows": [row for row in rows.tolist() if row[2] > -math.inf or row[3] < math.inf],
        "is_vast": (problem.sizes.nodes > _VAST).tolist(),
        "objective": problem.objective,
        "factor": factor,
    }


def _relaxed(presolved: Presolved) -> Array:
    """SCIP would also keep a node within its domain where its branch or disjunct is not taken."""
    problem = presolved.problem
    code = presolved.problem.tape.code
    low = presolved.ranges.low
    high = presolved.ranges.high
    op = code["op"]
    a = code["a"]
    b = code["b"]
    is_certain, is_relaxed, is_whole = np.zeros((3, len(low)), bool)
    is_certain[problem.rows["node"][problem.rows["guard"] < 0]] = is_certain[problem.objective] = True
    is_whole[problem.variable_nodes] = problem.variables["discrete"]
    is_whole[code["out"][np.isin(op, (ops.LE, ops.LT, ops.EQ))]] = True
    is_power = op == ops.POWER
    least = DOMAINS[op, 0]
    has_pole = np.isin(op, (ops.DIV, ops.LOG, ops.LOG10)) | (is_power & (code["constant"] < 0))
    is_partial = (low[a] < np.where(is_power & (code["constant"] % 1 != 0), 0.0, least)) | (op == ops.TAN)
    is_partial |= has_pole & (low[b] <= 0) & (high[b] >= 0)
    is_steep = np.isin(op, (ops.TANH, ops.SINH, ops.COSH)) & (np.maximum(-low, high)[a] > _LARGEST_EXPONENT / 2)
    is_relaxed[code["out"]] = (
        ~np.isin(op, list(_KINDS))
        | (is_partial & ~feeds(problem.tape, is_certain, always=True)[code["out"]])
        | ((op == ops.POW) & (low[a] <= 0))
        | (np.isin(op, (ops.IF, ops.TABLE)) & ~is_whole[a])
        | ((op == ops.IF) & ((low[a] < 0) | (high[a] > 1)))
        | is_steep
    )
    return is_relaxed
