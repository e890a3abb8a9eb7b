"""The default method: M-SIMPSA's loop of move, cycle and Metropolis test, with a wider choice of moves."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.local.subproblem import X
from pyomo_simpsa.methods.continuous_moves import Anneal, Coordinates, Scatter, Shake
from pyomo_simpsa.methods.design_moves import Dive, Enumerate, Envelope, Exhaust, Flip, Tangent, count_designs
from pyomo_simpsa.methods.finishing import contradicts_itself, runs_away
from pyomo_simpsa.methods.moves import Move
from pyomo_simpsa.methods.space import given_point
from pyomo_simpsa.methods.state import State
from pyomo_simpsa.methods.stopping import Patience
from pyomo_simpsa.search import gate
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.search.session import Session
from pyomo_simpsa.tape.jit import Array

_FINAL_TOLERANCE = 1e-10
_DOUBT_AFTER = 4  # moves without a feasible point
_FEW_DESIGNS = 64
_SWEEP_WORK = 3e7


class Walk:
    def __init__(self, session: Session) -> None:
        self.session, self.state = session, State(session)
        self._moves = _choose_moves(self.state)
        self._charged = [move.delay for move in self._moves]  # work, divided by the move's share at the time
        self._favour = [1.0] * len(self._moves)
        self._patience = Patience(session)
        self._cycles_per_restart = X.get("r0", 8) + X.get("r1", .6) * len(session.presolved.discrete) + X.get("r2", 0.2) * len(session.presolved.continuous)
        self._inbox: list[Array] = []
        self._leader: Point | None = None  # the best point since the last restart
        self._moves_made, self._idle_cycles, self._temperature = 0, 0, 0.0
        if session.chain == 0 and np.isfinite(session.problem.start).any():
            self._inbox.append(given_point(session, (session.variables["low"] + session.variables["high"]) / 2))

    def share(self, points: list[Array]) -> None:
        """Take in points from other chains or from a checkpoint."""
        self._inbox += points

    def advance(self, work: float) -> None:
        session = self.session
        while self._inbox and not session.stopped:
            self._start_from(self._inbox.pop(0))
        while session.work < work and not session.poll():
            move = self._make_move()
            self._moves_made += 1
            if self._moves_made == _DOUBT_AFTER and session.best is None and contradicts_itself(session, self.state.repairer.linear):
                session.stop(gate.INFEASIBLE)
            elif (move.settled and session.options.target is None) or self._patience.has_run_out():
                self._finish()
            elif self._idle_cycles > self._cycles_per_restart and session.options.is_on("restarts"):
                self._restart()

    def rehearse(self) -> None:
        """Make each move once."""
        for _ in self._moves:
            self._make_move()
        next(Exhaust(self.state).starts(), None)

    def _finish(self) -> None:
        """Polish every point that will be reported."""
        session, state = self.session, self.state
        for point in session.solutions() if state.refines and not session.problem.calls else []:
            polished = state.refiner.refine(point.x, tolerance=_FINAL_TOLERANCE)
            if polished is not None and polished.is_feasible and state.refiner.converged:
                session.supersede(point, polished)
        session.stop(gate.UNBOUNDED if runs_away(session) else gate.CONVERGED)

    def _start_from(self, x: Array) -> None:
        """Try a given point as it is, and then as the start of a cycle."""
        if not np.isnan(x).any():
            self._consider(self.session.judge(x))
        x = np.where(np.isnan(x), self.session.variables["low"], x)
        discrete = self.state.presolved.discrete
        start = self.state.rounded(x, discrete) if len(discrete) else x
        if start is not None:
            self._cycle(start)

    def _make_move(self) -> Move:
        """Run the move that has had the least work for its share. A gain raises its share, and a blank lowers it."""
        session = self.session
        ready = [k for k, move in enumerate(self._moves) if not (move.retired or (move.needs_current and self.state.current is None))]
        k = min(ready, key=self._charged.__getitem__)
        move, work, leader, cycles = self._moves[k], session.work, self._leader, 0
        best = session.best
        for x in move.starts():
            cycles += 1
            self._cycle(x)
            if session.stopped:
                break
        session.spend(5e4)
        gained = leader is not None and self._leader is not None and self._leader.gains_on(leader)
        if "log" in X: X["log"].append(("move", type(move).__name__, session.work - work, session.clock.elapsed, cycles, gained, session.best and session.best.objective, self.state.current and self.state.current.rank, session.work))
        aim = X.get("boost", 4.0) if gained else 1.0 if cycles else 0.1
        self._favour[k] = aim if gained else self._favour[k] ** 0.7 * aim**0.3
        self._charged[k] += (session.work - work) / (move.share * self._favour[k])
        self._idle_cycles += not cycles
        return move

    def _cycle(self, x: Array) -> None:
        point = self.state.cycle(x)
        for move in self._moves:
            move.observe(x, point)
        self._consider(point)

    def _consider(self, point: Point | None) -> None:
        self._idle_cycles += 1
        if point is None:
            return
        self._patience.observe(point)
        if self.state.refiner.converged or not self.state.refines or self.state.has_kinks:
            self.session.keep_minimum(point)
        if self._leader is None or point.gains_on(self._leader):
            self._leader, self._idle_cycles = point, 0
            if point.is_feasible or self.session.best is None:
                gate.grow_regions(self.session.variables, point.x)
        if self._metropolis(point):
            self.state.current = point

    def _metropolis(self, point: Point) -> bool:
        """The temperature follows the size of the smaller rises, since the objective's scale is unknown."""
        current = self.state.current
        if current is None or point.rank <= current.rank:
            return True
        if not point.is_feasible:
            return not current.is_feasible and point.excess < current.excess * (1 + 0.5 * self.session.random.exponential())
        rise = point.merit - current.merit
        if rise > 1e-6 * abs(current.merit) + 1e-9:
            self._temperature = self._temperature * (0.8 if rise < self._temperature else 1.05) or rise
        return rise < X.get("temp", 1.0) * self._temperature * self.session.random.exponential()

    def _restart(self) -> None:
        """Leave for a new basin, or return to one of the best points."""
        known, random = self.session.solutions(), self.session.random
        returns = known and random.random() < X.get("back", 0.3)
        self.state.current = self._leader = known[random.integers(len(known))] if returns else None
        self._idle_cycles = 0


def _choose_moves(state: State) -> list[Move]:
    """In the order in which they are first tried."""
    session, presolved = state.session, state.presolved
    is_on, problem = session.options.is_on, session.problem
    mixed, continuous = len(presolved.discrete) > 0, len(presolved.continuous) > 0
    designs = count_designs(presolved.variables, presolved.discrete)
    algebraic = not problem.calls  # a black box may not be called between integers, and has no envelope
    sweeps = is_on("memory") and designs * state.evaluation_cost <= _SWEEP_WORK and not len(presolved.elimination.free)
    wanted: list[tuple[type[Move], bool]] = [
        (Exhaust, sweeps),
        (Dive, mixed and algebraic and state.refines and is_on("relaxation")),
        (Envelope, mixed and algebraic and is_on("milp") and len(problem.rows) > 0),
        (Scatter, True),
        (Flip, mixed),
        (Enumerate, mixed and not sweeps and designs <= _FEW_DESIGNS and is_on("memory")),
        (Shake, continuous),
        (Coordinates, is_on("coordinate_moves")),
        (Anneal, continuous),
        (Tangent, mixed and algebraic and is_on("milp") and len(problem.rows) > 0),
    ]
    return [kind(state) for kind, is_wanted in wanted if is_wanted and kind.share > 0]
