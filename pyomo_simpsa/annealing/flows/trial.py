"""A trial on the plant: set some flows, learn the rise in cost, and then accept or undo."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.annealing.flows.plant import Plant
from pyomo_simpsa.annealing.flows.rosters import delist, empty, enlist
from pyomo_simpsa.annealing.trial import gap
from pyomo_simpsa.compiled.jit import Array, Record, kernel, signed, step
from pyomo_simpsa.tape.values import clip, run_tape

_DUST = 1e-13  # the problem is scaled, so its cells are about 1
_index: Any = np.uint32  # as the tables hold them
_LEAST_PIVOT = 1e-9  # of the flow through a mixer. A recycle without a purge has none


@kernel
def restart(plant: Plant, values: Array) -> None:
    """Compute everything from these values of the flows, as one trial from a plant at rest."""
    state = plant.state[0]
    empty(plant.on_flows)
    empty(plant.on_ends)
    empty(plant.on_entries)
    empty(plant.listeners)
    enlist(plant.on_entries, signed(0), signed(plant.constant_entries))
    for c in range(len(plant.cells)):
        plant.tape.values[c] = plant.cells[c].at_rest
    for k in range(len(plant.outputs)):
        plant.outputs[k].value = plant.outputs[k].idle
        plant.outputs[k].is_undefined = False
    begin(plant)
    for u in range(len(plant.units)):
        plant.units[u].open_gates = plant.units[u].is_always_on
        plant.units[u].is_listening = False
        if plant.units[u].is_always_on:
            _make_due(plant, _index(u))
    for s in range(len(plant.systems)):
        _make_unsolved(plant, _index(s))
    for f in range(len(plant.flows)):
        plant.flows[f].is_on = False
        set_flow(plant, f, values[f])
    rise(plant)
    accept(plant)
    state.broken = 0
    for c in plant.limited:
        state.broken += gap(plant.cells[c], plant.tape.values[c]) > 0
    state.work += work.PER_LINK * (len(plant.cells) + len(plant.outputs))


@step
def begin(plant: Plant) -> None:
    state = plant.state[0]
    state.stamp += 1
    state.touched = state.due = state.toggled = state.unsolved = 0


@step
def set_flow(plant: Plant, f: int, value: float) -> None:
    """Once in a trial. The cells that are linear in it follow at once, and the others in `rise`."""
    flow = plant.flows[np.uint64(f)]
    state = plant.state[0]
    _set_source(plant, flow.cell, value)
    if flow.is_on != (value != 0 or flow.lower != 0):
        plant.toggled[np.uint64(state.toggled)] = f
        state.toggled += 1
        _toggle(plant, f)
        for g in range(flow.first_gate, flow.last_gate):
            _make_due(plant, plant.gates[g])
    for e in range(flow.first_entry, flow.last_entry):
        _make_unsolved(plant, plant.on_entries.items[e].owner)


@step
def _toggle(plant: Plant, f: int) -> None:
    flow = plant.flows[np.uint64(f)]
    flow.is_on = not flow.is_on
    if flow.is_on:
        enlist(plant.on_flows, f, f + 1)
        enlist(plant.on_ends, signed(flow.first_end), signed(flow.last_end))
        enlist(plant.on_entries, signed(flow.first_entry), signed(flow.last_entry))
    else:
        delist(plant.on_flows, f, f + 1)
        delist(plant.on_ends, signed(flow.first_end), signed(flow.last_end))
        delist(plant.on_entries, signed(flow.first_entry), signed(flow.last_entry))
    for g in range(flow.first_gate, flow.last_gate):
        plant.units[plant.gates[g]].open_gates += 1 if flow.is_on else -1


@step
def _touch(plant: Plant, c: int) -> None:
    cell = plant.cells[c]
    state = plant.state[0]
    if cell.stamp != state.stamp:
        cell.stamp = state.stamp
        cell.before = plant.tape.values[c]
        plant.touched[np.uint64(state.touched)] = c
        state.touched += 1


@step
def _shift(plant: Plant, c: int, amount: float) -> None:
    _touch(plant, c)
    plant.tape.values[c] += amount


@step
def _set_source(plant: Plant, c: int, value: float) -> None:
    cell = plant.cells[c]
    change = value - plant.tape.values[c]
    _touch(plant, c)
    plant.tape.values[c] = value
    for u in range(cell.first_use, cell.last_use):
        _shift(plant, plant.uses[u].node, plant.uses[u].coefficient * change)


@step
def _make_due(plant: Plant, u: int) -> None:
    state = plant.state[0]
    if plant.units[u].stamp != state.stamp:
        plant.units[u].stamp = state.stamp
        plant.due[np.uint64(state.due)] = u
        state.due += 1


@step
def _make_unsolved(plant: Plant, s: int) -> None:
    state = plant.state[0]
    if plant.systems[s].stamp != state.stamp:
        plant.systems[s].stamp = state.stamp
        plant.unsolved[np.uint64(state.unsolved)] = s
        state.unsolved += 1


@step
def rise(plant: Plant) -> float:
    """Of the objective plus the weighted gaps."""
    state = plant.state[0]
    values = plant.tape.values
    for k in range(state.unsolved):
        _solve(plant, plant.unsolved[np.uint64(k)])
    for k in range(state.touched):
        c = plant.touched[np.uint64(k)]
        if abs(values[c] - plant.cells[c].before) > _DUST:
            own = plant.listeners.lists[c]
            for m in range(own.first, own.last):
                _make_due(plant, plant.listeners.members[m].value)
    for k in range(state.due):
        _run(plant, plant.units[plant.due[np.uint64(k)]])
    _touch(plant, _index(plant.objective))
    total = values[plant.objective] - plant.cells[plant.objective].before
    state.newly_broken = 0
    for k in range(state.touched):
        c = plant.touched[np.uint64(k)]
        cell = plant.cells[c]
        now = gap(cell, values[c])
        before = gap(cell, cell.before)
        total += cell.weight * (now - before)
        state.newly_broken += signed(now > 0) - signed(before > 0)
    state.work += work.PER_USE * state.touched
    return total


@step
def _run(plant: Plant, unit: Record) -> None:
    values = plant.tape.values
    if unit.open_gates:
        run_tape(plant.tape, plant.scratch, plant.variables, signed(unit.first), signed(unit.last), signed(0))
        plant.state[0].work += unit.work
    for k in range(unit.first_output, unit.last_output):
        output = plant.outputs[k]
        tried = output.idle
        if unit.open_gates and (output.guard < 0 or values[output.guard] > 0.5):
            tried = output.coefficient * values[output.node]
        output.tried_undefined = math.isnan(tried)
        if output.tried_undefined != output.is_undefined:
            _shift(plant, _index(plant.undefined), 1.0 if output.tried_undefined else -1.0)
        output.tried = output.idle if output.tried_undefined else tried
        if output.tried != output.value:
            _shift(plant, output.cell, output.tried - output.value)


@step
def _solve(plant: Plant, s: int) -> None:
    """What leaves a mixer is no less than what each other mixer takes of it, so elimination needs no pivoting."""
    system = plant.systems[s]
    size = np.uint64(system.size)
    width = np.uint64(system.size + 1)
    matrix = plant.matrix
    values = plant.tape.values
    for k in range(size * width):
        matrix[k] = 0.0
    own = plant.on_entries.lists[s]
    for m in range(own.first, own.last):
        entry = plant.entries[plant.on_entries.members[m].value]
        matrix[entry.place] += entry.coefficient * values[entry.cell]
    for k in range(size):
        if matrix[k * width + k] == 0:  # nothing flows, so any composition will do
            cell = plant.cells[plant.states[system.first + k]]
            matrix[k * width + k] = 1.0
            matrix[k * width + size] = -clip(0.0, cell.lower, cell.upper)
    products = 0
    for k in range(size):
        pivot = max(matrix[k * width + k], _LEAST_PIVOT)
        matrix[k * width + k] = pivot
        for i in range(k + np.uint64(1), size):
            if matrix[i * width + k] != 0:
                factor = matrix[i * width + k] / pivot
                products += signed(width - k)
                for j in range(k + np.uint64(1), width):
                    matrix[i * width + j] -= factor * matrix[k * width + j]
    for back in range(size):
        last = size - back - np.uint64(1)
        value = -matrix[last * width + size] / matrix[last * width + last]
        for i in range(last):
            matrix[i * width + size] += matrix[i * width + last] * value
        c = plant.states[system.first + last]
        if abs(value - values[c]) > _DUST:
            _set_source(plant, c, value)
    plant.state[0].work += work.PER_LINK * (size * width + products)


@step
def accept(plant: Plant) -> None:
    """After `rise`."""
    state = plant.state[0]
    for k in range(state.due):
        unit = plant.units[plant.due[np.uint64(k)]]
        for o in range(unit.first_output, unit.last_output):
            plant.outputs[o].value = plant.outputs[o].tried
            plant.outputs[o].is_undefined = plant.outputs[o].tried_undefined
        if unit.is_listening and not unit.open_gates:
            delist(plant.listeners, signed(unit.first_input), signed(unit.last_input))
        elif unit.open_gates and not unit.is_listening:
            enlist(plant.listeners, signed(unit.first_input), signed(unit.last_input))
        unit.is_listening = unit.open_gates > 0
    state.broken += state.newly_broken


@step
def undo(plant: Plant) -> None:
    state = plant.state[0]
    for k in range(state.touched):
        c = plant.touched[np.uint64(k)]
        plant.tape.values[c] = plant.cells[c].before
    for k in range(state.toggled):
        _toggle(plant, signed(plant.toggled[np.uint64(k)]))
