"""The counts and the history of one or more searches of a problem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.chain import trace
from pyomo_simpsa.chain.budget import Usage
from pyomo_simpsa.errors import BlackBoxError
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.results import History
from pyomo_simpsa.solve.rounds import Report
from pyomo_simpsa.solve.searching import Finding
from pyomo_simpsa.tape.blackbox import BlackBox, Tally


class CallRecord(NamedTuple):
    total: Tally
    notes: list[str]  # for the message
    is_estimate: bool
    error: BlackBoxError | None  # if every call of some black box has failed


def shares_of_work(by_chain: Sequence[dict[str, Usage]], work: float) -> dict[str, dict[str, float]]:
    totals: dict[str, Usage] = {}
    for usages in by_chain:
        for name, usage in usages.items():
            totals[name] = totals.get(name, Usage()).plus(usage)
    return {
        name: {"turns": usage.turns, "share": usage.work / (work or 1.0), "gains": usage.gains}
        for name, usage in sorted(totals.items(), key=lambda entry: -entry[1].work)
    }


def record_of_calls(boxes: list[BlackBox], findings: Sequence[Finding]) -> CallRecord:
    total = Tally()
    notes = []
    error = None
    for k, box in enumerate(boxes):
        tally = Tally()
        for part in [*(finding.tallies[k] for finding in findings if finding.tallies), box.take_tally()]:
            tally.add(part)
        total.add(tally)
        if 0 < tally.calls == tally.failures and error is None:
            error = BlackBoxError(f"All {tally.calls} calls of '{box.name}' failed. The first, {tally.first_failure}")
            error.__cause__ = box.first_exception
        if box.memory.is_repeatable is False:
            notes.append(
                f"'{box.name}' is not repeatable: the point was chosen, and its outputs were estimated, by regression "
                "or by repeated runs. Rows that use them hold for these estimates."
            )
    is_estimate = bool(notes)
    if total.failures:
        notes.append(f"{total.failures} of {total.calls} black-box calls failed.")
    return CallRecord(total, notes, is_estimate, error)


def history_of(reports: Sequence[Report], presolved: Presolved) -> History | None:
    """Of the chain with the best point."""
    if not reports:
        return None
    winner = min(reports, key=lambda report: report.solutions[0].merit if report.solutions else math.inf)
    problem = presolved.problem
    lines = np.where(np.isfinite(winner.trace), winner.trace, math.nan)
    design = {}
    for j, column in zip(presolved.design.tolist(), lines[:, trace.COLUMNS :].T, strict=False):
        encoding = problem.encodings.get(j)
        design[problem.variable_names[j]] = column if encoding is None else np.array(list(map(encoding.decode, column)))
    evaluations, best, objective, violation, temperature, bound = lines[:, : trace.COLUMNS].T
    factor = problem.objective_factor
    return History(
        evaluations, factor * best, factor * objective, violation, abs(factor) * temperature, design, factor * bound
    )
