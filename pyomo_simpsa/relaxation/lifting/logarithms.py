"""Products of powers of positive variables, written as the exponential of a sum of logarithms (Duffin et al., 1967).

A posynomial is convex in the logarithms, and so is its ratio to one monomial. Of a signomial, the positive terms are
written so. The row as it was stays beside the new one, unless all its variables are then read only as logarithms.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.relaxation.lifting.forms import OBJECTIVE, FormRow, Forms, Lift, Side
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Affine, Value, value_of
from pyomo_simpsa.tape.schedule import feeds

_MOST_FACTORS = 40
_EXPONENTS = {ops.SQUARE: 2.0, ops.SQRT: 0.5}


class _Monomial(NamedTuple):
    factor: float
    exponents: dict[int, float]  # by the node of a variable


class _Signomial(NamedTuple):
    """A side's terms, by node. Those that are no monomials are left out."""

    side: Side
    monomials: dict[int, _Monomial]

    @property
    def variables(self) -> set[int]:
        return {variable for monomial in self.monomials.values() for variable in monomial.exponents}

    @property
    def every_term(self) -> list[_Monomial]:
        constant = [_Monomial(self.side.body.constant, {})] if self.side.body.constant else []
        return [*self.monomials.values(), *constant]

    @property
    def is_ratio(self) -> bool:
        """Whether it says that a posynomial is at most a monomial."""
        is_complete = self.side.row != OBJECTIVE and len(self.monomials) == len(self.side.body.terms)
        return is_complete and len(self.every_term) > 1 == sum(term.factor < 0 for term in self.every_term)


def logarithms(forms: Forms) -> Lift:
    objective = Side(OBJECTIVE, forms.expanded(forms.structure.problem.objective), -1, True)
    signomials = [_read(forms, side) for side in (*forms.sides(), objective)]
    logged = _worth_logging(forms, signomials)
    if not logged:
        return Lift([])
    left = [_left_as_they_are(signomial, logged) for signomial in signomials]
    is_read = feeds(forms.structure.problem.tape, np.isin(np.arange(len(forms.low)), [n for own in left for n in own]))
    only_logged = {variable for variable in logged if not is_read[variable] or forms.structure.is_stepped[variable]}
    rows = []
    kept = set[int]()
    restated = set[int]()
    new_objective = None
    for signomial, untouched in zip(signomials, left, strict=True):
        side = signomial.side
        written = {n: m for n, m in signomial.monomials.items() if n not in untouched}
        variables = _Signomial(side, written).variables
        if not (variables & only_logged or any(forms.is_loose[node] for node in written)):
            kept.add(side.row)
            continue
        (restated if variables <= only_logged else kept).add(side.row)
        if signomial.is_ratio and not untouched:
            rows.append(_ratio(forms, signomial))
            continue
        rest = Affine(side.body.constant, {node: side.body.terms[node] for node in untouched})
        body = forms.graph.total([rest, *(_exponential(forms, monomial) for monomial in written.values())])
        if side.row != OBJECTIVE:
            rows.append(FormRow(-math.inf, value_of(forms.graph.node(body)), 0.0, side.guard))
        else:
            new_objective = forms.graph.apply(ops.MAX, side.body, body) if OBJECTIVE in kept else body
    return Lift(rows, frozenset(restated - kept - {OBJECTIVE}), new_objective)


def _read(forms: Forms, side: Side) -> _Signomial:
    found = {node: _as_monomial(forms, node, weight) for node, weight in side.body.terms.items()}
    return _Signomial(side, {node: monomial for node, monomial in found.items() if monomial is not None})


def _as_monomial(forms: Forms, node: int, weight: float) -> _Monomial | None:
    exponents: dict[int, float] = defaultdict(float)
    pending = [(node, 1.0)]
    log_factor = 0.0
    for node, exponent in pending:
        factor, node = forms.stripped(node)
        op, arguments, _, constant = forms.graph.nodes[node]
        is_number = op == ops.LINEAR and not arguments
        if is_number:
            factor *= constant
        if factor <= 0 or len(pending) > _MOST_FACTORS or (op == ops.VAR and forms.low[node] <= 0):
            return None
        log_factor += exponent * math.log(factor)
        if op == ops.VAR:
            exponents[node] += exponent
        elif op in (ops.MUL, ops.DIV):
            pending += [(arguments[0], exponent), (arguments[1], exponent if op == ops.MUL else -exponent)]
        elif op in (ops.SQUARE, ops.SQRT, ops.POWER):
            pending.append((arguments[0], exponent * _EXPONENTS.get(op, constant)))
        elif not is_number:
            return None
    factor = weight * float(np.exp(log_factor))
    return _Monomial(factor, dict(exponents)) if 0 < abs(factor) < math.inf else None


def _worth_logging(forms: Forms, signomials: list[_Signomial]) -> set[int]:
    """The variables of the loose terms that logarithms make convex, and those that simple rows tie to them."""
    logged: set[int] = set()
    for signomial in signomials:
        loose = [m for node, m in signomial.monomials.items() if forms.is_loose[node] and len(m.exponents) > 1]
        if loose and signomial.is_ratio and (signomial.side.is_whole or len(signomial.every_term) == 2):
            logged |= signomial.variables
        for monomial in loose:
            is_balance = not signomial.side.is_whole and list(monomial.exponents.values()) == [1, 1]
            logged.update(monomial.exponents if monomial.factor > 0 and not is_balance else ())
    for signomial in (s for s in signomials if s.is_ratio and s.side.is_whole):
        if any(m.factor < 0 and not logged.isdisjoint(m.exponents) for m in signomial.monomials.values()):
            logged |= signomial.variables
    return logged


def _left_as_they_are(signomial: _Signomial, logged: set[int]) -> list[int]:
    if signomial.is_ratio and signomial.variables <= logged:
        return []
    written = {node for node, m in signomial.monomials.items() if m.factor > 0 and m.exponents.keys() <= logged}
    return [node for node in signomial.side.body.terms if node not in written]


def _ratio(forms: Forms, signomial: _Signomial) -> FormRow:
    large, *small = sorted(signomial.every_term, key=lambda term: term.factor)
    ratios = [
        _Monomial(
            term.factor / -large.factor,
            {v: term.exponents.get(v, 0.0) - large.exponents.get(v, 0.0) for v in term.exponents | large.exponents},
        )
        for term in small
    ]
    if len(ratios) == 1:
        return FormRow(-math.inf, _logarithm(forms, ratios[0]), -math.log(ratios[0].factor), signomial.side.guard)
    total = forms.graph.total(_exponential(forms, ratio) for ratio in ratios)
    return FormRow(-math.inf, value_of(forms.graph.node(total)), 1.0, signomial.side.guard)


def _logarithm(forms: Forms, monomial: _Monomial) -> Affine:
    """Without that of its factor."""
    return Affine(0.0, {forms.graph.add(ops.LOG, (v,)): p for v, p in sorted(monomial.exponents.items()) if p})


def _exponential(forms: Forms, monomial: _Monomial) -> Value:
    return forms.graph.multiply(monomial.factor, forms.graph.apply(ops.EXP, _logarithm(forms, monomial)))
