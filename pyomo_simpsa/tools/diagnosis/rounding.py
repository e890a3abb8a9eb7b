"""The numbers that a repair may be printed with. It must still work when they are typed in."""

from __future__ import annotations

import decimal
from collections.abc import Iterator

from pyomo_simpsa.tools.diagnosis.demands import Kind
from pyomo_simpsa.tools.diagnosis.repairs import Change

_FEWEST_DIGITS = 4
_MOST_DIGITS = 17
_MORE_DIGITS = 0, 3  # tried in turn, for a value that has room only on one side, or none
_NOISE = 1e-6  # relative: what a search's tolerance may leave on a round number


def candidates(changes: list[Change]) -> Iterator[list[float]]:
    """A number for each change, the shortest first. The last list always repairs."""
    tried = [[_snapped(change) for change in changes]]
    tried += [[_outward(change, more) for change in changes] for more in _MORE_DIGITS]
    tried.append([_outward(change) if change._side else change.new for change in changes])
    for k, numbers in enumerate(tried):
        if numbers not in tried[:k] or k == len(tried) - 1:
            yield numbers


def is_looser(change: Change, number: float, noise: float = 0.0) -> bool:
    """Whether the number allows all that the change does. A fixed value or an equation allows only itself."""
    if change._kind is Kind.LOGIC:
        return True
    slack = noise * max(abs(change.new), change._size)
    if not change._side:
        return abs(number - change.new) <= slack
    return change._side * (number - change.new) >= -slack


def _snapped(change: Change) -> float:
    """The round number that the new value means, if there is one."""
    if change.old != 0 and abs(change.new) <= _NOISE * change._size:
        return 0.0
    nearest = _rounded(change.new, _digits(change) + _MORE_DIGITS[-1] - 1, decimal.ROUND_HALF_EVEN)
    is_round = nearest == _rounded(nearest, _digits(change), decimal.ROUND_HALF_EVEN)
    return nearest if is_round and abs(nearest - change.new) <= _NOISE * abs(nearest) else _outward(change)


def _outward(change: Change, more_digits: int = 0) -> float:
    way = decimal.ROUND_CEILING if change.new > change.old else decimal.ROUND_FLOOR
    return _rounded(change.new, _digits(change) + more_digits, way)


def _digits(change: Change) -> int:
    """Enough to show two digits of the change itself."""
    new = decimal.Decimal(float(change.new))
    step = decimal.Decimal(float(change.new - change.old))
    return min(max(_FEWEST_DIGITS, new.adjusted() - step.adjusted() + 2), _MOST_DIGITS)


def _rounded(number: float, digits: int, way: str) -> float:
    return float(decimal.Context(digits, way).create_decimal(repr(float(number))))
