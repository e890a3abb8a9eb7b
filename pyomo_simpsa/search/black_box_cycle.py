"""The cycle of a model with black boxes, where every call counts and may be noisy."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_simpsa.blackbox.answers import Answers
from pyomo_simpsa.blackbox.evolution import Evolution, EvolutionParts
from pyomo_simpsa.blackbox.fitting import Fit
from pyomo_simpsa.blackbox.noise import Noise, measure_noise
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.black_boxes import BlackBoxRefiner
from pyomo_simpsa.nlp.refiner import Approach, Refined
from pyomo_simpsa.presolve.regions import centre
from pyomo_simpsa.relaxation.milp.tree.solve import TreeSizes
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.settings import Settings

_MOST_REGRESSED = 10  # continuous inputs
_INEXACT_SHARE = 0.1  # of each region: the first deviations of a cycle that evolves
_NOISY_GAIN = 1e-2  # relative; an estimate that gains less is no reason to go on


class BlackBoxCycle(Cycle):
    can_relax = False
    refiner: BlackBoxRefiner

    def __init__(self, context: ChainContext, settings: Settings, tree: TreeSizes) -> None:
        super().__init__(context, settings, BlackBoxRefiner(context, settings.refiner), tree)
        self._evolves = settings.evolution and settings.refinement
        self.noise = Noise()

    @cached_property
    def parts(self) -> EvolutionParts:
        context = self.context
        sampler = self.refiner.sampler
        effort = self._settings.effort
        fit = Fit(self.refiner.surrogates, sampler)
        answers = Answers(context, sampler, self.noise)
        return EvolutionParts(context, sampler, fit, answers, self.refiner.minimise_models, self._onto_rows, effort)

    @property
    def has_cheap_slopes(self) -> bool:
        """Whether exact slopes would cost far fewer calls than a regression does."""
        boxes = self.context.problem.black_boxes
        inputs = self.refiner.sampler.inputs
        is_wide = int(np.count_nonzero(~self.context.variables["discrete"][inputs])) > _MOST_REGRESSED
        return is_wide or all(box.has_gradient for box in boxes)

    @cached_property
    def spreads(self) -> tuple[float, Array]:
        """The models of the black boxes say nothing of how much the objective varies."""
        objective, rows = super().spreads
        best = self.context.incumbents.best
        return objective if best is None else 1 + abs(best.objective), rows

    def get_ready(self, starts: list[Array]) -> list[Array]:
        """Measure the noise, at the first start or at the centre."""
        if not self._evolves or self.context.budget.stopped:
            return starts
        starts = starts or [self._onto_rows(centre(self.context.variables))]
        self.noise, samples = measure_noise(
            self.context, self.refiner.sampler, self._onto_rows(starts[0]), self._onto_rows
        )
        for sample in samples:
            self.parts.answers.see(sample)
        self.trusts_each_value = self.noise.is_repeatable and self.refiner.sampler.width == 1
        self.refines_given_points = self.noise.is_exact and self.has_cheap_slopes  # or an evolution starts from them
        if not self.noise.is_repeatable:
            self.least_gain = _NOISY_GAIN
        return starts

    def judge(self, x: Array) -> Point | None:
        return super().judge(x) if self.noise.is_repeatable else self.parts.answers.at(x)

    def polish(self, points: list[Point]) -> None:
        """Polishing would cost calls."""

    def perfect(self, points: list[Point]) -> None:
        """Moving a point onto its rows would cost calls."""

    def _tidy(self, point: Point | None) -> None:
        """Trying a point without its dust would cost a call."""

    def _improve(self, x: Array, box: Array, approach: Approach) -> Refined:
        if self.noise.is_exact:
            return super()._improve(x, box, approach)
        with self.context.budget.metered("evolution"):
            return Refined(Evolution(self.parts, self.refiner.onto_cheap_rows(x, box), box, _INEXACT_SHARE).run())

    def _needs_simplex(self, refined: Refined) -> bool:
        return not self._evolves and (super()._needs_simplex(refined) or not refined.converged)

    def _onto_rows(self, x: Array) -> Array:
        x = self.designs.repaired(x)
        box = self.refiner.box_of(x)
        return x if box is None else self.refiner.onto_cheap_rows(np.clip(x, box["lower"], box["upper"]), box)
