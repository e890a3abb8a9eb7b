"""The sampling distribution of CMA-ES. Equation numbers are those of Hansen's tutorial (arXiv:1604.00772).

The covariance is kept as standard deviations and correlations, so that one variable's deviation can be given a floor.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array

_LEAST_EIGENVALUE = 1e-14


class Strategy:
    def __init__(self, mean: Array, deviations: Array, population: int) -> None:
        self.mean = mean.copy()
        self.deviations = deviations.copy()
        self.population = population
        n = len(mean)
        weights = math.log((population + 1) / 2) - np.log(np.arange(1, population + 1))  # (49)
        better = np.maximum(weights, 0) / weights[weights > 0].sum()
        self._mass = mass = 1 / (better @ better)
        self._step_rate = (mass + 2) / (n + mass + 3)  # (55)
        self._damping = 1 + 2 * max(0.0, math.sqrt((mass - 1) / (n + 1)) - 1) + self._step_rate
        self._path_rate = (4 + mass / n) / (n + 4 + 2 * mass / n)  # (56)
        self._rank_one = 2 / ((n + 1.3) ** 2 + mass)  # (57)
        self._rank_mu = min(1 - self._rank_one, 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))  # (58)
        active = min(1 + self._rank_one / self._rank_mu, (1 - self._rank_one - self._rank_mu) / (n * self._rank_mu))
        self._better, self._worse = better, active * np.minimum(weights, 0) / -weights[weights < 0].sum()  # (53)
        self._correlations = np.eye(n)
        self._root = np.eye(n)
        self._inverse_root = np.eye(n)
        self._step_path = np.zeros(n)
        self._path = np.zeros(n)

    def draw(self, random: np.random.Generator) -> Array:
        return self.mean + self.deviations * (self._root @ random.standard_normal(len(self.mean)))

    def distances(self, points: Array) -> Array:
        """From the mean, in the distribution's own metric."""
        return np.linalg.norm((points - self.mean) / self.deviations @ self._inverse_root, axis=-1)

    def update(self, ranked: Array) -> None:
        """Learn from a population, best first. Points that were not drawn are shortened first (Hansen, 2011)."""
        n = len(self.mean)
        lengths = np.maximum(self.distances(ranked), _LEAST_EIGENVALUE)
        shortening = np.minimum(1.0, (math.sqrt(n) + 2 * n / (n + 2)) / lengths)
        steps = (ranked - self.mean) / self.deviations * shortening[:, None]
        lengths = lengths * shortening
        shift = self._better @ steps
        self.mean = self.mean + self.deviations * shift  # (42)
        self._step_path = self._followed(self._step_path, self._step_rate, self._inverse_root @ shift)  # (43)
        self._path = self._followed(self._path, self._path_rate, shift)  # (45)
        weights = self._better + self._worse * n / lengths**2  # (46)
        kept = 1 - self._rank_one - self._rank_mu * (1 + self._worse.sum())
        covariance = kept * self._correlations + self._rank_one * np.outer(self._path, self._path)
        covariance += self._rank_mu * (steps.T * weights) @ steps  # (47)
        usual = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        growth = self._step_rate / self._damping * (np.linalg.norm(self._step_path) / usual - 1)
        self._set_covariance(covariance, math.exp(min(growth, 1.0)))  # (44)

    def _followed(self, path: Array, rate: float, shift: Array) -> Array:
        return (1 - rate) * path + math.sqrt(rate * (2 - rate) * self._mass) * shift

    def _set_covariance(self, covariance: Array, growth: float) -> None:
        scales = np.sqrt(np.maximum(np.diag(covariance), _LEAST_EIGENVALUE))
        self.deviations = self.deviations * scales * growth
        self._path = self._path / scales
        self._correlations = covariance / np.outer(scales, scales)
        values, vectors = np.linalg.eigh(self._correlations)
        roots = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
        self._root = vectors * roots @ vectors.T
        self._inverse_root = vectors / roots @ vectors.T
