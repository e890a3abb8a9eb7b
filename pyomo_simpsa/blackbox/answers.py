"""Which samples become incumbents. Of a function that is not repeatable, the best call is only the luckiest."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.blackbox.noise import Noise
from pyomo_simpsa.blackbox.sampler import Answer, Sample, Sampler
from pyomo_simpsa.chain.calls import call_side_by_side
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array

_SIGNIFICANT = 3.0  # standard deviations
_REPEATED_RUNS = 16  # where nothing continuous moves, so that there is nothing to regress on


class Answers:
    def __init__(self, context: ChainContext, sampler: Sampler, noise: Noise) -> None:
        self._context = context
        self._sampler = sampler
        self.noise = noise
        self.latest: Point | None = None  # the answer of the current run
        self._earlier = context.incumbents.pool.points.copy()
        self._runs: dict[bytes, list[Sample]] = {}

    def begin(self) -> None:
        self.latest = None
        self._earlier = self._context.incumbents.pool.points.copy()

    def see(self, sample: Sample) -> None:
        """Take a sample at its word, if it can be."""
        self.noise.observe(sample)
        point = self._sampler.offer(sample) if self.noise.is_repeatable else None
        if point is not None and (self.latest is None or point.rank < self.latest.rank):
            self.latest = point

    def choose(self, sample: Sample, estimate: Sample, error: float) -> None:
        """The models prefer this sample, and give it these values. `error` is their objective's standard error."""
        context = self._context
        best = self._context.incumbents.best
        if self.noise.is_repeatable:  # they only break ties that rounding has made
            if best is not None and sample.objective == best.objective and (point := self._sampler.offer(sample)):
                is_kept = point.is_feasible and context.evaluator.supersede(best, point, context.evaluator.strictness)
                if is_kept:
                    self.latest = point
            return
        if not estimate.is_feasible and self.latest is not None and self.latest.is_feasible:
            return
        if error and not self._explains(estimate, sample):
            return
        for node, (numbers, value) in estimate.calls.items():
            call = self._sampler.call_at[node]
            call.box.memory.estimates[call.arguments(numbers), call.output] = value
        context.incumbents.restore(self._earlier)  # a later estimate is the sounder, even where it is the worse
        self.latest = self._sampler.offer(estimate)
        if abs(estimate.objective - self._earlier[0, 1]) < _SIGNIFICANT * error:  # it may only have been luckier
            context.incumbents.restore(self._earlier)

    def estimate(self, sample: Sample, fitted: Answer) -> Sample:
        """The sample with its noisy calls' values taken from the models. The others keep their own."""

        def answer(node: int, numbers: list[float]) -> float:
            own = sample.calls.get(node)
            return own[1] if own and own[0] == numbers and not self.noise.of(node, own[1]) else fitted(node, numbers)

        return self._sampler.preview([sample.x], answer)[0]

    def _explains(self, estimate: Sample, sample: Sample) -> bool:
        return estimate.calls.keys() == sample.calls.keys() and all(
            abs(estimate.calls[node][1] - value) <= _SIGNIFICANT * self.noise.of(node, value)
            for node, (_, value) in sample.calls.items()
        )

    def at(self, x: Array) -> Point | None:
        """Judge one point: by a call, or by the mean of several."""
        self.begin()
        samples = self._sampler.run([x])
        if not samples or not samples[0].is_defined or self.noise.is_repeatable:
            return self._sampler.offer(samples[0]) if samples else None
        sample = samples[0]
        totals = list[list[float | None]]()
        requests = [(self._sampler.call_at[node], numbers) for node, (numbers, _) in sample.calls.items()]
        if all((call.arguments(numbers), call.output) in call.box.memory.estimates for call, numbers in requests):
            return self._sampler.offer(sample)
        while len(totals) < _REPEATED_RUNS and not self._context.budget.stopped:
            call_side_by_side(self._context.budget, requests, again=True)
            totals.append([call.recall(numbers) for call, numbers in requests])
            self._sampler.charge(len(requests), 1)
        if len(totals) == _REPEATED_RUNS or (totals and self._context.incumbents.best is None):
            means = np.ma.masked_invalid(np.array(totals, float)).mean(axis=0).filled(np.nan).tolist()
            calls = {
                node: (numbers, mean) for (node, (numbers, _)), mean in zip(sample.calls.items(), means, strict=True)
            }
            self.choose(sample, sample._replace(calls=calls), 0.0)
        return self.latest
