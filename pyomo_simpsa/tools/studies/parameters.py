"""A model that is translated once, with places for the swept parameters."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core import BooleanVar, Constraint
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from pyomo_simpsa.errors import ModelError, OptionError, UndefinedLimit
from pyomo_simpsa.presolve.folding import folded
from pyomo_simpsa.translate import domains
from pyomo_simpsa.translate.builder import Builder
from pyomo_simpsa.translate.model import Translation, translate
from pyomo_simpsa.translate.statements import limits_and_body

_FORM = "sweep() takes a list of pairs, such as [(model.price, [1, 2, 3])]"


def read_grid(grid: Iterable[Any]) -> tuple[list[Any], list[list[tuple[float, ...]]]]:
    """The parameters, and the cases along each axis. Most axes have one parameter."""
    try:
        pairs = [(key, values) for key, values in (grid.items() if hasattr(grid, "items") else grid)]
    except (TypeError, ValueError):
        raise OptionError(f"{_FORM}.") from None
    if not pairs:
        raise OptionError(f"{_FORM}, but the list is empty.")
    parameters: list[Any] = []
    axes = []
    for key, values in pairs:
        group = list(key) if isinstance(key, tuple | list) else [key]
        for parameter in group:
            check_parameter(parameter)
            if any(parameter is other for other in parameters):
                raise OptionError(f"'{parameter.name}' is listed twice. Give all its values in one list.")
            parameters.append(parameter)
        columns = _columns(group, values) if isinstance(key, tuple | list) else [values]
        axes.append(list(zip(*map(_numbers, group, columns), strict=True)))
    return parameters, axes


def _columns(group: list[Any], cases: Any) -> list[Any]:
    try:
        columns = list(zip(*(cases.to_numpy() if hasattr(cases, "to_numpy") else cases), strict=True))
    except (TypeError, ValueError):
        columns = []
    if not group or len(columns) != len(group):
        names = ", ".join(parameter.name for parameter in group)
        raise OptionError(f"The cases for ({names}) must be a list of tuples, each with one value for each parameter.")
    return columns


def check_parameter(parameter: Any) -> None:
    if not hasattr(parameter, "ctype"):
        raise OptionError(f"{parameter!r} is no parameter. It must be a Param with mutable=True, or a fixed Var.")
    if parameter.is_indexed():
        raise OptionError(f"'{parameter.name}' is indexed. Sweep one of its members.")
    if parameter.is_variable_type() and parameter.ctype is not BooleanVar:
        if not parameter.fixed:
            raise OptionError(f"Variable '{parameter.name}' is not fixed. Fix it, so that it can serve as a parameter.")
    elif not getattr(parameter.parent_component(), "mutable", False):
        raise OptionError(f"'{parameter.name}' is no parameter. It must be a Param with mutable=True, or a fixed Var.")


def _numbers(parameter: Any, values: Any) -> list[float]:
    try:
        numbers = [] if isinstance(values, str) else [value if type(value) is int else float(value) for value in values]
    except (TypeError, ValueError):
        numbers = []
    if not numbers or not all(map(math.isfinite, numbers)):
        raise OptionError(f"The values for '{parameter.name}' must be a list of finite numbers, but are {values!r}.")
    for number in numbers:
        if parameter.is_parameter_type() and number not in parameter.parent_component().domain:
            raise OptionError(f"The value {number} is outside the domain of '{parameter.name}'.")
    return numbers


class Parametric:
    def __init__(self, model: Any, parameters: list[Any], settings: Sequence[Sequence[float]]) -> None:
        self.parameters = parameters
        swept = {id(parameter): k for k, parameter in enumerate(parameters)}
        whole = self._translated(model, swept, settings)
        sources = [(j, source) for j, source in enumerate(whole.sources) if id(source) in swept]
        is_own = [source.is_parameter_type() or j in whole.variables for j, source in sources]
        self._places = {j: swept[id(source)] for (j, source), own in zip(sources, is_own, strict=True) if own}
        self.translation = dataclasses.replace(
            whole,
            variables={j: variable for j, variable in whole.variables.items() if j not in self._places},
            fixed_variables=whole.fixed_variables + [p for p in parameters if p.is_variable_type()],
        )
        limits = {r: _limits(row) for r, row in enumerate(whole.row_sources) if row.ctype is Constraint}
        bounds = {j: (v.lower, v.upper) for j, v in self.translation.variables.items() if v.ctype is not BooleanVar}
        read = [{key: _read_by(ends) & swept.keys() for key, ends in own.items()} for own in (limits, bounds)]
        self._rows, self._bounded = ([key for key, found in own.items() if found] for own in read)
        used = {id(source) for _, source in sources}.union(*read[0].values(), *read[1].values())
        self.unused = [] if whole.boxes else [parameter for parameter in parameters if id(parameter) not in used]
        for variable in (self.translation.variables[j] for j in self._bounded):
            if not (variable.is_continuous() or variable.is_integer()):
                raise ModelError(
                    f"A swept parameter is in the bounds of '{variable.name}', whose domain is a set of values. "
                    "Write that bound as a constraint."
                )

    def _translated(self, model: Any, swept: Collection[int], settings: Sequence[Sequence[float]]) -> Translation:
        """At the first setting that leaves no bound or limit undefined."""
        errors: list[ModelError] = []
        for setting in settings:
            try:
                with self.set_to(setting):
                    return translate(model, lambda leaf: id(leaf) in swept)
            except UndefinedLimit as error:
                errors.append(error)
        raise errors[0]

    @contextlib.contextmanager
    def set_to(self, values: Sequence[float]) -> Iterator[None]:
        """Pyomo's own expressions, on which points are checked, read the model's values."""
        with contextlib.ExitStack() as stack:
            for parameter, value in zip(self.parameters, values, strict=True):
                stack.callback(setattr, parameter, "_value", parameter._value)  # a Param may have had none
                if parameter.is_variable_type():
                    parameter._value = value  # `set_value` would change which of the model's variables are stale
                else:
                    parameter.set_value(value)
            yield

    def current(self) -> Translation:
        """For the values that the parameters have now."""
        translation = self.translation
        places = list(self._places)
        numbers = np.zeros(len(translation.problem.variables))
        numbers[places] = [self.parameters[k].value for k in self._places.values()]
        problem = folded(translation.problem, places, translation.problem.encode(numbers.tolist())[places])
        for r in self._rows:
            problem.rows["lower"][r], _, problem.rows["upper"][r] = limits_and_body(translation.row_sources[r])
        for j in self._bounded:
            scratch = Builder()
            domains.add_variable(scratch, translation.variables[j])
            problem.variables[j] = scratch.finish(0.0, 1.0, None, {}, []).variables[0]
        # A black box may read a parameter from the model, so what it has answered holds for one setting only.
        boxes = {id(box): box.afresh() for box in translation.boxes.values()}
        problem = problem.with_data(calls=[call._replace(box=boxes[id(call.box)]) for call in problem.calls])
        return dataclasses.replace(
            translation, problem=problem, boxes={key: boxes[id(box)] for key, box in translation.boxes.items()}
        )


def _limits(constraint: Any) -> tuple[Any, ...]:
    return constraint.to_bounded_expression()[::2] if hasattr(constraint, "_expr") else ()


def _read_by(ends: Iterable[Any]) -> set[int]:
    """The ids of the Params and fixed variables in these limits."""
    expressions = [end for end in ends if hasattr(end, "is_expression_type")]
    leaves = (
        leaf for end in expressions for find in (identify_mutable_parameters, identify_variables) for leaf in find(end)
    )
    return set(map(id, leaves))
