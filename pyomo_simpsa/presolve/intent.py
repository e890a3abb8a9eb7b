"""A model's data as their author meant them, for estimating sizes. The problem itself keeps them as they are.

Two kinds of number say nothing about sizes: rounding residue, and the big M that switches a row off.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array, Record, kernel, step
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.intervals import Ranges, propagate
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.residue import LARGEST_RESIDUE, is_residue

_LOST = 1e-13  # of the range of a row's terms
_MOSTLY_M = 2.0**-6  # a constant that a switch cancels down to this share was a big M


class Meant(NamedTuple):
    nodes: Array
    rows: Array
    variables: Array
    is_big_m: Array  # by term: whether it is a switch in an inequality of continuous variables
    residues: Array  # by row: what was taken out of its data as rounding residue


def meant_data(problem: Problem, doubts_data: bool) -> Meant:
    nodes, terms = problem.graph.arrays()
    rows = problem.rows.copy()
    variables = problem.variables.copy()
    nodes = nodes.copy()
    is_big_m = np.zeros(len(terms), bool)
    is_whole = np.zeros(len(rows), bool)
    _switch_on(nodes, terms, variables, rows, is_big_m, is_whole)
    for side in ("lower", "upper"):
        variables[side][is_residue(variables[side])] = 0.0
    original = problem.graph.arrays()[0][rows["node"]]
    constants = np.where(original["op"] == ops.LINEAR, original["constant"], 0.0)
    data = np.array([problem.rows["lower"], problem.rows["upper"], constants])
    is_dropped = (data != 0) & (np.abs(data) < LARGEST_RESIDUE)
    if is_dropped.any():
        low, high = _bodies_within_bounds(problem)
        is_lost = np.abs(data) < _LOST * (high - low)
        # No trace of anything can be meant in a row of integers, nor in one that it would make impossible.
        is_no_trace = doubts_data | is_whole | (data[0] > high) | (data[1] < low)
        is_dropped &= (is_residue(data) & (is_lost | (low == high))) | (is_lost & is_no_trace)
        rows["lower"][is_dropped[0]] = rows["upper"][is_dropped[1]] = 0.0
        nodes["constant"][rows["node"][is_dropped[2]]] = 0.0
    return Meant(nodes, rows, variables, is_big_m, np.where(is_dropped, np.abs(data), 0.0).max(axis=0))


def _bodies_within_bounds(problem: Problem) -> tuple[Array, Array]:
    ranges = Ranges.allocate(len(problem.tape.values))
    bodies = problem.rows["node"]
    propagate(problem.tape, problem.rows, problem.variables.copy(), ranges, 0, 0.0)
    return ranges.low[bodies], ranges.high[bodies]


@kernel
def _switch_on(nodes: Array, terms: Array, variables: Array, rows: Array, is_big_m: Array, is_whole: Array) -> None:
    """Give x + 3 <= M (1 - y) the constant that it has when it is on. Also note the rows of integers alone."""
    for r in range(len(rows)):
        row = rows[r]
        node = nodes[rows[r].node]
        is_whole[r] = _is_discrete(node, variables) or (node.op == ops.LINEAR and node.first < node.last)
        for t in range(node.first, node.last):
            is_whole[r] &= _is_discrete(nodes[terms[t].node], variables)
        if node.op != ops.LINEAR or is_whole[r] or (row.lower > -np.inf) == (row.upper < np.inf):
            continue
        sign = 1.0 if row.upper < np.inf else -1.0
        limit = row.upper if sign > 0 else row.lower
        given = tightest = node.constant - limit
        for t in range(node.first, node.last):
            is_big_m[t] = _is_binary(nodes[terms[t].node], variables)
            tightest += sign * max(sign * terms[t].coefficient, 0.0) * is_big_m[t]
        if abs(tightest) < _MOSTLY_M * abs(given):
            node.constant = tightest if abs(tightest) > _LOST * abs(given) else 0.0
            row.lower, row.upper = (-np.inf, 0.0) if sign > 0 else (0.0, np.inf)


@step
def _is_discrete(node: Record, variables: Array) -> bool:
    return node.op == ops.VAR and variables[int(node.constant)].discrete


@step
def _is_binary(node: Record, variables: Array) -> bool:
    if not _is_discrete(node, variables):
        return False
    return variables[int(node.constant)].lower == 0 and variables[int(node.constant)].upper == 1
