"""The gate that every evaluation passes: it ranks the point, keeps the best ones, and watches the budget.

Points are screened by their violations, relative to each row's typical size. Only a point that would be kept takes the
full feasibility test, which costs several evaluations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyomo_simpsa.search import penalties
from pyomo_simpsa.search.point import NEGLIGIBLE
from pyomo_simpsa.tape.allowance import Allowances, worst_share
from pyomo_simpsa.tape.bundle import Bundle
from pyomo_simpsa.tape.jit import Array, Record, call_python, kernel, signed, step, table
from pyomo_simpsa.tape.program import Program, close_recycle
from pyomo_simpsa.tape.values import run_tape

INF = math.inf
RUNNING, CONVERGED, TARGET, TIME, EVALUATIONS, INTERRUPTED, CALLBACK, UNBOUNDED, INFEASIBLE, FAILED = range(10)
POLL, INNER_SEARCH = -1, -2  # requests to the hook; any other is the node of a black box
POLL_INTERVAL = 2e6  # nominal nanoseconds
TRACE_COLUMNS = 5  # evaluations, best objective, objective, violation, temperature; then the design

_OVERHEAD = 60.0
_TEST_COST = 6.0  # evaluations
ENDLESS = 1e20  # times a variable's typical size

STATE = table(
    hook="i8", stop="i8", random="u8", watched="?", thorough="?", refused="?",
    evaluations="i8", max_evaluations="i8", ranked="i8", undefined_objectives="i8",
    work="f8", next_poll="f8", pause="f8",
    tolerance="f8", strictness="f8", target="f8", penalty="i8", stiffness="f8", temperature="f8",
    objective="f8", violation="f8", excess="f8",  # of the last point; excess is the weighted sum of violations
    champion_objective="f8", champion_violation="f8", champion_excess="f8", champion_merit="f8",
    best_objective="f8", admission="f8", next_trace="i8", trace_stride="i8", traced="i8",
)  # fmt: skip


@dataclass(frozen=True)
class Run(Bundle):
    states: Array  # one element
    program: Program
    allowances: Allowances
    variables: Array  # the bounds and regions in force
    champion: Array  # the best point of the current step of the search, feasible or not
    pool: Array  # the best feasible points with distinct designs; a row is merit, objective, x
    design: Array  # the user's discrete variables
    trace: Array


@step
def halted(run: Run) -> bool:
    return run.states[0].stop != RUNNING or run.states[0].work >= run.states[0].pause


@kernel
def evaluate(run: Run, x: Array) -> float:
    """Complete x with its eliminated variables and return its penalised cost, which is infinite where undefined."""
    state, program = run.states[0], run.program
    if state.stop != RUNNING:
        return INF
    layout, values = program.layout[0], program.tape.values
    state.work += _OVERHEAD + layout.cost
    done = signed(0)
    for b in range(len(program.blocks)):
        block = program.blocks[b]
        state.work += close_recycle(program, block, x, run.variables) * (20.0 + 5.0 * (block.last - block.first))
        done = block.last
    run_tape(program.tape, x, run.variables, done, layout.cheap_code, state.hook)
    state.violation = state.excess = 0.0
    above, below = _check(state, program.checks[: layout.cheap_checks], values, x)
    if layout.cheap_code < len(program.tape.code):
        if state.violation > state.tolerance:  # a cheap row rules the point out, so no black box is called
            return _rule_out(run, x)
        run_tape(program.tape, x, run.variables, layout.cheap_code, len(program.tape.code), state.hook)
        more_above, more_below = _check(state, program.checks[layout.cheap_checks :], values, x)
        above, below = max(above, more_above), max(below, more_below)
    state.objective = values[layout.objective]
    if math.isnan(state.objective):
        state.undefined_objectives += 1
        if state.violation <= state.tolerance:
            state.violation = state.excess = INF
        return _rule_out(run, x)
    cost = _penalised(state, program.checks, values, x, above + below)
    _account(run, x)
    return cost


@step
def _rule_out(run: Run, x: Array) -> float:
    """A point with no objective is rejected, but its violations can still lead the search toward points with one."""
    run.states[0].objective = math.nan
    _account(run, x)
    return penalties.INFEASIBLE * (1 + run.states[0].excess)


@step
def _check(state: Record, checks: Array, values: Array, x: Array) -> tuple[float, float]:
    """Add these rows to the state's violation and excess. Return the most by which one is too high, and too low."""
    above = below = excess = worst = 0.0
    for i in range(len(checks)):
        check = checks[i]
        value = values[check.node]
        if check.lower <= value <= check.upper or (check.guard >= 0 and x[check.guard] < 0.5):
            continue
        if value > check.upper:
            gap = value - check.upper
            above = max(above, gap)
        elif value < check.lower:
            gap = check.lower - value
            below = max(below, gap)
        else:
            gap = INF
            check.undefined += 1
        if gap > check.rounding:
            worst = max(worst, (gap - check.rounding) * check.scale, 2 * state.tolerance * check.exact)
        excess += check.weight * gap
    state.violation, state.excess = max(state.violation, worst), state.excess + excess
    return above, below


