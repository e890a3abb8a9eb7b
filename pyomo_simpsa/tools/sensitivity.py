"""How the solution at hand changes with the model's parameters."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core import BooleanVar, Constraint, value
from pyomo.core.expr import identify_mutable_parameters, identify_variables
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from scipy import sparse

from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.errors import ModelError, OptionError
from pyomo_simpsa.nlp.descent import Descent
from pyomo_simpsa.nlp.multipliers import kinks_met
from pyomo_simpsa.nlp.optimality import Changes, Response, respond
from pyomo_simpsa.nlp.requests import Result, Status
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.sizes import sized
from pyomo_simpsa.solve.kernels import LOCAL
from pyomo_simpsa.solve.session import Session
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.schedule import nodes_with
from pyomo_simpsa.tools.slopes import Sensitivity
from pyomo_simpsa.tools.studies.parameters import check_parameter
from pyomo_simpsa.tools.studies.study import named_outputs
from pyomo_simpsa.translate.components import collect
from pyomo_simpsa.translate.model import Translation
from pyomo_simpsa.translate.template import Template

_TOLERANCE, _ITERATIONS = 1e-11, 100
# By how much the given point may miss its rows and the optimum's objective, and each variable its optimal value.
_FEASIBLE, _OPTIMAL, _NEAR = 1e-5, 1e-5, 1e-2
_SWAYED = 1e-6  # of an output's terms
_logger = logging.getLogger("pyomo_simpsa")


def sensitivity(model: Any, parameters: Iterable[Any], outputs: Iterable[Any]) -> Sensitivity:
    chosen = _read_parameters(parameters)
    shown = named_outputs(outputs, [])
    with Session(Options(), None, needs=LOCAL) as session:
        contents = collect(model)
        translation = session.interruptibly(Template, model, contents).filled(contents)
        _refuse_what_has_no_slopes(translation)
        problem = translation.problem
        place_of = {id(source): j for j, source in enumerate(translation.sources)}
        has_column = problem.variables["lower"] < problem.variables["upper"]
        has_column[[place_of[id(parameter)] for parameter in chosen if id(parameter) in place_of]] = True
        descent = Descent(problem, has_column)
        budget = Budget()
        budget.watch(session.clock, None)
        with budget.answering(lambda _: budget.poll()):
            optimum, sizes = _optimum_at_hand(problem, descent, budget)
        session.clock.interruption.raise_if_happened()
        assert optimum.duals is not None
        changes = _changes(translation, chosen, place_of)
        response = respond(problem, descent.functions, optimum.x, optimum.duals, sizes, changes)
    goal = contents.objective
    rows = [] if goal is None else [(goal, goal.name, problem.sense * response.objective)]
    for name, output in shown.items():
        if output is not goal:
            rows.append((output, name, _slopes_of(output, chosen, response, place_of)))
    if not rows:
        raise OptionError("The model has no objective, so sensitivity() needs 'outputs'.")
    found = Sensitivity(rows, chosen, response.is_rising_valid.tolist(), response.is_falling_valid.tolist())
    for note in found.notes:
        _logger.warning("%s", note)
    return found


def _read_parameters(parameters: Any) -> list[Any]:
    """An indexed one stands for its members."""
    members = {}
    for parameter in [parameters] if hasattr(parameters, "ctype") else parameters:
        is_indexed = hasattr(parameter, "ctype") and parameter.is_indexed()
        for member in parameter.values() if is_indexed else [parameter]:
            check_parameter(member)
            members[id(member)] = member
    if not members:
        raise OptionError("sensitivity() needs at least one parameter.")
    return list(members.values())


def _refuse_what_has_no_slopes(translation: Translation) -> None:
    if translation.problem.calls:
        raise ModelError("A black box has no exact derivatives, so sensitivity() cannot be used. Use sweep() instead.")
    for variable in translation.variables.values():
        if variable.value is None:
            raise ModelError(f"Variable '{variable.name}' has no value. Solve the model before calling sensitivity().")


def _optimum_at_hand(problem: Problem, descent: Descent, budget: Budget) -> tuple[Result, Array]:
    """The model's point, made exact and with its multipliers; and the variables' sizes."""
    request = descent.request(problem, _TOLERANCE, _ITERATIONS)
    objective, violation = descent.measure(problem, problem.start)
    outside = np.abs(request.x - problem.start) / np.maximum(np.abs(request.x), 1.0)
    if not max(violation, outside.max()) <= _FEASIBLE:
        raise ModelError("The model's values are not feasible. Solve the model before calling sensitivity().")
    if nodes_with(problem.tape, *ops.KINKS).any() and len(
        kinks_met(problem, descent.functions, sized(problem).sizes.nodes)
    ):
        raise ModelError(
            "The solution lies on the corner of an abs, maximum or minimum, where derivatives are one-sided. Write "
            "that term with a variable and two inequalities, or use sweep()."
        )
    result = descent.polished(problem, request, budget)
    gain = objective - descent.measure(problem, result.x)[0]
    has_moved = (np.abs(result.x - request.x) > _NEAR * request.scales).any()
    if gain > _OPTIMAL * max(abs(objective), 1.0) or result.status is Status.SADDLE:
        raise ModelError("The model's values are no local optimum. Solve the model before calling sensitivity().")
    if result.status is not Status.CONVERGED or result.duals is None:
        raise ModelError("The conditions of optimality could not be confirmed at the model's values. Use sweep().")
    return result._replace(x=request.x) if has_moved else result, request.scales


def _changes(translation: Translation, parameters: list[Any], place_of: dict[int, int]) -> Changes:
    """A parameter may be read by the expressions, by the bounds of variables, and by the limits of constraints."""
    count = len(translation.problem.variables)
    held = sparse.dok_array((count, len(parameters)))
    lower, upper = (sparse.dok_array((count + len(translation.row_sources), len(parameters))) for _ in range(2))
    column_of = {id(parameter): k for k, parameter in enumerate(parameters)}
    for key, k in column_of.items():
        if key in place_of:
            held[place_of[key], k] = 1.0
    ends: list[tuple[Any, ...]] = [
        (j, v._lb, v._ub) for j, v in translation.variables.items() if v.ctype is not BooleanVar and not v.fixed
    ]
    rows = enumerate(translation.row_sources, count)
    ends += [(r, *row.to_bounded_expression()[::2]) for r, row in rows if row.ctype is Constraint]
    for place, low, high in ends:
        for matrix, end in ((lower, low), (upper, high)):
            for leaf, slope in _partial_slopes(end):
                if id(leaf) in column_of:
                    matrix[place, column_of[id(leaf)]] = slope
    is_shut = translation.problem.variables["lower"] == translation.problem.variables["upper"]
    return _with_shut(held, lower, upper, is_shut)


def _with_shut(held: Any, lower: Any, upper: Any, is_shut: Array) -> Changes:
    """A variable whose bounds meet follows them, if they move together."""
    for (j, k), slope in (dict(lower.items()) | dict(upper.items())).items():
        if j < len(is_shut) and is_shut[j]:
            if lower[j, k] != upper[j, k]:
                raise ModelError(
                    "A parameter moves one of two bounds that meet, so its derivative is one-sided. Use sweep()."
                )
            held[j, k] = slope
    return Changes(held.tocsc(), lower.tocsc(), upper.tocsc())


def _partial_slopes(expression: Any) -> list[tuple[Any, float]]:
    """By each variable and mutable Param in it."""
    if not hasattr(expression, "is_expression_type"):
        return []
    if not expression.is_expression_type():
        return [(expression, 1.0)]
    leaves = [*identify_variables(expression), *identify_mutable_parameters(expression)]
    slopes = differentiate(expression, mode=Modes.reverse_numeric)
    return [(leaf, value(slopes[leaf])) for leaf in leaves]


def _slopes_of(output: Any, parameters: list[Any], response: Response, place_of: dict[int, int]) -> Array:
    """NaN if the output differs between optima."""
    total = np.zeros(len(parameters))
    plays = []
    for leaf, slope in _partial_slopes(output):
        if id(leaf) in place_of:
            total += slope * response.slopes[place_of[id(leaf)]]
            plays.append(slope * response.play[place_of[id(leaf)]])
        else:
            total += [slope * (leaf is parameter) for parameter in parameters]
    return total + math.nan if abs(sum(plays)) > _SWAYED * sum(map(abs, plays)) else total
