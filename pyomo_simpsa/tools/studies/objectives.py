"""A model with several objectives, and the problems with one objective that are made from it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core import Objective

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.errors import OptionError
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Affine, Value
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.schedule import depends_on, nodes_with
from pyomo_simpsa.tools.variants import Variant, opened
from pyomo_simpsa.translate.components import collect
from pyomo_simpsa.translate.model import Translation, translate_contents
from pyomo_simpsa.translate.statements import Condition, Statement

INF = math.inf


def read_objectives(given: Any) -> list[Any]:
    entries = list(given) if isinstance(given, Iterable) and not hasattr(given, "ctype") else [given]
    for entry in entries:
        if getattr(entry, "ctype", None) is not Objective:
            raise OptionError(f"pareto() takes a list of Objectives, and '{getattr(entry, 'name', entry)}' is none.")
    objectives = [member for entry in entries for member in (entry.values() if entry.is_indexed() else [entry])]
    if len(set(map(id, objectives))) < max(len(objectives), 2):
        raise OptionError("pareto() needs at least two objectives, each listed once.")
    return objectives


def translate_with(model: Any, objectives: list[Any]) -> Translation:
    """Each objective becomes a row without limits."""
    contents = collect(model, has_objective=False)
    contents.statements += [Statement(Condition(o, [(-INF, o.expr, INF)]), None) for o in objectives]
    return translate_contents(model, contents, False)


class Costs:
    """The objectives as they are minimised, and without their constants, which would blunt every relative tolerance."""

    def __init__(self, translation: Translation, problem: Problem, objectives: list[Any]) -> None:
        self._problem = problem
        self._senses = np.array([int(objective.sense) for objective in objectives])
        row_of = {id(getattr(source, "source", None)): r for r, source in enumerate(translation.row_sources)}
        nodes = problem.rows["node"][[row_of[id(objective)] for objective in objectives]]
        bodies = [opened(problem.graph, int(node)) for node in nodes]
        self._constants = np.array([body.constant for body in bodies])
        self._bodies = [Affine(0.0, body.terms) for body in bodies]
        is_continuous = ~problem.variables["discrete"] & (problem.variables["lower"] < problem.variables["upper"])
        self.has_continuous_variables = bool(is_continuous.any())
        is_inexact = nodes_with(problem.tape, ops.CALL)
        is_inexact[problem.variable_nodes[is_continuous]] = True
        self.is_exact = ~depends_on(problem.tape, is_inexact)[nodes]  # by objective

    def of(self, objectives: list[float]) -> Array:
        return self._senses * (np.array(objectives) - self._constants)

    def rounding(self, costs: Array) -> Array:
        """What the constants take from the last digits."""
        return 8 * np.finfo(float).eps * (np.abs(costs) + np.abs(self._constants))

    def weighted(self, weights: Array, offset: float, limits: Iterable[float] = ()) -> Problem:
        """Minimise `offset + weights @ costs`, with no cost above its limit."""
        variant, costs = self._variant()
        for cost, limit in zip(costs, limits, strict=False):
            if limit < INF:
                variant.add_row(variant.graph.node(cost), -INF, float(limit))
        parts = [(weight, cost) for weight, cost in zip(weights.tolist(), costs, strict=True) if weight]
        return variant.finish(variant.graph.node(variant.graph.combine(parts, offset)))

    def reaching(self, corner: Array, sides: Array, offset: float) -> Problem:
        """Minimise `offset + max((costs - corner) / sides)` (Pascoletti and Serafini, 1984). Unlike a weighted sum,
        that reaches into a hollow. A local solver needs the maximum as one more variable.
        """
        variant, costs = self._variant()
        graph = variant.graph
        levels = zip(costs, corner.tolist(), sides.tolist(), strict=True)
        heights = [graph.combine([(1 / side, cost)], -level / side) for cost, level, side in levels if level < INF]
        if not self.has_continuous_variables:
            return variant.finish(graph.node(graph.total([graph.fold(ops.MAX, heights), offset])))
        height = variant.add_variable(-INF, INF)
        for each in heights:
            variant.add_row(graph.node(graph.subtract(each, height)), -INF, 0.0)
        return variant.finish(graph.node(graph.total([height, offset])))

    def _variant(self) -> tuple[Variant, list[Value]]:
        variant = Variant(self._problem, self._problem.variables)
        pairs = zip(self._senses.tolist(), self._bodies, strict=True)
        return variant, [variant.graph.combine([(float(sense), body)]) for sense, body in pairs]
