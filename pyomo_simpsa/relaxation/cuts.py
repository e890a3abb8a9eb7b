"""Tangents. `Cuts` are those that a proof of convexity makes valid everywhere; a `Guide` holds only near its point."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.relaxation import curves
from pyomo_simpsa.relaxation.envelopes import lines
from pyomo_simpsa.relaxation.structure import CEILING, FLOOR, Structure
from pyomo_simpsa.solvers.programs import Rows
from pyomo_simpsa.solvers.subproblem import Functions
from pyomo_simpsa.tape.jit import Array

INF = math.inf
_INWARD = 1e-7  # of a variable's size: a root's tangent on the bound itself would be vertical
_VIOLATED = 1e-7
_CUTS_PER_NODE, _LEAST_ROOM = 12, 400


class Guide(NamedTuple):
    """Linearisations of nonconvex nodes. They can steer a proposal, and must never enter a bound."""

    rows: Rows


class Cuts:
    """One pool for all relaxations of a problem. When it is full, the oldest cuts go."""

    def __init__(self, structure: Structure, functions: Functions) -> None:
        self._structure, self._functions, self._variables = structure, functions, structure.presolved.variables
        bent, ranges = structure.curves.copy(), structure.presolved.ranges
        bent["sides"] &= curves.curvature(bent, ranges.low[bent["a"]], ranges.high[bent["a"]])
        self._curves = bent = bent[bent["sides"] > 0]
        self._ends = curves.in_domain(bent, ranges.low[bent["a"]]), ranges.high[bent["a"]]
        self.count = len(bent) + len(structure.atoms)  # of the nodes that have cuts
        self.rows = Rows.stack([])

    def add_at(self, x: Array) -> None:
        """Touch every convex node at a point of the problem."""
        if self.count:
            self._keep(self._tangents(self._functions.run(self._inside(x), self._variables), x))

    def separate(self, columns: Array) -> Rows:
        """Add and return the cuts that a point of a relaxation violates."""
        if not self.count:
            return Rows.stack([])
        rows = self._tangents(columns, columns[self._structure.problem.variable_nodes])
        bodies = rows.times(np.append(columns, 1.0))
        rows = rows.select(np.maximum(rows.lower - bodies, bodies - rows.upper) > _VIOLATED)
        self._keep(rows)
        return rows

    def guide(self, x: Array, nodes: Array) -> Guide:
        return Guide(self._linearised(x, nodes, self._structure.needs[nodes]))

    def _keep(self, rows: Rows) -> None:
        rows = Rows.stack([self.rows, rows])
        self.rows = rows.select(np.arange(len(rows.counts))[::-1] < _LEAST_ROOM + _CUTS_PER_NODE * self.count)

    def _tangents(self, columns: Array, x: Array) -> Rows:
        bent, (low, high) = self._curves, self._ends
        at = np.clip(columns[bent["a"]], low, high)
        at = np.where((at == 0) & (low == 0), np.minimum(_INWARD, high), at)
        parts = [lines(bent["node"], bent["a"], *curves.tangents(bent, at), bent["sides"])]
        if len(self._structure.atoms):
            parts.append(self._linearised(self._inside(x), self._structure.atoms, self._structure.atom_sides))
        return Rows.stack(parts)

    def _inside(self, x: Array) -> Array:
        lower, upper = self._variables["lower"], self._variables["upper"]
        margin = np.minimum(_INWARD, 0.5 * (upper - lower))
        return np.clip(x, lower + margin, upper - margin)

    def _linearised(self, x: Array, nodes: Array, sides: Array) -> Rows:
        """column - slopes . x is at least, at most or exactly its value at x, by side."""
        functions = self._functions
        values = functions.run(x.copy(), self._variables)[nodes]
        owners, places = functions.gradients.places(nodes)
        slopes, variables = functions.differentiate()[places], functions.gradients.columns[places]
        levels = values - np.bincount(owners, slopes * x[variables], len(nodes))
        order = np.argsort(np.append(owners, np.arange(len(nodes))), kind="stable")
        rows = Rows(
            np.bincount(owners, minlength=len(nodes)) + 1,
            np.append(self._structure.problem.variable_nodes[variables], nodes)[order],
            np.append(-slopes, np.ones(len(nodes)))[order],
            np.where(sides & FLOOR, levels, -INF),
            np.where(sides & CEILING, levels, INF),
        )
        return rows.select(np.isfinite(levels))
