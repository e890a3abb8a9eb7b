"""Changes that make a model feasible, as the user sees them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import BooleanVar

from pyomo_simpsa.driver.diagnosis.demands import Kind


@dataclass(frozen=True, eq=False)
class Change:
    """The limit, bound or fixed value of one `component` goes from `old` to `new`.

    A logical rule goes from active (True) to not active (False).
    """

    component: Any
    old: float
    new: float
    _kind: Kind = field(repr=False)
    _side: int = field(repr=False)
    _size: float = field(repr=False)

    def __str__(self) -> str:
        name = f"'{self.component.name}'"
        if self._kind is Kind.LOGIC:
            return f"{name}: deactivate it"
        digits = next(d for d in range(4, 19) if f"{self.old:.{d - 1}g}" != f"{self.new:.{d - 1}g}" or d == 18)
        way = "raise" if self.new > self.old else "lower"
        return f"{name}: {way} the {self._kind.value} from {self.old:.{max(digits, 6)}g} to {self.new:.{digits}g}"

    @property
    def relative_size(self) -> float:
        """The change, as a share of the old value, or of the component's typical size where that is zero."""
        return abs(self.new - self.old) / self._size

    def _apply(self) -> None:
        component = self.component
        if self._kind is Kind.LOGIC:
            component.deactivate()
        elif self._kind is Kind.FIXED:
            component.fix(bool(self.new) if component.ctype is BooleanVar else self.new, skip_validation=True)
        elif self._kind is Kind.BOUND:
            setattr(component, "ub" if self._side > 0 else "lb", self.new)
        else:
            lower, body, upper = component.to_bounded_expression()
            lower, upper = self._moved(lower, self._side <= 0), self._moved(upper, self._side >= 0)
            component.set_value((body, upper) if self._kind is Kind.EQUATION else (lower, body, upper))

    def _moved(self, limit: Any, is_changed: bool) -> Any:
        """A limit that follows a Param goes on following it."""
        if not is_changed:
            return limit
        return self.new if type(limit) in native_types or limit.is_constant() else limit + (self.new - limit())


@dataclass(frozen=True, eq=False)
class Repair:
    """`changes` that together make the model feasible."""

    changes: list[Change]
    _values: list[tuple[Any, Any]] = field(repr=False)

    def __str__(self) -> str:
        return "; and ".join(map(str, self.changes))

    def apply(self) -> None:
        """Make the changes, and load a point at which the model then holds. That point need not be optimal."""
        for change in self.changes:
            change._apply()
        for variable, value in self._values:
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
