"""The samples of a search, and the quadratic models that are fitted to those nearest its distribution."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from pyomo_simpsa.blackbox.models import Models, Site
from pyomo_simpsa.blackbox.noise import Noise
from pyomo_simpsa.blackbox.regression import Quadratics, coefficients, regress
from pyomo_simpsa.blackbox.sampler import Sample, Sampler
from pyomo_simpsa.compiled.jit import Array

_POINTS_PER_COEFFICIENT = 2.0
_NEAREST_WEIGHT = 20.0  # times that of the farthest point


class Fit:
    def __init__(self, models: Models, sampler: Sampler) -> None:
        self._models = models
        self._sampler = sampler
        self._groups: dict[tuple[int, ...], list[Site]] = defaultdict(list)  # calls that share their arguments
        for site in models.sites:
            self._groups[(site.needed, *site.arguments.tolist())].append(site)
        self._fits: dict[int, tuple[Quadratics, int]] = {}  # by node: the group's models, and which of them it is
        self._last: tuple[Quadratics | None, list[float], Array] = None, [], np.zeros(0)
        self.unknowns = coefficients(min(max(len(site.arguments) for site in models.sites), len(sampler.inputs)))
        self.window = math.ceil(_POINTS_PER_COEFFICIENT * self.unknowns)

    def to(self, nearest: list[Sample], evenly: bool) -> None:
        """Fit to these samples, which come nearest first. Only where noise dominates do all count the same."""
        self._fits = {}
        for sites in self._groups.values():
            called = [sample.calls for sample in nearest if sites[0].node in sample.calls]
            if called:
                points = np.array([calls[sites[0].node][0] for calls in called])
                outputs = np.array([[calls[site.node][1] for site in sites] for calls in called])
                fitted = regress(points, outputs, np.linspace(1 if evenly else _NEAREST_WEIGHT, 1, len(called)))
                self._fits |= {site.node: (fitted, k) for k, site in enumerate(sites)}

    def write(self) -> None:
        """Put the models on the tape that the local solver reads."""
        for site in self._models.sites:
            if site.node in self._fits:
                fitted, k = self._fits[site.node]
                self._models.write(site, fitted.centre, fitted.values[k], fitted.slopes[k], fitted.curvatures[k])

    def predict(self, points: list[Array]) -> list[Sample]:
        return self._sampler.preview(points, self.value)

    def cost_noise(self, sample: Sample, noise: Noise, prices: Array) -> float:
        """The standard deviation that the calls' errors give the objective plus the priced rows."""
        effects = []
        for noisy in (node for node, (_, value) in sample.calls.items() if noise.of(node, value)):
            values = {
                node: value + noise.of(node, value) * (node == noisy) for node, (_, value) in sample.calls.items()
            }
            (moved,) = self._sampler.preview([sample.x], lambda node, _, known=values: known.get(node, math.nan))  # type: ignore[misc]
            effects.append(
                abs(moved.objective - sample.objective) + np.nansum(prices * np.abs(moved.gaps - sample.gaps))
            )
        return float(np.linalg.norm(np.nan_to_num(effects)))

    def value(self, node: int, numbers: list[float]) -> float:
        if node not in self._fits:
            return math.nan
        fitted, k = self._fits[node]
        if fitted is not self._last[0] or numbers != self._last[1]:
            self._last = fitted, numbers, fitted.at(numbers)
        return float(self._last[2][k])
