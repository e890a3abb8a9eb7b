"""A model as plain data, free of Pyomo: minimise one node of a graph, subject to rows and bounds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array, table
from pyomo_simpsa.tape.blackbox import BlackBox, Call
from pyomo_simpsa.tape.graph import Graph
from pyomo_simpsa.tape.schedule import Tape, schedule

# A variable that is `factor` times another by this row, with its own bounds. All are in the user's units.
ALIAS = table(variable="i8", original="i8", factor="f8", row="i8", lower="f8", upper="f8")


class Catalogue(NamedTuple):
    """A variable that takes one of these sorted values. The search moves its position in the list."""

    entries: tuple[float, ...]

    def decode(self, position: float) -> float:
        return self.entries[round(position)]

    def encode(self, value: float) -> float:
        return float(np.abs(np.array(self.entries) - value).argmin())


class Steps(NamedTuple):
    """A variable that takes the values origin + k * size. The search moves the integer k."""

    origin: float
    size: float

    def decode(self, position: float) -> float:
        return self.origin + position * self.size

    def encode(self, value: float) -> float:
        return float(round((value - self.origin) / self.size))


class Floored(NamedTuple):
    """A variable that the search lets fall below its bound, and that is reported on it."""

    bound: float

    def decode(self, position: float) -> float:
        return max(position, self.bound)

    def encode(self, value: float) -> float:
        return value


class Sizes(NamedTuple):
    """How large things typically are, in the problem's own units, as presolve estimates it."""

    nodes: Array
    rows: Array  # of the terms that continuous variables move, where there are any
    is_exact: Array  # by row: whether there are none
    residues: Array  # by row: the part of its data that is rounding residue, and is forgiven
    objective: float


class Units(NamedTuple):
    """The user's values are these times the problem's."""

    variables: Array
    rows: Array
    objective: float


class Namesakes:
    """Which variables have the same name in different blocks. Few models need this, so it is found on demand."""

    def __init__(self, find: Callable[[], tuple[Array, dict[int, list[float]]]]) -> None:
        self._find = find

    @cached_property
    def found(self) -> tuple[Array, dict[int, list[float]]]:
        """Each variable's kind, and by kind the values of fixed variables."""
        return self._find()

    def __reduce__(self) -> tuple[Any, ...]:
        return Namesakes, (partial(tuple, self.found),)


@dataclass(frozen=True)
class Problem:
    """Never changed once it is made. A step that learns something returns another."""

    graph: Graph
    objective: int
    sense: float  # -1 where the user maximises
    rows: Array
    variables: Array
    variable_nodes: Array
    start: Array  # NaN where the user gave no value
    variable_names: Sequence[str]
    row_names: Sequence[str]
    objective_name: str | None
    variable_factors: Array  # from the scaling_factor Suffix; NaN where there is none
    row_factors: Array
    units: Units
    namesakes: Namesakes
    sizes: Sizes = field(default=Sizes(np.zeros(0), np.zeros(0), np.zeros(0, bool), np.zeros(0), 1.0))
    encodings: dict[int, Catalogue | Steps | Floored] = field(default_factory=dict)
    calls: list[Call] = field(default_factory=list)
    aliases: Array = field(default_factory=partial(np.zeros, 0, ALIAS))

    @cached_property
    def tape(self) -> Tape:
        """The objective and all rows, with nothing eliminated."""
        return schedule(*self.graph.arrays(), self.results)[0]

    def with_data(self, **fields: Any) -> Problem:
        """With other bounds, limits, values or sizes. The expressions are the same, so the two share their tape."""
        other = replace(self, **fields)
        vars(other)["tape"] = self.tape
        return other

    def without_rows(self, numbers: list[int]) -> Problem:
        """They keep their places, but have no limits."""
        rows = self.rows.copy()
        rows["lower"][numbers] = -np.inf
        rows["upper"][numbers] = np.inf
        return self.with_data(rows=rows)

    @property
    def results(self) -> Array:
        """The nodes of the rows, and then of the objective."""
        return np.append(self.rows["node"], self.objective)

    @cached_property
    def black_boxes(self) -> list[BlackBox]:
        return list({id(call.box): call.box for call in self.calls}.values())

    @property
    def variable_sizes(self) -> Array:
        return self.sizes.nodes[self.variable_nodes]

    @property
    def objective_factor(self) -> float:
        """The user's objective is this times the one that is minimised."""
        return self.sense * self.units.objective

    def decode(self, x: Array) -> list[float]:
        """The values of the user's variables, from those that the search moves."""
        numbers = x * self.units.variables
        if len(aliases := self.aliases):
            products = aliases["factor"] * numbers[aliases["original"]]
            numbers[aliases["variable"]] = products.clip(aliases["lower"], aliases["upper"]) + 0.0  # no minus zero
        values = numbers.tolist()
        for j, encoding in self.encodings.items():
            values[j] = encoding.decode(values[j])
        return values

    def encode(self, values: Sequence[float]) -> Array:
        x = np.array(values, float) / self.units.variables
        for j, encoding in self.encodings.items():
            if np.isfinite(x[j]):
                x[j] = encoding.encode(x[j])
        return x
