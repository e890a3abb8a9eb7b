"""The default method: M-SIMPSA's loop of move, cycle and Metropolis test, with a wider choice of moves."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import Usage
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.refiner import PLAIN, WARM, Refined, Refiner
from pyomo_simpsa.nlp.verdicts import contradicts_itself, verdict_on_model
from pyomo_simpsa.presolve.regions import centre, given_point, grow_regions
from pyomo_simpsa.search import catalogue
from pyomo_simpsa.search.black_box_cycle import BlackBoxCycle
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.move import Move, Reach, Start, Turn, View
from pyomo_simpsa.search.moves.bound import Bound
from pyomo_simpsa.search.selection import DIVISION, Selector
from pyomo_simpsa.search.settings import Settings
from pyomo_simpsa.search.stopping import StoppingRule
from pyomo_simpsa.search.traits import Traits
from pyomo_simpsa.stop import Stop

_DOUBT_AFTER = 4  # moves without a feasible point, before the linear rows are tested for a contradiction
# Idle cycles before a restart: a few, and more for each discrete and continuous variable. Tuned on MINLPLib.
_LEAST_IDLE_CYCLES, _IDLE_PER_DISCRETE, _IDLE_PER_CONTINUOUS = 8, 1.2, 0.2
_WHILE_INFEASIBLE = 0.15  # of those cycles, until a feasible point is known
_CATCHING_UP = 0.04  # of a gain. More would take the work from the MILPs, which make the late gains
_CLOSING_STEPS, _RELAXATIONS_KEPT = 8, 4
_TEMPERATURE, _REJECTED_RISE = 0.5, 3.0  # times the typical rise
_SMALLER_RISE, _LARGER_RISE = 0.8, 1.05  # these factors settle the typical rise on about the 20th percentile


class MetropolisSearch:
    _selector: Selector  # these three are made once the cycle has met the model
    _stopping: StoppingRule
    _traits: Traits

    def __init__(self, context: ChainContext, settings: Settings) -> None:
        self.context, self._settings, presolved = context, settings, context.presolved
        self._budget, self._incumbents = context.budget, context.incumbents
        self._cycle: Cycle
        if context.problem.calls:
            self._cycle, self._kinds = BlackBoxCycle(context, settings), catalogue.BLACK_BOX_MOVES
        else:
            self._cycle, self._kinds = Cycle(context, settings, Refiner(context, settings.refiner)), catalogue.MOVES
        self._cycles_per_restart = (
            _LEAST_IDLE_CYCLES
            + _IDLE_PER_DISCRETE * len(presolved.discrete)
            + _IDLE_PER_CONTINUOUS * len(presolved.continuous)
        )
        self._current: Point | None = None  # the accepted point
        self._leader: Point | None = None  # the best point since the last restart
        self._relaxed: tuple[Array, ...] = ()
        self._moves_made = self._idle_cycles = 0
        self._typical_rise, self._has_begun = 0.0, False
        self._inbox: list[Array] = []
        if context.number == 0 and np.isfinite(context.problem.start).any():
            self._inbox.append(given_point(context.problem.start, context.variables, centre(context.variables)))

    def share(self, points: list[Array]) -> None:
        """Take in points from other chains or from a checkpoint. NaN marks an auxiliary variable's unknown value."""
        self._inbox = points + self._inbox

    def advance(self, mark: float) -> None:
        budget, incumbents = self._budget, self._incumbents
        self._take_in_points()
        while budget.work < min(mark, budget.most_work) and not budget.poll():
            if self._is_proven():
                self._finish("the bound shows that nothing better exists")
                break
            turn = self._make_move(self._next_move())
            if self._moves_made == _DOUBT_AFTER and incumbents.best is None and contradicts_itself(self.context):
                self._refute("")
            elif turn.bound == math.inf and not self._has_a_point:
                self._refute("The relaxation proved the model infeasible.")
            elif turn.reach is Reach.EVERY_DESIGN and not incumbents.has_target:
                self._finish("every design has been tried")
            elif turn.reach is Reach.ONE_OPTIMUM and not self._pursues_goal():
                self._finish("every random start led to the same optimum")
            elif not budget.stopped and self._may_end():
                self._finish(self._stopping.explanation() + self._why_unproven())
            elif self._is_stale():
                self._restart()
        if budget.work >= budget.most_work:
            budget.stop(Stop.OPTIMAL if self._is_proven() else Stop.EVALUATIONS)
        if budget.reason in (Stop.CONVERGED, Stop.OPTIMAL, Stop.TIME, Stop.EVALUATIONS):
            self._cycle.perfect(incumbents.solutions(final=True)[: 1 if budget.reason == Stop.TIME else None])

    def rehearse(self, *more: type[Move]) -> None:
        """Give each move a turn."""
        self._take_in_points()
        kinds: list[type[Move]] = [Bound, *more]
        for move in [*self._selector.moves, *(kind(self._cycle, self._traits) for kind in kinds)]:
            self._play(move)

    def _begin(self) -> None:
        cycle, settings, presolved = self._cycle, self._settings, self.context.presolved
        self._traits = Traits.of(
            presolved, settings, cycle.designs.count, cycle.evaluation_work, cycle.trusts_each_value
        )
        kinds = [kind for kind in self._kinds if getattr(settings, kind.switch or "", True)]
        moves = [kind(cycle, self._traits) for kind in kinds if kind.applies(self._traits)]
        usual = DIVISION.for_target if self._incumbents.has_target else DIVISION.for_bound
        wanted = DIVISION.for_proof if settings.proves_gap else DIVISION.beside_outside_prover
        bound = Bound(cycle, self._traits) if self.context.number == 0 else None
        self._selector = Selector(moves, bound, usual if settings.gap is None else wanted)
        self._stopping = StoppingRule(
            presolved, self._budget, self._incumbents, settings.effort, cycle.has_kinks, cycle.least_gain
        )

    def _take_in_points(self) -> None:
        starts, self._inbox = [self._completed(x) for x in self._inbox], []
        if not self._has_begun:
            starts, self._has_begun = self._cycle.get_ready(starts), True
            self._begin()
        for x in starts:
            self._consider(self._cycle.judge(x))
        if not (starts and self._cycle.refines_given_points):
            return
        first = self._next_move()
        if (
            not self._moves_made
            and self._selector.terms_of(first).precedes_given_start
            and self._incumbents.best is None
        ):
            self._make_move(first)
        for x in starts:
            if not self._is_proven():
                self._try(Start(self._cycle.designs.repaired(x), PLAIN if self._incumbents.best is None else WARM))

    @property
    def _has_a_point(self) -> bool:
        return self._incumbents.best is not None or self._incumbents.reserve is not None

    def _next_move(self) -> Move:
        doubts = self._moves_made >= _DOUBT_AFTER and not (self._has_a_point or self._incumbents.has_target)
        is_settled = self._settings.proves_gap and self._stopping.is_due(pursues_goal=False)
        share = max(DIVISION.for_refutation * doubts, DIVISION.once_settled * is_settled)
        return self._selector.next(self._current is not None, share)

    def _refute(self, explanation: str) -> None:
        self._budget.explanation = explanation
        self._budget.stop(Stop.INFEASIBLE)

    def _completed(self, x: Array) -> Array:
        """x with its auxiliary switches set to suit the user's variables."""
        variables = self.context.variables
        switches = np.flatnonzero(np.isnan(x) | variables["auxiliary"])
        x = np.clip(np.where(np.isnan(x), variables["low"], x), variables["lower"], variables["upper"])
        if len(switches):
            box, known = variables.copy(), np.setdiff1d(np.arange(len(x)), switches)
            box["lower"][known] = box["upper"][known] = x[known]
            narrowed = self._cycle.refiner.narrowed(box)
            if narrowed is not None and self._cycle.designs.fix(narrowed, switches, x):
                x[switches] = narrowed["lower"][switches]
        return x

    def _make_move(self, move: Move) -> Turn:
        budget, terms = self._budget, self._selector.terms_of(move)
        began, leader, best = budget.work, self._leader, self._incumbents.best
        turn, cycles = self._play(move)
        drew_blank = not (cycles or turn.reach)
        # A blank turn has a price too, or a move with nothing to start from would be asked again at once.
        budget.spend(work.MOVE + self._cycle.evaluation_work * drew_blank)
        gain, spent = self._gain(leader, best), budget.work - began
        self._selector.charge(move, terms, turn, spent, gain, drew_blank)
        is_record = self._incumbents.best is not None and (best is None or self._incumbents.best.gains_on(best))
        budget.moves[move.name] = budget.moves.get(move.name, Usage()).plus(Usage(1, spent, is_record))
        self._stopping.end_move(began, turn.reach is Reach.RELAXATION)
        self._moves_made += 1
        self._idle_cycles += not cycles and (self._incumbents.best is not None or turn.reach > Reach.NOTHING)
        return turn

    def _play(self, move: Move) -> tuple[Turn, int]:
        """Run a cycle from each of the move's starts, and take in what it then says. Also count the cycles."""
        steps, cycles = move.turn(View(self._current, self._incumbents.best, self._relaxed)), 0
        try:
            start = next(steps)
            while not (self._is_proven() or self._budget.stopped):
                cycles += 1
                start = steps.send(self._try(start))
            return Turn(), cycles
        except StopIteration as end:
            turn: Turn = end.value
        if turn.found is not None:
            self._consider(turn.found)
        if turn.relaxed is not None and len(self._relaxed) < _RELAXATIONS_KEPT:
            self._relaxed += (turn.relaxed,)
        self._incumbents.raise_bound(turn.bound)
        self._budget.explanation = turn.complaint or self._budget.explanation
        return turn, cycles + (turn.found is not None)

    def _gain(self, leader: Point | None, best: Point | None) -> float:
        """A move's reward. Climbing back after a restart counts for little, since any move can do that."""
        if leader is None or self._leader is None or not self._leader.gains_on(leader):
            return 0.0
        if best is None or self._leader.gains_on(best):
            return 1.0
        return _CATCHING_UP

    def _cutoff(self) -> float:
        """An objective that the Metropolis test is all but sure to reject."""
        current, rise = self._current, _REJECTED_RISE * self._typical_rise
        return current.merit + rise if current is not None and rise and self._incumbents.size == 1 else math.inf

    def _try(self, start: Start) -> Refined:
        if self._budget.stopped:
            return Refined(None)
        began, cutoff = self._budget.work, self._cutoff() if start.is_local else math.inf
        self._cycle.designs.note_visit(start.x)
        refined = self._cycle.run(start.x, start.approach._replace(cutoff=cutoff))
        self._selector.note_cycle(self._budget.work - began)
        if refined.is_minimum:
            self._incumbents.keep_minimum(refined.point)
        if refined.point is None and cutoff < math.inf:
            self._typical_rise *= _LARGER_RISE
        self._consider(refined.point, start.is_independent)
        return refined

    def _consider(self, point: Point | None, is_independent: bool = False) -> None:
        self._idle_cycles += 1
        if point is None:
            self._stopping.observe_failure(is_independent)
            return
        leads = self._leader is None or point.gains_on(self._leader)
        self._stopping.observe(point, leads, is_independent)
        if leads:
            self._leader, self._idle_cycles = point, 0
            if point.is_feasible or self._incumbents.best is None:
                grow_regions(self.context.variables, point.x)
            if point.is_feasible and point.merit <= self._incumbents.best_merit:
                self._budget.stop(verdict_on_model(self.context, self._cycle.refiner.confirmer))
        if self._accepts(point):
            self._current = point

    def _accepts(self, point: Point) -> bool:
        """The Metropolis test. The temperature follows the smaller rises met.

        A feasible point is never left for an infeasible one: repair and refinement do the crossing instead.
        """
        current, chance = self._current, _TEMPERATURE * self.context.random.exponential()
        if current is None or point.rank <= current.rank:
            return True
        if not point.is_feasible:
            return not current.is_feasible and point.excess < current.excess * (1 + chance)
        rise = point.merit - current.merit
        if current.gains_on(point):
            self._typical_rise = (
                self._typical_rise * (_SMALLER_RISE if rise < self._typical_rise else _LARGER_RISE) or rise
            )
        return rise < chance * self._typical_rise

    def _is_stale(self) -> bool:
        patience = self._cycles_per_restart * (_WHILE_INFEASIBLE if self._incumbents.best is None else 1.0)
        return self._settings.restarts and self._idle_cycles > max(patience, _LEAST_IDLE_CYCLES)

    def _restart(self) -> None:
        """Leave for a new basin or, as often, return to one of the best points."""
        known, random = self._incumbents.solutions(), self.context.random
        returns = known and random.random() < 0.5
        self._current = self._leader = known[random.integers(len(known))] if returns else None
        self._idle_cycles = 0

    def _is_proven(self) -> bool:
        """A target, or a pool that is to be filled, keeps the search going unless a gap was asked for."""
        incumbents = self._incumbents
        wants_more = (incumbents.has_target or incumbents.size > 1) and self._settings.gap is None
        return not wants_more and incumbents.is_within(self._settings.closing_gap)

    def _may_end(self) -> bool:
        """Not while a design one step from the best is untried. A black box is spared those calls."""
        if not self._stopping.is_due(self._pursues_goal()) or self._selector.has_leads:
            return False
        best = self._incumbents.best
        for x in self._cycle.designs.untried_neighbours(best.x) if best is not None and self._cycle.can_relax else []:
            self._try(Start(x))
        return not self._budget.stopped and self._stopping.is_due(self._pursues_goal())

    def _pursues_goal(self) -> bool:
        """Whether the user has said what to wait for: a target, or a proof that a point is optimal."""
        can_prove = self._selector.bound is not None or self.context.number > 0
        return self._incumbents.has_target or (self._settings.proves_gap and can_prove and self._has_a_point)

    def _why_unproven(self) -> str:
        if not self._settings.proves_gap or not self._has_a_point or self.context.number > 0:
            return ""
        if self._selector.bound is not None:
            return ". With a time limit, the proof would go on until then"
        if self.context.problem.calls:
            return ". More work cannot close the gap, since nothing is known of a black box between its calls"
        return ". More work cannot close the gap, since the ranges that hold the bound down cannot be divided further"

    def _finish(self, explanation: str) -> None:
        gap, incumbents = self._settings.gap, self._incumbents
        self._cycle.polish(incumbents.solutions())
        self._close_convex_gap()
        self._budget.explanation = explanation if incumbents.best or incumbents.reserve else self._budget.explanation
        verdict = verdict_on_model(self.context, self._cycle.refiner.confirmer, not self._is_proven())
        self._budget.stop(verdict or (Stop.OPTIMAL if gap and incumbents.is_within(gap) else Stop.CONVERGED))

    def _close_convex_gap(self) -> None:
        """Tangents at a convex model's optimum prove it at once. A branch and bound around us needs that."""
        for _ in range(_CLOSING_STEPS if self._incumbents.best is not None else 0):
            bound, is_closed = self._selector.bound, self._incumbents.is_within(self._settings.closing_gap)
            if bound is None or is_closed or len(self._cycle.relaxer.structure.nonconvex):
                return
            if not self._make_move(bound).reach or self._budget.stopped:
                return
