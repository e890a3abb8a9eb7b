"""The arrays on which flows are annealed.

A *cell* is a value: a node of the graph, a slack, a row or the objective. Flows and compositions are *sources*, and
the cells that are linear in them follow at once. The rest is computed by *units*. A unit is a short piece of tape,
whose outputs are added to rows and to the objective. It runs only while one of its flows is on.
"""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_simpsa.annealing.flows.rosters import Roster
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, table
from pyomo_simpsa.tape.schedule import Tape

CELL = table(stamp="i8", before="f8", lower="f8", upper="f8", weight="f8", at_rest="f8", first_use="u4", last_use="u4")
FLOW = table(
    lower="f8", upper="f8", width="f8", cell="u4", first_gate="u4", last_gate="u4", first_end="u4", last_end="u4",
    first_entry="u4", last_entry="u4", is_on="?", is_on_path="?",
)  # fmt: skip
END = table(coefficient="f8", flow="u4", balance="u4", other="i4")  # of a flow; `other` is the balance at its far end
UNIT = table(
    stamp="i8", open_gates="i8", work="f8", first="u4", last="u4", first_output="u4", last_output="u4",
    first_input="u4", last_input="u4", is_always_on="?", is_listening="?",
)  # fmt: skip
OUTPUT = table(
    coefficient="f8", idle="f8", value="f8", tried="f8", node="u4", cell="u4", guard="i4", is_undefined="?",
    tried_undefined="?",
)  # fmt: skip
SYSTEM = table(stamp="i8", first="u4", size="u4")  # its compositions are `states[first:first + size]`
ENTRY = table(coefficient="f8", cell="u4", place="u4")  # of a system's matrix: the cell's value times the coefficient
# `broken` counts the cells outside their limits, at the accepted point.
STATE = table(
    stamp="i8", touched="i8", due="i8", toggled="i8", unsolved="i8", broken="i8", newly_broken="i8", work="f8"
)


@dataclass(frozen=True)
class Plant(Bundle):
    tape: Tape  # the units' code, and the value of every cell
    variables: Array  # for the tape
    scratch: Array  # takes what the tape writes to computed variables
    cells: Array
    uses: Array  # of a source in other cells
    limited: Array  # the cells that have limits
    flows: Array
    gates: Array  # by flow: the units that it turns on
    ends: Array  # by flow
    units: Array
    outputs: Array
    systems: Array
    states: Array  # cells
    entries: Array  # first those that are constant, and then by flow
    matrix: Array  # work space
    on_flows: Roster  # one list
    on_ends: Roster  # by balance
    on_entries: Roster  # by system
    listeners: Roster  # by cell: the units that are on, and read it
    state: Array  # one element. It counts what the trial has put in the next four
    touched: Array  # cells
    due: Array  # units
    toggled: Array  # flows
    unsolved: Array  # systems
    constant_entries: int
    objective: int
    undefined: int  # the cell that counts the outputs without a value
