"""Which switch holds a curve's argument at one value, as a unit's binary does with its flow."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Node


class Switches(NamedTuple):
    """While the binary at `node` has the value `off`, the argument is `rest`. The node is -1 where there is none."""

    node: Array
    off: Array
    rest: Array


def switches_of(presolved: Presolved, arguments: Array) -> Switches:
    held = _held_variables(presolved) if len(arguments) and len(presolved.discrete) else {}
    found = [_held(presolved.problem.graph.nodes, held, node) if held else None for node in arguments.tolist()]
    nodes, off, rest = np.array([own or (-1, 0, 0) for own in found], float).reshape(-1, 3).T
    return Switches(nodes.astype(np.int64), off, rest)


def _held(nodes: list[Node], held: dict[int, tuple[int, int, float]], node: int) -> tuple[int, int, float] | None:
    entry = nodes[node]
    if entry.op != ops.LINEAR:
        return held.get(node)
    parts = [held[argument] for argument in entry.arguments if argument in held]
    if len(parts) < len(entry.arguments) or len({part[:2] for part in parts}) != 1:
        return None
    return *parts[0][:2], entry.constant + sum(c * part[2] for c, part in zip(entry.coefficients, parts, strict=True))


def _held_variables(presolved: Presolved) -> dict[int, tuple[int, int, float]]:
    """From the rows in one variable and one binary, which may be the row's guard."""
    problem = presolved.problem
    low = presolved.ranges.low.tolist()
    high = presolved.ranges.high.tolist()
    nodes = problem.graph.nodes
    held = {}
    binaries = {
        node for node in problem.variable_nodes[presolved.discrete].tolist() if (low[node], high[node]) == (0, 1)
    }
    for node, guard, lower, upper in presolved.rows[:-1].tolist():
        op, arguments, weights, constant = nodes[node]
        if op == ops.VAR:
            arguments = (node,)
            weights = (1.0,)
            constant = 0.0
        elif op != ops.LINEAR or len(arguments) > 2:
            continue
        terms = dict(zip(arguments, weights, strict=True))
        switch = int(problem.variable_nodes[guard]) if guard >= 0 else next((a for a in terms if a in binaries), -1)
        step = terms.pop(switch, 0.0)
        if switch not in binaries or len(terms) != 1 or len(set(arguments)) < len(arguments):
            continue
        ((x, weight),) = terms.items()
        for off in (1,) if guard >= 0 else (0, 1):
            ends = sorted((limit - constant - step * off) / (weight or math.nan) for limit in (lower, upper))
            if nodes[x].op == ops.VAR and max(ends[0], low[x]) == min(ends[1], high[x]):
                held[x] = switch, off, max(ends[0], low[x])
    return held
