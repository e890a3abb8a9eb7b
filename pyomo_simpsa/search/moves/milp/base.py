"""What the moves that solve a MILP have in common."""

from __future__ import annotations

import math
from collections.abc import Generator
from functools import cached_property

import numpy as np

from pyomo_simpsa.chain.point import NEGLIGIBLE, Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.refiner import Refined
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, LinearResult, Rows
from pyomo_simpsa.relaxation.relaxation import Relaxation
from pyomo_simpsa.search.move import Move, Start
from pyomo_simpsa.search.traits import Traits

INF = math.inf
GAP, _LEAST_GAIN = 1e-3, 2e-5  # relative
_LEAST_DELAY, _DELAY_PER_NODE = 1e6, 2e3  # a MILP costs many cycles, so the cheap moves go first
_LEAST_WORK, _WORK_PER_NODE, _MOST_FIRST_WORK = 1e7, 3e4, 1e8  # for one MILP, at first
_ROOT_PER_SQUARED_NODE = 9.0  # work of its first LP, whose iterations grow with the model in number and in cost
_PROPOSALS_TRIED = 3
_FEW_SWITCHES = 40  # a MILP in these alone is quick


class MilpMove(Move):
    switch = "milp"

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.has_milps and traits.discrete > 0

    @property
    def _delay(self) -> float:
        return _LEAST_DELAY + _DELAY_PER_NODE * self.traits.nodes

    @property
    def _root_work(self) -> float:
        return _ROOT_PER_SQUARED_NODE * self.traits.nodes**2

    @property
    def _usual_work(self) -> float:
        return min(_LEAST_WORK + _WORK_PER_NODE * self.traits.nodes, _MOST_FIRST_WORK)

    def _tried(self, points: list[Array]) -> Generator[Start, Refined, None]:
        """Start from the first few new designs. Later relaxations then touch the model where those ended."""
        tried = 0
        for x in points:
            if tried < _PROPOSALS_TRIED and (not self.designs.times_tried(x) or (not tried and self._is_nonconvex)):
                tried += 1
                if (point := (yield Start(x)).point) is not None:
                    self.cycle.relaxer.touch(point.x)

    def _solve(
        self, relaxation: Relaxation, program: LinearProgram, cutoff: float, allowed: float, patience: float = INF
    ) -> LinearResult:
        """Its points are those of the problem, with whole numbers in the design."""
        relaxer = self.cycle.relaxer
        answer = relaxer.branch(program, allowed, GAP, cutoff if len(self.discrete) else INF, patience)
        if answer.points:
            relaxer.cuts.separate(relaxation.nodes_at(answer.points[0]))
        return answer._replace(points=[self._whole(relaxation.variables_at(point)) for point in answer.points])

    def _whole(self, x: Array) -> Array:
        """A MILP leaves its integers a little off."""
        return np.where(self.variables["discrete"], np.round(x), x)

    @property
    def _is_nonconvex(self) -> bool:
        return len(self.cycle.relaxer.structure.nonconvex) > 0

    @cached_property
    def _binaries(self) -> Array:
        variables = self.context.presolved.variables
        return self.discrete[(variables["upper"] - variables["lower"])[self.discrete] == 1]

    @cached_property
    def _few_switches(self) -> Array:
        """Those of the disjuncts, if they are few and the other integers are more."""
        switches = np.intersect1d(self.context.problem.rows["guard"], self.discrete)
        return switches if len(switches) <= min(_FEW_SWITCHES, len(self.discrete) / 2) else switches[:0]

    def _unlike(self, x: Array, binaries: Array) -> Rows:
        """At least one of these must differ from its value in x."""
        signs = np.where(x[binaries] > self.context.presolved.variables["lower"][binaries] + 0.5, -1.0, 1.0)
        here = float(signs @ x[binaries])
        return Rows.one(here + 1, self.context.problem.variable_nodes[binaries], signs, INF)

    def _with_rows(self, relaxation: Relaxation, rows: list[Rows]) -> LinearProgram:
        return relaxation.program._replace(
            rows=Rows.stack([relaxation.program.rows, relaxation.as_rows(Rows.stack(rows))])
        )

    def _finite(self, box: Array, x: Array | None) -> Array:
        """Envelopes and big Ms need bounds. A proposal may take them from the search regions."""
        reach = 0.0 if x is None else 2 * np.abs(x)
        box["lower"] = np.where(box["lower"] > -INF, box["lower"], np.minimum(self.variables["low"], -reach))
        box["upper"] = np.where(box["upper"] < INF, box["upper"], np.maximum(self.variables["high"], reach))
        return box


def cutoff_of(point: Point | None) -> float:
    return (
        INF
        if point is None or not point.is_feasible
        else point.objective - _LEAST_GAIN * max(abs(point.objective), NEGLIGIBLE)
    )


def with_continuous(program: LinearProgram, columns: Array) -> LinearProgram:
    integer = program.integer.copy()
    integer[columns] = False
    return program._replace(integer=integer)
