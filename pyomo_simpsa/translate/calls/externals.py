"""Wrap Pyomo's external functions as black boxes that hold no reference to the model."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.core.base.external import PythonCallbackFunction

from pyomo_simpsa.errors import ModelError
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.blackbox import BlackBox
from pyomo_simpsa.tape.graph import Affine, Graph, Value
from pyomo_simpsa.translate.calls.ampl import LibraryRoutine
from pyomo_simpsa.translate.calls.outputs import Outputs


def wrap(external: Any) -> BlackBox:
    if (outputs := _outputs(external)) is not None:
        jacobian = None if outputs.jacobian is None else functools.partial(_jacobian, outputs.jacobian)
        return BlackBox(outputs.name, outputs.run, jacobian, outputs.count)
    if not isinstance(external, PythonCallbackFunction):
        if external._library is None and is_cube_root(external):
            return BlackBox(external.name, np.cbrt, None)
        if external._library is None:
            raise ModelError(
                f"ExternalFunction '{external.name}' has no library for '{external._function}'. Install it (for IDAES, "
                "`idaes get-extensions`), or write the function in Python."
            )
        routine = LibraryRoutine(external._library, external._function)
        return BlackBox(external.name, routine.value, routine.gradient)
    if external._fgh is not None:
        value, slopes = (functools.partial(part, external._fgh) for part in (_value, _slopes))
        return BlackBox(external.name, value, slopes)
    gradient = None if external._grad is None else functools.partial(_gradient, external._grad)
    return BlackBox(external.name, external._fcn, gradient)


def is_cube_root(external: Any) -> bool:
    """Pyomo has no real cube root, so IDAES calls the one in its library `functions`, which pip does not install."""
    if isinstance(external, PythonCallbackFunction) or external._function != "cbrt":
        return False
    return external._library is None or Path(external._library).stem == "functions"


def cube_root(graph: Graph, value: Value) -> Value:
    if not isinstance(value, Affine):
        return float(np.cbrt(value))
    positive, negative = (graph.multiply(sign, graph.power(graph.multiply(sign, value), 1 / 3)) for sign in (1.0, -1.0))
    return graph.apply(ops.IF, graph.apply(ops.LE, 0.0, value), positive, negative)


def user_arguments(node: Any) -> tuple[Any, ...]:
    """A call's arguments, without the hidden last one that Pyomo gives a Python callback, or a choice of output."""
    if not isinstance(node._fcn, PythonCallbackFunction):
        return tuple(node.args)
    return tuple(node.args[_outputs(node._fcn) is not None : -1])


def output_of(node: Any) -> int:
    return 0 if _outputs(node._fcn) is None else int(node.args[0])


def _outputs(external: Any) -> Outputs | None:
    function = getattr(external, "_fcn", None)
    return function if isinstance(function, Outputs) else None


def _value(fgh: Callable[..., Any], *arguments: Any) -> Any:
    return fgh(list(arguments), 0, None)[0]


def _slopes(fgh: Callable[..., Any], is_constant: tuple[bool, ...], *arguments: Any) -> Any:
    return fgh(list(arguments), 1, None)[1]


def _jacobian(jacobian: Callable[..., Any], is_constant: tuple[bool, ...], *arguments: Any) -> Any:
    return jacobian(*arguments)


def _gradient(gradient: Callable[..., Any], is_constant: tuple[bool, ...], *arguments: Any) -> Any:
    return gradient(list(arguments), None)
