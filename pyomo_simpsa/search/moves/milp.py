"""Operators that take their starts from a MILP: on the whole relaxation, or near the accepted point."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.point import NEGLIGIBLE, Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.milp.programs import Answer, LinearProgram, Rows
from pyomo_simpsa.relaxation.milp.tree.solve import LARGEST_INVERSE
from pyomo_simpsa.relaxation.relaxation import Relaxation
from pyomo_simpsa.search.moves.neighbourhoods import Cover, Neighbourhoods
from pyomo_simpsa.search.moves.operator import Operator

INF = math.inf
_LEAST_DELAY, _DELAY_PER_NODE = 1e6, 2e3  # a MILP costs many cycles, so the cheap operators go first
_PROPOSALS_TRIED = 3
_LEAST_WORK, _WORK_PER_NODE, _MOST_FIRST_WORK = 1e7, 3e4, 1e8  # for one MILP, at first
GAP, _LEAST_GAIN = 1e-3, 2e-5  # relative
_CONVEX_SHARE = 25.0  # while its MILPs get solved, outer approximation is an exact method, and ends the search
_AMONG_DISJUNCTS = 4.0  # times a neighbourhood's share and work: there, MILPs make the late gains, and hulls slow them
_LARGE, _WHEN_LARGE = 100, 2.0  # variables, from which cheap moves seldom find the optimum; times that share
_WHOLE_WORK, _WHOLE_DELAY = 2.5, 0.3  # of the whole relaxation, times a neighbourhood's
_FIRST_PATIENCE = 2.0  # of a tree on the whole relaxation, whose last point comes early. It doubles at each stall
_GROWTH = 1.015  # of a neighbourhood's work, with each turn
_FEW_SWITCHES = 40  # a MILP in these alone is quick
_MOST_EXCLUDED = 100
_SLACK_PRICE = 10.0  # times the objective, for breaking a tangent by the size of its terms
_ROWS_FIRST, _FAINT = 0.7, 0.01  # how often, from an infeasible point, the objective counts only this much


class MilpOperator(Operator):
    _patience = INF

    def prepare(self) -> None:
        size = len(self.context.problem.tape.code)
        self.delay = _LEAST_DELAY + _DELAY_PER_NODE * size
        self._allowed = min(_LEAST_WORK + _WORK_PER_NODE * size, _MOST_FIRST_WORK)
        self._is_running = False

    def observe(self, x: Array, point: Point | None) -> None:
        if self._is_running and point is not None:
            self.cycle.relaxer.touch(point.x)

    def starts(self, current: Point | None) -> Iterator[Array]:
        self._is_running, self.has_searched, self.has_exhausted, tried = True, False, False, 0
        for x in self._propose(current):
            x[self.discrete] = np.round(x[self.discrete])
            if tried < _PROPOSALS_TRIED and (not self.designs.times_tried(x) or (not tried and self._is_nonconvex)):
                tried += 1
                yield x
        self._is_running = False

    def _propose(self, current: Point | None) -> list[Array]:
        raise NotImplementedError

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

    def _solve(self, relaxation: Relaxation, program: LinearProgram, cutoff: float) -> tuple[list[Array], Answer]:
        relaxer = self.cycle.relaxer
        answer = relaxer.branch(program, self._allowed, GAP, cutoff if len(self.discrete) else INF, self._patience)
        self.has_searched = answer.is_complete
        for point in answer.points[:1]:
            relaxer.cuts.separate(relaxation.nodes_at(point))
        return [relaxation.variables_at(point) for point in answer.points], answer

    def _unlike(self, x: Array, binaries: Array) -> Rows:
        """At least one of these must differ from its value in x."""
        signs = np.where(x[binaries] > self.context.presolved.variables["lower"][binaries] + 0.5, -1.0, 1.0)
        here = float(signs @ np.round(x[binaries]))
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


class OuterApproximation(MilpOperator):
    """Designs from the whole relaxation. Where the model is convex, this is Duran and Grossmann's method."""

    share = 2.0

    def prepare(self) -> None:
        super().prepare()
        self._excluded: list[Rows] = []
        self._patience, self._has_stalled = _FIRST_PATIENCE, False
        self._allowed, self.delay = _WHOLE_WORK * self._allowed, _WHOLE_DELAY * self.delay
        self._needs_highs = len(self.discrete) + len(self.continuous) > LARGEST_INVERSE
        if self.cycle.has_disjuncts:  # nothing else sees all disjuncts at once
            self.delay = work.OPERATOR

    def _propose(self, current: Point | None) -> list[Array]:
        incumbents, self._has_stalled = self.context.incumbents, False
        if not self._excluded:
            for x in self.designs.relaxed[:1]:
                self.cycle.relaxer.touch(x)
            points, is_complete = self._propose_any()
        if self._excluded or (is_complete and not points):
            points, is_complete = self._propose_untried()
            self.retired = is_complete and not points
        self.share = _CONVEX_SHARE if is_complete and not self._is_nonconvex else OuterApproximation.share
        if self._has_stalled:
            self._patience *= 2
        elif not is_complete:
            self._allowed *= 3  # each solve begins anew, so small steps would waste most of it
        self.next_work = 0.0 if is_complete or self._has_stalled else self._allowed
        can_exclude = len(self._binaries) == len(self.discrete) and (self._is_nonconvex or incumbents.size > 1)
        if points and can_exclude:
            self._excluded = [*self._excluded[-_MOST_EXCLUDED:], self._unlike(points[0], self._binaries)]
        return points

    def _propose_any(self) -> tuple[list[Array], bool]:
        """By the tree while that succeeds, and then by HiGHS, whose cuts go further and which also gives a bound."""
        prover = self.cycle.prover
        if not self._needs_highs:
            points, is_complete = self._propose_untried()
            self._needs_highs = not (points and (is_complete or self._has_stalled))
            if points:
                return points, is_complete
        return prover.solve_mixed(self._allowed, divide=False), not prover.was_cut_short

    def _propose_untried(self) -> tuple[list[Array], bool]:
        """This bounds nothing, since the designs that it leaves out were only searched."""
        best = self.context.incumbents.best if self.context.incumbents.size == 1 else None
        box = self._finite(self.cycle.prover.box.copy(), None if best is None else best.x)
        relaxation = self.cycle.relaxer.relax(box, cutoff_of(best))
        if relaxation is None:
            return [], True
        points, answer = self._solve(relaxation, self._with_rows(relaxation, self._excluded), cutoff_of(best))
        self.has_exhausted = answer.is_complete and not points and best is not None and not self._excluded
        self._has_stalled = bool(points) and not answer.is_complete and answer.work < self._allowed
        return points, answer.is_complete


