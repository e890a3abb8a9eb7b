"""The rows that are linear in the variables, by row and by column, for repairing designs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.derivatives import Gradients, compute_gradients
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.schedule import depends_on, nodes_with
from pyomo_simpsa.tape.values import run_tape


@dataclass(frozen=True)
class LinearRows(Bundle):
    rows: Array  # with the constant moved into the limits
    numbers: Array  # their places among the rows that were given
    starts: Array
    columns: Array
    entries: Array
    column_starts: Array
    column_rows: Array  # the rows that each variable enters or guards


def linear_rows(problem: Problem, gradients: Gradients, rows: Array) -> LinearRows:
    """The linear ones among these rows of the problem."""
    tape = problem.tape
    size = len(problem.variables)
    is_curved = depends_on(tape, nodes_with(tape, *range(ops.LINEAR + 1, ops.COUNT)))
    linear_tape = type(tape)(tape.code[~is_curved[tape.code["out"]]], tape.terms, tape.values)
    run_tape(linear_tape, np.zeros(size), problem.variables, 0, len(linear_tape.code), 0)
    compute_gradients(linear_tape, gradients)
    numbers = np.flatnonzero(~is_curved[rows["node"]] & np.isfinite(tape.values[rows["node"]])).copy()
    rows = rows[numbers]
    rows["lower"] -= tape.values[rows["node"]]
    rows["upper"] -= tape.values[rows["node"]]

    owners, places = gradients.places(rows["node"])
    kept = gradients.entries[places] != 0
    owners = owners[kept]
    columns = gradients.columns[places[kept]].astype(np.int64)
    entries = gradients.entries[places[kept]]
    guarded = np.flatnonzero(rows["guard"] >= 0)
    all_rows, all_columns = np.append(owners, guarded), np.append(columns, rows["guard"][guarded])
    order = np.argsort(all_columns, kind="stable")
    starts = np.searchsorted(owners, np.arange(len(rows) + 1))
    column_starts = np.searchsorted(all_columns[order], np.arange(size + 1))
    return LinearRows(rows, numbers, starts, columns, entries, column_starts, all_rows[order])
