"""Changes that make a model feasible, as the user sees them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import BooleanVar

from pyomo_simpsa.tools.diagnosis.demands import Kind


@dataclass(frozen=True, eq=False)
class Change:
    """The limit, bound or fixed value of one `component` goes from `old` to `new`.

    A logical rule goes from active (True) to not active (False). It prints with `new` rounded so that it still works.
    """

    component: Any
    old: float
    new: float
    _kind: Kind = field(repr=False)
    _side: int = field(repr=False)
    _size: float = field(repr=False)
    _shown: float | None = field(default=None, repr=False)  # `new` with fewer digits

    def __str__(self) -> str:
        name = f"'{self.component.name}'"
        if self._kind is Kind.LOGIC:
            return f"{name}: deactivate it"
        shown = self.new if self._shown is None else self._shown
        way = "raise" if self.new > self.old else "lower"
        return f"{name}: {way} the {self._kind.value} from {self.old:.12g} to {_in_full(shown)}"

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
            if self._side <= 0:
                lower = self._moved(lower)
            if self._side >= 0:
                upper = self._moved(upper)
            component.set_value((body, upper) if self._kind is Kind.EQUATION else (lower, body, upper))

    def _moved(self, limit: Any) -> Any:
        """A limit that follows a Param or a fixed variable goes on following it."""
        return self.new if type(limit) in native_types or limit.is_constant() else limit + (self.new - self.old)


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


def _in_full(number: float) -> str:
    return repr(float(number) + 0.0).removesuffix(".0")
