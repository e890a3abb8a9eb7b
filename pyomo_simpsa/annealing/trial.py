"""A trial on the network: change some variables, learn the rise in cost, and then accept or undo."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.annealing.network import Network, first_link
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, Record, kernel, signed, step, table
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.values import run_tape

_DUST = 1e-13  # the problem is scaled, so its forms are about 1
_CANCELLING = 1e6  # a sum that shrinks by this factor has lost digits, and is added up again

CHANGE = table(variable="i8", before="f8", step="f8")
# `broken` counts the rows that do not hold, and `undefined` those without a value, at the accepted point.
STATE = table(
    stamp="i8", changes="i8", touched="i8", queued="i8", work="f8",
    broken="i8", undefined="i8", newly_broken="i8", newly_undefined="i8",
)  # fmt: skip


@dataclass(frozen=True)
class Trial(Bundle):
    network: Network
    state: Array  # one element
    changes: Array
    touched: Array  # the cells whose values before the trial have been put aside
    queue: Array  # a heap of the cells to compute, earliest first

    @classmethod
    def allocate(cls, network: Network, most_changes: int) -> Trial:
        touched, queue = np.zeros((2, len(network.cells)), np.uint32)
        return cls(network, np.zeros(1, STATE), np.zeros(most_changes, CHANGE), touched, queue)


@kernel
def refresh(trial: Trial) -> None:
    """Compute everything from the variables, which also clears the rounding that updates have gathered."""
    network = trial.network
    state = trial.state[0]
    _refresh_forms(network)
    state.broken = state.undefined = 0
    for c in range(len(network.cells)):
        if network.tape.code[c].op != ops.VAR:
            _compute(network, c)
        else:
            _clear_dust(network, c)
        if network.cells[c].is_row:
            state.broken += gap(network.cells[c], network.tape.values[c]) > 0
            state.undefined += math.isnan(network.tape.values[c])
    state.work += work.PER_LINK * (len(network.links) + 3 * len(network.uses)) + work.PER_CELL * len(network.cells)


@step
def _refresh_forms(network: Network) -> None:
    uses = network.uses
    values = network.tape.values
    for c in range(len(values)):
        values[c] = network.cells[c].constant
    for u in range(len(uses)):
        uses[u].slope = uses[u].linear
    for j in range(len(network.x)):
        _shift_slopes(network, j, network.x[j])
    for j in range(len(network.x)):
        for u in range(network.sites[j].first_use, network.sites[j].last_use):
            values[uses[u].cell] += network.x[j] * (uses[u].linear + uses[u].slope) / 2


@step
def gap(cell: Record, value: float) -> float:
    """0 for NaN, which is counted apart."""
    return cell.lower - value if value < cell.lower else value - cell.upper if value > cell.upper else 0.0


@step
def begin(trial: Trial) -> None:
    state = trial.state[0]
    state.stamp += 1
    state.changes = 0
    state.touched = 0


@step
def change(trial: Trial, j: int, value: float) -> None:
    """Set a variable. The forms follow at once, and the other cells in `rise`."""
    network = trial.network
    state = trial.state[0]
    site = network.sites[np.uint64(j)]
    before = network.x[np.uint64(j)]
    length = value - before
    for u in range(site.first_use, site.last_use):
        use = network.uses[u]
        _shift(trial, use.cell, length * (use.slope + use.square * length))
    if state.changes and site.last_link > site.first_link:
        _add_products(trial, j, length)
    entry = trial.changes[np.uint64(state.changes)]
    entry.variable = j
    entry.before = before
    entry.step = length
    network.x[np.uint64(j)] = value
    site.stamp = state.stamp
    state.changes += 1
    state.work += work.PER_USE * (1 + site.last_use - site.first_use)


@step
def _add_products(trial: Trial, j: int, length: float) -> None:
    """The slopes are those of the accepted point, so they miss the products of this step with the trial's others."""
    network = trial.network
    state = trial.state[0]
    last = signed(network.sites[j].last_link)
    for c in range(state.changes):
        other = trial.changes[c]
        k = first_link(network, j, other.variable)
        while k < last and network.links[k].other == other.variable:
            _shift(trial, network.links[k].cell, network.links[k].coefficient * length * other.step)
            k += 1
    state.work += work.PER_USE * state.changes


@step
def _touch(trial: Trial, c: int) -> None:
    cell = trial.network.cells[c]
    state = trial.state[0]
    if cell.stamp != state.stamp:
        cell.stamp = state.stamp
        cell.before = trial.network.tape.values[c]
        trial.touched[np.uint64(state.touched)] = c
        state.touched += 1


@step
def _shift(trial: Trial, c: int, amount: float) -> None:
    _touch(trial, c)
    trial.network.tape.values[c] += amount