class Neighbourhood(MilpOperator):
    """Large neighbourhood search: fix most of the accepted design, and relax the rest."""

    share = 4.0
    needs_current = True
    _loyalty = 0.85  # how often the incumbent is the centre, and not the accepted point

    def prepare(self) -> None:
        super().prepare()
        if self.cycle.has_disjuncts:
            self.share, self._allowed = _AMONG_DISJUNCTS * self.share, _AMONG_DISJUNCTS * self._allowed
        elif len(self.variables) > _LARGE:
            self.share *= _WHEN_LARGE

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self.context.presolved, self.random)

    def _propose(self, current: Point | None) -> list[Array]:
        assert current is not None
        best = self.context.incumbents.best
        current = best if best is not None and self.random.random() < self._loyalty else current
        x, relaxer, neighbourhoods = current.x, self.cycle.relaxer, self._neighbourhoods
        relaxer.touch(x)
        box, kept = (
            self._finite(self.context.presolved.variables.copy(), x),
            neighbourhoods.draw(x, self._guides(), current.is_feasible),
        )
        if len(self._few_switches) and self.random.random() < 0.5:
            kept = np.setdiff1d(kept, self._few_switches)
        box["lower"][kept] = box["upper"][kept] = x[kept]
        cutoff = cutoff_of(current)
        relaxation = self._relax(box, x, cutoff)
        if relaxation is None:
            neighbourhoods.adapt(0.0)
            return []
        must_change = len(self._binaries) == len(self.discrete) > 0 and current.is_feasible
        program = self._with_rows(relaxation, [self._unlike(x, self._binaries)] if must_change else [])
        points, answer = self._solve(relaxation, self._steered(relaxation, program, current), cutoff)
        neighbourhoods.adapt(answer.work / self._allowed if answer.is_complete else 1.0)
        self._allowed *= _GROWTH
        is_whole = not len(kept) and not self._is_nonconvex and cutoff == cutoff_of(best) < INF
        self.has_exhausted = is_whole and answer.is_complete and not points
        return points

    def _guides(self) -> list[Array]:
        relaxed, best = self.cycle.prover.relaxed, self.context.incumbents.best
        return [*self.designs.relaxed, *([] if relaxed is None else [relaxed]), *([] if best is None else [best.x])]

    def _relax(self, box: Array, x: Array, cutoff: float) -> Relaxation | None:
        return self.cycle.relaxer.relax(box, cutoff)

    def _steered(self, relaxation: Relaxation, program: LinearProgram, current: Point) -> LinearProgram:
        return program


