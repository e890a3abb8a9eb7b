"""How near a point is proven to be to the optimum. No estimated size enters here."""

from __future__ import annotations

import math
from typing import NamedTuple

INF = math.inf


class Gap(NamedTuple):
    """The distance between an objective and its bound that counts as none."""

    relative: float = 1e-5  # about what HiGHS's tolerances let a proof reach
    absolute: float = 0.0

    def allowed(self, objective: float, rounding: float) -> float:
        """`rounding` is that of the objective's own terms at the point."""
        return max(self.relative * abs(objective), self.absolute, rounding)

    def is_closed(self, objective: float, bound: float, rounding: float) -> bool:
        return abs(objective) < INF and objective - bound <= self.allowed(objective, rounding)

    def in_unit(self, unit: float) -> Gap:
        return self._replace(absolute=self.absolute / unit)


def relative_gap(objective: float, bound: float) -> float:
    if objective <= bound:
        return 0.0
    return (objective - bound) / abs(objective) if 0 < abs(objective) < INF else INF
