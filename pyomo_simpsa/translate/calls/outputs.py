"""A plain Python function with several named outputs, as part of a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pyomo.core import Expression, ExternalFunction

from pyomo_simpsa.errors import ModelError


class Outputs:
    """The function behind an ExternalFunction whose first argument picks one of several outputs.

    The solver calls `run` and `jacobian` itself, with the other arguments. Pyomo calls the whole.
    """

    def __init__(
        self, name: str, count: int, run: Callable[..., Any], jacobian: Callable[..., Any] | None = None
    ) -> None:
        self.name = name
        self.count = count
        self.run = run
        self.jacobian = jacobian

    def __call__(self, output: float, *arguments: Any) -> float:
        """Nothing is remembered here: the function may read data that have changed since its last run."""
        return self.run(*arguments)[round(output)]

    def at(self, arguments: Iterable[Any]) -> list[Any]:
        """An expression for each output."""
        external = ExternalFunction(self)
        arguments = list(arguments)
        return [external(k, *arguments) for k in range(self.count)]


def simulator(
    function: Callable[..., Any], inputs: Mapping[str, Any], outputs: Iterable[str], name: str | None = None
) -> Any:
    """An Expression, indexed by the names of the outputs. One run of the function serves them all.

    The function gets `inputs` as keyword arguments. It returns a mapping by name, or the values in order.
    Messages and checkpoints know it by `name`, which is by default the function's own.
    """
    name = name or getattr(function, "__name__", type(function).__name__)
    names = [outputs] if isinstance(outputs, str) else list(outputs)
    if not callable(function) or not isinstance(inputs, Mapping):
        raise ModelError(
            f"Simulator '{name}' needs a function, and its inputs as a mapping of keywords to expressions."
        )
    if not names or len(set(names)) < len(names):
        raise ModelError(f"Simulator '{name}' needs at least one output, and no name twice. It has {names}.")
    if indexed := [keyword for keyword, given in inputs.items() if getattr(given, "is_indexed", bool)()]:
        raise ModelError(f"Input '{indexed[0]}' of simulator '{name}' is indexed. Give each member a keyword.")
    keywords = list(inputs)
    whole = [getattr(given, "is_integer", bool)() and not isinstance(given, float) for given in inputs.values()]

    def run(*values: Any) -> list[Any]:
        values = tuple(round(value) if is_whole else value for value, is_whole in zip(values, whole, strict=True))
        result = function(**dict(zip(keywords, values, strict=True)))
        if hasattr(result, "keys"):
            return [result[output] for output in names]
        return list(result) if isinstance(result, Iterable) else [result]

    expressions = Outputs(name, len(names), run).at(inputs.values())
    return Expression(names, initialize=dict(zip(names, expressions, strict=True)))
