"""All minima of a model: Pereira, Ferreira, Pinho and Fernandes, Multilocal Programming and Applications (2013).

The paper's lengths suit its boxes, which are about 10 wide. Here they are shares of each variable's interval.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pyomo_simpsa.chain import penalties
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.published.asa import Landscape, anneal
from pyomo_simpsa.published.inner import InnerSearch, cost_of
from pyomo_simpsa.published.simplex_methods import quench
from pyomo_simpsa.simpsa.simplex import REDRAW
from pyomo_simpsa.simpsa.space import Space
from pyomo_simpsa.validation import POSITIVE, one_of, option, whole

_LOCAL_SHARE = 1e-3
_LOCAL_TOLERANCE = 1e-10


@dataclass(frozen=True)
class StretchedAnnealing(InnerSearch):
    variant: str = option(
        "stretching", one_of("stretching", "deflection"), "`deflection` levels all above the best minimum found."
    )
    depth: float = option(5.0, POSITIVE, "A ball grows until the cost on its rim has risen this much.")
    radius_step: float = option(0.01, POSITIVE, "Growth of a ball's radius.")
    largest_radius: float = option(0.1, POSITIVE, "Largest radius of a ball.")
    idle_runs: int = option(20, whole(1), "Annealing runs in a row without a new minimum, after which the search ends.")
    patience: int = option(150, whole(1), "Points without a gain, per variable, after which an annealing run ends.")
    most_evaluations: int = option(100_000, whole(1), "No annealing run starts after this many evaluations.")
    penalty: ClassVar[int] = penalties.L_HALF
    finds_all_minima: ClassVar[bool] = True

    def search(self, context: ChainContext, space: Space) -> list[Array]:
        """Algorithm 2."""
        regions = context.variables[space.free]
        low = regions["low"]
        high = regions["high"]
        deflect = self.variant == "deflection"
        balls = np.zeros((0, len(low) + 2))
        start = space.x[space.free]
        idle = 0
        minima: list[Array] = []
        limit = context.budget.evaluations + self.most_evaluations
        while idle < self.idle_runs and context.budget.evaluations < limit and not context.budget.stopped:
            reached = anneal(context, Landscape(space, balls, int(deflect)), start, self.patience)
            # The local search comes now and not at the end: only it can tell a new minimum from the rim of a ball.
            minimum = self._descend(context, space, reached)
            known = [other for other in minima if np.linalg.norm((minimum - other) / (high - low)) <= self.radius_step]
            if known:
                centre = reached
                idle += 1
            else:
                centre = minimum
                idle = 0
                minima.append(minimum)
            cost = cost_of(context.evaluator.run(), space, centre)
            spread = context.random.normal(size=(2 * len(low), len(low)))
            outward = (reached - minimum)[None] / (high - low)
            directions = outward if known and outward.any() else np.vstack([spread, -spread])
            radius = math.inf if deflect else self._radius(context, space, centre, cost, directions)
            balls = np.vstack([balls, [cost, radius, *centre]])
            start = context.random.uniform(low, high)
        return minima

    def _descend(self, context: ChainContext, space: Space, start: Array) -> Array:
        space.x[space.free] = start
        return quench(context.evaluator.run(), space, _LOCAL_SHARE, _LOCAL_TOLERANCE)

    def _radius(self, context: ChainContext, space: Space, centre: Array, cost: float, directions: Array) -> float:
        """Step 2.2. The ball also stops growing at a ridge in any of these directions, lest it hide a minimum."""
        regions = context.variables[space.free]
        radius = 0.0
        directions = directions * (regions["high"] - regions["low"]) / np.linalg.norm(directions, axis=1, keepdims=True)
        previous = np.full(len(directions), cost)
        while (
            radius < self.largest_radius - 1e-12
            and previous.min() - cost <= self.depth / context.problem.units.objective
        ):
            rim = np.clip(centre + (radius + self.radius_step) * directions, regions["low"], regions["high"])
            costs = np.array([cost_of(context.evaluator.run(), space, point) for point in rim])
            if radius > 0 and (costs < previous).any():
                break
            radius = radius + self.radius_step
            previous = costs
        return radius


@dataclass(frozen=True)
class MultilocalBranchAndBound(InnerSearch):
    depth: float = option(5.0, POSITIVE, "A box is dropped when its minimum lies this far above the best.")
    least_width: float = option(0.05, POSITIVE, "Boxes are split until they are this narrow.")
    most_boxes: int = option(256, whole(1), "No more than this many boxes, the best, are kept at each level.")
    penalty: ClassVar[int] = penalties.L_HALF
    finds_all_minima: ClassVar[bool] = True

    def search(self, context: ChainContext, space: Space) -> list[Array]:
        """Algorithm 3. Each box is halved across its longest side, and searched by the simplex."""
        regions = context.variables[space.free]
        widths = regions["high"] - regions["low"]
        boxes = [(0.0, regions["low"], regions["high"], space.x[space.free])]
        shares = np.ones(len(widths))
        depth = self.depth / context.problem.units.objective
        while shares.max() > self.least_width:
            side = int(shares.argmax())
            shares[side] /= 2
            cut = np.where(np.arange(len(widths)) == side, shares * widths, 0.0)
            halves = [(*half, best) for _, low, high, best in boxes for half in ((low, high - cut), (low + cut, high))]
            searched = [self._minimise(context, space, *half) for half in halves if not context.budget.stopped]
            if context.budget.stopped:  # the last whole level holds what is known
                return [point for *_, point in boxes[: context.incumbents.size]]
            boxes = sorted(searched, key=lambda box: box[0])
            boxes = [box for box in boxes[: self.most_boxes] if not box[0] - boxes[0][0] >= depth]
        # A point on a cut is only the way down to a neighbouring box, unless the minimum lies on that very cut.
        return [point for cost, _, _, point in boxes if self._is_low(context, space, point, cost)] or [boxes[0][3]]

    def _minimise(
        self, context: ChainContext, space: Space, low: Array, high: Array, start: Array
    ) -> tuple[float, Array, Array, Array]:
        variables = context.variables.copy()
        variables["low"][space.free], variables["high"][space.free] = low, high
        ends = []
        for point in (np.clip(start, low, high), (low + high) / 2):
            space.x[space.free] = point
            ends.append(quench(context.evaluator.run(variables), space, 0.5, 1e-6, REDRAW))
        point = min(ends, key=lambda end: cost_of(context.evaluator.run(), space, end))
        return cost_of(context.evaluator.run(), space, point), low, high, point

    def _is_low(self, context: ChainContext, space: Space, point: Array, cost: float) -> bool:
        regions = context.variables[space.free]
        steps = np.diag(0.25 * self.least_width * (regions["high"] - regions["low"]))
        around = np.clip(np.vstack([point + steps, point - steps]), regions["low"], regions["high"])
        return cost < penalties.INFEASIBLE and all(
            cost_of(context.evaluator.run(), space, other) >= cost for other in around
        )
