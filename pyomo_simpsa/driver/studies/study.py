"""What a sweep and a front have in common: how they run and stop, and how a point becomes a row."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.driver.calling import calls_arranged
from pyomo_simpsa.driver.checking import Checker
from pyomo_simpsa.driver.rehearsal import load_kernels
from pyomo_simpsa.driver.report.progress import CountingBar
from pyomo_simpsa.driver.studies.dispatch import Dispatcher
from pyomo_simpsa.driver.studies.sharing import Entry, Sharing, Site
from pyomo_simpsa.errors import OptionError
from pyomo_simpsa.options import Options
from pyomo_simpsa.results import NewBest
from pyomo_simpsa.translate.model import Translation, by_component
from pyomo_simpsa.translate.verify import values_of

_REFUSED = {"target": "no one value suits all its points", "checkpoint": "a checkpoint holds one problem"}


class Checked(NamedTuple):
    """A point that holds on the user's model."""

    objective: float
    numbers: list[float]  # of the expressions asked for
    values: list[tuple[Any, Any]]  # by component
    design: tuple[float, ...]


class _Stopped(Exception):
    """By the callback."""


def check_options(options: Options, title: str) -> None:
    for name, reason in _REFUSED.items():
        if getattr(options, name) is not None:
            raise OptionError(f"{title}() does not take option '{name}', since {reason}.")
    if options.prover != "builtin":
        raise OptionError(f"{title}() proves a gap with the built-in prover alone. Leave out option 'prover'.")


def named_outputs(outputs: Any, taken: Iterable[str]) -> dict[str, Any]:
    """An indexed component gives a column for each member. A name that is taken is not repeated."""
    named, taken = {}, set(taken)
    for output in [outputs] if hasattr(outputs, "is_indexed") else outputs:
        if not hasattr(output, "is_indexed"):
            raise OptionError(f"'outputs' takes variables and expressions of the model, but got {output!r}.")
        for member in output.values() if output.is_indexed() else [output]:
            if not hasattr(member, "is_expression_type"):
                raise OptionError(f"'outputs' takes variables and expressions, and '{output.name}' has no value.")
            named[member.name if member.is_component_type() else str(member)] = member
    return {name: member for name, member in named.items() if name not in taken}


@contextlib.contextmanager
def running(
    translation: Translation, options: Options, clock: Clock, title: str, check: Callable[[Site], Checked | None]
) -> Iterator[Sharing]:
    """Ctrl-C, or a callback that returns True, leaves the block quietly."""

    def tell(site: Site) -> None:
        if options.callback is not None and (point := check(site)) is not None:
            values = {component.name: value for component, value in point.values}
            if options.callback(NewBest(point.objective, values, 0, clock.elapsed)):
                raise _Stopped

    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.suppress(KeyboardInterrupt, _Stopped))
        stack.enter_context(clock.excusing_compilation())
        stack.enter_context(np.errstate(all="ignore"))
        load_kernels(clock)
        for_searches = stack.enter_context(calls_arranged(translation.problem.black_boxes, options))
        dispatcher = stack.enter_context(contextlib.closing(Dispatcher(for_searches, clock)))
        bar = stack.enter_context(contextlib.closing(CountingBar(title, options.progress)))
        stack.enter_context(clock.interruption.caught())
        yield Sharing(dispatcher, for_searches, bar, tell)
    if clock.interruption.error is not None:
        raise clock.interruption.error


def best_checked(
    translation: Translation, entries: list[Entry], expressions: list[Any], tolerance: float
) -> Checked | None:
    """The first of these points that holds on the model as it now stands."""
    problem, check = translation.problem, Checker(translation, tolerance)
    for entry in entries:
        values = problem.decode(entry.x[: len(problem.variables)])
        with np.errstate(all="ignore"):
            verdict = check(values)
        if verdict.is_feasible:
            numbers = values_of(translation, values, expressions)
            return Checked(verdict.objective, numbers, by_component(translation, values), entry.design)
    return None
