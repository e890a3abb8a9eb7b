"""The local solve around black boxes: a trust-region method, whose steps minimise quadratic models of them."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.blackbox.differences import TrustRegion
from pyomo_simpsa.blackbox.models import Models
from pyomo_simpsa.blackbox.sampler import Sampler
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.refiner import ENGINE, NEARBY, PLAIN, Approach, Refined, Refiner, RefinerSettings


def make_refiner(context: ChainContext, settings: RefinerSettings) -> Refiner:
    return (BlackBoxRefiner if context.problem.calls else Refiner)(context, settings)


class BlackBoxRefiner(Refiner):
    def __init__(self, context: ChainContext, settings: RefinerSettings) -> None:
        self.surrogates = Models(context.problem)
        self.sampler = Sampler(context)
        self._trust_region = TrustRegion(context, self.surrogates, self.sampler)
        super().__init__(context, settings, self.surrogates.functions)

    def refine(self, x: Array, box: Array, approach: Approach = PLAIN) -> Refined:
        with self.context.budget.metered(ENGINE):
            x = np.clip(x, box["lower"], box["upper"])
            point = self.context.evaluator.judge(self.onto_cheap_rows(x, box), self.sampler.has_outputs)
            if point is None or math.isnan(point.objective):
                return Refined(point)
            is_free = self.scales_at(x, box) > 0
            point, converged = self._trust_region.minimise(point, box, is_free, self.minimise_models)
            is_kept = not point.is_feasible or point.merit >= self.context.incumbents.best_merit
            return Refined(point if is_kept else self.confirmer.judge(point.x), converged, converged)

    def onto_cheap_rows(self, x: Array, box: Array) -> Array:
        """x, moved if need be to where the black boxes may be called."""
        if self.sampler.admits(x):
            return x
        live = self.live_rows(box, self.scales_at(x, box))
        live[: len(self.surrogates.is_cheap)] &= self.surrogates.is_cheap
        return self.solve(x, box, NEARBY._replace(weight=0.0), live).x

    def minimise_models(self, x: Array, region: Array) -> Array:
        return self.solve(x, region, NEARBY).x
