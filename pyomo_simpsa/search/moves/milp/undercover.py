"""A neighbourhood that also holds one factor of each product near its value, so that the envelopes are nearly exact."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.relaxation import Relaxation
from pyomo_simpsa.relaxation.structure import Structure
from pyomo_simpsa.search.move import Steps, Turn, View
from pyomo_simpsa.search.moves.milp.neighbourhood import Neighbourhood
from pyomo_simpsa.search.traits import Traits
from pyomo_simpsa.tape.derivatives import Gradients

_RADII = (0.0, 0.0, 0.03, 0.15)  # shares of a variable's range


class Undercover(Neighbourhood):
    name, _share = "undercover", 2.0

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.has_milps

    @cached_property
    def _cover(self) -> Cover:
        return Cover(self.cycle.relaxer.structure, self.context.presolved.gradients)

    def turn(self, view: View) -> Steps:
        """A point that is feasible as it stands is kept, since a barrier may lead away from it."""
        if not len(self._cover.draw(self.random)):
            return Turn(is_spent=True)
        (points, reach), found = self._search(view), None
        for x in points[:1]:
            x[self.discrete] = np.round(x[self.discrete])
            found = self.cycle.judge(x)
        yield from self._tried(points)
        return Turn(found=found if found is not None and found.is_feasible else None, reach=reach)

    def _relax(self, box: Array, x: Array, cutoff: float) -> Relaxation | None:
        held, prover = self._cover.draw(self.random), self.cycle.prover
        if self.context.incumbents.best is None and self.random.random() < 0.5:
            x = next(iter(prover.solve_linear(self._allowed).points), x) if prover.relaxed is None else prover.relaxed
        reach = self.random.choice(_RADII) * (box["upper"] - box["lower"])[held]
        box["lower"][held] = np.maximum(box["lower"][held], np.minimum(x[held] - reach, box["upper"][held]))
        box["upper"][held] = np.minimum(box["upper"][held], np.maximum(x[held] + reach, box["lower"][held]))
        return super()._relax(box, x, cutoff)


class Cover:
    """The factors of the nonconvex products, in two colours. Either colour nearly covers them all."""

    def __init__(self, structure: Structure, gradients: Gradients) -> None:
        products = structure.products[np.isin(structure.products["node"], structure.nonconvex)]
        self._gradients, self._is_continuous = gradients, ~structure.problem.variables["discrete"]
        self._a, self._b = products["a"], products["b"]
        partners = defaultdict(list)
        for a, b in zip(self._a.tolist(), self._b.tolist(), strict=True):
            partners[a].append(b)
            partners[b].append(a)
        self._colours = np.full(len(structure.nodes), -1)
        for root in partners:
            self._paint(root, partners)

    def _paint(self, root: int, partners: dict[int, list[int]]) -> None:
        """Colour 0 goes to the side with fewer factors, such as the concentrations of a blend."""
        colours, members = self._colours, [root] * bool(self._colours[root] < 0)
        colours[members] = 0
        for node in members:
            new = [other for other in dict.fromkeys(partners[node]) if colours[other] < 0]
            colours[new] = 1 - colours[node]
            members += new
        if 2 * colours[members].sum() < len(members):
            colours[members] = 1 - colours[members]

    def draw(self, random: np.random.Generator) -> Array:
        factors = np.where(self._colours[self._a] == (random.random() < 0.4), self._a, self._b)
        variables = np.unique(self._gradients.columns[self._gradients.places(np.unique(factors))[1]])
        return variables[self._is_continuous[variables]]
