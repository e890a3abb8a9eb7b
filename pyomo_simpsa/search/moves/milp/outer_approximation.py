"""Designs from the whole relaxation. Where the model is convex, this is Duran and Grossmann's method."""

from __future__ import annotations

from typing import NamedTuple

from pyomo_simpsa import work
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.milp.programs import Rows
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.move import Coverage, Priority, Steps, Turn, View
from pyomo_simpsa.search.moves.milp.base import MilpMove, cutoff_of
from pyomo_simpsa.search.traits import Traits

_SHARE, _CONVEX_SHARE = 2.0, 25.0  # while its MILPs get solved, it is an exact method for a convex model
_WITHOUT_A_DESIGN = 25.0  # its share while no design has met the linear rows. The other moves can then only guess
_WORK, _DELAY = 2.5, 0.3  # times a neighbourhood's
_FIRST_PATIENCE = 2.0  # of its tree, whose last point comes early. It doubles at each stall
_MOST_EXCLUDED = 100


class _Proposal(NamedTuple):
    points: list[Array]
    is_complete: bool
    has_stalled: bool = False
    is_exhaustive: bool = False  # whether no design at all is better


class OuterApproximation(MilpMove):
    name = "outer approximation"

    def __init__(self, cycle: Cycle, traits: Traits) -> None:
        super().__init__(cycle, traits)
        self._excluded: list[Rows] = []
        self._patience = _FIRST_PATIENCE
        self._allowed = _WORK * self._usual_work
        self._needs_highs = traits.discrete + traits.continuous > cycle.relaxer.tree.largest

    def priority(self) -> Priority:
        """Nothing else sees all disjuncts at once."""
        if self.traits.guarded_rows:
            return Priority(_SHARE, work.MOVE)
        return Priority(_SHARE, _DELAY * self._delay, self._root_work)

    def turn(self, view: View) -> Steps:
        is_spent = False
        if not self._excluded:
            if view.relaxed:
                self.cycle.relaxer.touch(view.relaxed[0])
            proposal = self._propose_any()
        if self._excluded or (proposal.is_complete and not proposal.points):
            proposal = self._propose_untried()
            is_spent = proposal.is_complete and not proposal.points
        points, is_complete, has_stalled, is_exhaustive = proposal
        is_cut_short = not (is_complete or has_stalled)
        if has_stalled:
            self._patience *= 2
        if is_cut_short:  # each solve begins anew, so small steps would waste most of it
            self._allowed *= 3
        is_pool = self.context.incumbents.size > 1
        if points and len(self._binaries) == len(self.discrete) and (self._is_nonconvex or is_pool):
            self._excluded = [*self._excluded[-_MOST_EXCLUDED:], self._unlike(points[0], self._binaries)]
        yield from self._tried(points)
        share = _CONVEX_SHARE if is_complete and not self._is_nonconvex else _SHARE
        if view.current is None and not points:
            share = _WITHOUT_A_DESIGN
        coverage = Coverage.RELAXATION if is_exhaustive else Coverage.REGION if is_complete else Coverage.NOTHING
        return Turn(is_spent, Priority(share, next_work=self._allowed * is_cut_short), coverage=coverage)

    def _propose_any(self) -> _Proposal:
        """By the tree while that succeeds, and then by HiGHS, whose cuts go further and which also gives a bound."""
        is_exhaustive = False
        if not self._needs_highs:
            proposal = self._propose_untried()
            self._needs_highs = not (proposal.points and (proposal.is_complete or proposal.has_stalled))
            if proposal.points:
                return proposal
            is_exhaustive = proposal.is_exhaustive
        progress = self.cycle.prover.solve_mixed(self._allowed, divide=False)
        points = [self._whole(x) for x in progress.points]
        return _Proposal(points, not progress.was_cut_short, is_exhaustive=is_exhaustive)

    def _propose_untried(self) -> _Proposal:
        """This bounds nothing, since the designs that it leaves out were only searched."""
        best = self.context.incumbents.best if self.context.incumbents.size == 1 else None
        box = self._finite(self.cycle.prover.box.copy(), None if best is None else best.x)
        if (relaxation := self.cycle.relaxer.relax(box, cutoff_of(best))) is None:
            return _Proposal([], True)
        program = self._with_rows(relaxation, self._excluded)
        answer = self._solve(relaxation, program, cutoff_of(best), self._allowed, self._patience)
        has_stalled = bool(answer.points) and not answer.is_complete and answer.work < self._allowed
        is_exhaustive = answer.is_complete and not answer.points and best is not None and not self._excluded
        return _Proposal(answer.points, answer.is_complete, has_stalled, is_exhaustive)
