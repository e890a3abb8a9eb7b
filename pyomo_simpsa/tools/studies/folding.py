"""Give some variables of a problem their values, and rebuild its graph as if they had always been numbers.

Left in as pinned variables, they would make a price times a flow look like a nonconvex product.
"""

from __future__ import annotations

import dataclasses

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
    is_touched = depends_on(tape, is_given)
    moves = depends_on(tape, moves)
    is_number = is_touched & ~moves
    is_rewritten = is_touched & ~feeds(tape, nodes_with(tape, *ops.JUMPS))
    run_tape(plain := tape.without_calls(), x, variables, 0, len(plain.code), 0)

    graph = Graph()
    values = dict[int, Value]()
    variable_nodes = np.array([graph.add(ops.VAR, constant=float(j)) for j in range(len(variables))], np.int64)
    for node in tape.code["out"].tolist():
        entry = problem.graph.nodes[node]
        arguments = [values[argument] for argument in entry.arguments]
        if is_number[node]:
            values[node] = float(plain.values[node])
        else:
            values[node] = (_simplified if is_rewritten[node] else _copied)(graph, entry, arguments)
    rows = problem.rows.copy()
    rows["node"] = [graph.node(values[node]) for node in rows["node"].tolist()]
    objective = graph.node(values[problem.objective])
    start = problem.start.copy()
    start[places] = positions
    return dataclasses.replace(
        problem, graph=graph, objective=objective, rows=rows, variables=variables, variable_nodes=variable_nodes,
        start=start,
    )  # fmt: skip


def _copied(graph: Graph, entry: Node, arguments: list[Value]) -> Value:
    return value_of(graph.add(entry.op, tuple(map(graph.node, arguments)), entry.coefficients, entry.constant))


def _simplified(graph: Graph, entry: Node, arguments: list[Value]) -> Value:
    if entry.op == ops.LINEAR:
        return graph.combine(zip(entry.coefficients, arguments, strict=True), entry.constant)
    rule = {ops.MUL: graph.multiply, ops.DIV: graph.divide, ops.POW: graph.power}.get(entry.op)
    return _copied(graph, entry, arguments) if rule is None else rule(*arguments)
