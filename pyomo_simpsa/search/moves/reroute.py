"""Anneals of the flows in a superstructure, of rising length."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from pyomo_simpsa import work
from pyomo_simpsa.annealing.flows.annealer import FlowAnnealer, TypicalCosts
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.refiner import WARM
from pyomo_simpsa.presolve.regions import random_point
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.move import Coverage, Move, Priority, Start, Steps, Turn, View
from pyomo_simpsa.search.moves.anneal import walk_for_a_turn
from pyomo_simpsa.search.traits import Traits

_SHARE, _WHILE_PROMISING = 3.0, 100.0
_MANY = 40  # discrete variables, from which it opens the search
# Trials for each flow. Some models need long anneals and some need many, so each is drawn below a rising ceiling.
_FEWEST_TRIALS, _MOST_TRIALS, _GROWTH, _SHORTEST = 50, 3000, 1.3, 0.1
_FIRST_HEAT, _HEAT_SPREAD = 0.12, 0.7  # times a unit's cost; and the logarithm's deviation from the best heat so far
_COLDEST, _HOTTEST = 0.03, 0.5
_QUICK_HEAT = 0.25  # times the mean cost of a flow: where a fresh anneal begins
# It is promising until so many anneals find no point, stay behind the other moves, gain nothing, or meet its best.
_BARREN, _BEHIND, _IDLE, _MEETINGS = 3, 8, 40, 4
_OUTCLASSED = 2.0  # times a unit's cost. So far behind, it waits for no further anneals


@dataclass
class _PastAnneals:
    """Of the anneals that have ended."""

    anneals: int = 0
    ceiling: float = _FEWEST_TRIALS
    best: Point | None = None
    heat: float = _FIRST_HEAT  # that gave it
    costs: TypicalCosts = TypicalCosts(0.0, 0.0)  # there
    weights: Array | None = None
    idle: int = 0  # anneals since
    meetings: int = 0  # of its value since, from fresh starts
    behind: int = 0  # anneals since it was within a flow's mean cost of the search's best

    @property
    def is_promising(self) -> bool:
        if self.best is None:
            return self.anneals < _BARREN
        return self.behind < _BEHIND and self.idle < _IDLE and self.meetings < _MEETINGS


class Reroute(Move):
    """Anneals from sparse plants alternate with reheats of the best one."""

    name = "reroute"
    switch = "coordinate_moves"

    def __init__(self, cycle: Cycle, traits: Traits) -> None:
        super().__init__(cycle, traits)
        self._record = _PastAnneals()
        self._heat = _FIRST_HEAT
        self._origin: Point | None = None  # of the running anneal, if it is a reheat

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.discrete > 1 and traits.continuous > 1

    def opens(self) -> bool:
        return self.traits.discrete >= _MANY and self._annealer is not None and not self._annealer.holds_design

    def priority(self) -> Priority:
        return Priority(_SHARE, 0.0 if self.opens() else work.network(self.traits.evaluation))

    @cached_property
    def _annealer(self) -> FlowAnnealer | None:
        switchboard = self.cycle.switchboard
        if not switchboard.switches:
            return None
        self.context.budget.spend(work.network(self.traits.evaluation))
        return FlowAnnealer.of(self.context.presolved, switchboard.sums, switchboard.switches, self.random)

    def turn(self, view: View) -> Steps:
        annealer = self._annealer
        if annealer is None:
            return Turn(is_spent=True)
        if annealer.holds_design and view.best is None:
            return Turn(priority=Priority(_SHARE, needs_current=True))
        found = None
        with self.context.budget.metered("annealer"):
            if annealer.has_ended and not self._begin(annealer, view.best):
                return Turn(is_spent=True)
            walk_for_a_turn(annealer, self.context.budget, self.traits.evaluation)
            if annealer.best_objective < self._worth_reporting(view.best):
                found = self.cycle.judge(annealer.point(annealer.best_flows()))
        if annealer.has_ended:
            refined = yield Start(annealer.point(annealer.best_flows()), WARM)
            self._note(annealer, refined.point)
        has_leads = self._record.is_promising and self.opens()
        return Turn(
            priority=Priority(_WHILE_PROMISING if has_leads else _SHARE),
            found=found,
            coverage=Coverage.REGION,
            has_leads=has_leads,
            keeps_turn=has_leads and self._record.anneals < _BARREN,
        )

    def _worth_reporting(self, best: Point | None) -> float:
        """Before the anneal has ended. Each new best point may be checked on the user's model, which is slow."""
        if best is None:
            return math.inf
        return best.objective - (0.0 if self.context.budget.stopped else self._record.costs.mean)

    def _begin(self, annealer: FlowAnnealer, best: Point | None) -> bool:
        record = self._record
        self._origin = best if self._reheats else None
        flows = self._sparse_flows(annealer) if self._origin is None else annealer.flows_at(self._origin.x)
        if flows is None:
            return False
        annealer.place(flows, self.variables["lower"] if best is None else best.x)
        self._heat = min(max(record.heat * self.random.lognormal(0.0, _HEAT_SPREAD), _COLDEST), _HOTTEST)
        record.ceiling = min(record.ceiling * _GROWTH, _MOST_TRIALS * self.traits.effort)
        trials = len(flows) * max(record.ceiling * _SHORTEST ** self.random.random(), _FEWEST_TRIALS)
        costs = annealer.costs() if record.best is None else record.costs
        temperature = self._heat * costs.unit
        if self._reheats:
            annealer.start(trials, temperature, temperature, record.weights)
        else:
            annealer.start(trials, temperature, _QUICK_HEAT * costs.mean, None)
        return True

    @property
    def _reheats(self) -> bool:
        return self._record.anneals % 2 == 1

    def _sparse_flows(self, annealer: FlowAnnealer) -> Array | None:
        with self.cycle.relaxer.model(annealer.balance_program()) as model:
            points = self.cycle.relaxer.solve(model).points
        return annealer.with_loose_values(points[0], random_point(self.random, self.variables)) if points else None

    def _note(self, annealer: FlowAnnealer, point: Point | None) -> None:
        """A reheat that comes back to where it began has found nothing, even if another move's gain led there."""
        record = self._record
        record.idle += 1
        record.behind += 1
        is_new = point is not None and point.is_feasible and (self._origin is None or point.gains_on(self._origin))
        if point is not None and is_new:
            if record.best is None or point.gains_on(record.best):
                record.best = point
                record.heat = self._heat
                record.costs = annealer.costs()
                record.weights = annealer.weights()
                record.idle = record.meetings = 0
            elif not (self._reheats or record.best.gains_on(point)):
                record.meetings += 1
        if record.best is not None:
            lag = record.best.merit - self.context.incumbents.best_merit
            if lag < record.costs.mean:
                record.behind = 0
            elif lag > _OUTCLASSED * record.costs.unit:
                record.behind = _BEHIND
        record.anneals += 1
