"""Variables that make a model's products linear once they are held."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.structure import Structure
from pyomo_simpsa.tape.derivatives import Gradients


class Cover:
    """The factors of the nonconvex products, in two colours. Either colour nearly covers them all."""

    def __init__(self, structure: Structure, gradients: Gradients) -> None:
        products = structure.products[np.isin(structure.products["node"], structure.nonconvex)]
        self._gradients = gradients
        self._is_continuous = ~structure.problem.variables["discrete"]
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
        colours = self._colours
        if colours[root] >= 0:
            return
        members = [root]
        colours[members] = 0
        for node in members:
            new = [other for other in dict.fromkeys(partners[node]) if colours[other] < 0]
            colours[new] = 1 - colours[node]
            members += new
        if 2 * colours[members].sum() < len(members):
            colours[members] = 1 - colours[members]

    def draw(self, random: np.random.Generator) -> Array:
        """The variables of one colour."""
        return self._variables_of(np.where(self._colours[self._a] == (random.random() < 0.4), self._a, self._b))

    def all(self) -> Array:
        return self._variables_of(np.append(self._a, self._b))

    def _variables_of(self, factors: Array) -> Array:
        variables = np.unique(self._gradients.columns[self._gradients.places(np.unique(factors))[1]])
        return variables[self._is_continuous[variables]]
