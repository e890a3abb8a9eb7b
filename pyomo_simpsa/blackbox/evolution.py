"""One run of an evolution strategy on black boxes, in which regression saves most calls (lq-CMA-ES; Hansen, 2019).

Each generation first follows the minima of the whole problem with the fitted models in it. Drawn points are then run
only until the models rank them rightly. Where the population's objectives differ by little more than their noise, the
distribution stops shrinking, and the samples that gather there sharpen the models.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pyomo_simpsa.blackbox.answers import Answers
from pyomo_simpsa.blackbox.fitting import Fit
from pyomo_simpsa.blackbox.sampler import Sample, Sampler
from pyomo_simpsa.blackbox.strategy import Strategy
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array

# Checked on COCO's suites in 5 variables, with 100 calls for each.
_AGREEMENT, _COMPARED = 0.85, 15  # Kendall's tau that is enough; over this many samples
_PRICE = 3.0  # of a row's spread, in spreads of the objective
_LEAST_INTEGER_DEVIATION = 0.25
_REACH = 3.0  # deviations within which the models are trusted; it doubles with each success in a row
_SIGNAL = 3.0  # the population's spread, in units of noise, that is kept up
_HOPELESS = 10.0  # spreads above the incumbent
_CONVERGED = 1e-9  # relative spread of the objective, or share of the regions
_REDRAWS = 10
_IDLE_GENERATIONS = 12
# Windows of samples to gather at the noise floor: of a repeatable function, and of another.
_SETTLING, _NOISY_SETTLING = 4, 40


@dataclass
class EvolutionParts:
    """What all runs of one chain share."""

    context: ChainContext
    sampler: Sampler
    fit: Fit
    answers: Answers
    minimise: Callable[[Array, Array], Array]  # the models, from a point and within a box
    onto_rows: Callable[[Array], Array]  # a point, so that it meets the cheap rows
    effort: float
    samples: list[Sample] = field(default_factory=list)  # of all runs, where defined


class Evolution:
    def __init__(self, parts: EvolutionParts, x: Array, box: Array, share: float, size: float = 1.0) -> None:
        """The first deviations are this `share` of the regions. The population is `size` times the usual one."""
        self._parts = parts
        self._box = box
        self._base = x.copy()
        inputs = parts.sampler.inputs
        self._moving = moving = inputs[box["high"][inputs] > box["low"][inputs]]
        self._is_whole = box["discrete"][moving]
        self._widths = (box["high"] - box["low"] + box["discrete"])[moving]
        width = parts.sampler.width
        usual = 4 + int(3 * math.log(max(len(moving), 1)))
        population = width * math.ceil(size * usual / width)
        self._strategy = Strategy(x[moving], share * self._widths, population) if len(moving) else None
        self._own: list[Sample] = []
        self._met: dict[bytes, Sample] = {}
        self._window: list[Sample] = []
        self._prices: Array | float = 1.0
        self._noise = 0.0
        self._at_floor = 0
        self._best: Sample | None = None
        self._streak = 0  # minima of the models in a row that were the best so far
        self._idle = 0  # samples since the best one

    def run(self) -> Point | None:
        parts = self._parts
        strategy = self._strategy
        if strategy is None:
            return parts.answers.at(self._base)
        parts.answers.begin()
        self._take([self._base])
        while not parts.context.budget.poll() and self._generation(strategy):
            pass
        return parts.answers.latest

    def _generation(self, strategy: Strategy) -> bool:
        """Return whether the run should go on."""
        parts = self._parts
        count = len(self._own)
        strategy.deviations = np.clip(strategy.deviations, _LEAST_INTEGER_DEVIATION * self._is_whole, self._widths)
        draws, points = map(list, zip(*(self._draw(strategy) for _ in range(strategy.population)), strict=True))
        has_models = self._refit(strategy)
        if has_models:
            points[0] = self._descend(strategy)
            draws[0] = points[0][self._moving]
        population = self._evaluate(strategy, points, has_models)
        if len(population) < len(points):
            return False
        self._set_prices(population)
        costs = self._costs(population)
        spread = _spread(costs)
        deviations = strategy.deviations
        strategy.update(np.array(draws)[np.argsort(costs, kind="stable")])
        if self._best is not None and not parts.answers.noise.is_exact:
            is_binding = np.any([(sample.gaps > 0) & sample.is_defined for sample in population], axis=0)
            self._noise = parts.fit.cost_noise(self._best, parts.answers.noise, self._prices * is_binding)
        is_at_floor = spread < _SIGNAL * self._noise
        if is_at_floor:
            strategy.deviations *= max(1.0, 1.1 * float(np.exp(np.mean(np.log(deviations / strategy.deviations)))))
        self._at_floor += (len(self._own) - count) * (spread < 2 * _SIGNAL * self._noise)
        self._idle += len(self._own) == count
        if has_models and not parts.answers.noise.is_exact:
            self._choose_by_models(strategy)
        return not self._has_ended(strategy, spread)

    def _has_ended(self, strategy: Strategy, spread: float) -> bool:
        parts = self._parts
        best = self._best
        incumbent = self._parts.context.incumbents.best_merit
        patience = parts.fit.window + _IDLE_GENERATIONS * strategy.population
        if not parts.answers.noise.is_repeatable:
            patience *= 4  # a lucky call is hard to beat
        if best is None:
            return self._idle > patience
        if (
            best.is_feasible
            and best.objective - incumbent > _HOPELESS * (spread + self._noise)
            and parts.context.incumbents.size == 1
        ):
            return len(self._own) > parts.fit.window
        if self._at_floor:
            settling = _SETTLING if parts.answers.noise.is_repeatable else _NOISY_SETTLING
            return self._at_floor > parts.effort * settling * parts.fit.window
        has_shrunk = strategy.deviations < _CONVERGED * self._widths
        is_narrow = has_shrunk[~self._is_whole].all() and not self._is_whole.all()
        return bool(self._idle > patience or is_narrow or spread <= _CONVERGED * abs(best.objective))

    def _draw(self, strategy: Strategy) -> tuple[Array, Array]:
        """What the strategy is to learn from, and the point."""
        for _ in range(_REDRAWS):
            drawn = strategy.draw(self._parts.context.random)
            x = self._placed(drawn)
            if self._parts.sampler.admits(x):
                break
        else:
            x = self._parts.onto_rows(x)
        stays = self._is_whole & (x[self._moving] == np.round(strategy.mean)) & (np.abs(drawn - x[self._moving]) <= 0.5)
        return np.where(stays, drawn, x[self._moving]), x

    def _placed(self, values: Array) -> Array:
        x = self._base.copy()
        box = self._box
        x[self._moving] = np.where(self._is_whole, np.round(values), values)
        return np.clip(x, box["lower"], box["upper"]) + 0.0

    def _nearest(self, strategy: Strategy) -> list[Sample]:
        samples = self._parts.samples[-50 * self._parts.fit.window :]
        window = self._parts.fit.window
        points = np.array([sample.x for sample in samples])
        others = np.setdiff1d(self._parts.sampler.inputs, self._moving, assume_unique=True)
        alike = np.flatnonzero((points[:, others] == self._base[others]).all(axis=1))
        centre = self._base[self._moving] if self._streak else strategy.mean
        distances = strategy.distances(points[alike][:, self._moving] - centre + strategy.mean)
        if self._at_floor:
            window = max(window, int(np.count_nonzero(distances < math.sqrt(len(self._moving)) + 1.5)))
        return [samples[k] for k in alike[np.argsort(distances)[:window]].tolist()]

    def _refit(self, strategy: Strategy) -> bool:
        self._window = self._nearest(strategy) if self._parts.samples else []
        if len(self._window) < len(self._moving) + 2:
            return False
        self._parts.fit.to(self._window, evenly=self._at_floor > 0)
        return True

    def _descend(self, strategy: Strategy) -> Array:
        """Follow the models' minima for as long as each is the best so far. Return the last good one, or the first."""
        self._streak = 0
        x = self._models_minimum(strategy)
        while self._parts.sampler.width == 1 and self._parts.answers.noise.is_repeatable and not self._at_floor:
            best = self._best
            samples = self._take([x])
            if best is None or not samples or self._best is best or self._parts.context.budget.stopped:
                return self._base if self._streak else x
            self._streak += 1
            self._refit(strategy)
            x = self._models_minimum(strategy)
        return x

    def _models_minimum(self, strategy: Strategy) -> Array:
        """The moving integers are first relaxed, then rounded."""
        parts = self._parts
        region = self._box.copy()
        moving = self._moving
        discrete = self._box["discrete"]
        parts.fit.write()
        x = np.clip(self._base if self._streak else self._placed(strategy.mean), region["lower"], region["upper"])
        lower, upper = region["lower"], region["upper"]
        held = np.setdiff1d(parts.context.presolved.elimination.discrete, moving, assume_unique=True)
        lower[held] = upper[held] = x[held]
        for side, way, limit in ((lower, -1, np.maximum), (upper, 1, np.minimum)):
            side[moving] = limit(
                side[moving], x[moving] + way * _REACH * 2.0 ** min(self._streak, 5) * strategy.deviations
            )
        if self._is_whole.any():
            x = parts.minimise(x, region)
            x[discrete] = lower[discrete] = upper[discrete] = np.round(x[discrete])
        x = parts.minimise(x, region) + 0.0
        return x if parts.sampler.admits(x) else parts.onto_rows(x)

    def _evaluate(self, strategy: Strategy, points: list[Array], has_models: bool) -> list[Sample]:
        """The population as it ran, or as the models have it. It comes back short when the budget ends."""
        parts = self._parts
        width = self._parts.sampler.width
        ran: dict[int, Sample] = {}
        while len(ran) < len(points):
            left = [k for k in range(len(points)) if k not in ran]
            if has_models and not self._at_floor:
                wanted = width * math.ceil(max(0.5 * len(ran), 1) / width)
                if ran or wanted > 1:
                    costs = self._costs(parts.fit.predict([points[k] for k in left]))
                    if not ran:
                        costs[0] = -math.inf
                    left = [left[k] for k in np.argsort(costs).tolist()]
                left = left[:wanted]
            samples = self._take([points[k] for k in left])
            if len(samples) < len(left) or parts.context.budget.stopped:
                return []
            ran |= dict(zip(left, samples, strict=True))
            if (
                has_models
                and self._refit(strategy)
                and (self._at_floor or (len(ran) < len(points) and self._agrees(len(ran))))
            ):
                predicted = parts.fit.predict(points)
                return [ran[k] if k in ran and not ran[k].is_defined else p for k, p in enumerate(predicted)]
        return [ran[k] for k in range(len(points))]

    def _agrees(self, ran: int) -> bool:
        recent = self._own[-max(_COMPARED, math.ceil(1.2 * ran)) :]
        if len(recent) < 3 or not recent[-1].is_defined:
            return False
        true = self._costs(recent)
        fitted = self._costs(self._parts.fit.predict([sample.x for sample in recent]))
        order = np.nan_to_num(np.sign(true[:, None] - true) * np.sign(fitted[:, None] - fitted))
        return bool(order.sum() >= _AGREEMENT * np.abs(order).sum() > 0)

    def _take(self, points: list[Array]) -> list[Sample]:
        """Points that this run has met are not paid for again. The list ends where the budget does."""
        parts = self._parts
        keys = [x.tobytes() for x in points]
        new = {key: x for key, x in zip(keys, points, strict=True) if key not in self._met}
        samples = parts.sampler.run(list(new.values()))
        self._idle += len(points)
        is_complete = len(samples) == len(new)
        if is_complete:
            self._met.update(zip(new, samples, strict=True))
        for sample in samples:
            self._met[sample.x.tobytes()] = sample
            self._own.append(sample)
            if sample.is_defined:
                parts.samples.append(sample)
                parts.answers.see(sample)
                if self._best is None or self._rank(sample) < self._rank(self._best):
                    self._best = sample
                    self._base = sample.x
                    self._idle = 0
        return [self._met[key] for key in keys] if is_complete else []

    def _choose_by_models(self, strategy: Strategy) -> None:
        if self._at_floor or not self._parts.answers.noise.is_repeatable:
            parts = self._parts
            recent = [sample for sample in self._own[-strategy.population :] if sample.is_defined]
            pairs = [(sample, parts.answers.estimate(sample, parts.fit.value)) for sample in recent]
            error = self._noise * (math.sqrt(parts.fit.unknowns / len(self._window)) if self._at_floor else 1.5)
            if choices := [pair for pair in pairs if pair[1].is_defined]:
                parts.answers.choose(*min(choices, key=lambda pair: self._rank(pair[1])), error)

    def _rank(self, sample: Sample) -> tuple[bool, float]:
        if sample.is_feasible:
            return False, sample.objective
        return True, float(np.maximum(sample.gaps, 0).sum())

    def _set_prices(self, population: list[Sample]) -> None:
        defined = [sample for sample in population if sample.is_defined]
        if len(defined) > 1 and len(defined[0].gaps):
            spreads = np.nan_to_num(np.std([sample.gaps for sample in defined], axis=0))
            worth = float(np.std([sample.objective for sample in defined])) or 1.0
            self._prices = np.where(spreads > 0, _PRICE * worth / spreads, self._prices)

    def _costs(self, samples: list[Sample]) -> Array:
        gaps = np.maximum([sample.gaps for sample in samples], 0)
        penalties = (gaps * self._prices).sum(axis=1) * [not sample.is_feasible for sample in samples]
        costs = np.array([sample.objective for sample in samples]) + penalties
        return np.where(np.isnan(costs), math.inf, costs)


def _spread(costs: Array) -> float:
    """Of the better two thirds, which far-flung and failed points do not disturb."""
    ordered = np.sort(costs)
    spread = float(ordered[len(ordered) * 2 // 3] - ordered[0])
    return math.inf if math.isnan(spread) else spread
