"""Why a model has no feasible point, and what would give it one."""

from __future__ import annotations

import dataclasses
import math
import re
import textwrap
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

from pyomo_simpsa.errors import OptionError
from pyomo_simpsa.options import Options, refuse
from pyomo_simpsa.presolve.surplus import find_surplus
from pyomo_simpsa.solve.session import Session
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tools.diagnosis.conflict import Conflict, find_conflict
from pyomo_simpsa.tools.diagnosis.demands import Demand, Demands
from pyomo_simpsa.tools.diagnosis.repair_search import RepairedPoint, RepairSearch
from pyomo_simpsa.tools.diagnosis.repairs import Repair

_MOST_REPAIRS = 10
_FOR_VERDICT, _FOR_REPAIRS = 0.2, 0.75  # of what is left. The conflict gets the rest
_VERDICT_EFFORT = 0.25  # the search for repairs looks for a feasible point too
_MOST_NAMED = 8
_MOST_LISTED = 20
_NO_OBJECTIVE = "it does not optimise the objective"
REFUSED = {
    "target": _NO_OBJECTIVE, "gap": _NO_OBJECTIVE, "abs_gap": _NO_OBJECTIVE, "callback": _NO_OBJECTIVE,
    "pool_size": _NO_OBJECTIVE, "checkpoint": "a checkpoint holds feasible points",
}  # fmt: skip


class Diagnosis:
    """Why a model has no feasible point. It prints as a short report.

    `repairs` are alternatives, with the fewest and smallest changes first. `is_feasible` says that a point was found at
    which the model holds as it is; there is then neither a repair nor a conflict.
    """

    def __init__(
        self, is_feasible: bool, repairs: list[Repair], surplus: str, find_conflict: Callable[[], Conflict]
    ) -> None:
        self.is_feasible = is_feasible
        self.repairs = repairs
        self._surplus = surplus
        self._find_conflict = find_conflict

    @cached_property
    def _conflict(self) -> Conflict:
        return self._find_conflict()

    @property
    def conflict(self) -> list[Any]:
        """Components that cannot hold together. A variable stands for its bounds or its fixed value, and the
        objective for its need to have a value.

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


def diagnose(model: Any, relax: Iterable[Any] | None, options: Options, time_limit: float | None) -> Diagnosis:
    refuse(options, "diagnose", REFUSED)
    named = None if relax is None else _members(relax)
    with Session(options, time_limit, "diagnose") as session:
        demands = session.interruptibly(Demands, model, options.feasibility_tolerance, named or ())
        candidates = demands.all if named is None else _candidates(demands, named)
        search = RepairSearch(demands, session, options)
        verdict, x = search.search(demands.without([]), _FOR_VERDICT, _VERDICT_EFFORT, proves=True)
        if x is not None and (unchanged := search.read(x, [])) is not None:
            found = [unchanged]
        else:
            with session.limited(_FOR_REPAIRS):
                found = search.repairs(candidates, _MOST_REPAIRS)
        repairs = [search.printable(repaired) for repaired in found if repaired.demands]
        session.clock.interruption.raise_if_happened()
    if found and not found[0].demands:
        return Diagnosis(True, [], "", partial(Conflict, [], False, True))
    seconds = session.clock.remaining if session.evaluations_left >= 1 else 0.0
    if 1 <= session.evaluations_left < math.inf:
        options = dataclasses.replace(options, max_evaluations=int(session.evaluations_left))
    conflict = partial(_conflict, demands, options, seconds, found, verdict.stop is Stop.INFEASIBLE)
    return Diagnosis(False, repairs, describe_surplus(demands, found), conflict)


def _conflict(
    demands: Demands, options: Options, seconds: float, found: list[RepairedPoint], is_proven: bool
) -> Conflict:
    needed = {id(repaired.demands[0].component) for repaired in found if len(repaired.demands) == 1}
    with Session(options, seconds, "diagnose") as session:
        starts = [repaired.x for repaired in found[:1]]
        conflict = find_conflict(demands, RepairSearch(demands, session, options), needed, is_proven, starts)
        session.clock.interruption.raise_if_happened()
    return conflict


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
    if unused := [entry.name for _, entry in named.values() if id(entry) not in used]:
        raise OptionError(
            f"'relax' names '{unused[0]}', which has no limit, bound or fixed value that the model's active part uses."
        )
    return candidates


def describe_surplus(demands: Demands, found: list[RepairedPoint]) -> str:
    """Redundant equations do no harm, so they are only blamed if the best repair, if any, is among them."""
    translation = demands.translation
    surplus = find_surplus(demands.translation.problem)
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
    """A long list is summed up: members of one indexed component are counted."""
    groups: dict[str, list[str]] = {}
    for component in components:
        name = component.name
        groups.setdefault(re.sub(r"\[.*?\]", "[*]", name) if len(components) > most else name, []).append(name)
    entries = [f"'{own[0]}'" if len(own) == 1 else f"{len(own)} of '{name}'" for name, own in groups.items()]
    rest = sum(len(own) for own in list(groups.values())[most:])
    return ", ".join(entries[:most]) + (f" and {rest} more" if rest else "")
