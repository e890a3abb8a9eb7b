"""Reach a design through the continuous relaxation."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.refiner import Approach
from pyomo_simpsa.presolve.regions import centre, scattered_point
from pyomo_simpsa.search.move import Move, Start, Steps, Turn, View
from pyomo_simpsa.search.traits import Traits

_DECIDED, _LOOSELY = 1e-4, Approach(tolerance=1e-6)
_FIRST_DIVE_STEPS = 4
_MOST_RETREATS = 6  # from roundings that leave the relaxation unsolved, while no feasible point is known


class Dive(Move):
    """Solve the continuous relaxation, fix its most decided variables, and repeat until the design is whole.

    The first dive is quick and starts from the centre. Later ones start anywhere, take smaller steps, and add noise.
    """

    name, switch = "dive", "relaxation"
    _dives = 0

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.discrete > 0 and traits.refines and not traits.is_disjunctive

    def turn(self, view: View) -> Steps:
        refiner, is_first, self._dives = self.cycle.refiner, not self._dives, self._dives + 1
        if (box := refiner.narrowed(self.variables)) is None:
            return Turn()
        x = centre(self.variables) if is_first else scattered_point(self.random, self.variables)
        noise = 0.0 if is_first else self.random.choice([0.03, 0.1, 0.3])
        steps, retreats = _FIRST_DIVE_STEPS * min(self._dives, 4), _MOST_RETREATS * (view.best is None)
        x = root = refiner.solve(x, box, _LOOSELY._replace(mu=0.1 if is_first else None)).x
        share = 2 / steps
        choices = self._roundings(x, box, noise, share)
        while steps and not self.context.budget.stopped and (deeper := next(choices, None)) is not None:
            if steps == 1 or (deeper["lower"] == deeper["upper"])[self.discrete].all():
                box = deeper
                break  # the cycle solves what is left
            solution = refiner.solve(x, deeper, _LOOSELY)
            if retreats and solution.iterations and not solution.converged:
                steps, retreats = steps + 1, retreats - 1
                continue
            x, box, steps = solution.x, deeper, steps - 1
            choices = self._roundings(x, box, noise, share)
        if (whole := self.designs.rounded_within(x, box)) is not None:
            yield Start(whole, is_independent=True)
        return Turn(relaxed=root)

    def _roundings(self, x: Array, box: Array, noise: float, share: float) -> Iterator[Array]:
        """Boxes that round the variables nearest their next integer; then fewer; then the first, up or else down."""
        x = self.designs.concentrated(x)
        fractions = x[self.discrete] - np.floor(x[self.discrete] + _DECIDED)
        undecided, scores = self.discrete[fractions > _DECIDED], fractions[fractions > _DECIDED]
        if not len(undecided):
            return
        scores += noise * self.random.normal(size=len(scores))
        best = np.argsort(-scores)[: 1 + int(share * len(scores))]
        first, upward = undecided[best[:1]], undecided[np.append(best[0], best[scores[best] > 0.5])]
        raised = x.copy()
        raised[upward] = np.ceil(x[upward])
        together = [(undecided[best[:count]], raised) for count in (len(best), len(best) // 4) if count > 1]
        for chosen, wanted in [*together, (first, raised), (first, np.floor(x))]:
            trial = box.copy()
            if self.designs.fix(trial, chosen, wanted) and (deeper := self.cycle.refiner.narrowed(trial)) is not None:
                yield deeper
