"""Collect the variables and rows of a problem while the model is walked."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.errors import ModelError
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.blackbox import Call
from pyomo_simpsa.tape.graph import Affine, Graph, Value, value_of
from pyomo_simpsa.tape.problem import Catalogue, Floored, Namesakes, Problem, Steps, Units

MOST_VARIABLES = MOST_ROWS = 1_000_000
MOST_NODES = 10_000_000
ALWAYS = -1  # the guard of a row that no choice switches off


class Names(Sequence[str]):
    """Component names, made on demand since Pyomo is slow to make them. They pickle as a plain list."""

    def __init__(self, components: list[Any]) -> None:
        self._components = components

    def __len__(self) -> int:
        return len(self._components)

    def __getitem__(self, index: Any) -> Any:
        return self._components[index].name

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


class Builder:
    def __init__(self) -> None:
        self.graph = Graph()
        self.variable_sources: list[Any] = []  # a Pyomo variable, or the component that an auxiliary one serves
        self.row_sources: list[Any] = []
        self.encodings: dict[int, Catalogue | Steps | Floored] = {}
        self._variables: list[tuple[Any, ...]] = []
        self._variable_nodes: list[int] = []
        self._rows: list[tuple[int, int, float, float]] = []

    def add_variable(
        self, source: Any, lower: float, upper: float, discrete: bool, auxiliary: bool = False
    ) -> tuple[int, Affine]:
        index = len(self._variables)
        if index == MOST_VARIABLES:
            raise too_large(source, f"{MOST_VARIABLES:,} variables")
        node = self.graph.add(ops.VAR, constant=float(index))
        self.variable_sources.append(source)
        self._variables.append((lower + 0.0, upper + 0.0) * 2 + (discrete, auxiliary))  # no minus zero
        self._variable_nodes.append(node)
        return index, value_of(node)

    def add_switches(self, source: Any, count: int) -> list[tuple[int, Affine]]:
        """Auxiliary binary variables, which the user never sees."""
        return [self.add_variable(source, 0.0, 1.0, discrete=True, auxiliary=True) for _ in range(count)]

    def add_row(self, source: Any, lower: float, body: Value, upper: float, guard: int = ALWAYS) -> None:
        if len(self._rows) == MOST_ROWS:
            raise too_large(source, f"{MOST_ROWS:,} rows")
        self.row_sources.append(source)
        self._rows.append((self.graph.node(body), guard, lower, upper))

    def index_of(self, variable: Affine) -> int:
        """The index of the variable that an expression consists of."""
        return int(self.graph.nodes[self.graph.node(variable)].constant)

    def is_discrete(self, index: int) -> bool:
        return self._variables[index][4]

    def finish(
        self,
        objective: Value,
        sense: float,
        name: str | None,
        factors: dict[int, float],
        fixed: list[Any],
        calls: Iterable[Call] = (),
    ) -> Problem:
        variables = np.array(self._variables, ops.VARIABLE)
        sources = zip(self.variable_sources, variables["auxiliary"].tolist(), strict=True)
        values = [math.nan if auxiliary or source.value is None else source.value for source, auxiliary in sources]
        problem = Problem(
            graph=self.graph,
            objective=self.graph.node(self.graph.multiply(sense, objective)),
            sense=sense,
            rows=np.array(self._rows, ops.ROW),
            variables=variables,
            variable_nodes=np.array(self._variable_nodes, np.int64),
            start=np.zeros(0),
            variable_names=Names(self.variable_sources),
            row_names=Names(self.row_sources),
            objective_name=name,
            variable_factors=np.array([factors.get(id(source), math.nan) for source in self.variable_sources]),
            row_factors=np.array([factors.get(id(source), math.nan) for source in self.row_sources]),
            units=Units(np.ones(len(variables)), np.ones(len(self._rows)), 1.0),
            namesakes=Namesakes(functools.partial(_find_namesakes, self.variable_sources, fixed)),
            encodings=self.encodings,
            calls=list(calls),
        )
        return dataclasses.replace(problem, start=problem.encode(values))


def _find_namesakes(sources: list[Any], fixed: list[Any]) -> tuple[Array, dict[int, list[float]]]:
    numbers: dict[Any, int] = {}

    def kind(source: Any) -> int:
        is_variable = hasattr(source, "is_variable_type") and source.is_variable_type() and hasattr(source, "index")
        key = (source.parent_component().local_name, source.index()) if is_variable else len(numbers)
        return numbers.setdefault(key, len(numbers))

    kinds = np.array(list(map(kind, sources)), np.int64)
    values: dict[int, list[float]] = {}
    for variable in fixed:
        values.setdefault(kind(variable), []).append(float(variable.value))
    return kinds, values


def too_large(source: Any, limit: str) -> ModelError:
    return ModelError(f"The model passes the limit of {limit} at '{source.name}'. Solve it in smaller parts.")
