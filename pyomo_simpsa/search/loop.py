"""The default method: an opening, and then M-SIMPSA's loop of move, cycle and Metropolis test."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import Usage
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.refiner import WARM, Refined, Refiner
from pyomo_simpsa.nlp.verdicts import contradicts_itself, verdict_on_model
from pyomo_simpsa.presolve.regions import centre, given_point, grow_regions
from pyomo_simpsa.search.acceptance import Walk
from pyomo_simpsa.search.black_box_cycle import BlackBoxCycle
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.goal import Goal
from pyomo_simpsa.search.move import Coverage, Move, Start, Turn, View
from pyomo_simpsa.search.moves.bound import Bound
from pyomo_simpsa.search.parameters import Parameters
from pyomo_simpsa.search.selection import Selector
from pyomo_simpsa.search.settings import Settings
from pyomo_simpsa.search.stopping import StoppingRule
from pyomo_simpsa.search.traits import Traits
from pyomo_simpsa.stop import Stop

_DOUBT_AFTER = 4  # moves without a feasible point, before the linear rows are tested for a contradiction
_CLOSING_STEPS = 8
_RELAXATIONS_KEPT = 4


class DefaultSearch:
    def __init__(self, context: ChainContext, settings: Settings, parameters: Parameters) -> None:
        self.context = context
        self._budget = context.budget
        self._incumbents = context.incumbents
        self._settings = settings
        self._parameters = parameters
        if context.problem.calls:
            self._cycle: Cycle = BlackBoxCycle(context, settings, parameters.tree)
        else:
            self._cycle = Cycle(context, settings, Refiner(context, settings.refiner), parameters.tree)
        self._walk = Walk(parameters.temperature, context.presolved, context.random)
        self._goal = Goal(context, settings)
        self._inbox: list[Array] = []
        self._given: list[Array] | None = None  # the user's own start, once the search has begun
        self._relaxed: list[Array] = []
        self._moves_made = 0
        self._explanation = ""  # of its end, or of why it has no point

    def share(self, points: list[Array]) -> None:
        """Take in points from other searches or from a checkpoint. NaN marks an auxiliary variable's unknown value."""
        self._inbox = points + self._inbox

    def advance(self, mark: float) -> str:
        budget = self._budget
        self._take_in_points()
        while budget.work < min(mark, budget.most_work) and not budget.poll():
            if self._goal.is_proven:
                self._finish("the bound shows that nothing better exists")
                break
            turn = self._make_move(self._next_move())
            self._end_if_due(turn)
            if self._settings.restarts:
                self._walk.restart_if_stale(self._incumbents.solutions())
        if budget.work >= budget.most_work:
            budget.stop(Stop.OPTIMAL if self._goal.is_proven else Stop.EVALUATIONS)
        if budget.reason.is_cut_short and (best := self._incumbents.best) is not None:
            self._cycle.without_idle_units(best)
        if budget.reason in (Stop.CONVERGED, Stop.OPTIMAL, Stop.TIME, Stop.EVALUATIONS):
            self._cycle.perfect(self._incumbents.solutions(final=True)[: 1 if budget.reason is Stop.TIME else None])
        return self._explanation

    def rehearse(self, *more: type[Move]) -> None:
        """Give each move a turn."""
        self._take_in_points()
        kinds: list[type[Move]] = [Bound, *more]
        for move in [*self._selector.moves, *(kind(self._cycle, self._traits) for kind in kinds)]:
            self._play(move)

    # These three are made once the cycle has met the model, and has measured any noise.
    @cached_property
    def _traits(self) -> Traits:
        cycle = self._cycle
        presolved = self.context.presolved
        return Traits.of(presolved, self._settings, cycle.designs.count, cycle.evaluation_work, cycle.trusts_each_value)

    @cached_property
    def _selector(self) -> Selector:
        settings = self._settings
        parameters = self._parameters
        traits = self._traits
        moves = {
            kind: kind(self._cycle, traits)
            for kind in (*parameters.opening, *parameters.moves)
            if kind.is_allowed(settings, traits) and kind.applies(traits)
        }
        opening = [moves[kind] for kind in parameters.opening if kind in moves and moves[kind].opens()]
        bound = Bound(self._cycle, traits) if self.context.number == 0 else None
        share = parameters.division.share_of_bound(settings, self._incumbents.has_target)
        looped = [moves[kind] for kind in parameters.moves if kind in moves]
        return Selector(opening, looped, bound, share, parameters.division, self._cycle.refiner.functions.cost)

    @cached_property
    def _stopping(self) -> StoppingRule:
        cycle = self._cycle
        patience = self._parameters.patience
        return StoppingRule(self.context, patience, self._settings, cycle.has_kinks, cycle.least_gain)

    def _take_in_points(self) -> None:
        cycle = self._cycle
        context = self.context
        shared = [cycle.completed(x) for x in self._inbox]
        self._inbox = []
        unjudged = shared
        if self._given is None:
            self._given = []
            if context.number == 0 and np.isfinite(context.problem.start).any():
                own = given_point(context.problem.start, context.variables, centre(context.variables))
                self._given = [cycle.completed(own)]
            unjudged = cycle.get_ready(shared + self._given)
            self._given = unjudged[len(shared) :]
        for x in unjudged:
            self._admit(cycle.judge(x))
        for x in shared:
            if cycle.refines_given_points and not self._goal.is_proven:
                self._try(Start(cycle.designs.repaired(x), WARM))

    def _next_move(self) -> Move:
        division = self._parameters.division
        least_for_bound = 0.0
        if self._moves_made >= _DOUBT_AFTER and not (self._goal.has_a_point or self._incumbents.has_target):
            least_for_bound = division.for_refutation
        if self._settings.proves_gap and self._stopping.is_due(pursues_goal=False):
            least_for_bound = division.once_settled
        return self._selector.next(self._walk.current is not None, least_for_bound)

    def _make_move(self, move: Move) -> Turn:
        budget = self._budget
        incumbents = self._incumbents
        walk = self._walk
        began = budget.work
        leader = walk.leader
        best = incumbents.best
        priority = self._selector.priority_of(move)
        turn, cycles = self._play(move)
        drew_blank = not (cycles or turn.coverage)
        # A blank turn has a price too, or a move with nothing to start from would be asked again at once.
        budget.spend(work.MOVE + (self._cycle.evaluation_work if drew_blank else 0.0))
        spent = budget.work - began
        gain = self._parameters.division.reward(leader, walk.leader, best)
        self._selector.charge(move, priority, turn, spent, gain, drew_blank)
        is_record = incumbents.best is not None and (best is None or incumbents.best.gains_on(best))
        budget.moves[move.name] = budget.moves.get(move.name, Usage()).plus(Usage(1, spent, is_record))
        self._stopping.end_move(began, turn.coverage is Coverage.RELAXATION)
        self._moves_made += 1
        if not cycles and (incumbents.best is not None or turn.coverage):
            walk.note_no_point()
        return turn

    def _play(self, move: Move) -> tuple[Turn, int]:
        """Run a cycle from each of the move's starts, and take in what it then says. Also count the cycles."""
        walk = self._walk
        steps = move.turn(View(walk.current, self._incumbents.best, self._relaxed, self._given or (), walk.nearest))
        cycles = 0
        try:
            start = next(steps)
            while not (self._goal.is_proven or self._budget.stopped):
                cycles += 1
                start = steps.send(self._try(start))
            return Turn(), cycles
        except StopIteration as end:
            turn: Turn = end.value
        if turn.found is not None:
            self._admit(turn.found)
        if turn.relaxed is not None and len(self._relaxed) < _RELAXATIONS_KEPT:
            self._relaxed.append(turn.relaxed)
        self._incumbents.raise_bound(turn.bound)
        self._explanation = turn.complaint or self._explanation
        return turn, cycles + (turn.found is not None)

    def _try(self, start: Start) -> Refined:
        if self._budget.stopped:
            return Refined(None)
        began = self._budget.work
        cutoff = self._walk.cutoff if start.is_local and self._incumbents.size == 1 else math.inf
        self._cycle.designs.note_visit(start.x)
        refined = self._cycle.run(start.x, start.approach._replace(cutoff=cutoff))
        self._selector.note_cycle(self._budget.work - began)
        if refined.is_minimum:
            self._incumbents.keep_minimum(refined.point)
        self._admit(refined.point, start.is_independent, was_cut_off=cutoff < math.inf)
        return refined

    def _admit(self, point: Point | None, is_independent: bool = False, was_cut_off: bool = False) -> None:
        """Hand the result of a cycle to the walk and to the stopping rule."""
        if point is None:
            self._walk.note_no_point(was_cut_off)
            self._stopping.observe_failure(is_independent)
            return
        leads = self._walk.offer(point)
        self._stopping.observe(point, leads, is_independent)
        if leads and (point.is_feasible or self._incumbents.best is None):
            grow_regions(self.context.variables, point.x)
        if leads and point.is_feasible and point.merit <= self._incumbents.best_merit:
            self._budget.stop(verdict_on_model(self.context, self._cycle.refiner.confirmer))

    def _end_if_due(self, turn: Turn) -> None:
        can_raise_bound = self._selector.bound is not None
        if self._moves_made == _DOUBT_AFTER and self._incumbents.best is None and contradicts_itself(self.context):
            self._stop(Stop.INFEASIBLE, "")
        elif turn.bound == math.inf and not self._goal.has_a_point:
            self._stop(Stop.INFEASIBLE, "The relaxation proved the model infeasible.")
        elif turn.coverage is Coverage.EVERY_DESIGN and not self._incumbents.has_target:
            self._finish("every design has been tried")
        elif turn.coverage is Coverage.ONE_OPTIMUM and not self._goal.is_pursued(can_raise_bound):
            self._finish("every random start led to the same optimum")
        elif self._has_waited() and not self._selector.has_leads:
            for x in self._cycle.untried_neighbours_of_best():
                self._try(Start(x))
            if self._has_waited():
                self._finish(self._stopping.explanation() + self._goal.why_unproven(can_raise_bound))

    def _has_waited(self) -> bool:
        is_pursued = self._goal.is_pursued(self._selector.bound is not None)
        return not self._budget.stopped and self._stopping.is_due(is_pursued)

    def _finish(self, explanation: str) -> None:
        self._cycle.polish(self._incumbents.solutions())
        self._close_convex_gap()
        is_proven = self._incumbents.is_within(self._settings.closing_gap)
        stop = Stop.OPTIMAL if is_proven and self._settings.gap else Stop.CONVERGED
        verdict = Stop.RUNNING if is_proven else self._cycle.last_verdict()
        self._stop(verdict or stop, explanation if self._goal.has_a_point and not verdict else self._explanation)

    def _stop(self, reason: Stop, explanation: str) -> None:
        if not self._budget.stopped:
            self._explanation = explanation
            self._budget.stop(reason)

    def _close_convex_gap(self) -> None:
        """Tangents at a convex model's optimum prove it at once. A branch and bound around us needs that."""
        for _ in range(_CLOSING_STEPS):
            bound = self._selector.bound
            if bound is None or self._incumbents.best is None or self._incumbents.is_within(self._settings.closing_gap):
                return
            if len(self._cycle.relaxer.structure.nonconvex) or not self._make_move(bound).coverage:
                return
            if self._budget.stopped:
                return
