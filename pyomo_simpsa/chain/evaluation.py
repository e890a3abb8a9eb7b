"""The kernel that every point passes: it ranks the point, offers it to the incumbents, and charges the budget.

Points are screened by their violations, relative to each row's typical size. Only a point that would be kept takes the
full feasibility test, which costs several evaluations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain import penalties
from pyomo_simpsa.chain.incumbents import Pool, admit
from pyomo_simpsa.chain.point import NEGLIGIBLE
from pyomo_simpsa.chain.trace import Trace, sample
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import POLL, Array, Record, call_python, copy_array, kernel, signed, step, table
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.allowance import Allowances, objective_rounding, worst_share
from pyomo_simpsa.tape.program import Program, close_recycle
from pyomo_simpsa.tape.values import run_tape

INF = math.inf
INNER_SEARCH = -2  # a request to the hook. Any other but POLL is the node of a black box
_TOLERANCE_PRICE = 10.0  # what a relative violation adds to the relative objective, so that it rarely pays
_FREE_VIOLATION = 1e-10
_REJECTION = 1e-3  # the share of the tolerance that the unpenalised variants accept

# How points are ranked, and what became of the last one. Its `excess` is the weighted sum of its violations.
# `refused` says that it failed the full test, and `doubts` counts the points that rounding kept that from judging.
RANKING = table(
    tolerance="f8", strictness="f8", penalty="i8", stiffness="f8",
    objective="f8", violation="f8", excess="f8", refused="?", ranked="i8", undefined_objectives="i8", doubts="i8",
)  # fmt: skip
SCORE = table(objective="f8", merit="f8", violation="f8", excess="f8")


@dataclass(frozen=True)
class Run(Bundle):
    """All that a compiled search needs. The first four arrays have one element each."""

    ledger: Array
    ranking: Array
    stream: Array  # of random numbers
    step_score: Array
    step_best: Array  # the best point of the current step of the search, feasible or not
    program: Program
    allowances: Allowances
    variables: Array  # the bounds and regions in force
    pool: Pool
    trace: Trace


@step
def halted(run: Run) -> bool:
    return run.ledger[0].stop != Stop.RUNNING or run.ledger[0].work >= run.ledger[0].pause


@step
def note_temperature(run: Run, temperature: float) -> None:
    run.trace.cursor[0].temperature = temperature


@step
def evaluate(run: Run, x: Array) -> float:
    """Complete x with its eliminated variables and return its penalised cost, which is infinite where undefined."""
    if run.ledger[0].stop != Stop.RUNNING:
        return INF
    return assess(run, x, run.ranking[0].strictness, np.bool_(False), signed(1))  # type: ignore[arg-type]


@kernel
def assess(run: Run, x: Array, strictness: float, is_thorough: bool, evaluations: int) -> float:
    """Like `evaluate`, even if the search has stopped. If thorough, a point that fails the screen may yet be tested."""
    cost = _cost(run, x)
    run.ledger[0].evaluations += evaluations
    _account(run, x, _tested_merit(run, x, strictness, is_thorough))
    return cost


@step
def _cost(run: Run, x: Array) -> float:
    ledger = run.ledger[0]
    ranking = run.ranking[0]
    program = run.program
    layout = program.layout[0]
    values = program.tape.values
    ledger.work += work.PER_EVALUATION + layout.cost
    run_tape(program.tape, x, run.variables, _close_recycles(run, x), layout.cheap_code, ledger.hook)
    ranking.violation = ranking.excess = 0.0
    above, below = _screen(ranking, program.checks[: layout.cheap_checks], values, x)
    if layout.cheap_code < len(program.tape.code):
        if ranking.violation > ranking.tolerance:  # a cheap row rules the point out, so no black box is called
            return _rule_out(ranking)
        run_tape(program.tape, x, run.variables, layout.cheap_code, len(program.tape.code), ledger.hook)
        more_above, more_below = _screen(ranking, program.checks[layout.cheap_checks :], values, x)
        above, below = max(above, more_above), max(below, more_below)
    ranking.objective = values[layout.objective]
    if math.isnan(ranking.objective):
        ranking.undefined_objectives += 1
        if ranking.violation <= ranking.tolerance:
            ranking.violation = ranking.excess = INF
        return _rule_out(ranking)
    return _penalised(ranking, program.checks, values, x, above + below)


@step
def _close_recycles(run: Run, x: Array) -> int:
    """Return how much of the tape has run."""
    done = signed(0)
    for b in range(len(run.program.blocks)):
        block = run.program.blocks[b]
        runs = close_recycle(run.program, block, x, run.variables)
        done = block.last
        run.ledger[0].work += runs * (work.PER_NEWTON_RUN + work.PER_NEWTON_NODE * (block.last - block.first))
    return done


@step
def _rule_out(ranking: Record) -> float:
    """A point with no objective is rejected, but its violations can still lead the search toward points with one."""
    ranking.objective = math.nan
    return penalties.INFEASIBLE * (1 + ranking.excess)


@step
def _screen(ranking: Record, checks: Array, values: Array, x: Array) -> tuple[float, float]:
    """Add these rows to the point's violation and excess. Return the most by which one is too high, and too low."""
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
            worst = max(worst, (gap - check.rounding) * check.scale, 2 * ranking.tolerance * check.exact)
        excess += check.weight * gap
    ranking.violation = max(ranking.violation, worst)
    ranking.excess += excess
    return above, below


