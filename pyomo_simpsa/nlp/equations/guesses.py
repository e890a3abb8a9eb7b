"""What a flowsheet's own structure suggests. Its streams are blocks whose variables have the same names.

A default temperature of 298 K is a poor start for a tray at 368 K; the temperature of the feed is a good one.
"""

from __future__ import annotations

from collections import Counter, defaultdict

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.tape.problem import Problem

_NO_KIND = -1  # an alias is pinned at zero, so its value and bounds say nothing of its namesakes


class Guesses:
    def __init__(self, problem: Problem, random: np.random.Generator) -> None:
        self._problem = problem
        self._random = random
        kinds, self._fixed_values = problem.namesakes.found
        self._kinds = kinds.copy()
        self._kinds[problem.aliases["variable"]] = _NO_KIND

    def from_like_variables(self, x: Array, unknowns: Array, inputs: Array, is_known: Array, at_random: bool) -> Array:
        """Give each unknown the value of a like variable: one that its block reads, else a fixed or any known one."""
        units = self._problem.units.variables
        variables = self._problem.variables
        values = x * units
        kinds = self._kinds
        candidates = defaultdict(list)
        wanted = set(kinds[unknowns].tolist())
        for j in inputs[is_known[inputs]].tolist():
            candidates[kinds[j]].append(values[j])
        for kind in wanted:
            candidates[kind] += [*self._fixed_values.get(kind, ()), *values[is_known & (kinds == kind)][:8]]
        chosen = {
            kind: found[self._random.integers(len(found)) * at_random]
            for kind in sorted(wanted)
            if (found := candidates[kind])
        }
        guess = x.copy()
        guess[unknowns] = [
            chosen.get(kind, value) for kind, value in zip(kinds[unknowns].tolist(), values[unknowns], strict=True)
        ] / units[unknowns]
        return np.clip(guess, variables["lower"], variables["upper"])

    def decision_likeness(self) -> Array:
        """From 0 to 1. A user gives a decision a value and bounds of its own, which like variables do not share."""
        problem = self._problem
        kinds = self._kinds.tolist()
        units = problem.units.variables
        variables = problem.variables
        has_range = np.isfinite(variables["upper"] - variables["lower"])
        own_bounds = _rarity(list(zip(kinds, variables["lower"] * units, variables["upper"] * units, strict=True)))
        own_value = _rarity(list(zip(kinds, np.nan_to_num(problem.start * units), strict=True)))
        merged = problem.aliases["original"]
        own_bounds[merged] *= has_range[merged]  # a lone bound may have come from an alias of another kind
        return 0.2 * has_range + 0.5 * own_bounds + 0.3 * own_value


def _rarity(traits: list[tuple[float, ...]]) -> Array:
    """From 0 to 1: how few of its kind share each variable's trait. A trait begins with the kind."""
    sizes = Counter(trait[0] for trait in traits)
    counts = Counter(traits)
    return np.array([1 - (counts[trait] - 0.5) / sizes[trait[0]] for trait in traits])
