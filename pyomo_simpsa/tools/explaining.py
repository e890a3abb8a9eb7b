"""What presolve does to a model, in the user's own names."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
import sympy

from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.bounds import Infeasible
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.scaling import is_extreme
from pyomo_simpsa.solve.log import printable
from pyomo_simpsa.solve.preparing import with_settled_data
from pyomo_simpsa.solve.session import Session
from pyomo_simpsa.tape import elementary, ops
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.translate.model import translate

_LARGEST_FORMULA = 16  # nodes
_SYMPY: dict[int, Any] = {code: getattr(sympy, name) for name, code in elementary.CODES.items() if hasattr(sympy, name)}
_SYMPY |= {ops.MUL: operator.mul, ops.DIV: operator.truediv, ops.POW: operator.pow, ops.SQUARE: lambda a: a**2}


def describe(model: Any) -> str:
    with Session(Options(), None) as session:
        translation = session.interruptibly(translate, model)
        try:
            prepared = session.prepare(with_settled_data(translation, session.options.feasibility_tolerance))
            sections = _sections(prepared.presolved) | _badly_scaled(prepared.problem)
            session.clock.interruption.raise_if_happened()
        except Infeasible as proof:
            return printable(f"Presolve proves the model infeasible: {proof}.")
    lines = [line for title, entries in sections.items() if entries for line in (title, *(f"  {e}" for e in entries))]
    return "\n".join(map(printable, lines))


def _sections(presolved: Presolved) -> dict[str, list[str]]:
    problem = presolved.problem
    variables = presolved.variables
    elimination = presolved.elimination
    rows = problem.row_names
    names = [
        f"(a switch of {name})" if hidden else name
        for name, hidden in zip(problem.variable_names, variables["auxiliary"], strict=True)
    ]
    lower, upper = problem.decode(variables["low"]), problem.decode(variables["high"])
    aliases = problem.aliases
    unpinned = np.concatenate([presolved.continuous, presolved.discrete, aliases["variable"]])
    pinned = np.setdiff1d(np.arange(len(names)), unpinned)
    assumed = np.flatnonzero((variables["low"] > variables["lower"]) | (variables["high"] < variables["upper"]))
    searched = np.append(elimination.free, elimination.discrete)
    return {
        f"Degrees of freedom: {len(elimination.free)} continuous, {len(elimination.discrete)} discrete": [
            f"{names[j]} in [{lower[j]:.6g}, {upper[j]:.6g}]" for j in searched
        ]
        or ["none: the equalities and bounds decide everything"],
        "Fixed by the bounds and rows": [f"{names[j]} = {lower[j]:.6g}" for j in pinned],
        "Merged with another variable": [
            f"{names[j]} = {'' if factor == 1 else f'{factor:.6g}*'}{names[original]}"
            for j, original, factor in aliases[["variable", "original", "factor"]].tolist()
        ],
        "Computed in this order": [
            f"{names[j]} {_formula(presolved, node, names, j)}    (by {rows[r]})"
            for j, r, node in elimination.definitions
        ],
        "Recycle blocks, closed by Newton's method": [
            f"{', '.join(names[j] for j in recycle.variables)}    (by {', '.join(rows[r] for r in recycle.rows)})"
            for recycle in elimination.recycles
        ],
        "Other equalities: redundant, or left to refinement and the penalty": [rows[r] for r in elimination.unsolved],
        "Assumed search regions, which grow as needed": [
            f"{names[j]}: [{lower[j]:.6g}, {upper[j]:.6g}]" for j in np.intersect1d(assumed, searched)
        ],
    }


def _badly_scaled(problem: Problem) -> dict[str, list[str]]:
    sizes = problem.sizes
    groups = {}
    for kind, names, typical in (
        ("variables", problem.variable_names, problem.variable_sizes),
        ("rows", problem.row_names, sizes.rows),
        ("objective", [str(problem.objective_name)], np.array([sizes.objective])),
    ):
        groups[f"Badly scaled {kind}, which presolve rescales"] = [
            f"{names[k]}: about {typical[k]:.0e}" for k in np.flatnonzero(is_extreme(typical)).tolist()
        ]
    return groups


def _formula(presolved: Presolved, root: int, names: list[str], computed: int) -> str:
    """A short formula in full, and otherwise the variables that it reads."""
    nodes = presolved.elimination.graph.nodes
    reached = {root: None}
    for node in (pending := [root]):
        new = [argument for argument in dict.fromkeys(nodes[node].arguments) if argument not in reached]
        reached |= dict.fromkeys(new)
        pending += new
    if len(reached) > _LARGEST_FORMULA or any(
        nodes[node].op not in (*_SYMPY, ops.VAR, ops.LINEAR, ops.POWER) for node in reached
    ):
        return "from " + ", ".join(names[int(nodes[node].constant)] for node in reached if nodes[node].op == ops.VAR)

    units = presolved.problem.units.variables.tolist()

    def symbolic(node: int) -> Any:
        op, arguments, coefficients, constant = nodes[node]
        parts = list(map(symbolic, arguments))
        if op == ops.VAR:
            return sympy.Symbol(names[int(constant)]) / _number(units[int(constant)])  # a name is never parsed
        if op == ops.LINEAR:
            return sum((_number(c) * part for c, part in zip(coefficients, parts, strict=True)), _number(constant))
        return parts[0] ** _number(constant) if op == ops.POWER else _SYMPY[op](*parts)

    formula = sympy.nfloat(sympy.expand_power_base(_number(units[computed]) * symbolic(root)))  # so that units cancel
    rounded = {number: _number(float(f"{float(number):.6g}")) for number in formula.atoms(sympy.Float, sympy.Rational)}
    return f"= {sympy.sstr(formula.xreplace(rounded), full_prec=False)}"


def _number(value: float) -> Any:
    return sympy.Integer(int(value)) if value % 1 == 0 and abs(value) < 1e9 else sympy.Float(value)
