"""Expressions that Pyomo has nodes for, but no functions."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from pyomo.core.expr import is_potentially_variable
from pyomo.core.expr import numeric_expr as numeric


def maximum(*values: Any) -> Any:
    """The largest of several expressions, or of one iterable of them. Python's `max` fails on variables."""
    return _extreme(values, max, numeric.MaxExpression, numeric.NPV_MaxExpression)


def minimum(*values: Any) -> Any:
    """The smallest of several expressions, or of one iterable of them. Python's `min` fails on variables."""
    return _extreme(values, min, numeric.MinExpression, numeric.NPV_MinExpression)


def _extreme(values: tuple[Any, ...], of_numbers: Callable[..., Any], of_variables: type, of_params: type) -> Any:
    if len(values) == 1 and isinstance(values[0], Iterable):
        group: Any = values[0]
        values = tuple(group.values() if hasattr(group, "is_indexed") else group)
    if not any(hasattr(value, "is_expression_type") for value in values):
        return of_numbers(values)
    return (of_variables if any(map(is_potentially_variable, values)) else of_params)(values)