class Undercover(Neighbourhood):
    """Also hold one factor of each product at or near its value, so that the envelopes are nearly exact."""

    share = 2.0
    _RADII = (0.0, 0.0, 0.03, 0.15)  # shares of a variable's range

    @cached_property
    def _cover(self) -> Cover:
        return Cover(self.cycle.relaxer.structure, self.context.presolved.gradients)

    def _relax(self, box: Array, x: Array, cutoff: float) -> Relaxation | None:
        held, prover = self._cover.draw(self.random), self.cycle.prover
        if self.context.incumbents.best is None and len(held) and self.random.random() < 0.5:
            x = next(iter(prover.solve_linear(self._allowed) if prover.relaxed is None else [prover.relaxed]), x)
        self.retired = not len(held)
        reach = self.random.choice(self._RADII) * (box["upper"] - box["lower"])[held]
        box["lower"][held] = np.maximum(box["lower"][held], np.minimum(x[held] - reach, box["upper"][held]))
        box["upper"][held] = np.minimum(box["upper"][held], np.maximum(x[held] + reach, box["lower"][held]))
        return None if self.retired else super()._relax(box, x, cutoff)

    def _propose(self, current: Point | None) -> list[Array]:
        """A point that is feasible as it stands is kept, since a barrier may lead away from it."""
        points = super()._propose(current)
        for x in points[:1]:
            x[self.discrete] = np.round(x[self.discrete])
            self.result = self.cycle.refiner.confirmer.judge(x)
        self.result = self.result if points and self.result is not None and self.result.is_feasible else None
        return points


class Tangent(Neighbourhood):
    """Replace the envelopes by tangents at the accepted point, which may be broken at a price."""

    share = 2.0

    def _relax(self, box: Array, x: Array, cutoff: float) -> Relaxation | None:
        self.retired = not self._is_nonconvex
        return (
            None
            if self.retired
            else self.cycle.relaxer.relax(box, cutoff, left_out=self.cycle.relaxer.structure.nonconvex)
        )

    def _steered(self, relaxation: Relaxation, program: LinearProgram, current: Point) -> LinearProgram:
        relaxer, size = self.cycle.relaxer, 1 + abs(float(np.nan_to_num(current.objective)))
        rows = relaxation.as_rows(relaxer.cuts.guide(current.x, relaxer.structure.nonconvex).rows)
        magnitudes = np.bincount(rows.owners, np.abs(rows.entries), len(rows.counts))
        if not current.is_feasible and self.random.random() < _ROWS_FIRST:
            program = program._replace(cost=_FAINT * program.cost)
        return program.with_soft_rows(rows, _SLACK_PRICE * size / np.clip(magnitudes, 1e-3, 1 + 0.1 * size))
