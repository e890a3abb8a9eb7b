"""What a sweep and a front have in common: their options, their time, and how a point becomes a row."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.errors import OptionError
from pyomo_simpsa.results import NewBest
from pyomo_simpsa.solve.answer import Answer
from pyomo_simpsa.solve.checking import Checker
from pyomo_simpsa.solve.preparing import Prepared
from pyomo_simpsa.solve.session import Session
from pyomo_simpsa.translate.verify import values_of

REFUSED = {"target": "no one value suits all its points", "checkpoint": "a checkpoint holds one problem"}
_LEAST_SEARCH = 20  # times as long as presolve took. In less time a search would find nothing


class Checked(NamedTuple):
    """A point that holds on the user's model."""

    x: Array  # of the translated problem
    objective: float
    numbers: list[float]  # of the expressions asked for
    values: list[tuple[Any, Any]]  # by component
    design: tuple[float, ...]


def named_outputs(outputs: Any, taken: Iterable[str]) -> dict[str, Any]:
    """An indexed component gives a column for each member. A name that is taken is not repeated."""
    named = {}
    taken = set(taken)
    for output in [outputs] if hasattr(outputs, "is_indexed") else outputs:
        if not hasattr(output, "is_indexed"):
            raise OptionError(f"'outputs' takes variables and expressions of the model, but got {output!r}.")
        for member in output.values() if output.is_indexed() else [output]:
            if not hasattr(member, "is_expression_type"):
                raise OptionError(f"'outputs' takes variables and expressions, and '{output.name}' has no value.")
            named[member.name if member.is_component_type() else str(member)] = member
    return {name: member for name, member in named.items() if name not in taken}


def fair_share(session: Session, searches: int, presolve_seconds: float) -> float:
    """Of what is left, for one of so many searches. One more share is kept for what follows them."""
    least = _LEAST_SEARCH * presolve_seconds / max(session.clock.remaining, presolve_seconds)
    return min(max(session.width / (searches + session.width), least), 1.0)


def best_point(check: Checker, prepared: Prepared, found: Answer, expressions: list[Any]) -> Checked | None:
    if not found.solutions:
        return None
    problem = check.translation.problem
    x = prepared.unscaled(found.points[0].x)[: len(problem.variables)]
    design = tuple(x[j] for j in check.translation.variables if problem.variables["discrete"][j])
    numbers = values_of(check.translation, problem.decode(x), expressions)
    return Checked(x, found.solutions[0].objective, numbers, found.solutions[0].values, design)


def is_stopped_by_callback(session: Session, objective: float, values: list[tuple[Any, Any]]) -> bool:
    if session.options.callback is None:
        return False
    by_name = {component.name: value for component, value in values}
    return bool(session.options.callback(NewBest(objective, by_name, session.evaluations, session.clock.elapsed)))
