"""Tangents. `Cuts` are those that a proof of convexity makes valid everywhere; a `Guide` holds only near its point."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation import curves
from pyomo_simpsa.relaxation.envelopes import lines
from pyomo_simpsa.relaxation.milp.programs import Rows
from pyomo_simpsa.relaxation.structure import CEILING, FLOOR, Structure
from pyomo_simpsa.relaxation.switches import switches_of
from pyomo_simpsa.tape.functions import Functions

INF = math.inf
_INWARD = 1e-7  # of a variable's size: a root's tangent on the bound itself would be vertical
_VIOLATED = 1e-7
_CUTS_PER_NODE = 12
_LEAST_ROOM = 400


class Guide(NamedTuple):
    """Linearisations of nonconvex nodes. They can steer a proposal, and must never enter a bound."""

    rows: Rows


class Cuts:
    """One pool for all relaxations of a problem. When it is full, the oldest cuts go."""

    def __init__(self, structure: Structure, functions: Functions) -> None:
        self._structure = structure
        self._functions = functions
        self._variables = structure.presolved.variables
        bent = structure.curves.copy()
        ranges = structure.presolved.ranges
        bent["sides"] &= curves.curvature(bent, ranges.low[bent["a"]], ranges.high[bent["a"]])
        self._curves = bent = bent[bent["sides"] > 0]
        self._ends = curves.in_domain(bent, ranges.low[bent["a"]], ranges.high[bent["a"]])
        self._switches = switches_of(structure.presolved, bent["a"])
        self.count = len(bent) + len(structure.atoms)  # of the nodes that have cuts
        self.rows = Rows.stack([])
        self._nodes = np.zeros(0, np.int64)  # the one that each row holds

    def add_at(self, x: Array, closeness: float) -> None:
        """Touch every convex node at a point of the problem, unless a cut already comes this close to it there.

        Designs that differ in one unit agree in most nodes, and their tangents would crowd the others out.
        """
        if not self.count:
            return
        values = np.append(self._functions.run(self._inside(x), self._variables), 1.0)
        slacks = -self.rows.excess(values)
        is_touched = np.zeros(len(values), bool)
        is_touched[self._nodes[slacks <= closeness * np.abs(values[self._nodes])]] = True
        rows, nodes = self._tangents(values, x)
        self._keep(rows, nodes, ~is_touched[nodes])

    def separate(self, columns: Array) -> Rows:
        """Add and return the cuts that a point of a relaxation violates."""
        if not self.count:
            return Rows.stack([])
        rows, nodes = self._tangents(columns, columns[self._structure.problem.variable_nodes])
        return self._keep(rows, nodes, rows.excess(np.append(columns, 1.0)) > _VIOLATED)

    def guide(self, x: Array, nodes: Array) -> Guide:
        return Guide(self._linearised(x, nodes, self._structure.needs[nodes])[0])

    def _keep(self, rows: Rows, nodes: Array, wanted: Array) -> Rows:
        """Return the wanted rows."""
        rows = rows.select(wanted)
        nodes = np.append(self._nodes, nodes[wanted])
        is_recent = np.arange(len(nodes))[::-1] < _LEAST_ROOM + _CUTS_PER_NODE * self.count
        self.rows = Rows.stack([self.rows, rows]).select(is_recent)
        self._nodes = nodes[is_recent]
        return rows

    def _tangents(self, columns: Array, x: Array) -> tuple[Rows, Array]:
        """The rows, and their nodes."""
        bent = self._curves
        rows = self._curve_tangents(columns)
        if not len(self._structure.atoms):
            return rows, bent["node"]
        planes, atoms = self._linearised(self._inside(x), self._structure.atoms, self._structure.atom_sides)
        return Rows.stack([rows, planes]), np.append(bent["node"], atoms)

    def _curve_tangents(self, columns: Array) -> Rows:
        """A curve that is switched off gets the tangent of its perspective (Frangioni and Gentile, 2006).

        That is the plain tangent while the switch is on, and passes through the curve's point of rest while it is off.
        """
        bent = self._curves
        low, high = self._ends
        switch, off, rest = self._switches
        on = np.abs(columns[switch] - off)
        at = np.where((switch >= 0) & (on > _INWARD), rest + (columns[bent["a"]] - rest) / on, columns[bent["a"]])
        at = np.clip(at, low, high)
        at = np.where((at == 0) & (low == 0), np.minimum(_INWARD, high), at)
        slopes, heights = curves.tangents(bent, at)
        if (switch < 0).all():
            return lines(bent["node"], bent["a"], slopes, heights, bent["sides"])
        rise = curves.evaluate(bent, rest)[0] - slopes * rest - heights
        rise = np.where((switch >= 0) & np.isfinite(rise), rise, 0.0)
        terms = [(bent["node"], 1.0), (bent["a"], -slopes), (switch, rise * (1 - 2 * off))]
        level = heights + rise * (1 - off)
        return Rows.of(
            np.where(bent["sides"] & FLOOR, level, -INF), terms, np.where(bent["sides"] & CEILING, level, INF)
        )

    def _inside(self, x: Array) -> Array:
        lower, upper = self._variables["lower"], self._variables["upper"]
        margin = np.minimum(_INWARD, 0.5 * (upper - lower))
        return np.clip(x, lower + margin, upper - margin)

    def _linearised(self, x: Array, nodes: Array, sides: Array) -> tuple[Rows, Array]:
        """column - slopes . x is at least, at most or exactly its value at x, by side."""
        functions = self._functions
        values = functions.run(x.copy(), self._variables)[nodes]
        owners, places = functions.gradients.places(nodes)
        slopes = functions.differentiate()[places]
        variables = functions.gradients.columns[places]
        levels = values - np.bincount(owners, slopes * x[variables], len(nodes))
        order = np.argsort(np.append(owners, np.arange(len(nodes))), kind="stable")
        rows = Rows(
            np.bincount(owners, minlength=len(nodes)) + 1,
            np.append(self._structure.problem.variable_nodes[variables], nodes)[order],
            np.append(-slopes, np.ones(len(nodes)))[order],
            np.where(sides & FLOOR, levels, -INF),
            np.where(sides & CEILING, levels, INF),
        )
        return rows.select(np.isfinite(levels)), nodes[np.isfinite(levels)]
