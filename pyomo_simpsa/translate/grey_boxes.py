"""Pyomo's ExternalGreyBoxBlock, as rows around one black box with several outputs."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_simpsa.errors import ModelError
from pyomo_simpsa.translate.calls.outputs import Outputs
from pyomo_simpsa.translate.statements import Condition

_ONE_AT_A_TIME = threading.RLock()  # a grey box keeps its inputs between two method calls


class _Runs:
    """The outputs, then the residuals."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._inputs = None

    def values(self, *inputs: float) -> Any:
        return np.concatenate(self._ask(inputs, "evaluate_outputs", "evaluate_equality_constraints", np.ravel, True))

    def jacobian(self, *inputs: float) -> Any:
        return np.vstack(
            self._ask(inputs, "evaluate_jacobian_outputs", "evaluate_jacobian_equality_constraints", _dense)
        )

    def _ask(self, inputs: Any, outputs: str, residuals: str, convert: Callable[[Any], Any], anew: bool = False) -> Any:
        model = self._model
        with _ONE_AT_A_TIME:
            if anew or inputs != self._inputs:
                self._inputs = None
                model.set_input_values(np.array(inputs, float))
                self._inputs = inputs
            methods = [outputs] if model.n_outputs() else []
            if model.n_equality_constraints():
                methods.append(residuals)
            return [convert(getattr(model, method)()) for method in methods]


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)


def condition_of(block: Any) -> Condition:
    model = block.get_external_model() if hasattr(block, "_ex_model") else None
    if model is None:
        raise ModelError(f"ExternalGreyBoxBlock '{block.name}' has no model. Call its set_external_model.")
    if getattr(model, "has_objective", bool)():
        raise ModelError(
            f"ExternalGreyBoxBlock '{block.name}' has an objective of its own. Make it an output, and put that in "
            "the model's Objective."
        )
    counts = {"outputs": model.n_outputs(), "equality_constraints": model.n_equality_constraints()}
    has_jacobian = all(_overrides(model, f"evaluate_jacobian_{part}") for part, count in counts.items() if count)
    runs = _Runs(model)
    results = Outputs(block.name, sum(counts.values()), runs.values, runs.jacobian if has_jacobian else None)
    targets = [*block.outputs.values(), *[0.0] * counts["equality_constraints"]]
    pairs = zip(results.at(block.inputs.values()), targets, strict=True)
    return Condition(block, [(0.0, result - target, 0.0) for result, target in pairs])


def _overrides(model: Any, method: str) -> bool:
    return not getattr(getattr(model, method), "__qualname__", "").startswith("ExternalGreyBoxModel.")
