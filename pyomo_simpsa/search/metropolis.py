"""The default method: M-SIMPSA's loop of move, cycle and Metropolis test, with a wider choice of operators."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import CONVERGED, INFEASIBLE, OPTIMAL, TIME
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.refiner import Approach
from pyomo_simpsa.nlp.verdicts import contradicts_itself, verdict_on_model
from pyomo_simpsa.presolve.regions import centre, given_point, grow_regions
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.designs import Designs
from pyomo_simpsa.search.moves.bounding import SHARE_WITH_GAP, SHARE_WITH_TARGET, Bounding
from pyomo_simpsa.search.moves.discrete import Exhaust
from pyomo_simpsa.search.moves.equations import WARM_MU, Equations
from pyomo_simpsa.search.moves.operator import Operator
from pyomo_simpsa.search.selection import OperatorSelector, choose_operators
from pyomo_simpsa.search.settings import Settings
from pyomo_simpsa.search.termination import Termination

_DOUBT_AFTER = 4  # moves without a feasible point, before the linear rows are tested for a contradiction
# Idle cycles before a restart: a few, and more for each discrete and continuous variable. Tuned on MINLPLib.
_LEAST_IDLE_CYCLES, _IDLE_PER_DISCRETE, _IDLE_PER_CONTINUOUS = 8, 1.2, 0.2
_WHILE_INFEASIBLE = 0.15  # of those cycles, until a feasible point is known
_CATCHING_UP = 0.04  # of a gain. More would take the work from the MILPs, which make the late gains
_CLOSING_STEPS = 8
_NOISY_GAIN = 1e-2  # relative; an estimate that gains less is no reason to go on
_TEMPERATURE = 0.5  # times the typical rise
_REJECTED_RISE = 3.0  # times the typical rise
_SMALLER_RISE, _LARGER_RISE = 0.8, 1.05  # these factors settle the typical rise on about the 20th percentile


class MetropolisSearch:
    def __init__(self, context: ChainContext, settings: Settings) -> None:
        self.context, self._settings, presolved = context, settings, context.presolved
        self._budget, self._incumbents = context.budget, context.incumbents
        self._designs = Designs(presolved, context.variables, context.budget, settings.repair, settings.memory)
        self._cycle = Cycle(context, self._designs, settings)
        self._bounding = Bounding(context, self._cycle, self._designs)
        if settings.gap is not None or context.incumbents.has_target:
            self._bounding.quota = SHARE_WITH_TARGET if settings.gap is None else SHARE_WITH_GAP
        operators = choose_operators(context, self._cycle, self._designs, settings)
        self._selector = OperatorSelector(operators, self._bounding if context.number == 0 else None)
        self._termination = Termination(
            presolved, context.budget, context.incumbents, settings.effort, self._cycle.has_kinks
        )
        self._cycles_per_restart = (
            _LEAST_IDLE_CYCLES
            + _IDLE_PER_DISCRETE * len(presolved.discrete)
            + _IDLE_PER_CONTINUOUS * len(presolved.continuous)
        )
        self._current: Point | None = None  # the accepted point
        self._leader: Point | None = None  # the best point since the last restart
        self._moves_made = self._idle_cycles = 0
        self._typical_rise = 0.0
        self._inbox: list[Array] = []
        if context.number == 0 and np.isfinite(context.problem.start).any():
            self._inbox.append(given_point(context.problem.start, context.variables, centre(context.variables)))

    def share(self, points: list[Array]) -> None:
        """Take in points from other chains or from a checkpoint. NaN marks an auxiliary variable's unknown value."""
        self._inbox = points + self._inbox

    def advance(self, mark: float) -> None:
        budget, incumbents = self._budget, self._incumbents
        if self._cycle.evolves and not budget.evaluations and not budget.stopped:
            self._meet_black_boxes()
        self._take_in_points()
        while budget.work < mark and not budget.poll():
            if self._is_proven():
                self._finish("the bound shows that nothing better exists")
                break
            operator = self._make_move()
            if self._moves_made == _DOUBT_AFTER and incumbents.best is None and contradicts_itself(self.context):
                budget.stop(INFEASIBLE)
            elif operator.settled and not incumbents.has_target:
                self._finish("every design has been tried")
            elif not budget.stopped and self._termination.is_due(self._pursues_goal()) and not self._selector.has_leads:
                self._finish(self._termination.explanation())
            elif self._is_stale():
                self._restart()
        if budget.reason in (CONVERGED, OPTIMAL, TIME) and not self.context.problem.calls:
            for point in incumbents.solutions(final=True)[: 1 if budget.reason == TIME else None]:
                self._cycle.refiner.confirmer.perfect(point)

    def rehearse(self) -> None:
        """Use each operator once."""
        for operator in [*self._selector.operators, self._bounding, Exhaust(self.context, self._cycle, self._designs)]:
            for x in operator.starts(self._current):
                self._try(x)

    def _meet_black_boxes(self) -> None:
        cycle = self._cycle
        self._inbox = self._inbox or [self._cycle.mended(centre(self.context.variables))]
        cycle.measure_noise(self._completed(self._inbox[0]))
        if not cycle.noise.is_repeatable or cycle.refiner.sampler.width > 1:
            self._selector.drop_compiled()
        if not cycle.noise.is_repeatable:
            self._termination.margin = _NOISY_GAIN

    def _take_in_points(self) -> None:
        starts, self._inbox = [self._completed(x) for x in self._inbox], []
        for x in starts:
            is_trusted = self._cycle.noise.is_repeatable
            self._consider(
                self._cycle.refiner.confirmer.judge(x) if is_trusted else self._cycle.laboratory.answers.at(x)
            )
        if self._cycle.evolves and not self._cycle.prefers_differences:
            return  # the first evolution starts from the best of them

        first = self._selector.next(self._current is not None) if starts and not self._moves_made else None
        if isinstance(first, Equations) and first.is_first and self._incumbents.best is None:
            self._make_move()
        for x in starts:
            if not self._is_proven():
                self._cycle.refiner.approach = Approach(WARM_MU if self._incumbents.best is not None else None)
                self._try(self._designs.repaired(x))
        self._cycle.refiner.approach = Approach()

    def _completed(self, x: Array) -> Array:
        """x with its auxiliary switches set to suit the user's variables."""
        variables = self.context.variables
        switches = np.flatnonzero(np.isnan(x) | variables["auxiliary"])
        x = np.clip(np.where(np.isnan(x), variables["low"], x), variables["lower"], variables["upper"])
        if len(switches):
            box, known = variables.copy(), np.setdiff1d(np.arange(len(x)), switches)
            box["lower"][known] = box["upper"][known] = x[known]
            narrowed = self._cycle.refiner.narrowed(box)
            if narrowed is not None and self._designs.fix(narrowed, switches, x):
                x[switches] = narrowed["lower"][switches]
        return x

    def _make_move(self) -> Operator:
        budget, operator = self._budget, self._selector.next(self._current is not None)
        began, leader, best, cycles = budget.work, self._leader, self._incumbents.best, 0
        for x in operator.starts(self._current):
            cycles += 1
            if self._is_proven():
                break
            self._cycle.refiner.approach = Approach(
                operator.mu, self._cutoff() if operator.is_local else math.inf, operator.is_relative, operator.held
            )
            self._try(x, operator.is_independent)
            self._cycle.refiner.approach = Approach()
            if budget.stopped or self._is_proven():
                break
        if operator.result is not None:
            cycles += 1
            self._consider(operator.result)
        budget.spend(work.OPERATOR)
        drew_blank = not (cycles or operator.has_searched)
        self._selector.charge(operator, budget.work - began, self._gain(leader, best), drew_blank)
        self._termination.end_move(began, operator.has_exhausted)
        self._moves_made += 1
        self._idle_cycles += not cycles and (self._incumbents.best is not None or operator.has_searched)
        return operator

    def _gain(self, leader: Point | None, best: Point | None) -> float:
        """An operator's reward. Climbing back after a restart counts for little, since any operator can do that."""
        if leader is None or self._leader is None or not self._leader.gains_on(leader):
            return 0.0
        if best is None or self._leader.gains_on(best):
            return 1.0
        return _CATCHING_UP

    def _cutoff(self) -> float:
        """An objective that the Metropolis test is all but sure to reject."""
        current, rise = self._current, _REJECTED_RISE * self._typical_rise
        return current.merit + rise if current is not None and rise and self._incumbents.size == 1 else math.inf

    def _try(self, x: Array, is_independent: bool = False) -> None:
        cycle, point = self._cycle, None
        if not self._budget.stopped:
            self._designs.note_visit(x)
            began, point = self._budget.work, cycle.run(x)
            self._selector.cycle_work = self._selector.cycle_work or self._budget.work - began
        for operator in self._selector.operators:
            operator.observe(x, point)
        if cycle.refiner.converged or not cycle.refines or cycle.has_kinks:
            self._incumbents.keep_minimum(point)
        self._consider(point, is_independent)

    def _consider(self, point: Point | None, is_independent: bool = False) -> None:
        self._idle_cycles += 1
        if point is None:
            self._typical_rise *= _LARGER_RISE if self._cycle.refiner.approach.cutoff < math.inf else 1.0
            return
        if point.is_feasible and not self.context.problem.calls:
            self._cycle.refiner.confirmer.zero_dust(point)
        leads = self._leader is None or point.gains_on(self._leader)
        self._termination.observe(point, leads, is_independent)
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

    def _pursues_goal(self) -> bool:
        """Whether the user has said what to wait for: a target, a proof, or within a time limit any feasible point."""
        has_nothing = self._incumbents.best is None and self._incumbents.reserve is None
        awaits_proof = self._settings.gap is not None and not self._bounding.retired
        return self._incumbents.has_target or awaits_proof or (has_nothing and self._budget.clock.limit < math.inf)

    def _finish(self, explanation: str) -> None:
        """Polish every point that will be reported."""
        context, gap, incumbents = self.context, self._settings.gap, self._incumbents
        has_objective = (
            context.presolved.ranges.low[context.problem.objective]
            < context.presolved.ranges.high[context.problem.objective]
        )
        for point in (
            incumbents.solutions() if self._cycle.refines and has_objective and not context.problem.calls else []
        ):
            self._cycle.refiner.polish(point)
        self._close_convex_gap()
        self._budget.explanation = explanation if incumbents.best or incumbents.reserve else self._budget.explanation
        verdict = verdict_on_model(context, self._cycle.refiner.confirmer)
        self._budget.stop(verdict or (OPTIMAL if gap and incumbents.is_within(gap) else CONVERGED))

    def _close_convex_gap(self) -> None:
        """Tangents at a convex model's optimum prove it at once. A branch and bound around us needs that."""
        for _ in range(_CLOSING_STEPS if self._incumbents.best is not None and self.context.number == 0 else 0):
            if self._incumbents.is_within(self._settings.closing_gap) or len(self._cycle.relaxer.structure.nonconvex):
                return
            for x in self._bounding.starts(self._current):
                self._try(x)
            if self._bounding.retired or self._cycle.prover.was_cut_short or self._budget.stopped:
                return