@step
def rise(trial: Trial) -> float:
    """Of the objective plus the weighted gaps. Infinite where a row loses its value, or regains it."""
    network = trial.network
    state = trial.state[0]
    if len(network.users):
        _propagate(trial)
    total = 0.0
    broken = 0
    undefined = 0
    for k in range(state.touched):
        c = trial.touched[np.uint64(k)]
        cell = network.cells[c]
        value = network.tape.values[c]
        if cell.is_row:
            now = gap(cell, value)
            before = gap(cell, cell.before)
            total += cell.weight * (now - before)
            broken += signed(now > 0) - signed(before > 0)
            if math.isnan(value - cell.before):
                undefined += signed(math.isnan(value)) - signed(math.isnan(cell.before))
            elif c == network.objective:
                total += value - cell.before
    state.newly_broken = broken
    state.newly_undefined = undefined
    return total if undefined == 0 else undefined * math.inf


@step
def foreseen_rise(network: Network, j: Any, length: float) -> float:
    """What `rise` would say of this one step, without making it. Only where every cell is a form."""
    site = network.sites[np.uint64(j)]
    total = 0.0
    for u in range(site.first_use, site.last_use):
        use = network.uses[u]
        amount = length * (use.slope + use.square * length)
        if use.cell == network.objective:
            total += amount
        if len(network.rows) > 1:
            cell = network.cells[use.cell]
            value = network.tape.values[use.cell]
            total += cell.weight * (gap(cell, value + amount) - gap(cell, value))
    return total


@step
def _propagate(trial: Trial) -> None:
    network = trial.network
    state = trial.state[0]
    for k in range(state.touched):  # so far, these are forms
        _clear_dust(network, trial.touched[k])
        _tell_users(trial, trial.touched[k])
    while state.queued:
        c = _pop(trial)
        cell = network.cells[c]
        node = network.tape.code[c]
        if cell.is_stale or not abs(cell.before) <= _CANCELLING * abs(network.tape.values[c]) < math.inf:
            _compute(network, signed(c))
            state.work += work.PER_CELL + work.PER_TERM * (node.last - node.first)
        cell.is_queued = cell.is_stale = False
        _tell_users(trial, c)


@step
def _clear_dust(network: Network, c: int) -> None:
    """Updates leave a form at 1e-17 where it should be zero, and its logarithm would then have a value."""
    if abs(network.tape.values[c]) < _DUST:
        network.tape.values[c] = 0.0


@step
def _compute(network: Network, c: int) -> None:
    run_tape(network.tape, network.scratch, network.variables, c, c + 1, signed(0))


@step
def _tell_users(trial: Trial, c: int) -> None:
    """A sum takes the difference. Anything else will be computed again."""
    network = trial.network
    cell = network.cells[c]
    difference = network.tape.values[c] - cell.before
    if difference == 0:
        return
    for k in range(cell.first_user, cell.last_user):
        number = network.users[k].node
        user = network.cells[number]
        _shift(trial, number, network.users[k].coefficient * difference)
        user.is_stale = network.tape.code[number].op != ops.LINEAR
        if not user.is_queued:
            user.is_queued = True
            _push(trial, number)
    trial.state[0].work += work.PER_CELL * (cell.last_user - cell.first_user)


@step
def _push(trial: Trial, c: int) -> None:
    queue = trial.queue
    place = trial.state[0].queued
    trial.state[0].queued += 1
    while place > 0 and queue[(place - 1) >> 1] > c:
        queue[place] = queue[(place - 1) >> 1]
        place = (place - 1) >> 1
    queue[place] = c


@step
def _pop(trial: Trial) -> int:
    queue = trial.queue
    size = trial.state[0].queued - 1
    earliest = queue[0]
    moving = queue[size]
    place = 0
    child = 1
    while child < size:
        child += child + 1 < size and queue[child + 1] < queue[child]
        if queue[child] >= moving:
            break
        queue[place] = queue[child]
        place = child
        child = 2 * child + 1
    queue[place] = moving
    trial.state[0].queued = size
    return earliest


@step
def accept(trial: Trial) -> None:
    """After `rise`."""
    network = trial.network
    state = trial.state[0]
    for c in range(state.changes):
        entry = trial.changes[c]
        _shift_slopes(network, entry.variable, entry.step)
        state.work += work.PER_LINK * (
            network.sites[entry.variable].last_link - network.sites[entry.variable].first_link
        )
    state.broken += state.newly_broken
    state.undefined += state.newly_undefined


@step
def _shift_slopes(network: Network, j: int, length: float) -> None:
    for k in range(network.sites[j].first_link, network.sites[j].last_link):
        network.uses[network.links[k].use].slope += network.links[k].coefficient * length


@step
def undo(trial: Trial) -> None:
    network = trial.network
    state = trial.state[0]
    for k in range(state.touched):
        c = trial.touched[np.uint64(k)]
        network.tape.values[c] = network.cells[c].before
    for k in range(state.changes - 1, -1, -1):
        network.x[np.uint64(trial.changes[np.uint64(k)].variable)] = trial.changes[np.uint64(k)].before
