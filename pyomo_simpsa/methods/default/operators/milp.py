"""Operators that take their designs from a MILP on a linear model of the problem."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_simpsa.methods.default.operators.operator import Operator
from pyomo_simpsa.relaxation.proposals import Proposer
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.tape.jit import Array

_DELAY_PER_NODE = 2e4  # a MILP costs many cycles, so the cheap moves go first
_PROPOSALS_TRIED = 3
_NEWEST_POINTS = 20
_RADII = (2, 4, 8, 16)


class _MilpOperator(Operator):
    is_local = False

    def prepare(self) -> None:
        self.delay = _DELAY_PER_NODE * len(self.context.problem.tape.code) * (1.5 if self.is_local else 1.0)
        self._visited: list[Array] = []  # where to add tangents
        self._tried: list[Array] = []  # what to exclude
        self._is_running, self._relaxations_seen = False, 0

    @cached_property
    def proposer(self) -> Proposer:
        return Proposer(self.context, self.cycle.refiner.functions, self.cycle.curvature, self.is_local)

    def observe(self, x: Array, point: Point | None) -> None:
        """Only its own proposals and new best points are kept, or the MILP would soon be too large."""
        if self._is_running or (
            point is not None and point.is_feasible and point.merit <= self.context.incumbents.best_merit
        ):
            self._tried.append(x)
            self._visited += [] if point is None else [point.x]

    def starts(self, current: Point | None) -> Iterator[Array]:
        for x in [*self.designs.relaxed[self._relaxations_seen :], *self._visited[-_NEWEST_POINTS:]]:
            self.proposer.add_tangents(x)
        for x in self._tried:
            self.proposer.exclude(x)
        self._visited, self._tried, self._relaxations_seen = [], [], len(self.designs.relaxed)
        self._is_running = True
        for rank, x in enumerate(self._propose(current)[:_PROPOSALS_TRIED]):
            x[self.discrete] = np.round(x[self.discrete])
            self._visited += [x] * (rank == 0)
            if rank == 0 or not self.designs.times_tried(x):
                yield x
        self._is_running = False

    def _propose(self, current: Point | None) -> list[Array]:
        raise NotImplementedError


class Envelope(_MilpOperator):
    """Designs from tangents and envelopes. Where the model is convex, this is outer approximation."""

    share = 2.0

    def _propose(self, current: Point | None) -> list[Array]:
        proposer, context = self.proposer, self.context
        best = context.incumbents.best if context.incumbents.size == 1 else None
        points = proposer.better_than(best)
        self.share = 8.0 if proposer.model.is_tight else 2.0
        self.retired = proposer.is_exhausted
        self.settled = proposer.is_exhausted and proposer.model.is_tight and best is not None
        return points


class Tangent(_MilpOperator):
    """Designs near the accepted one, from the tangents at the accepted point."""

    needs_current = is_local = True

    def _propose(self, current: Point | None) -> list[Array]:
        assert current is not None
        self.share = 1.0 if self.proposer.model.pinned else 0.3  # with nothing pinned, this repeats the envelope model
        return self.proposer.near(current, int(self.random.choice(_RADII)))
