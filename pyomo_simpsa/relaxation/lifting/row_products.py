"""Linear rows times a variable, where the products that this gives are mostly in the model.

A splitter's balance times a concentration is of this kind, and so is the sum of a pool's shares times a flow (Sherali
and Alameddine, 1992).
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from pyomo_simpsa.relaxation.lifting.forms import FormRow, Forms, Lift
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Affine, Value, value_of

INF = math.inf
_LONGEST_EXPANSION = 60  # terms of a product of two sums
_NEW_PER_KNOWN = 0.5  # products that a row may bring in, for each one that it has in common with the model
_ROWS_PER_PRODUCT = 2  # at most; beyond that the linear programs slow down more than the bound gains


class _Products:
    """The products of two variables that the model has, or that several of its products of sums would share."""

    def __init__(self, forms: Forms) -> None:
        self._forms = forms
        structure = forms.structure
        self._known: dict[tuple[int, int], Value] = {}
        self.of_sums: list[tuple[Affine, Affine, Affine]] = []  # the product, and its two factors
        for node in np.append(structure.products["node"], structure.curves["node"]).tolist():
            if (found := forms.factors(node)) is None:
                continue
            whole = Affine(0.0, {node: 1 / found[0]})
            a = found[1]
            b = found[2]
            if forms.graph.nodes[a].op == forms.graph.nodes[b].op == ops.VAR:
                self._known[a, b] = whole
            elif a != b:
                self.of_sums.append((whole, forms.expanded(a), forms.expanded(b)))
        self.of_sums = [p for p in self.of_sums if len(p[1].terms) * len(p[2].terms) <= _LONGEST_EXPANSION]
        uses = Counter(pair for _, a, b in self.of_sums for pair in _pairs(a, b))
        self.wanted = {*self._known, *(pair for pair, count in uses.items() if count > 1)}
        self.partners: dict[int, set[int]] = defaultdict(set)
        for a, b in self.wanted:
            self.partners[a].add(b)
            self.partners[b].add(a)

    def times(self, left: Affine, right: Affine) -> Affine:
        graph = self._forms.graph
        weights = (p * q for p in left.terms.values() for q in right.terms.values())
        parts = [(weight, self._product(*pair)) for weight, pair in zip(weights, _pairs(left, right), strict=True)]
        parts += [(left.constant, right), (right.constant, left._replace(constant=0.0))]
        total = graph.combine((weight, part) for weight, part in parts if weight)
        return total if isinstance(total, Affine) else Affine(total, {})

    def _product(self, a: int, b: int) -> Value:
        return self._known.get((a, b)) or self._forms.graph.multiply(value_of(a), value_of(b))


def _pairs(left: Affine, right: Affine) -> list[tuple[int, int]]:
    return [(min(a, b), max(a, b)) for a in left.terms for b in right.terms]


def row_products(forms: Forms) -> Lift:
    products = _Products(forms)
    rows = []
    for whole, a, b in products.of_sums:
        pairs = _pairs(a, b)
        if _is_worthwhile(sum(pair in products.wanted for pair in pairs), len(pairs)):
            expansion = products.times(a, b)
            rows.append(FormRow(0.0, value_of(forms.graph.node(forms.graph.subtract(expansion, whole))), 0.0))
    candidates = sorted(_candidates(forms, products), key=lambda candidate: candidate[0])
    for _, row, variable in candidates:
        if len(rows) < _ROWS_PER_PRODUCT * len(products.wanted):
            rows += _multiplied(forms, products, row, variable)
    return Lift(rows)


def _is_worthwhile(known: int, count: int) -> bool:
    return known > 0 and count - known <= _NEW_PER_KNOWN * known


def _candidates(forms: Forms, products: _Products) -> Iterator[tuple[tuple[bool, int], FormRow, int]]:
    """Each with its rank: equalities come first, and then the rows that need the fewest new products."""
    for row in forms.rows:
        terms = [node for node in row.body.terms if forms.low[node] < forms.high[node]]
        if row.guard >= 0 or len(terms) < 2 or any(forms.graph.nodes[node].op != ops.VAR for node in row.body.terms):
            continue
        counts = Counter(partner for node in terms for partner in sorted(products.partners.get(node, ())))
        for variable, known in counts.items():
            if _is_worthwhile(known, len(terms)):
                yield (row.upper - row.lower == INF, len(terms) - known), row, variable


def _multiplied(forms: Forms, products: _Products, row: FormRow, variable: int) -> list[FormRow]:
    """An equality is multiplied by the variable itself, and an inequality by its distance from a bound."""
    free = {node: weight for node, weight in row.body.terms.items() if forms.low[node] < forms.high[node]}
    constant = row.body.constant + sum(w * forms.low[node] for node, w in row.body.terms.items() if node not in free)
    if row.lower == row.upper:
        return [FormRow(0.0, products.times(value_of(variable), Affine(constant - row.upper, free)), 0.0)]
    distances = Affine(-forms.low[variable], {variable: 1.0}), Affine(forms.high[variable], {variable: -1.0})
    return [
        FormRow(lower, products.times(distance, Affine(constant - limit, free)), upper)
        for distance in distances[: 1 if row.upper - row.lower < INF else 2]
        for limit, lower, upper in ((row.lower, 0.0, INF), (row.upper, -INF, 0.0))
        if abs(limit) < INF and abs(distance.constant) < INF
    ]
