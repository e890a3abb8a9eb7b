"""Put numbers or formulas in place of some variables, and rebuild the graph as if it had been written so.

Left in as pinned variables, numbers would make a price times a flow look like a nonconvex product.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Graph, Node, Value, value_of
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.schedule import depends_on, feeds, nodes_with
from pyomo_simpsa.tape.values import run_tape


def folded(problem: Problem, places: list[int], positions: Array) -> Problem:
    """The variables keep their numbers. Those at these places are pinned, and nothing reads them."""
    tape = problem.tape
    variables = problem.variables.copy()
    x = np.zeros(len(problem.variables))
    x[places] = positions
    for field in ("lower", "upper", "low", "high"):
        variables[field][places] = positions
    is_given = np.zeros(len(tape.values), bool)
    moves = nodes_with(tape, ops.VAR, ops.CALL)
    is_given[problem.variable_nodes[places]] = True
    moves[problem.variable_nodes[places]] = False
    numbers = np.flatnonzero(depends_on(tape, is_given) & ~depends_on(tape, moves))
    run_tape(plain := tape.without_calls(), x, variables, 0, len(plain.code), 0)
    start = problem.start.copy()
    start[places] = positions
    values = dict(zip(numbers.tolist(), plain.values[numbers].tolist(), strict=True))
    return dataclasses.replace(substituted(problem, values), variables=variables, start=start)


def substituted(problem: Problem, replacements: Mapping[int, Value]) -> Problem:
    """With these values in place of these nodes. In the new graph, and so in the values, node j is variable j."""
    tape = problem.tape
    is_replaced = np.zeros(len(tape.values), bool)
    is_replaced[list(replacements)] = True
    is_rewritten = depends_on(tape, is_replaced) & ~feeds(tape, nodes_with(tape, *ops.JUMPS))
    graph = Graph()
    variable_nodes = np.array([graph.add(ops.VAR, constant=float(j)) for j in range(len(problem.variables))], np.int64)
    values = dict(replacements)
    for node in tape.code["out"].tolist():
        if node not in values:
            entry = problem.graph.nodes[node]
            arguments = [values[argument] for argument in entry.arguments]
            values[node] = (_simplified if is_rewritten[node] else _copied)(graph, entry, arguments)
    rows = problem.rows.copy()
    rows["node"] = [graph.node(values[node]) for node in rows["node"].tolist()]
    objective = graph.node(values[problem.objective])
    return dataclasses.replace(problem, graph=graph, objective=objective, rows=rows, variable_nodes=variable_nodes)


def _copied(graph: Graph, entry: Node, arguments: list[Value]) -> Value:
    return value_of(graph.add(entry.op, tuple(map(graph.node, arguments)), entry.coefficients, entry.constant))


def _simplified(graph: Graph, entry: Node, arguments: list[Value]) -> Value:
    if entry.op == ops.LINEAR:
        return graph.combine(zip(entry.coefficients, arguments, strict=True), entry.constant)
    rule = {ops.MUL: graph.multiply, ops.DIV: graph.divide, ops.POW: graph.power}.get(entry.op)
    return _copied(graph, entry, arguments) if rule is None else rule(*arguments)
