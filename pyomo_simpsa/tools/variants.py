"""A copy of a problem, with other rows, more variables and another objective."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Affine, Graph, join, value_of
from pyomo_simpsa.tape.problem import Namesakes, Problem, Units

INF = math.inf


def opened(graph: Graph, node: int) -> Affine:
    """A sum as its terms, so that a row with a slack is no deeper than it was."""
    op, arguments, coefficients, constant = graph.nodes[node]
    if op != ops.LINEAR or len(set(arguments)) < len(arguments):
        return value_of(node)
    return Affine(constant, dict(zip(arguments, coefficients, strict=True)))


class Variant:
    def __init__(self, problem: Problem, box: Array) -> None:
        self._problem = problem
        self.box = box
        self.graph = problem.graph.copy()
        self.rows = problem.rows.copy()
        self.variables: list[Affine] = []  # the new ones, which follow the others
        self._bounds: list[tuple[float, float]] = []
        self._added = [(problem.objective, -1, -INF, INF)]  # it must have a value

    def add_row(self, node: int, lower: float, upper: float) -> None:
        self._added.append((node, -1, lower, upper))

    def add_variable(self, lower: float, upper: float) -> Affine:
        self.variables.append(value_of(self.graph.add(ops.VAR, constant=float(len(self.box) + len(self.variables)))))
        self._bounds.append((lower, upper))
        return self.variables[-1]

    def finish(self, objective: int, is_kept: Array | None = None) -> Problem:
        """`is_kept` is a mask of the rows: the problem's, one for its objective, and those that were added."""
        problem = self._problem
        count = len(self.variables)
        kept = slice(None) if is_kept is None else is_kept
        rows = join(self.rows, np.array(self._added, ops.ROW))[kept]
        variables = join(self.box, np.array([(*ends, *ends, False, False) for ends in self._bounds], ops.VARIABLE))
        variables["low"], variables["high"] = variables["lower"], variables["upper"]
        variant = dataclasses.replace(
            problem,
            graph=self.graph,
            objective=objective,
            sense=1.0,
            rows=rows,
            variables=variables,
            variable_nodes=np.append(problem.variable_nodes, [*map(self.graph.node, self.variables)]).astype(np.int64),
            start=np.append(problem.start, np.zeros(count)),
            variable_names=[""] * len(variables),
            row_names=[""] * len(rows),
            variable_factors=np.append(problem.variable_factors, np.ones(count)),
            row_factors=np.append(problem.row_factors, np.full(len(self._added), math.nan))[kept],
            units=Units(np.ones(len(variables)), np.ones(len(rows)), 1.0),
            namesakes=Namesakes(lambda: _with_unlike(problem.namesakes, count)),
        )
        return variant if (variant.tape.code["op"] == ops.CALL).any() else variant.with_data(calls=[])


def _with_unlike(namesakes: Namesakes, count: int) -> tuple[Array, dict[int, list[float]]]:
    kinds, values = namesakes.found
    return np.append(kinds, max([*kinds.tolist(), *values]) + 1 + np.arange(count)), values
