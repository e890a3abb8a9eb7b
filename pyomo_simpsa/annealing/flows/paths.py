"""Moves that keep the balances: shift load along a path or around a loop.

A path begins with one flow, which upsets the balances at its ends. Each upset balance is restored by another of its
flows, until the path has left through a flow with one end, such as a utility, or has closed on itself. The step is
often as long as the ratio test allows, which empties a unit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.annealing.flows.plant import Plant
from pyomo_simpsa.annealing.flows.trial import set_flow
from pyomo_simpsa.chain import draws
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, Record, signed, step, table

_LONGEST = 16  # flows on a path
_CANCELLED = 1e-9  # relative
_NONE = -1
# Chances, tuned on heat exchanger and water networks.
_BEGINS_CLOSED = 0.5  # that a path begins with a flow that is off
_LEAVES, _OPENS_EXIT = 0.6, 0.1  # at a balance, by an exit that is on; or else by one that is off
_CLOSES = 0.2  # that it goes straight to another upset balance
_OPENS = 0.25  # that it goes on by a flow that is off
_EMPTIES, _EMPTIES_WHEN_OPENING = 0.2, 0.6
_FINEST_STEP = 3e-4  # of the longest

_BALANCE = table(residual="f8", first="i8", last="i8")
_LEG = table(flow="i8", rate="f8")
_PROGRESS = table(length="i8", upset="i8", opens="?")


@dataclass(frozen=True)
class Paths(Bundle):
    balances: Array
    ends: Array  # by balance, and then by the balance at the other end: numbers of the plant's ends
    others: Array  # that other balance
    legs: Array  # of the path
    upset: Array  # balances
    progress: Array  # one element

    @classmethod
    def on(cls, plant: Plant) -> Paths:
        order = np.lexsort((plant.ends["other"], plant.ends["balance"]))
        balances = np.zeros(len(plant.on_ends.lists), _BALANCE)
        edges = np.searchsorted(plant.ends["balance"][order], np.arange(len(balances) + 1))
        balances["first"], balances["last"] = edges[:-1], edges[1:]
        others = plant.ends["other"][order].astype(np.int64)
        upset = np.zeros(len(balances), np.int64)
        return cls(balances, order, others, np.zeros(_LONGEST, _LEG), upset, np.zeros(1, _PROGRESS))


@step
def shift_load(plant: Plant, paths: Paths, stream: Record) -> bool:
    """Set the flows of a trial. Return whether a path was found."""
    progress = paths.progress[0]
    is_found = _find_path(plant, paths, stream)
    for k in range(progress.length):
        plant.flows[paths.legs[k].flow].is_on_path = False
    for k in range(progress.upset):
        paths.balances[paths.upset[k]].residual = 0.0
    if not is_found:
        return False
    room = math.inf
    reach = math.inf
    for k in range(progress.length):
        leg = paths.legs[k]
        room = min(room, _room(plant, leg.flow, leg.rate) / abs(leg.rate))
        reach = min(reach, plant.flows[leg.flow].width / abs(leg.rate))
    length = _step_length(stream, room if room < math.inf else reach, progress.opens)
    for k in range(progress.length):
        leg = paths.legs[k]
        flow = plant.flows[leg.flow]
        value = plant.tape.values[flow.cell] + leg.rate * length
        if _room(plant, leg.flow, leg.rate) <= (1 + _CANCELLED) * abs(leg.rate) * length:
            value = flow.upper if leg.rate > 0 else flow.lower
        set_flow(plant, leg.flow, value)
    return True


@step
def _step_length(stream: Record, room: float, opens: bool) -> float:
    if draws.uniform(stream) < (_EMPTIES_WHEN_OPENING if opens else _EMPTIES):
        return room
    share = draws.uniform(stream)
    return room * (share if opens else math.exp(share * math.log(_FINEST_STEP)))


@step
def _room(plant: Plant, f: int, rate: float) -> float:
    flow = plant.flows[np.uint64(f)]
    value = plant.tape.values[flow.cell]
    return flow.upper - value if rate > 0 else value - flow.lower


@step
def _find_path(plant: Plant, paths: Paths, stream: Record) -> bool:
    progress = paths.progress[0]
    progress.length = progress.upset = 0
    progress.opens = False
    on_count = signed(plant.on_flows.lists[0].last)
    if on_count == 0 or draws.uniform(stream) < _BEGINS_CLOSED:
        first = draws.below(stream, len(plant.flows))
    else:
        first = signed(plant.on_flows.members[draws.below(stream, on_count)].value)
    rate = -1.0 if plant.flows[first].is_on and draws.uniform(stream) < 0.5 else 1.0
    if not _room(plant, first, rate) > 0:
        return False
    _extend(plant, paths, first, rate)
    while progress.upset:
        balance = paths.upset[draws.below(stream, progress.upset)]
        e = _next_end(plant, paths, stream, balance)
        if e == _NONE or progress.length == _LONGEST:
            return False
        _extend(plant, paths, signed(plant.ends[e].flow), -paths.balances[balance].residual / plant.ends[e].coefficient)
    return True


@step
def _extend(plant: Plant, paths: Paths, f: int, rate: float) -> None:
    progress = paths.progress[0]
    flow = plant.flows[f]
    flow.is_on_path = True
    paths.legs[progress.length].flow = f
    paths.legs[progress.length].rate = rate
    progress.length += 1
    progress.opens |= not flow.is_on
    for e in range(flow.first_end, flow.last_end):
        end = plant.ends[e]
        balance = paths.balances[end.balance]
        before = balance.residual
        balance.residual += end.coefficient * rate
        if before == 0:
            paths.upset[progress.upset] = end.balance
            progress.upset += 1
        elif abs(balance.residual) < _CANCELLED * abs(before):
            balance.residual = 0.0
            progress.upset -= 1
            for k in range(progress.upset):
                if paths.upset[k] == end.balance:
                    paths.upset[k] = paths.upset[progress.upset]


@step
def _next_end(plant: Plant, paths: Paths, stream: Record, balance: int) -> int:
    """Of the flow that is to restore this balance."""
    residual = paths.balances[balance].residual
    own = plant.on_ends.lists[balance]
    exit_end = onward = signed(_NONE)
    exits = onwards = 0
    plant.state[0].work += work.PER_USE * (own.last - own.first)
    for m in range(own.first, own.last):
        e = signed(plant.on_ends.members[m].value)
        if not _can_restore(plant, e, residual):
            continue
        if plant.ends[e].other == _NONE:
            exits += 1
            if exits == 1 or draws.below(stream, exits) == 0:
                exit_end = e
        else:
            onwards += 1
            if onwards == 1 or draws.below(stream, onwards) == 0:
                onward = e
    if exits and (not onwards or draws.uniform(stream) < _LEAVES):
        return exit_end
    chance = draws.uniform(stream) * (1.0 if onwards else _CLOSES + _OPENS_EXIT + _OPENS)
    if chance < _CLOSES:
        e = _end_toward(paths, stream, balance, paths.upset[draws.below(stream, paths.progress[0].upset)])
    elif chance < _CLOSES + _OPENS_EXIT:
        e = _end_toward(paths, stream, balance, signed(_NONE))
    elif chance < _CLOSES + _OPENS_EXIT + _OPENS:
        row = paths.balances[balance]
        e = paths.ends[row.first + draws.below(stream, row.last - row.first)]
    else:
        return onward
    return e if e != _NONE and _can_restore(plant, e, residual) else onward


@step
def _can_restore(plant: Plant, e: int, residual: float) -> bool:
    end = plant.ends[np.uint64(e)]
    return not plant.flows[end.flow].is_on_path and _room(plant, signed(end.flow), -residual * end.coefficient) > 0


@step
def _end_toward(paths: Paths, stream: Record, balance: int, other: int) -> int:
    """Of any flow between the two."""
    row = paths.balances[balance]
    first = _first_from(paths.others, row.first, row.last, other)
    last = _first_from(paths.others, first, row.last, other + 1)
    return paths.ends[first + draws.below(stream, last - first)] if first < last else signed(_NONE)


@step
def _first_from(ascending: Array, first: int, last: int, least: int) -> int:
    while first < last:
        middle = (first + last) >> 1
        if ascending[middle] < least:
            first = middle + 1
        else:
            last = middle
    return first
