"""Designs proposed by a MILP on a linear model of the problem."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.local import milp
from pyomo_simpsa.local.milp import Rows
from pyomo_simpsa.local.subproblem import Functions, X
from pyomo_simpsa.methods.linearisation import BOTH, Curvature, Linearisation
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.search.session import Session
from pyomo_simpsa.tape.jit import Array

INF = math.inf
_MOST_TANGENT_POINTS = 40
_MOST_EXCLUDED = 200
_LEAST_GAIN = 2e-5


class Proposer:
    def __init__(self, session: Session, functions: Functions, curvature: Curvature, local: bool) -> None:
        self._session, self._local = session, local
        self.model = Linearisation(session, functions, curvature, local)
        session.spend(400 * functions.cost)
        variables, discrete = session.presolved.variables, session.presolved.discrete
        self._binaries = discrete[(variables["upper"] - variables["lower"])[discrete] == 1]
        self._base_cuts = [self.model.tangents(x, self.model.outer) for x in curvature.points[:X.get("base", 2)]]
        low, high = session.variables["low"], session.variables["high"]
        self._base_cuts += [self.model.tangents(low + share * (high - low), self.model.outer) for share in X.get("diag", ())]
        self._cuts: list[Rows] = []
        self._excluded: list[Rows] = []
        self._nodes_allowed = X.get("nodes", 50)
        self.exhausted = False  # whether the model holds nothing better than the best point

    def learn(self, x: Array) -> None:
        """Add the tangents at a point."""
        if self.model.outer:
            self._cuts = [*self._cuts[-_MOST_TANGENT_POINTS:], self.model.tangents(x, self.model.outer)]

    def exclude(self, x: Array) -> None:
        """Forbid a design, if it can be told by its binary variables alone."""
        if 0 < len(self._binaries) == len(self._session.presolved.discrete):
            self._excluded = [*self._excluded[-_MOST_EXCLUDED:], self._distance(x, 1, INF)]

    def propose(self, around: Point | None, best: Point | None, radius: int | None = None, relaxed: bool = False) -> list[Array]:
        """Points of the linear model, best first. The local model is built at `around` and kept within a radius."""
        session, model = self._session, self.model
        problem = session.problem
        lower, upper, integer = np.array(model.lower), np.array(model.upper), np.array(model.integer) & (not relaxed)
        cost = np.zeros(len(lower))
        cost[problem.objective] = 1.0
        parts = [model.rows, *self._base_cuts, *self._cuts, *self._excluded]
        options = {"mip_max_nodes": self._nodes_allowed, "mip_rel_gap": X.get("gap", 1e-3), "random_seed": int(session.random.integers(2**30))}
        if around is not None and radius is not None and len(self._binaries) > radius:
            parts.append(self._distance(around.x, 1, radius))
        if not self._local:
            if best is not None:
                upper[problem.objective] = min(upper[problem.objective], best.objective - _LEAST_GAIN * max(abs(best.objective), 1e-2))
        elif around is not None:
            tangents = model.tangents(around.x, model.pinned)
            price = X.get("price", 10) * (1 + abs(np.nan_to_num(around.objective)))
            tangents, prices = _elastic(tangents, len(cost), price, np.maximum(np.abs(around.x), 1), problem.variable_nodes)
            parts.append(tangents)
            cost, lower = np.append(cost, prices), np.append(lower, np.zeros(len(prices)))
            upper, integer = np.append(upper, np.full(len(prices), INF)), np.append(integer, np.zeros(len(prices), bool))
        if lower[problem.objective] == -INF:  # tangents may leave the objective unbounded at first
            lower[problem.objective] = -1e4 * (1 + abs(best.objective)) if best is not None else -1e12
        answer = milp.solve(cost, np.minimum(lower, upper), upper, integer, Rows.stack(parts), session.clock.remaining, session.poll, **options)
        session.spend(answer.work)
        self.exhausted = answer.infeasible and radius is None and not self._local
        self.bound = answer.bound
        if not answer.points and not answer.infeasible:
            self._nodes_allowed *= 2
        variables = session.variables
        return [np.clip(point[problem.variable_nodes], variables["lower"], variables["upper"]) for point in answer.points]

    def _distance(self, x: Array, least: float, most: float) -> Rows:
        """Limit how many binary variables differ from their values in x."""
        binaries = self._binaries
        signs = np.where(x[binaries] > self._session.presolved.variables["lower"][binaries] + 0.5, -1.0, 1.0)
        here, columns = float(signs @ np.round(x[binaries])), self._session.problem.variable_nodes[binaries]
        return Rows(np.array([len(binaries)]), columns, signs, np.array([here + least]), np.array([here + most]))


def _elastic(rows: Rows, first_column: int, price: float, sizes: Array, variable_nodes: Array) -> tuple[Rows, Array]:
    """Give each row two slack columns, priced against the size of its terms."""
    count = len(rows.counts)
    size_of = np.zeros(first_column)
    size_of[variable_nodes] = sizes
    magnitudes = np.bincount(np.repeat(np.arange(count), rows.counts), np.abs(rows.entries) * size_of[rows.columns], count)
    ends = np.repeat(np.cumsum(rows.counts), 2)
    columns = np.insert(rows.columns, ends, first_column + np.arange(2 * count))
    entries = np.insert(rows.entries, ends, np.tile([1.0, -1.0], count))
    return Rows(rows.counts + 2, columns, entries, rows.lower, rows.upper), np.repeat(price / np.clip(magnitudes, 1e-3, 1 + abs(price) / 100), 2)
