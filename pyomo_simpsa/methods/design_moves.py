"""Moves that choose a new design."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_simpsa.local.subproblem import X
from pyomo_simpsa.methods.coordinates import enumerate_designs
from pyomo_simpsa.methods.moves import Move
from pyomo_simpsa.methods.proposals import Proposer
from pyomo_simpsa.methods.space import random_point, scattered_point
from pyomo_simpsa.methods.state import State
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.tape.jit import Array

_ATTEMPTS = 12
_DECIDED = 1e-4


def count_designs(variables: Array, discrete: Array) -> float:
    return math.prod((variables["upper"] - variables["lower"] + 1)[discrete].tolist())


class Flip(Move):
    """Change one to three discrete variables of the accepted point, and repair the rest."""

    share = X.get("flip", 2.0)
    needs_current = True

    def starts(self) -> Iterator[Array]:
        state, current = self.state, self.state.current
        assert current is not None
        for attempt in range(_ATTEMPTS):
            x = self._neighbour(current.x, 1 + min(self.random.geometric(0.7) - 1 + attempt // 4, 3))
            if x is not None and self.random.random() * 8 ** min(state.times_tried(x), 9) < 1:
                yield self._wake(x)
                return

    def _neighbour(self, x: Array, changes: int) -> Array | None:
        variables, wanted, order = self.session.variables, x.copy(), self.random.permutation(self.discrete)
        changed, kept = order[:changes], order[changes:]
        raised = x[order] > variables["lower"][order]
        if raised.any() and self.random.random() < 0.3:  # units in use are few, so a blind choice would rarely drop one
            first = int(raised.argmax())
            order[[0, first]] = order[[first, 0]]
        for j in changed.tolist():
            low, high = variables["low"][j], variables["high"][j]
            size = 1 if self.random.random() < 0.7 else math.floor((high - low + 1) ** self.random.random())
            upward = x[j] <= low or (x[j] < high and self.random.random() < 0.5)
            wanted[j] = min(max(x[j] + (size if upward else -size), low), high)
        in_use = x[kept] > variables["lower"][kept]
        return self.state.rounded(wanted, np.concatenate([changed, kept[in_use], kept[~in_use]]))

    def _wake(self, x: Array) -> Array:
        """Variables at zero may belong to a unit just switched on, and would stay there if started there."""
        if self.random.random() < X.get("wake", 0.5):
            idle = self.continuous[np.abs(x[self.continuous]) < 1e-8]
            x[idle] = math.nan
        return x


class Enumerate(Move):
    """Try every design in turn, when they are few."""

    share = 4.0

    def __init__(self, state: State) -> None:
        super().__init__(state)
        variables = state.presolved.variables[self.discrete]
        ranges = [range(int(low), int(high) + 1) for low, high in zip(variables["lower"], variables["upper"], strict=True)]
        self._untried = self.random.permutation(np.array(list(itertools.product(*ranges)), float)).tolist()

    def starts(self) -> Iterator[Array]:
        best = self.session.best
        while self._untried:
            x = random_point(self.session) if best is None else best.x.copy()
            design = x[self.discrete] = self._untried.pop()
            repaired = None if self.state.times_tried(x) else self.state.rounded(x, self.discrete)
            if repaired is not None and (repaired[self.discrete] == design).all():
                yield x
                break
        self.retired = not self._untried


class Exhaust(Move):
    """Evaluate every design in one sweep, when nothing else is left to choose."""

    def starts(self) -> Iterator[Array]:
        session, discrete = self.session, self.state.presolved.elimination.discrete
        x = random_point(session)
        x[discrete] = session.variables["lower"][discrete]
        session.begin_step()
        swept = enumerate_designs(session.run(), x, discrete)
        champion, self.retired = session.champion(), True
        self.settled = swept and not len(self.continuous)
        if champion is not None:
            yield champion.x


class Dive(Move):
    """Solve the continuous relaxation, fix its most decided variables, and repeat until the design is whole."""

    share = X.get("dive", 1.0)
    _dives = 0

    def starts(self) -> Iterator[Array]:
        state, session, refiner = self.state, self.session, self.state.refiner
        box = refiner.narrowed(session.variables)
        x = scattered_point(session) if self._dives else (session.variables["low"] + session.variables["high"]) / 2
        noise = 0.0 if self._dives == 0 else self.random.choice([0.1, 0.3, 0.6])
        self._dives += 1
        for depth in range(X.get("depth", 4)):
            if box is None or session.stopped:
                return
            x = refiner.solve(x, box, 1e-6).x
            if depth == 0:
                for listener in state.listeners:
                    listener.learn(x)
            open_ = self.discrete[box["lower"][self.discrete] < box["upper"][self.discrete]]
            wanted, fraction = x.copy(), x[open_] - np.floor(x[open_] + _DECIDED)
            undecided = fraction > _DECIDED
            score = fraction + noise * self.random.normal(size=len(open_))
            if not undecided.any():
                break
            chosen = open_[undecided][np.argsort(-score[undecided])][: 1 + np.count_nonzero(undecided) // X.get("frac", 2)]
            wanted[chosen] = np.where(np.isin(chosen, open_[score > 0.5]), np.ceil(x[chosen]), np.round(x[chosen]))
            wanted[chosen[0]] = np.ceil(x[chosen[0]])
            if not state.fix(box, chosen, wanted):
                return
            box = refiner.narrowed(box)
        if box is not None:
            order = self.discrete[np.argsort(-(x[self.discrete] - box["lower"][self.discrete]))]
            if state.fix(box, order, x):
                x[self.discrete] = box["lower"][self.discrete]
                yield x


class Envelope(Move):
    """Designs from the MILP on tangents and envelopes: outer approximation, where the model is convex."""

    share = X.get("env", 2.0)
    local = False

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._heard: list[Array] = []
        self._tried: list[Array] = []
        self.delay = X.get("delay", 2e4) * len(state.session.problem.tape.code) * (1 + X.get("tdelay", 0.5) * self.local)
        state.listeners.append(self)

    @cached_property
    def proposer(self) -> Proposer:
        proposer = Proposer(self.session, self.state.refiner.functions, self.state.curvature, self.local)
        if not self.local and proposer.model.is_tight:
            self.share *= X.get("tight", 4)
        return proposer

    def learn(self, x: Array) -> None:
        self._heard.append(x)

    def observe(self, x: Array, point: Point | None) -> None:
        best = self.session.best
        if self.listening or (point is not None and best is not None and point.merit <= best.merit):
            self._tried.append(x)
            self._heard += [] if point is None else [point.x]

    listening = False

    def starts(self) -> Iterator[Array]:
        for x in self._heard[-20:]:
            self.proposer.learn(x)
        for x in self._tried:
            self.proposer.exclude(x)
        self._heard, self._tried, self.listening = [], [], True
        for rank, x in enumerate(self._propose()[: X.get("take", 3)]):
            x[self.discrete] = np.round(x[self.discrete])
            self._heard += [x] * (rank == 0)
            if rank == 0 or not self.state.times_tried(x):
                yield x
        self.listening = False

    def _propose(self) -> list[Array]:
        points = self.proposer.propose(None, self.session.best if self.session.options.pool_size == 1 else None)
        self.retired = self.proposer.exhausted or not len(self.discrete)
        self.settled = self.proposer.exhausted and self.proposer.model.is_tight and self.session.best is not None and self.session.options.pool_size == 1
        return points


class Tangent(Envelope):
    """Designs near the accepted one, from the MILP on the tangents at the accepted point."""

    share = X.get("tan", 1.0)
    needs_current = local = True

    def _propose(self) -> list[Array]:
        if not self.proposer.model.pinned:  # then this is the envelope model over again
            self.share = 0.3
        return self.proposer.propose(self.state.current, None, int(self.random.choice([2, 4, 8, 16])))
