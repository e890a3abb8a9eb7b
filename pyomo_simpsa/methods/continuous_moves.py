"""Moves that choose a new start for the continuous variables."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_simpsa.methods.coordinates import anneal_coordinates
from pyomo_simpsa.methods.moves import Move
from pyomo_simpsa.methods.space import random_point, scattered_point
from pyomo_simpsa.methods.state import LARGEST_SUBSPACE, State
from pyomo_simpsa.tape.jit import Array

_WIDE = 1e5  # the ratio of a range's ends from which it is likely to be meant by order of magnitude
_REACH = 1e10  # how far from its typical size a variable is drawn, toward zero or a missing bound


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


class Magnitudes(Move):
    """Redraw the order of magnitude of a few variables. Even draws would miss all but the top decades of a range."""

    is_relative = True

    def __init__(self, state: State) -> None:
        super().__init__(state)
        variables, sizes = (
            state.presolved.variables[self.continuous],
            self.session.problem.variable_sizes[self.continuous],
        )
        least, most = (
            np.maximum(variables["lower"], -variables["upper"]),
            np.maximum(-variables["lower"], variables["upper"]),
        )
        is_wide = (most > _WIDE * np.where(least > 0, least, sizes)) & (most < math.inf)
        self.share = 1.0 if is_wide.any() else 0.25
        self.delay = 0.0 if is_wide.any() else 30 * state.evaluation_cost + 5e6
        self._logarithms = np.log(np.where(least > 0, least, sizes / _REACH)), np.log(np.minimum(most, sizes * _REACH))
        self._odds = np.abs(self._logarithms[1] - self._logarithms[0]) * (1 + 3 * is_wide) + 1e-9

    def starts(self) -> Iterator[Array]:
        session, current = self.session, self.state.current
        x = self.state.rounded(scattered_point(session), self.discrete) if current is None else current.x.copy()
        if x is not None:
            count = math.ceil(min(len(self.continuous), LARGEST_SUBSPACE) ** self.random.random())
            chosen = self.random.choice(len(self.continuous), count, replace=False, p=self._odds / self._odds.sum())
            low, high = (ends[chosen] for ends in self._logarithms)
            variables = session.variables[self.continuous[chosen]]
            is_negative = (variables["upper"] <= 0) | ((variables["lower"] < 0) & (self.random.random(count) < 0.5))
            x[self.continuous[chosen]] = np.where(is_negative, -1, 1) * np.exp(
                low + (high - low) * self.random.random(count)
            )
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
