"""Merge variables that a row makes equal or proportional, as the arcs of a flowsheet do with every stream.

Each local solve and each linear program is then smaller, and bounds travel further in each pass.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.folding import substituted
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.derivatives import find_gradients
from pyomo_simpsa.tape.graph import Affine, Value
from pyomo_simpsa.tape.problem import ALIAS, Problem

# Fewer aliases do not pay for a second graph.
_LEAST_COUNT, _LEAST_SHARE = 20, 0.05


def merged(problem: Problem) -> Problem | None:
    """Variables and rows keep their numbers. An alias is pinned at zero, and `decode` gives it its value."""
    least = max(_LEAST_COUNT, _LEAST_SHARE * len(problem.variables))
    rows = _proportions(problem)
    if problem.calls or len(rows) < least:
        return None
    aliases = _find_aliases(problem, rows)
    if len(aliases) < least:
        return None
    replacements = dict[int, Value]()
    for variable, original, factor, row in aliases[["variable", "original", "factor", "row"]].tolist():
        replacements[problem.variable_nodes.item(variable)] = Affine(0.0, {original: factor})
        replacements[problem.rows["node"].item(row)] = 0.0
    return dataclasses.replace(
        substituted(problem.without_rows(aliases["row"].tolist()), replacements),
        variables=_with_joint_bounds(problem.variables, aliases),
        start=_handed_over(problem.start, aliases, 1 / aliases["factor"]),
        variable_factors=_handed_over(problem.variable_factors, aliases, np.abs(aliases["factor"])),
        aliases=aliases,
    )


def _proportions(problem: Problem) -> Array:
    """The rows that always hold, and read a x + b y = 0 in two continuous variables."""
    nodes, terms = problem.graph.arrays()
    rows = problem.rows
    bodies = nodes[rows["node"]]
    is_continuous = np.zeros(len(nodes), bool)
    is_continuous[problem.variable_nodes] = ~problem.variables["discrete"]
    is_pair = (bodies["op"] == ops.LINEAR) & (bodies["last"] - bodies["first"] == 2)
    is_pair &= is_continuous[bodies["a"]] & is_continuous[bodies["b"]]
    is_zero = (rows["lower"] == bodies["constant"]) & (rows["upper"] == bodies["constant"])
    found = np.flatnonzero(is_pair & is_zero & (rows["guard"] < 0))
    first = bodies["first"][found]
    ratios = terms["coefficient"][first] / terms["coefficient"][first + 1]
    return found[np.isfinite(ratios) & (ratios != 0)]


def _find_aliases(problem: Problem, rows: Array) -> Array:
    """Two groups join only if no other row reads both. Its terms might cancel, and leave only their rounding."""
    readers = _readers(problem)
    links = dict[int, tuple[int, float, int]]()  # by alias: it is the second times the first, by this row

    def root(variable: int) -> tuple[int, float]:
        factor = 1.0
        while variable in links:
            variable, step, _ = links[variable]
            factor *= step
        return variable, factor

    nodes = problem.graph.nodes
    for row in rows.tolist():
        body = nodes[problem.rows["node"][row]]
        terms = []
        for argument, coefficient in zip(body.arguments, body.coefficients, strict=True):
            variable, factor = root(int(nodes[argument].constant))
            terms.append((variable, coefficient * factor))
        (original, a), (alias, b) = sorted(terms, key=lambda term: -len(readers[term[0]]))
        if original != alias and readers[original] & readers[alias] == {row}:
            links[alias] = original, -a / b, row
            readers[original] |= readers[alias]
    bounds = problem.variables[["lower", "upper"]].tolist()
    return np.array([(alias, *root(alias), row, *bounds[alias]) for alias, (_, _, row) in links.items()], ALIAS)


def _readers(problem: Problem) -> list[set[int]]:
    """By variable: the rows that read it. The objective counts as the last."""
    gradients = find_gradients(problem.tape, np.arange(len(problem.variables)), problem.results)
    rows, places = gradients.places(problem.results)
    readers: list[set[int]] = [set() for _ in problem.variables]
    for row, variable in zip(rows.tolist(), gradients.columns[places].tolist(), strict=True):
        readers[variable].add(row)
    return readers


def _with_joint_bounds(variables: Array, aliases: Array) -> Array:
    joint = variables.copy()
    lower, upper = np.sort([aliases["lower"] / aliases["factor"], aliases["upper"] / aliases["factor"]], axis=0)
    np.maximum.at(joint["lower"], aliases["original"], lower)
    np.minimum.at(joint["upper"], aliases["original"], upper)
    for field in ("lower", "upper", "low", "high"):
        joint[field][aliases["variable"]] = 0.0
    return joint


def _handed_over(numbers: Array, aliases: Array, factors: Array) -> Array:
    """By variable. An original that has NaN takes the number of one of its aliases, times that one's factor."""
    offered = numbers[aliases["variable"]] * factors
    is_taken = np.isnan(numbers[aliases["original"]]) & ~np.isnan(offered)
    numbers = numbers.copy()
    numbers[aliases["original"][is_taken]] = offered[is_taken]
    numbers[aliases["variable"]] = np.nan
    return numbers
