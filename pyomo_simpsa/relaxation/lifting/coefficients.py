"""Cut an integer's coefficient down to what its row can ask of it (Savelsbergh, 1994).

With 5e7 n >= 1, a linear solver takes n = 2e-8 for the integer zero. The same integers meet n >= 1.
"""

from __future__ import annotations

import math

from pyomo_simpsa.relaxation.lifting.forms import FormRow, Forms, Lift
from pyomo_simpsa.tape.graph import Affine

_EXCESSIVE = 1e3  # times what is needed. HiGHS deals with a smaller excess itself
_ROUNDING = 1e-9  # of a row's terms


def coefficients(forms: Forms) -> Lift:
    rows = []
    is_integer = forms.structure.is_integer.tolist()
    for side in forms.sides():
        terms = side.body.terms
        if side.guard >= 0 or not any(is_integer[node] for node in terms):
            continue
        worst = {node: (forms.high if weight > 0 else forms.low)[node] for node, weight in terms.items()}
        parts = [side.body.constant, *(weight * worst[node] for node, weight in terms.items())]
        excess = sum(parts)  # the most by which the row can be broken
        if not _ROUNDING * sum(map(abs, parts)) < excess < math.inf:
            continue
        large = {node for node, weight in terms.items() if is_integer[node] and abs(weight) > _EXCESSIVE * excess}
        if large and all(forms.is_affine[node] for node in terms):
            cut = {node: math.copysign(1.0, w) if node in large else w / excess for node, w in terms.items()}
            rows.append(FormRow(-math.inf, Affine(1.0 - sum(w * worst[node] for node, w in cut.items()), cut), 0.0))
    return Lift(rows)
