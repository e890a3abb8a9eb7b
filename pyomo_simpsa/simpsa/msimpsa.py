"""M-SIMPSA as published: Cardoso, Salcedo, Feyo de Azevedo and Barbosa (1997)."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.chain import draws
from pyomo_simpsa.chain.evaluation import INNER_SEARCH, Run, evaluate, halted, note_temperature
from pyomo_simpsa.compiled.jit import Array, Record, call_python, copy_array, kernel, step
from pyomo_simpsa.simpsa import cooling
from pyomo_simpsa.simpsa.simplex import Simplex, build
from pyomo_simpsa.simpsa.simpsa import global_iteration, heat_up

NO_MOVE = -1
_FORGETTING = 0.1  # sigma is taken over the last ten cycles or so


@kernel
def msimpsa(run: Run, simplex: Simplex, bits: Array, schedule: Record, moves: int, accepted: Array) -> None:
    """Figure 1 of the paper. The accepted point is left in `accepted` (continuous) and `simplex.space.x` (design)."""
    stream = run.stream[0]
    x = simplex.space.x
    _find_temperature(run, simplex, bits, schedule, moves)
    cost, flipped, variance = math.inf, NO_MOVE, 0.0  # the variance of accepted steps, in units of T squared
    while not (schedule.converged or halted(run)):
        spread = _cycle(run, simplex, schedule, moves, accepted, math.sqrt(variance))
        rise = simplex.record[0] - cost
        stay = False
        variance *= 1 - _FORGETTING
        if draws.metropolis(stream, rise, schedule.temperature):
            if abs(rise) < math.inf:
                variance += _FORGETTING * min(abs(rise) / schedule.temperature, 1.0) ** 2
            cost = simplex.record[0]
            copy_array(simplex.record[1:], accepted)
            schedule.converged |= spread < schedule.tolerance and flipped == NO_MOVE
        else:
            # The 50% rule: after a rejected design, the accepted one may re-enter, so that it can converge.
            stay = flipped != NO_MOVE and draws.uniform(stream) < 0.5
            flip(bits, flipped, x)
        cooling.watch_average(schedule, cost)
        flipped = NO_MOVE if stay else dolan_move(stream, bits, x)
    flip(bits, flipped, x)


@step
def _cycle(run: Run, simplex: Simplex, schedule: Record, moves: int, start: Array, sigma_share: float) -> float:
    """A SIMPSA iteration over the full intervals, then one over the compressed ones, each on a new simplex.

    The cycle's result is its best vertex, in `simplex.record`. Return the spread of the last simplex.
    """
    spread = simplex.record[0] = math.inf
    copy_array(start, simplex.record[1:])
    for compressed in range(2):
        copy_array(simplex.record[1:], simplex.vertices[0])
        build(run, simplex, schedule.share if compressed else 1.0)
        spread = global_iteration(run, simplex, schedule, moves, True, False)
        cooling.cool(schedule, sigma_share * schedule.temperature)
    return spread


@step
def _find_temperature(run: Run, simplex: Simplex, bits: Array, schedule: Record, moves: int) -> None:
    """A preliminary cycle in which every move is accepted, of the simplex and of the design."""
    for _ in range(2 * len(bits)):
        build(run, simplex, 1.0)
        heat_up(schedule, simplex.costs)
        global_iteration(run, simplex, schedule, max(moves // len(bits), 2), True, False)
        if halted(run):
            break
        dolan_move(run.stream[0], bits, simplex.space.x)
    cooling.set_initial_temperature(schedule)


@kernel
def anneal_design(run: Run, x: Array, bits: Array, schedule: Record, moves: int, delegate: bool) -> None:
    """With no continuous variable, M-SIMPSA is plain annealing with a move of the design at every step.

    It is the same when it can delegate the continuous variables to an inner search that runs to its end.
    """
    stream = run.stream[0]
    cost = math.inf
    schedule.temperature = math.inf
    while not (schedule.converged or halted(run)):
        for _ in range(moves):
            note_temperature(run, schedule.temperature)
            flipped = dolan_move(stream, bits, x)
            trial = call_python(run.ledger[0].hook, np.int64(INNER_SEARCH)) if delegate else evaluate(run, x)
            if schedule.temperature == math.inf or draws.metropolis(stream, trial - cost, schedule.temperature):
                cost = trial
            else:
                flip(bits, flipped, x)
            cooling.observe(schedule, cost)
            if schedule.temperature < math.inf:
                cooling.watch_average(schedule, cost)
            if halted(run) or schedule.converged:
                break
        if schedule.temperature == math.inf:
            cooling.set_initial_temperature(schedule)
        else:
            cooling.cool(schedule, cooling.deviation(schedule))


@step
def dolan_move(stream: Record, bits: Array, x: Array) -> int:
    """Move one binary variable of the expansion up or down. Only one direction is open to it, so this is a flip."""
    chosen = draws.below(stream, len(bits))
    bit = bits[chosen]
    if bit.wide:  # doubling weights are steps in either direction, or 1023 would be ten flips away from 1024
        value = x[bit.variable]
        bit.on = value + bit.weight > bit.high or (value - bit.weight >= bit.low and draws.uniform(stream) < 0.5)
    flip(bits, chosen, x)
    return chosen


@step
def flip(bits: Array, chosen: int, x: Array) -> None:
    if chosen != NO_MOVE:
        bit = bits[chosen]
        bit.on = not bit.on
        x[bit.variable] += bit.weight if bit.on else -bit.weight
