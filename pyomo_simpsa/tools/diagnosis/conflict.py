"""Find components that cannot hold together, by leaving out all that is not needed for that (Chinneck, 1991)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.schedule import feeds
from pyomo_simpsa.tools.diagnosis.demands import Demand, Demands
from pyomo_simpsa.tools.diagnosis.repair_search import SHORT_EFFORT, RepairSearch

_FOR_ONE = 0.1  # of the time that is left


class Conflict(NamedTuple):
    components: list[Any]
    is_proven: bool
    is_minimal: bool  # whether a point was found without each of them


def find_conflict(
    demands: Demands, search: RepairSearch, needed: set[int], is_proven: bool, starts: list[Array]
) -> Conflict:
    """`needed` are the ids of components known to take part. A proof is never given up for a smaller conflict.

    Halves are tried before their members. Rows go first, since the bounds of the variables that only they read then
    cost nothing to drop.
    """
    groups: dict[int, list[Demand]] = {}
    for demand in (*demands.all, *demands.of_objective):
        groups.setdefault(id(demand.component), []).append(demand)
    dropped: set[int] = set()
    is_minimal = True
    for of_variables in (False, True):
        if of_variables:
            dropped |= _unread(demands, groups, dropped)
        part = [key for key, own in groups.items() if own[0].is_on_variable == of_variables]
        pending = [[key for key in part if key not in needed and key not in dropped]]
        while pending:
            if not (part := pending.pop()):
                continue
            problem = demands.without([demand for key in (*dropped, *part) for demand in groups[key]])
            effort = SHORT_EFFORT if is_proven else 4 * SHORT_EFFORT
            finding, x = search.search(problem, _FOR_ONE, effort, starts[-1:], proves=True)
            if x is not None:
                starts = [x]
            is_refuted = finding.stop is Stop.INFEASIBLE
            if is_refuted or not (is_proven or x is not None or finding.stop.is_cut_short):
                dropped.update(part)
                is_proven = is_refuted
            elif len(part) > 1 and (finding.work or not finding.stop.is_cut_short):
                pending += [part[: len(part) // 2], part[len(part) // 2 :]]
            elif x is None:
                is_minimal = False
    return Conflict([own[0].component for key, own in groups.items() if key not in dropped], is_proven, is_minimal)


def _unread(demands: Demands, groups: dict[int, list[Demand]], dropped: set[int]) -> set[int]:
    """The variables that no row reads, unless their own demands conflict."""
    problem = demands.without([demand for key in dropped for demand in groups[key]])
    is_row = np.zeros(len(problem.tape.values), bool)
    box = problem.variables
    is_row[problem.rows["node"]] = True
    is_used = feeds(problem.tape, is_row)[problem.variable_nodes] | (box["lower"] > box["upper"])
    is_used[problem.rows["guard"][problem.rows["guard"] >= 0]] = True
    return {key for key, own in groups.items() if own[0].is_on_variable and not is_used[own[0].place]}