@step
def _penalised(state: Record, checks: Array, values: Array, x: Array, violation: float) -> float:
    if state.violation == INF:
        return INF
    if state.penalty == penalties.MSIMPSA:
        return state.objective + state.stiffness * penalties.msimpsa_penalty(state.objective, violation)
    if state.penalty == penalties.WEIGHTED:
        return state.objective + state.stiffness * state.excess
    if state.penalty <= penalties.FEASIBLE_FIRST:
        rejected = penalties.INFEASIBLE * (1 if state.penalty == penalties.REJECT else 1 + state.excess)
        return state.objective if state.violation <= 1e-3 * state.tolerance else rejected
    return state.objective + penalties.multilocal_penalty(state, checks, values, x)


@step
def _account(run: Run, x: Array) -> None:
    state = run.states[0]
    state.evaluations += 1
    state.ranked += 1
    merit = _merit(state) if state.violation <= state.tolerance else INF
    state.refused = False
    if merit < state.admission or (state.thorough and state.objective < state.admission and state.violation < 1):
        state.work += _TEST_COST * run.program.layout[0].cost
        state.refused = not worst_share(run.allowances, x, state.tolerance, state.strictness) <= 1
        if not state.refused:
            state.violation = min(state.violation, state.tolerance)
            merit = _merit(state)
    if merit < state.champion_merit or (state.champion_merit == INF and state.excess < state.champion_excess):
        state.champion_objective, state.champion_violation = state.objective, state.violation
        state.champion_excess, state.champion_merit = state.excess, merit
        copy(x, run.champion)
    if merit < state.admission and not state.refused:
        _admit(state, run.pool, run.design, x, merit)
    if state.evaluations >= state.next_trace:
        _trace(state, run.trace, run.design, x)
    if state.stop == RUNNING and state.evaluations >= state.max_evaluations:
        state.stop = EVALUATIONS
    if state.work >= state.next_poll:
        state.next_poll = state.work + POLL_INTERVAL
        call_python(state.hook, signed(POLL))


@step
def _merit(state: Record) -> float:
    """The objective, raised so that it rarely pays to use up the feasibility tolerance."""
    return state.objective + 10 * (NEGLIGIBLE + abs(state.objective)) * max(state.violation - 1e-10, 0.0)


@step
def _admit(state: Record, pool: Array, design: Array, x: Array, merit: float) -> None:
    """Replace the pool's point with the same design, or else its worst, keeping the pool sorted."""
    slot = len(pool) - 1
    for k in range(len(pool) - 1):
        if pool[k, 0] < INF and _same_design(pool[k, 2:], x, design):
            slot = k
    if merit >= pool[slot, 0]:
        return
    while slot > 0 and merit < pool[slot - 1, 0]:
        copy(pool[slot - 1], pool[slot])
        slot -= 1
    pool[slot, 0], pool[slot, 1] = merit, state.objective
    copy(x, pool[slot, 2:])
    state.admission = pool[len(pool) - 1, 0]
    if slot == 0:
        state.best_objective = state.objective
        state.next_poll = 0.0 if state.watched else state.next_poll
        if state.stop == RUNNING and state.objective <= state.target:
            state.stop = TARGET


@step
def _same_design(x: Array, y: Array, design: Array) -> bool:
    for i in range(len(design)):  # noqa: SIM110 (kernels cannot use generators)
        if x[design[i]] != y[design[i]]:
            return False
    return True


@step
def _trace(state: Record, trace: Array, design: Array, x: Array) -> None:
    """Sample the search at even intervals, which double whenever the table is full."""
    if state.traced == len(trace):
        state.traced, state.trace_stride = len(trace) // 2, 2 * state.trace_stride
        for k in range(state.traced):
            copy(trace[2 * k], trace[k])
    line = trace[state.traced]
    line[0], line[1], line[2] = state.evaluations, state.best_objective, state.objective
    line[3], line[4] = state.violation, state.temperature
    for i in range(len(line) - TRACE_COLUMNS):
        line[TRACE_COLUMNS + i] = x[design[i]]
    state.traced += 1
    state.next_trace = state.evaluations + state.trace_stride


@step
def copy(source: Array, destination: Array) -> None:
    for i in range(len(source)):
        destination[i] = source[i]


@kernel
def grow_regions(variables: Array, x: Array) -> bool:
    """Move each assumed bound that x presses on outward, by twice the region's width. Return whether any moved."""
    grown = False
    for j in range(len(variables)):
        variable = variables[j]
        width = variable.high - variable.low
        if width > ENDLESS:
            continue
        if variable.low > variable.lower and x[j] <= variable.low + 0.02 * width:
            variable.low, grown = max(min(x[j], variable.low) - 2 * width, variable.lower), True
        if variable.high < variable.upper and x[j] >= variable.high - 0.02 * width:
            variable.high, grown = min(max(x[j], variable.high) + 2 * width, variable.upper), True
    return grown
