"""Declare settings as dataclass fields, and check what the user gives for them."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import json
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from pyomo_simpsa.errors import OptionError

Declared = TypeVar("Declared")


@dataclass(frozen=True)
class ValueKind:
    """What an option may be. `convert` also reads text, as given on a command line, and raises on a bad value."""

    description: str
    convert: Callable[[Any], Any]


def _require(condition: bool, value: Any) -> Any:
    if not condition:
        raise ValueError
    return value


def _number(value: Any) -> float:
    _require(isinstance(value, (numbers.Real, str)) and not isinstance(value, bool), value)
    return _require(not math.isnan(float(value)), float(value))


def whole(least: int, most: float = math.inf) -> ValueKind:
    def convert(value: Any) -> int:
        exact = isinstance(value, str) and value.isdigit()
        number = int(value) if exact or type(value) is int else _number(value)
        return int(_require(least <= number <= most and number % 1 == 0, number))

    return ValueKind(f"a whole number from {least}" + (f" to {most}" if most < math.inf else " up"), convert)


def between(low: float, high: float = math.inf) -> ValueKind:
    description = f"a number above {low}" + (f" and below {high}" if high < math.inf else "")
    return ValueKind(description, lambda value: _require(low < _number(value) < high, _number(value)))


def one_of(*choices: str) -> ValueKind:
    def convert(value: Any) -> str:
        if value not in choices:
            raise ValueError(suggestion(str(value), choices))
        return value

    return ValueKind("one of " + ", ".join(choices), convert)


def _truth(value: Any) -> bool:
    words = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
    return _require(str(value).lower() in words, words.get(str(value).lower()))


TRUTH = ValueKind("true or false", _truth)
NUMBER = ValueKind("a number", _number)
NOT_ZERO = ValueKind("a number other than 0", lambda value: _require(_number(value) != 0, _number(value)))
POSITIVE = between(0)
SECONDS = ValueKind("a number of seconds", lambda value: _require(_number(value) >= 0, _number(value)))
NOT_NEGATIVE = ValueKind("a number from 0 up", SECONDS.convert)
SHARE = ValueKind("a number from 0 to below 1", lambda value: _require(0 <= _number(value) < 1, _number(value)))
CHANCE = ValueKind("a number from 0 to 1", lambda value: _require(0 <= _number(value) <= 1, _number(value)))
PATH = ValueKind("a file path", os.fspath)
FUNCTION = ValueKind("a function", lambda value: _require(callable(value), value))
EXECUTOR = ValueKind("a concurrent.futures executor", lambda value: _require(hasattr(value, "submit"), value))
PARAMETERS = ValueKind("a `Parameters`", lambda value: _require(type(value).__name__ == "Parameters", value))
MAPPING = ValueKind("a dict", lambda value: dict(json.loads(value) if isinstance(value, str) else value))


def option(default: Any, kind: ValueKind, doc: str, switch: bool = False) -> Any:
    return dataclasses.field(default=default, metadata={"kind": kind, "doc": doc, "switch": switch})


def suggestion(word: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def convert(name: str, kind: ValueKind, value: Any) -> Any:
    try:
        return kind.convert(value)
    except (ValueError, TypeError, OverflowError) as error:
        hint = str(error) if str(error).startswith(" Did you") else ""
        raise OptionError(f"Option '{name}' must be {kind.description}, but is {value!r}.{hint}") from None


@functools.cache
def _kinds_of(declaration: Any) -> dict[str, ValueKind]:
    return {field.name: field.metadata["kind"] for field in dataclasses.fields(declaration)}


def parse(
    declaration: type[Declared], given: Mapping[str, Any], label: str = "option", keywords: Iterable[str] = ()
) -> Declared:
    """Build a dataclass of `option` fields from the user's settings. A setting of None leaves the default.

    `keywords` are other names that the user may have meant.
    """
    kinds = _kinds_of(declaration)  # type: ignore[arg-type]
    for name in given:
        if name not in kinds:
            hint = suggestion(str(name), [*kinds, *keywords]) or f" The choices are: {', '.join(kinds)}."
            raise OptionError(f"Unknown {label} '{name}'.{hint}")
    return declaration(
        **{name: convert(name, kinds[name], value) for name, value in given.items() if value is not None}
    )
