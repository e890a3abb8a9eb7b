"""Presolve: the problem with tight bounds, and the order in which its equalities compute variables."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_simpsa.collector import collector_paused
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.bounds import choose_regions, is_pinned, rows_to_propagate, tighten
from pyomo_simpsa.presolve.isolate import Isolator
from pyomo_simpsa.presolve.matching import Definition, match
from pyomo_simpsa.presolve.recycles import Recycle, find_recycles
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.derivatives import Gradients, find_gradients
from pyomo_simpsa.tape.graph import Graph, join
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.program import Program, assemble, plain
from pyomo_simpsa.tape.schedule import depends_on, nodes_with, schedule


@dataclass
class Elimination:
    graph: Graph
    program: Program
    free: Array  # the continuous variables left for the search to move
    discrete: Array  # and the discrete ones
    definitions: list[Definition] = field(default_factory=list)
    recycles: list[Recycle] = field(default_factory=list)
    unsolved: list[int] = field(default_factory=list)  # equalities left to the penalty and to refinement


class Presolved:
    """The parts that only some steps of the search need are worked out on first use."""

    def __init__(self, problem: Problem, tolerance: float, eliminate: bool, close_recycles: bool) -> None:
        self.problem = problem
        self.variables, self.rows, self.ranges = tighten(problem, tolerance)
        choose_regions(self.variables, problem.start, _round_sizes(problem))
        lower, upper, discrete = (self.variables[field] for field in ("lower", "upper", "discrete"))
        movable = ~is_pinned(lower, upper, problem.variable_sizes, discrete)
        self.discrete = np.flatnonzero(movable & self.variables["discrete"])
        self.continuous = np.flatnonzero(movable & ~self.variables["discrete"])
        self.design = self.discrete[~self.variables["auxiliary"][self.discrete]]  # what the user sees of them
        self._tolerance = tolerance
        self._eliminate = eliminate
        self._close_recycles = close_recycles

    @cached_property
    def loose_rows(self) -> Array:
        """Like `rows`, but met by a point that is feasible only to the tolerance."""
        return rows_to_propagate(self.problem, self._tolerance)

    @cached_property
    def program(self) -> Program:
        """Evaluates a point as it is given."""
        return assemble(self.problem, *self.problem.graph.arrays()) if self.problem.calls else plain(self.problem)

    @cached_property
    def gradients(self) -> Gradients:
        """With respect to all variables, on the problem's own tape."""
        return find_gradients(self.problem.tape, np.arange(len(self.variables)), self.problem.results)

    @cached_property
    @collector_paused()
    def elimination(self) -> Elimination:
        problem = self.problem
        rows = self.problem.rows
        if not (self._eliminate and (rows["lower"] == rows["upper"]).any()) or self.gradients.is_swept.any():
            return Elimination(problem.graph, self.program, self.continuous, self.discrete)
        graph = problem.graph.copy()
        column_of = np.full(len(self.variables), -1)
        column_of[self.continuous] = self.continuous
        column_of[self.discrete] = self.discrete
        isolator = Isolator(graph, find_gradients(problem.tape, column_of, problem.results), self.ranges)
        definitions, unsolved = match(problem, self.variables, graph, isolator)
        nodes, terms = substitute(graph, problem.variable_nodes, definitions)
        is_free = np.ones(len(self.variables), bool)
        is_free[[definition.variable for definition in definitions]] = False
        free = self.continuous[is_free[self.continuous]]
        recycles = self._recycles(nodes, terms, np.array(unsolved, np.int64), free) if self._close_recycles else []
        closed = {r for recycle in recycles for r in recycle.rows}
        is_free[[j for recycle in recycles for j in recycle.variables]] = False
        return Elimination(
            graph,
            assemble(problem, nodes, terms, recycles),
            free[is_free[free]],
            self.discrete[is_free[self.discrete]],
            definitions,
            recycles,
            [r for r in unsolved if r not in closed],
        )

    def _recycles(self, nodes: Array, terms: Array, rows: Array, free: Array) -> list[Recycle]:
        bodies = self.problem.rows["node"]
        if self.problem.calls:  # Newton's method would spend too many calls, and at points that cheap rows forbid
            tape = schedule(nodes, terms, bodies[rows])[0]
            rows = rows[~depends_on(tape, nodes_with(tape, ops.CALL))[bodies[rows]]]
        return find_recycles(schedule(nodes, terms, bodies[rows])[0], self.variables, rows, bodies[rows], free)


def _round_sizes(problem: Problem) -> Array:
    """The variables' sizes as their scaling factors give them, or else as powers of ten in the user's units."""
    units = problem.units.variables
    factors = problem.variable_factors
    return np.where(np.isnan(factors), 10 ** np.round(np.log10(problem.variable_sizes * units)), 1 / factors) / units


def substitute(graph: Graph, variable_nodes: Array, definitions: list[Definition]) -> tuple[Array, Array]:
    """The graph's arrays, with each eliminated variable's node reading from its formula."""
    nodes, terms = graph.arrays()
    nodes = nodes.copy()
    links = np.zeros(len(definitions), ops.TERM)
    links["node"] = [definition.node for definition in definitions]
    places = variable_nodes[[definition.variable for definition in definitions]]
    nodes["op"][places] = ops.SETTLE
    nodes["a"][places] = links["node"]
    nodes["first"][places] = len(terms) + np.arange(len(links))
    nodes["last"][places] = nodes["first"][places] + 1
    return nodes, join(terms, links)
