"""Moves that choose a new start for the continuous variables."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_simpsa.methods.coordinates import anneal_coordinates
from pyomo_simpsa.methods.moves import Move
from pyomo_simpsa.methods.space import random_point, scattered_point
from pyomo_simpsa.tape.jit import Array


class Scatter(Move):
    """A random point, with its design repaired."""

    def starts(self) -> Iterator[Array]:
        x = self.state.rounded(scattered_point(self.session), self.random.permutation(self.discrete))
        if x is not None:
            yield x


class Shake(Move):
    """Redraw some of the accepted point's continuous variables."""

    needs_current = True

    def starts(self) -> Iterator[Array]:
        assert self.state.current is not None
        x, size = self.state.current.x.copy(), len(self.continuous)
        chosen = self.random.choice(self.continuous, math.ceil(size ** self.random.uniform(0.3, 1)), replace=False)
        x[chosen] = scattered_point(self.session)[chosen]
        yield x


class Anneal(Move):
    """A SIMPSA run for the accepted design, from a temperature and over a share of the intervals drawn afresh."""

    share = 0.5
    needs_current = True

    def starts(self) -> Iterator[Array]:
        state, current = self.state, self.state.current
        assert current is not None
        box = state.refiner.box_of(current.x)
        if box is not None:
            temperature = state.spreads[0] * 10 ** self.random.uniform(-4, -1)
            hot = self.random.random() < 0.7
            share = 1.0 if hot else 10 ** self.random.uniform(-4, 0)
            start = scattered_point(self.session, box) if hot else current.x
            point = state.simplex(start, box, share, temperature if hot else 0.0, moves=100)
            if point is not None and not np.array_equal(point.x, current.x):
                yield point.x


class Coordinates(Move):
    """Anneal from the accepted point by moves of one or two variables."""

    share = 1.5
    _runs = 0

    def starts(self) -> Iterator[Array]:
        state, session = self.state, self.session
        elimination = state.presolved.elimination
        movable = np.append(elimination.free, elimination.discrete)
        self.retired = not len(movable)
        if self.retired:
            return
        self.share = Coordinates.share * (1 if len(elimination.free) else 8)
        x = random_point(session) if state.current is None else state.current.x.copy()
        run, self._runs = state.priced_run(), self._runs + 1
        temperature = state.spreads[0] / len(movable) * 10 ** self.random.uniform(-3, 0)
        sweeps = 60 * self._runs**0.5 if not session.problem.calls else 5
        session.begin_step(min(sweeps * (len(movable) + 4) * state.evaluation_cost, 1e8))
        anneal_coordinates(run, x, movable, temperature, 0.01)
        session.spend(1e5)
        champion = session.champion()
        if champion is not None and (state.current is None or not np.array_equal(champion.x, state.current.x)):
            yield champion.x
