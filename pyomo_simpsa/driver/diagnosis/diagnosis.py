"""A whole diagnosis, and the single repair that a plain solve names."""

from __future__ import annotations

import dataclasses
import textwrap
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.driver.calling import calls_arranged
from pyomo_simpsa.driver.diagnosis.conflict import Conflict, find_conflict
from pyomo_simpsa.driver.diagnosis.demands import Demand, Demands
from pyomo_simpsa.driver.diagnosis.mending import Mended, Mender
from pyomo_simpsa.driver.diagnosis.repairs import Repair
from pyomo_simpsa.driver.rehearsal import load_kernels
from pyomo_simpsa.errors import OptionError
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.surplus import find_surplus

_MOST_REPAIRS = 10
_FOR_VERDICT, _FOR_REPAIRS = 0.2, 0.75  # of the time that is left. The conflict gets the rest
_VERDICT_EFFORT = 0.25  # the search for repairs looks for a feasible point too
_MOST_NAMED, _MOST_LISTED = 8, 20


class Diagnosis:
    """Why a model has no feasible point. It prints as a short report.

    `repairs` are alternatives, with the fewest and smallest changes first. `is_feasible` says that a point was found at
    which the model holds as it is; there is then neither a repair nor a conflict.
    """

    def __init__(
        self, is_feasible: bool, repairs: list[Repair], surplus: str, find_conflict: Callable[[], Conflict]
    ) -> None:
        self.is_feasible, self.repairs, self._surplus, self._find_conflict = (
            is_feasible, repairs, surplus, find_conflict,
        )  # fmt: skip

    @cached_property
    def _conflict(self) -> Conflict:
        return Conflict([], False, True) if self.is_feasible else self._find_conflict()

    @property
    def conflict(self) -> list[Any]:
        """Components that cannot hold together. A variable stands for its bounds or its fixed value.

        It is worked out when first asked for, in what is left of the time limit, on the model as it was.
        """
        return self._conflict.components

    @property
    def is_proven(self) -> bool:
        """Whether the conflict rests on a proof, and not only on a search that found no point."""
        return self._conflict.is_proven

    @property
    def is_minimal(self) -> bool:
        """Whether each component of the conflict was shown to be needed. More time may make it so."""
        return self._conflict.is_minimal

    def __repr__(self) -> str:
        if self.is_feasible:
            return "The model is feasible."
        verdict = "The model is proven infeasible." if self.is_proven else "No feasible point was found."
        lines = [textwrap.fill(f"{verdict} {self._surplus}", 100), ""]
        lines.append("Any one of these makes it feasible:" if self.repairs else "No repair was found.")
        lines += [f"{k:3}. {repair}" for k, repair in enumerate(self.repairs, 1)]
        claim = "cannot hold together" if self.is_proven else "were never met together"
        lines += ["", f"These {claim}{'' if self.is_minimal else ', though some may not be needed for that'}:"]
        names = _listed(self.conflict, _MOST_LISTED)
        return "\n".join([*lines, textwrap.fill(names, 100, initial_indent="  ", subsequent_indent="  ")])


class Advice(NamedTuple):
    surplus: str  # a sentence, if the equations are over-specified
    repair: Repair | None

    @property
    def needs_no_change(self) -> bool:
        """Whether the model is feasible after all."""
        return self.repair is not None and not self.repair.changes


def diagnose(model: Any, relax: Iterable[Any] | None, options: Options, time_limit: float | None) -> Diagnosis:
    named, clock = None if relax is None else _members(relax), Clock(time_limit)
    demands = Demands(model, options.feasibility_tolerance, named or ())
    candidates = demands.all if named is None else _candidates(demands, named)
    with _searching(demands, options, clock) as options:
        mender = Mender(demands, options, clock)
        verdict = mender.search(demands.without([]), _FOR_VERDICT, _VERDICT_EFFORT)
        found = [mended for x in verdict.points if (mended := mender.read(x, [])) is not None]
        found = found or Mender(demands, options, clock.part(_FOR_REPAIRS)).repairs(candidates, _MOST_REPAIRS)
    is_feasible = bool(found) and not found[0].demands
    conflict = partial(_conflict, demands, options, clock.remaining, found, verdict.is_refuted)
    repairs = [] if is_feasible else [mended.repair for mended in found]
    return Diagnosis(is_feasible, repairs, "" if is_feasible else _surplus(demands, found), conflict)


