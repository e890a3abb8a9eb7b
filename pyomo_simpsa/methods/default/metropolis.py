"""The default method: M-SIMPSA's loop of move, cycle and Metropolis test, with a wider choice of operators."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.methods.default.cycle import Cycle
from pyomo_simpsa.methods.default.designs import Designs
from pyomo_simpsa.methods.default.operators.discrete import Exhaust
from pyomo_simpsa.methods.default.operators.operator import Operator
from pyomo_simpsa.methods.default.selection import OperatorSelector, choose_operators
from pyomo_simpsa.methods.default.settings import Settings
from pyomo_simpsa.methods.default.termination import Termination
from pyomo_simpsa.refinement.diagnosis import contradicts_itself, runs_away
from pyomo_simpsa.search.budget import CONVERGED, INFEASIBLE, TIME, UNBOUNDED
from pyomo_simpsa.search.context import ChainContext
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.search.regions import centre, given_point, grow_regions
from pyomo_simpsa.tape.jit import Array

_DOUBT_AFTER = 4  # moves without a feasible point, before the linear rows are tested for a contradiction
# Idle cycles before a restart: a few, and more for each discrete and continuous variable. Tuned on MINLPLib.
_LEAST_IDLE_CYCLES, _IDLE_PER_DISCRETE, _IDLE_PER_CONTINUOUS = 8, 1.2, 0.2
_TEMPERATURE = 0.5  # times the typical rise
_SMALLER_RISE, _LARGER_RISE = 0.8, 1.05  # these factors settle the typical rise on about the 20th percentile


class MetropolisSearch:
    def __init__(self, context: ChainContext, settings: Settings) -> None:
        self.context, self._settings, presolved = context, settings, context.presolved
        self._budget, self._incumbents = context.budget, context.incumbents
        self._cycle = Cycle(context, settings)
        self._designs = Designs(presolved, context.variables, context.budget, settings.repair, settings.memory)
        self._selector = OperatorSelector(choose_operators(context, self._cycle, self._designs, settings))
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
        self._take_in_points()
        while budget.work < mark and not budget.poll():
            operator = self._make_move()
            if self._moves_made == _DOUBT_AFTER and incumbents.best is None and contradicts_itself(self.context):
                budget.stop(INFEASIBLE)
            elif (operator.settled and not incumbents.has_target) or self._termination.is_due():
                self._finish()
            elif self._idle_cycles > self._cycles_per_restart and self._settings.restarts:
                self._restart()
        if budget.reason in (CONVERGED, TIME) and not self.context.problem.calls:
            for point in incumbents.solutions(final=True)[: None if budget.reason == CONVERGED else 1]:
                self._cycle.refiner.confirmer.perfect(point)

    def rehearse(self) -> None:
        """Use each operator once."""
        for operator in [*self._selector.operators, Exhaust(self.context, self._cycle, self._designs)]:
            for x in operator.starts(self._current):
                self._try(x)

    def _take_in_points(self) -> None:
        starts, self._inbox = [self._completed(x) for x in self._inbox], []
        for x in starts:
            self._consider(self._cycle.refiner.confirmer.judge(x))
        for x in starts:
            self._try(self._designs.repaired(x))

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
        began, leader, cycles = budget.work, self._leader, 0
        for x in operator.starts(self._current):
            cycles += 1
            self._cycle.refiner.is_relative = operator.is_relative
            self._try(x)
            self._cycle.refiner.is_relative = False
            if budget.stopped:
                break
        budget.spend(work.OPERATOR)
        gained = leader is not None and self._leader is not None and self._leader.gains_on(leader)
        self._selector.charge(operator, budget.work - began, gained, drew_blank=not cycles)
        self._moves_made += 1
        self._idle_cycles += not cycles
        return operator

    def _try(self, x: Array) -> None:
        cycle, point = self._cycle, None
        if not self._budget.stopped:
            self._designs.note_visit(x)
            point = cycle.run(x)
        for operator in self._selector.operators:
            operator.observe(x, point)
        if cycle.refiner.converged or not cycle.refines or cycle.has_kinks:
            self._incumbents.keep_minimum(point)
        self._consider(point)

    def _consider(self, point: Point | None) -> None:
        self._idle_cycles += 1
        if point is None:
            return
        leads = self._leader is None or point.gains_on(self._leader)
        self._termination.observe(point, leads)
        if leads:
            self._leader, self._idle_cycles = point, 0
            if point.is_feasible or self._incumbents.best is None:
                grow_regions(self.context.variables, point.x)
            if point.is_feasible and point.merit <= self._incumbents.best_merit and runs_away(self.context):
                self._budget.stop(UNBOUNDED)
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

    def _restart(self) -> None:
        """Leave for a new basin or, as often, return to one of the best points."""
        known, random = self._incumbents.solutions(), self.context.random
        returns = known and random.random() < 0.5
        self._current = self._leader = known[random.integers(len(known))] if returns else None
        self._idle_cycles = 0

    def _finish(self) -> None:
        """Polish every point that will be reported."""
        for point in self._incumbents.solutions() if self._cycle.refines and not self.context.problem.calls else []:
            self._cycle.refiner.polish(point)
        self._budget.stop(UNBOUNDED if runs_away(self.context) else CONVERGED)
