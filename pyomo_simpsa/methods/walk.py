"""The default method: M-SIMPSA's loop of move, cycle and Metropolis test, with a wider choice of moves."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.methods.continuous_moves import Anneal, Coordinates, Magnitudes, Scatter, Shake
from pyomo_simpsa.methods.design_moves import Dive, Enumerate, Exhaust, Flip, count_designs
from pyomo_simpsa.methods.finishing import contradicts_itself, runs_away
from pyomo_simpsa.methods.milp_moves import Envelope, Tangent
from pyomo_simpsa.methods.moves import Move, Rota
from pyomo_simpsa.methods.space import given_point
from pyomo_simpsa.methods.state import State
from pyomo_simpsa.methods.stopping import Patience
from pyomo_simpsa.search import gate
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.search.session import Session
from pyomo_simpsa.tape.jit import Array

_DOUBT_AFTER = 4  # moves without a feasible point, before the linear rows are tested for a contradiction
_FEW_DESIGNS = 64
_SWEEP_WORK = 3e7
_LARGEST_MILP = 15_000  # nodes of the graph; HiGHS spends seconds on a larger one before it can be interrupted


class Walk:
    def __init__(self, session: Session) -> None:
        self.session, self.state, presolved = session, State(session), session.presolved
        self._rota, self._patience = Rota(_choose_moves(self.state)), Patience(session, self.state.has_kinks)
        self._cycles_per_restart = 8 + 1.2 * len(presolved.discrete) + 0.2 * len(presolved.continuous)
        self._leader: Point | None = None  # the best point since the last restart
        self._moves_made = self._idle_cycles = 0
        self._typical_rise = 0.0
        self._inbox: list[Array] = []
        if session.chain == 0 and np.isfinite(session.problem.start).any():
            self._inbox.append(given_point(session, (session.variables["low"] + session.variables["high"]) / 2))

    def share(self, points: list[Array]) -> None:
        """Take in points from other chains or from a checkpoint. NaN marks an auxiliary variable's unknown value."""
        self._inbox = points + self._inbox

    def advance(self, work: float) -> None:
        session = self.session
        starts, self._inbox = [self.state.completed(x) for x in self._inbox], []
        for x in starts:
            self._consider(self.state.refiner.confirmer.judge(x))
        for x in starts:
            self._cycle(self.state.repaired(x))
        while session.work < work and not session.poll():
            move = self._make_move()
            if self._moves_made == _DOUBT_AFTER and session.best is None and self._is_contradictory():
                session.stop(gate.INFEASIBLE)
            elif (move.settled and session.options.target is None) or self._patience.has_run_out():
                self._finish()
            elif self._idle_cycles > self._cycles_per_restart and session.options.is_on("restarts"):
                self._restart()
        if session.state["stop"] in (gate.CONVERGED, gate.TIME) and not session.problem.calls:
            for point in session.solutions()[: None if session.state["stop"] == gate.CONVERGED else 1]:
                self.state.refiner.confirmer.perfect(point)

    def rehearse(self) -> None:
        """Make each move once."""
        for move in [*self._rota.moves, Exhaust(self.state)]:
            for x in move.starts():
                self._cycle(x)

    def _make_move(self) -> Move:
        session, move = self.session, self._rota.next(self.state.current is not None)
        work, leader, cycles = session.work, self._leader, 0
        for x in move.starts():
            cycles += 1
            self.state.refiner.is_relative = move.is_relative
            self._cycle(x)
            self.state.refiner.is_relative = False
            if session.stopped:
                break
        session.spend(5e4)
        gained = leader is not None and self._leader is not None and self._leader.gains_on(leader)
        self._rota.charge(move, session.work - work, gained, drew_blank=not cycles)
        self._moves_made += 1
        self._idle_cycles += not cycles
        return move

    def _cycle(self, x: Array) -> None:
        point = None if self.session.stopped else self.state.cycle(x)
        for move in self._rota.moves:
            move.observe(x, point)
        if self.state.refiner.converged or not self.state.refines or self.state.has_kinks:
            self.session.keep_minimum(point)
        self._consider(point)

    def _consider(self, point: Point | None) -> None:
        self._idle_cycles += 1
        if point is None:
            return
        leads = self._leader is None or point.gains_on(self._leader)
        self._patience.observe(point, leads)
        if leads:
            self._leader, self._idle_cycles = point, 0
            if point.is_feasible or self.session.best is None:
                gate.grow_regions(self.session.variables, point.x)
            if point.is_feasible and point.merit <= self.session.best_merit and runs_away(self.session):
                self.session.stop(gate.UNBOUNDED)
        if self._metropolis(point):
            self.state.current = point

    def _metropolis(self, point: Point) -> bool:
        """The temperature follows the smaller rises met, since the objective's scale is unknown.

        A feasible point is never left for an infeasible one: repair and refinement do the crossing instead.
        """
        current, chance = self.state.current, 0.5 * self.session.random.exponential()
        if current is None or point.rank <= current.rank:
            return True
        if not point.is_feasible:
            return not current.is_feasible and point.excess < current.excess * (1 + chance)
        rise = point.merit - current.merit
        if current.gains_on(point):  # these factors settle on about the 20th percentile
            self._typical_rise = self._typical_rise * (0.8 if rise < self._typical_rise else 1.05) or rise
        return rise < chance * self._typical_rise

    def _restart(self) -> None:
        """Leave for a new basin or, as often, return to one of the best points."""
        known, random = self.session.solutions(), self.session.random
        returns = known and random.random() < 0.5
        self.state.current = self._leader = known[random.integers(len(known))] if returns else None
        self._idle_cycles = 0

    def _is_contradictory(self) -> bool:
        return contradicts_itself(self.session)

    def _finish(self) -> None:
        """Polish every point that will be reported."""
        session, refiner = self.session, self.state.refiner
        for point in session.solutions() if self.state.refines and not session.problem.calls else []:
            refiner.polish(point)
        session.stop(gate.UNBOUNDED if runs_away(session) else gate.CONVERGED)


def _choose_moves(state: State) -> list[Move]:
    """In the order in which they are first tried."""
    presolved, problem, is_on = state.presolved, state.session.problem, state.session.options.is_on
    mixed, continuous = len(presolved.discrete) > 0, len(presolved.continuous) > 0
    designs = count_designs(presolved.variables, presolved.discrete)
    relaxable = mixed and not problem.calls  # a black box may not be called between integers, and has no envelope
    proposes = relaxable and is_on("milp") and len(problem.rows) > 0 and len(problem.tape.code) <= _LARGEST_MILP
    is_small = designs * state.evaluation_cost <= _SWEEP_WORK and (mixed or not continuous)
    sweeps = is_on("memory") and is_small and state.is_all_design()
    wanted: list[tuple[type[Move], bool]] = [
        (Exhaust, sweeps),
        (Dive, relaxable and state.refines and is_on("relaxation")),
        (Envelope, proposes),
        (Scatter, True),
        (Flip, mixed),
        (Enumerate, mixed and not sweeps and designs <= _FEW_DESIGNS and is_on("memory")),
        (Shake, continuous),
        (Coordinates, is_on("coordinate_moves")),
        (Anneal, continuous),
        (Magnitudes, continuous),
        (Tangent, proposes),
    ]
    return [kind(state) for kind, is_wanted in wanted if is_wanted]
