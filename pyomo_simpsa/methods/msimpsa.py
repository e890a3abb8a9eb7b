"""M-SIMPSA as published: Cardoso, Salcedo, Feyo de Azevedo and Barbosa, Comput. Chem. Eng. 21 (1997) 1349."""

from __future__ import annotations

import math

from pyomo_simpsa.methods import cooling
from pyomo_simpsa.methods.simplex import Simplex, build, put_best_first
from pyomo_simpsa.methods.simpsa import MOVES_PER_VARIABLE, global_iteration, heat_up
from pyomo_simpsa.search import draws
from pyomo_simpsa.search.gate import Run, copy, evaluate, halted
from pyomo_simpsa.tape.jit import Array, Record, kernel, step

NO_MOVE = -1


@kernel
def msimpsa(run: Run, simplex: Simplex, bits: Array, schedule: Record, moves: int, accepted: Array) -> None:
    """Figure 1 of the paper. `accepted` is the continuous part of the accepted point; the design is in the bits."""
    state, x = run.state, simplex.space.x
    _find_temperature(run, simplex, bits, schedule, moves)
    cost, flipped = math.inf, NO_MOVE
    while not (schedule.converged or halted(run)):
        copy(accepted, simplex.vertices[0])
        spread = _cycle(run, simplex, schedule, moves)
        if draws.metropolis(state, simplex.costs[0] - cost, schedule.temperature):
            cost, stay = simplex.costs[0], False
            copy(simplex.vertices[0], accepted)
            if schedule.mode & 2:
                schedule.converged |= spread < schedule.tolerance and flipped == NO_MOVE
        else:
            # The 50% rule: after a rejected design, the accepted one may re-enter, so that it can converge.
            stay = flipped != NO_MOVE and draws.uniform(state) < 0.5
            flip(bits, flipped, x)
        cooling.watch_average(schedule, cost)
        flipped = NO_MOVE if stay else dolan_move(state, bits, x)


@step
def _cycle(run: Run, simplex: Simplex, schedule: Record, moves: int) -> float:
    """A SIMPSA iteration over the full intervals, then one over the compressed ones. Vertex 0 ends as the best."""
    spread = math.inf
    for compressed in range(2):
        if not compressed or not schedule.mode & 1:
            build(run, simplex, schedule.share if compressed else 1.0)
        spread = global_iteration(run, simplex, schedule, moves, True, False)
        put_best_first(simplex)
        cooling.cool(schedule)
    return spread


@step
def _find_temperature(run: Run, simplex: Simplex, bits: Array, schedule: Record, moves: int) -> None:
    """A preliminary cycle in which every move is accepted, of the simplex and of the design."""
    for _ in range(2 * len(bits)):
        build(run, simplex, 1.0)
        heat_up(schedule, simplex.costs)
        global_iteration(run, simplex, schedule, max(moves // len(bits), 2), True, False)
        dolan_move(run.state, bits, simplex.space.x)
    cooling.set_initial_temperature(schedule)


@kernel
def anneal_design(run: Run, x: Array, bits: Array, schedule: Record) -> None:
    """With no continuous variable, M-SIMPSA is plain annealing with a move of the design at every step."""
    state, cost = run.state, evaluate(run, x)
    schedule.temperature = math.inf
    while not (schedule.converged or halted(run)):
        state.temperature = schedule.temperature
        for _ in range(MOVES_PER_VARIABLE * len(bits)):
            flipped = dolan_move(state, bits, x)
            trial = evaluate(run, x)
            if draws.metropolis(state, trial - cost, schedule.temperature):
                cost = trial
            else:
                flip(bits, flipped, x)
            cooling.observe(schedule, cost)
            cooling.watch_average(schedule, cost)
            if halted(run):
                break
        if schedule.temperature == math.inf:
            cooling.set_initial_temperature(schedule)
        else:
            cooling.cool(schedule)


@step
def dolan_move(state: Record, bits: Array, x: Array) -> int:
    """Move one binary variable of the expansion up or down. Only one direction is open to it, so this is a flip."""
    chosen = draws.below(state, len(bits))
    flip(bits, chosen, x)
    return chosen


@step
def flip(bits: Array, chosen: int, x: Array) -> None:
    if chosen != NO_MOVE:
        bit = bits[chosen]
        bit.on = not bit.on
        x[bit.variable] += bit.weight if bit.on else -bit.weight
