"""Large neighbourhood search: fix most of the accepted design, and relax the rest. The rules differ in how."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, Rows
from pyomo_simpsa.relaxation.relaxation import Relaxation
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.move import Coverage, Priority, Steps, Turn, View
from pyomo_simpsa.search.moves.milp.base import INF, MilpMove, cutoff_of
from pyomo_simpsa.search.moves.milp.cover import Cover
from pyomo_simpsa.search.neighbourhoods import LONG_HORIZON, Neighbourhoods
from pyomo_simpsa.search.traits import Traits
from pyomo_simpsa.tape.rows import violations

_AMONG_DISJUNCTS = 4.0  # times its share and work: there, MILPs make the late gains, and hulls slow them
_LARGE, _WHEN_LARGE = 100, 2.0  # variables, from which cheap moves seldom find the optimum; times its share
_GROWTH = 1.015  # of its work, with each turn
_AROUND_THE_BEST = 0.85  # how often the best point is the centre, and not the accepted point
_SLACK_PRICE = 10.0  # times the objective, for breaking a tangent by the size of its terms
_ROWS_FIRST, _FAINT = 0.7, 0.01  # how often, from an infeasible point, the objective counts only this much
_BROKEN = 1e-7  # of a row's typical size, which is what a linear program is solved to
_RADII = (0.0, 0.0, 0.03, 0.15)  # shares of a variable's range


def _with_priced(program: LinearProgram, rows: Rows, current: Point) -> LinearProgram:
    size = 1 + abs(float(np.nan_to_num(current.objective)))
    magnitudes = np.bincount(rows.owners, np.abs(rows.entries), len(rows.counts))
    return program.with_soft_rows(rows, _SLACK_PRICE * size / np.clip(magnitudes, 1e-3, 1 + 0.1 * size))


class Neighbourhood(MilpMove):
    name = "neighbourhood"
    switch = "neighbourhoods"
    _share = 4.0

    def __init__(self, cycle: Cycle, traits: Traits) -> None:
        super().__init__(cycle, traits)
        self._allowed = self._usual_work * (_AMONG_DISJUNCTS if traits.guarded_rows else 1.0)

    def priority(self) -> Priority:
        factor = _AMONG_DISJUNCTS if self.traits.guarded_rows else _WHEN_LARGE if len(self.variables) > _LARGE else 1.0
        return Priority(factor * self._share, self._delay, self._root_work, needs_current=True)

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self.context.presolved, self.random)

    def turn(self, view: View) -> Steps:
        points, coverage = self._search(view)
        yield from self._tried(points)
        return Turn(coverage=coverage)

    def _search(self, view: View) -> tuple[list[Array], Coverage]:
        best = view.best
        relaxed = self.cycle.prover.relaxed
        neighbourhoods = self._neighbourhoods
        leader = self._leader(view)
        middle = leader if leader is not None and self.random.random() < _AROUND_THE_BEST else view.current
        assert middle is not None
        x = middle.x
        cutoff = cutoff_of(middle)
        self.cycle.relaxer.touch(x)
        guides = [*view.relaxed, *([] if relaxed is None else [relaxed]), *([] if best is None else [best.x])]
        box = self._finite(self.context.presolved.variables.copy(), x)
        in_time = self.cycle.discrete_in_time if len(self.discrete) >= LONG_HORIZON else None
        kept = neighbourhoods.draw(x, guides, in_time, self._violations(x))
        if len(self._few_switches) and self.random.random() < 0.5:
            kept = np.setdiff1d(kept, self._few_switches)
        box["lower"][kept] = box["upper"][kept] = x[kept]
        if (relaxation := self._relax(box, x, cutoff)) is None:
            neighbourhoods.grow()
            return [], Coverage.NOTHING
        must_change = len(self._binaries) == len(self.discrete) > 0 and middle.is_feasible
        program = self._with_rows(relaxation, [self._unlike(x, self._binaries)] if must_change else [])
        answer = self._solve(relaxation, self._steered(relaxation, program, middle), cutoff, self._allowed)
        neighbourhoods.adapt(answer.work / self._allowed, answer.is_complete)
        self._allowed *= _GROWTH
        is_whole = not len(kept) and not self._is_nonconvex and cutoff == cutoff_of(best) < INF
        coverage = Coverage.RELAXATION if is_whole and not answer.points else Coverage.REGION
        return answer.points, coverage if answer.is_complete else Coverage.NOTHING

    def _leader(self, view: View) -> Point | None:
        return view.best

    def _violations(self, x: Array) -> Array | None:
        """By row, if the neighbourhood is to lie around a broken one."""
        return None

    def _relax(self, box: Array, x: Array, cutoff: float) -> Relaxation | None:
        return self.cycle.relaxer.relax(box, cutoff)

    def _steered(self, relaxation: Relaxation, program: LinearProgram, current: Point) -> LinearProgram:
        return program


class Elastic(Neighbourhood):
    """A way to a first feasible point. The rows that a point breaks may stay broken, at a price, so that each turn has
    to meet only the few around which its neighbourhood lies.
    """

    name = "elastic"
    _share = 12.0  # it ends with the first feasible point, and the other neighbourhoods seldom reach one

    def turn(self, view: View) -> Steps:
        if view.best is not None:
            return Turn(is_spent=True)
        return (yield from super().turn(view))

    def _leader(self, view: View) -> Point | None:
        return view.nearest

    def _violations(self, x: Array) -> Array:
        values = self.cycle.relaxer.functions.run(x, self.variables)
        excess = np.nan_to_num(violations(self.context.problem.rows, values, x), nan=1.0, posinf=1.0)
        return np.where(excess > _BROKEN, excess, 0.0)

    def _steered(self, relaxation: Relaxation, program: LinearProgram, current: Point) -> LinearProgram:
        nodes = self.cycle.relaxer.functions.run(current.x, self.variables)
        columns = np.full(len(program.cost), np.nan)  # a row that reads an added column is not known to be broken
        columns[: len(nodes)] = nodes
        rows = program.rows
        is_broken = rows.excess(columns) > _BROKEN
        program = program._replace(cost=_FAINT * program.cost, rows=rows.select(~is_broken))
        return _with_priced(program, rows.select(is_broken), current)


class Tangent(Neighbourhood):
    """With tangents at the accepted point in place of the envelopes. They may be broken at a price."""

    name = "tangent"
    _share = 2.0

    def turn(self, view: View) -> Steps:
        return (yield from super().turn(view)) if self._is_nonconvex else Turn(is_spent=True)

    def _relax(self, box: Array, x: Array, cutoff: float) -> Relaxation | None:
        return self.cycle.relaxer.relax(box, cutoff, left_out=self.cycle.relaxer.structure.nonconvex)

    def _steered(self, relaxation: Relaxation, program: LinearProgram, current: Point) -> LinearProgram:
        relaxer = self.cycle.relaxer
        tangents = relaxation.as_rows(relaxer.cuts.guide(current.x, relaxer.structure.nonconvex).rows)
        if not current.is_feasible and self.random.random() < _ROWS_FIRST:
            program = program._replace(cost=_FAINT * program.cost)
        return _with_priced(program, tangents, current)


class Undercover(Neighbourhood):
    """With one factor of each product held near its value too, so that the envelopes are nearly exact."""

    name = "undercover"
    _share = 2.0

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.has_milps

    @cached_property
    def _cover(self) -> Cover:
        return Cover(self.cycle.relaxer.structure, self.context.presolved.gradients)

    def turn(self, view: View) -> Steps:
        """A point that is feasible as it stands is kept, since a barrier may lead away from it."""
        if not len(self._cover.draw(self.random)):
            return Turn(is_spent=True)
        points, coverage = self._search(view)
        found = self.cycle.judge(points[0]) if points else None
        yield from self._tried(points)
        return Turn(found=found if found is not None and found.is_feasible else None, coverage=coverage)

    def _relax(self, box: Array, x: Array, cutoff: float) -> Relaxation | None:
        held = self._cover.draw(self.random)
        prover = self.cycle.prover
        if self.context.incumbents.best is None and self.random.random() < 0.5:
            x = next(iter(prover.solve_linear(self._allowed).points), x) if prover.relaxed is None else prover.relaxed
        reach = self.random.choice(_RADII) * (box["upper"] - box["lower"])[held]
        box["lower"][held] = np.maximum(box["lower"][held], np.minimum(x[held] - reach, box["upper"][held]))
        box["upper"][held] = np.minimum(box["upper"][held], np.maximum(x[held] + reach, box["lower"][held]))
        return super()._relax(box, x, cutoff)