def advise(model: Any, options: Options, clock: Clock, allowed: float) -> Advice:
    """For a solve that has found no point, within this much work. No black box is called for it."""
    options = Options(seed=options.seed, feasibility_tolerance=options.feasibility_tolerance)
    demands = Demands(model, options.feasibility_tolerance)
    has_calls = bool(demands.translation.problem.calls)
    found = [] if has_calls else Mender(demands, options, clock, allowed).repairs(demands.all, 1)
    return Advice(_surplus(demands, found), found[0].repair if found else None)


@contextmanager
def _searching(demands: Demands, options: Options, clock: Clock) -> Iterator[Options]:
    with clock.excusing_compilation(), np.errstate(all="ignore"):
        load_kernels(clock)
        with calls_arranged(demands.translation.problem.black_boxes, options), clock.interruption.caught():
            yield dataclasses.replace(options, target=None, gap=None, abs_gap=None, pool_size=1)
    clock.interruption.raise_if_happened()


def _conflict(demands: Demands, options: Options, seconds: float, found: list[Mended], is_proven: bool) -> Conflict:
    needed, clock = {id(m.demands[0].component) for m in found if len(m.demands) == 1}, Clock(seconds)
    with _searching(demands, options, clock):
        return find_conflict(demands, Mender(demands, options, clock), needed, is_proven, [m.x for m in found[:1]])


def _members(relax: Any) -> dict[int, tuple[Any, Any]]:
    """By id: each component that may change, and the entry of `relax` that it belongs to."""
    members: dict[int, tuple[Any, Any]] = {}
    for entry in [relax] if hasattr(relax, "ctype") else relax:
        if not hasattr(entry, "ctype"):
            raise OptionError(f"'relax' takes components of the model, such as model.purity, but got {entry!r}.")
        for member in entry.values() if entry.is_indexed() else [entry]:
            inner = member.component_data_objects() if hasattr(member, "component_data_objects") else [member]
            members |= {id(part): (part, entry) for part in inner if not part.is_parameter_type()}
            if member.is_parameter_type():
                raise OptionError(f"'relax' names the Param '{entry.name}'. Make it a fixed Var, or name its rows.")
    return members


def _candidates(demands: Demands, named: dict[int, tuple[Any, Any]]) -> list[Demand]:
    candidates = [demand for demand in demands.all if id(demand.component) in named]
    used = {id(named[id(demand.component)][1]) for demand in candidates}
    for entry in (entry for _, entry in named.values() if id(entry) not in used):
        raise OptionError(
            f"'relax' names '{entry.name}', which has no limit, bound or fixed value that the model's active part uses."
        )
    return candidates


def _surplus(demands: Demands, found: list[Mended]) -> str:
    """Redundant equations do no harm, so they are only blamed if the best repair, if any, is among them."""
    translation, surplus = demands.translation, find_surplus(demands.translation.problem)
    rows = [translation.row_sources[r] for r in surplus.rows.tolist()]
    fixed = [v for j in surplus.held.tolist() if (v := translation.variables.get(j)) is not None and v.fixed]
    involved = {id(component) for component in (*rows, *fixed)}
    if not surplus.excess or (found and all(id(demand.component) not in involved for demand in found[0].demands)):
        return ""
    sentence = f"The equations are over-specified by {surplus.excess}"
    if not fixed:
        return f"{sentence}: {_listed(rows, _MOST_NAMED)}."
    blocks = list({id(block): block for row in rows if (block := _unit_of(row)) is not None}.values())
    place = f", in {_listed(blocks, _MOST_NAMED)}" if blocks else ""
    return f"{sentence}{place}. These fixed variables take part: {_listed(fixed, _MOST_NAMED)}."


def _unit_of(row: Any) -> Any:
    """The block around a row, no deeper than a flowsheet's unit. None for the model itself."""
    blocks = [getattr(row, "source", row).parent_block()]
    while blocks[-1].parent_block() is not None:
        blocks.append(blocks[-1].parent_block())
    return blocks[:-1][-2:][0] if len(blocks) > 1 else None


def _listed(components: list[Any], most: int) -> str:
    names = ", ".join(f"'{component.name}'" for component in components[:most])
    return names + f" and {len(components) - most} more" * (len(components) > most)
