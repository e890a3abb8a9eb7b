"""The solver's options, declared once. Validation, both solver interfaces and the manual all read this file."""

from __future__ import annotations

import dataclasses
import difflib
import json
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from pyomo_simpsa.errors import OptionError

METHODS = (
    "msimpsa", "simpsa", "ne-simpsa", "nelder-mead", "annealing", "random-walk", "luus-jaakola", "crs", "ssa", "pssa",
    "asa", "stretched-sa", "multilocal-bb",
)  # fmt: skip
PENALTIES = ("auto", "msimpsa", "none", "l1/2", "l2-exponential", "hyperbolic")

Declared = TypeVar("Declared")


@dataclass(frozen=True)
class Kind:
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


def whole(least: int, most: float = math.inf) -> Kind:
    def convert(value: Any) -> int:
        exact = isinstance(value, str) and value.isdigit()
        number = int(value) if exact or type(value) is int else _number(value)
        return int(_require(least <= number <= most and number % 1 == 0, number))

    return Kind(f"a whole number from {least}" + (f" to {most}" if most < math.inf else " up"), convert)


def between(low: float, high: float = math.inf) -> Kind:
    description = f"a number above {low}" + (f" and below {high}" if high < math.inf else "")
    return Kind(description, lambda value: _require(low < _number(value) < high, _number(value)))


def one_of(*choices: str) -> Kind:
    def convert(value: Any) -> str:
        if value not in choices:
            raise ValueError(suggestion(str(value), choices))
        return value

    return Kind("one of " + ", ".join(choices), convert)


def _truth(value: Any) -> bool:
    words = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
    return _require(str(value).lower() in words, words.get(str(value).lower()))


TRUTH = Kind("true or false", _truth)
NUMBER = Kind("a number", _number)
POSITIVE = between(0)
SECONDS = Kind("a number of seconds", lambda value: _require(_number(value) >= 0, _number(value)))
_PATH = Kind("a file path", os.fspath)
_FUNCTION = Kind("a function", lambda value: _require(callable(value), value))
_EXECUTOR = Kind("a concurrent.futures executor", lambda value: _require(hasattr(value, "submit"), value))
_MAPPING = Kind("a dict", lambda value: dict(json.loads(value) if isinstance(value, str) else value))


def option(default: Any, kind: Kind, doc: str, switch: bool = False) -> Any:
    return dataclasses.field(default=default, metadata={"kind": kind, "doc": doc, "switch": switch})


def _switch(doc: str) -> Any:
    return option(None, TRUTH, doc, switch=True)


@dataclass(frozen=True)
class Options:
    effort: float = option(1.0, POSITIVE, "How long the search goes on without a gain. 10 waits ten times as long.")
    seed: int = option(0, whole(0), "Seed of the random numbers.")
    target: float | None = option(None, NUMBER, "Search until the objective is this good, or a limit is reached.")
    max_evaluations: int | None = option(None, whole(1), "Limit on evaluations of the model, over all chains.")
    feasibility_tolerance: float = option(
        1e-6, between(0, 1), "Largest violation of a row, relative to how far its variables move it."
    )
    pool_size: int = option(1, whole(1, 10_000), "How many distinct solutions to return, best first.")
    threads: int = option(1, whole(1, 1024), "How many chains run at once on this machine.")
    chains: int | None = option(None, whole(1, 10_000), "How many chains run. By default, one per thread.")
    executor: Any = option(None, _EXECUTOR, "Runs the chains, in place of this machine's threads.")
    callback: Callable[[Any], Any] | None = option(
        None, _FUNCTION, "Called with each new best point. Returning `True` stops the search."
    )
    checkpoint: str | None = option(None, _PATH, "File that keeps the best points, and from which a run resumes.")
    progress: bool = option(True, TRUTH, "Show a progress bar on a terminal or in a notebook, after two seconds.")
    method: str = option("msimpsa", one_of(*METHODS), "The search method.")
    preset: str = option("default", one_of("default", "paper"), "`paper` runs M-SIMPSA as published.")
    penalty: str = option("auto", one_of(*PENALTIES), "How an infeasible point is ranked. `auto` follows the method.")
    method_options: Mapping[str, Any] | None = option(None, _MAPPING, "The chosen method's own parameters.")
    local_solver: str = option("auto", one_of("auto", "uno", "slsqp"), "The SQP solver. `auto` is Uno if installed.")

    elimination: bool | None = _switch("Compute variables from equalities in closed form.")
    recycles: bool | None = _switch("Close the remaining equalities by Newton's method.")
    refinement: bool | None = _switch("End each cycle with an SQP solve.")
    scaling: bool | None = _switch("Restate the model in units in which everything is about 1.")
    repair: bool | None = _switch("Repair each move of the design by propagating the rows.")
    memory: bool | None = _switch("Remember the designs tried, and enumerate them when they are few.")
    relaxation: bool | None = _switch("Start from roundings of the continuous relaxation.")
    milp: bool | None = _switch("Take designs from a linearised MILP.")
    coordinate_moves: bool | None = _switch("Anneal by moves of one or two variables at a time.")
    restarts: bool | None = _switch("Start again from a random point when the search stalls.")

    @property
    def is_published(self) -> bool:
        return self.preset == "paper" or self.method != "msimpsa"

    def is_on(self, switch: str) -> bool:
        """A switch left unset is on, except that a published method keeps only the handling of equalities."""
        setting = getattr(self, switch)
        return (
            (not self.is_published or switch in ("elimination", "recycles", "scaling")) if setting is None else setting
        )


def suggestion(word: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def convert(name: str, kind: Kind, value: Any) -> Any:
    try:
        return kind.convert(value)
    except (ValueError, TypeError, OverflowError) as error:
        hint = str(error) if str(error).startswith(" Did you") else ""
        raise OptionError(f"Option '{name}' must be {kind.description}, but is {value!r}.{hint}") from None


def parse(
    declaration: type[Declared], given: Mapping[str, Any], label: str = "option", keywords: Iterable[str] = ()
) -> Declared:
    """Build a dataclass of `option` fields from the user's settings. A setting of None leaves the default.

    `keywords` are other names that the user may have meant.
    """
    kinds = {field.name: field.metadata["kind"] for field in dataclasses.fields(declaration)}  # type: ignore[arg-type]
    for name in given:
        if name not in kinds:
            hint = suggestion(str(name), [*kinds, *keywords]) or f" The choices are: {', '.join(kinds)}."
            raise OptionError(f"Unknown {label} '{name}'.{hint}")
    return declaration(
        **{name: convert(name, kinds[name], value) for name, value in given.items() if value is not None}
    )