@step
def _penalised(ranking: Record, checks: Array, values: Array, x: Array, violation: float) -> float:
    if ranking.violation == INF:
        return INF
    if ranking.penalty == penalties.MSIMPSA:
        return ranking.objective + ranking.stiffness * penalties.msimpsa_penalty(ranking.objective, violation)
    if ranking.penalty == penalties.WEIGHTED:
        return ranking.objective + ranking.stiffness * ranking.excess
    if ranking.penalty <= penalties.FEASIBLE_FIRST:
        rejected = penalties.INFEASIBLE * (1 if ranking.penalty == penalties.REJECT else 1 + ranking.excess)
        return ranking.objective if ranking.violation <= _REJECTION * ranking.tolerance else rejected
    return ranking.objective + penalties.multilocal_penalty(ranking, checks, values, x)


@step
def _account(run: Run, x: Array, merit: float) -> None:
    ledger = run.ledger[0]
    ranking = run.ranking[0]
    score = run.step_score[0]
    ranking.ranked += 1
    if merit < score.merit or (score.merit == INF and ranking.excess < score.excess):
        score.objective = ranking.objective
        score.merit = merit
        score.violation = ranking.violation
        score.excess = ranking.excess
        copy_array(x, run.step_best)
    if merit < run.pool.standards[0].admission and not ranking.refused and admit(run.pool, x, ranking.objective, merit):
        run.pool.standards[0].rounding = objective_rounding(run.allowances)
        ledger.gains += 1
        if ledger.reports_gains:
            ledger.next_poll = 0.0
            ledger.has_news = True
        is_at_target = ranking.objective <= run.pool.standards[0].target
        if is_at_target and (ledger.stop == Stop.RUNNING or ledger.stop == Stop.TIME):
            ledger.stop = Stop.TARGET
    if ledger.evaluations >= run.trace.cursor[0].due:
        sample(run.trace, ledger.evaluations, run.pool.points[0, 1], run.pool.standards[0].bound, ranking, x)
    if ledger.stop == Stop.RUNNING and ledger.evaluations >= ledger.max_evaluations:
        ledger.stop = Stop.EVALUATIONS
    if ledger.work >= ledger.next_poll:
        ledger.next_poll = ledger.work + work.POLL_INTERVAL
        call_python(ledger.hook, signed(POLL))


@step
def _tested_merit(run: Run, x: Array, strictness: float, is_thorough: bool) -> float:
    ranking = run.ranking[0]
    admission = run.pool.standards[0].admission
    merit = _merit(ranking) if ranking.violation <= ranking.tolerance else INF
    ranking.refused = False
    # The screen measures a row by its typical size, which can be far off. So a single point always gets the full test.
    if merit < admission or (is_thorough and ranking.objective < admission and ranking.violation < INF):
        run.ledger[0].work += work.FEASIBILITY_TEST * run.program.layout[0].cost
        share = worst_share(run.allowances, x, ranking.tolerance, strictness)
        ranking.refused = not share <= 1
        ranking.doubts += share == INF
        if not ranking.refused:
            ranking.violation = min(ranking.violation, ranking.tolerance)
            return _merit(ranking)
    return merit


@step
def _merit(ranking: Record) -> float:
    price = _TOLERANCE_PRICE * (NEGLIGIBLE + abs(ranking.objective))
    return ranking.objective + price * max(ranking.violation - _FREE_VIOLATION, 0.0)
