"""Set up and solve the MILPs that propose designs."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.relaxation.linearisation import Curvature, Linearisation
from pyomo_simpsa.search.context import ChainContext
from pyomo_simpsa.search.point import NEGLIGIBLE, Point
from pyomo_simpsa.solvers import highs
from pyomo_simpsa.solvers.highs import Program, Rows
from pyomo_simpsa.solvers.subproblem import Functions
from pyomo_simpsa.tape.jit import Array

INF = math.inf
_MOST_TANGENT_POINTS, _MOST_EXCLUDED = 40, 200
_FIRST_NODES, _MOST_NODES = 50, 5000
_GAP, _LEAST_GAIN = 1e-3, 2e-5  # relative
_SLACK_PRICE = 10.0  # times the objective, for breaking a tangent by the size of its terms


class Proposer:
    def __init__(self, context: ChainContext, functions: Functions, curvature: Curvature, local: bool) -> None:
        self._context = context
        self.model = Linearisation(context, functions, curvature, local)
        self.is_exhausted = False  # whether the model holds nothing better than the best point
        context.budget.spend(work.linearisation(functions.cost))
        variables, discrete = context.presolved.variables, context.presolved.discrete
        self._binaries = discrete[(variables["upper"] - variables["lower"])[discrete] == 1]
        self._first_cuts = [self.model.tangents(x, self.model.outer) for x in curvature.points[:2]]
        self._cuts: list[Rows] = []
        self._excluded: list[Rows] = []
        self._nodes = _FIRST_NODES

    def add_tangents(self, x: Array) -> None:
        if self.model.outer:
            self._cuts = [*self._cuts[-_MOST_TANGENT_POINTS:], self.model.tangents(x, self.model.outer)]

    def exclude(self, x: Array) -> None:
        """Forbid a design, if it can be told by its binary variables alone."""
        if len(self._binaries) == len(self._context.presolved.discrete):
            self._excluded = [*self._excluded[-_MOST_EXCLUDED:], self._distance(x, 1, INF)]

    def better_than(self, best: Point | None) -> list[Array]:
        """Points of the envelope model that promise a gain, best first."""
        program, objective = self._program([], best), self._context.problem.objective
        if best is not None:
            cutoff = best.objective - _LEAST_GAIN * max(abs(best.objective), NEGLIGIBLE)
            program.upper[objective] = min(program.upper[objective], cutoff)
            program.lower[objective] = min(program.lower[objective], cutoff)
        answer = self.solve(program)
        self.is_exhausted = answer.is_infeasible
        if answer.was_cut_short and (self.model.is_tight or not answer.points):
            self._nodes = min(3 * self._nodes, _MOST_NODES)
        return self._variables_of(answer)

    def near(self, point: Point, radius: int) -> list[Array]:
        """Points of the local model at a point, with at most `radius` binary variables changed, best first."""
        nearby = [self._distance(point.x, 1, radius)] if len(self._binaries) > radius else []
        size = 1 + abs(float(np.nan_to_num(point.objective)))
        tangents, sizes = self.model.tangents(point.x, self.model.pinned), np.zeros(len(self.model.lower))
        sizes[self._context.problem.variable_nodes] = np.maximum(np.abs(point.x), 1)
        prices = _SLACK_PRICE * size / np.clip(tangents.magnitudes(sizes), 1e-3, 1 + 0.1 * size)
        return self._variables_of(self.solve(self._program(nearby, point).with_soft_rows(tangents, prices)))

    def _program(self, more_rows: list[Rows], reference: Point | None) -> Program:
        model, objective = self.model, self._context.problem.objective
        upper, cost = np.array(model.upper), np.zeros(len(model.upper))
        lower, cost[objective] = np.minimum(model.lower, upper), 1.0
        if lower[objective] == -INF:  # the tangents may leave the objective unbounded at first
            known = reference is not None and reference.is_feasible
            lower[objective] = -1e4 * (1 + abs(reference.objective)) if reference is not None and known else -1e12
        rows = Rows.stack([model.rows, *self._first_cuts, *self._cuts, *self._excluded, *more_rows])
        return Program(cost, lower, upper, np.array(model.integer), rows)

    def solve(self, program: Program) -> highs.Answer:
        context = self._context
        options = {
            "mip_max_nodes": self._nodes,
            "mip_rel_gap": _GAP,
            "random_seed": int(context.random.integers(2**30)),
        }
        answer = highs.solve(program, context.budget.clock.remaining, context.budget.poll, **options)
        context.budget.spend(answer.work)
        return answer

    def _variables_of(self, answer: highs.Answer) -> list[Array]:
        variables, nodes = self._context.variables, self._context.problem.variable_nodes
        return [np.clip(point[nodes], variables["lower"], variables["upper"]) for point in answer.points]

    def _distance(self, x: Array, least: float, most: float) -> Rows:
        """Limit how many binary variables differ from their values in x."""
        binaries = self._binaries
        signs = np.where(x[binaries] > self._context.presolved.variables["lower"][binaries] + 0.5, -1.0, 1.0)
        here, columns = float(signs @ np.round(x[binaries])), self._context.problem.variable_nodes[binaries]
        return Rows(np.array([len(binaries)]), columns, signs, np.array([here + least]), np.array([here + most]))
