"""A primal-dual interior-point method after Waechter and Biegler (2006), on the elastic form in `iterate.py`.

It gives up early, since a search has other starts to try. Its constants were tuned on the continuous relaxations of 65
MINLPLib models, from random starts.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.barrier.iterate import INF, Iterate, differentiate, measure_trial
from pyomo_simpsa.barrier.line_search import absorb_residuals, search_line
from pyomo_simpsa.barrier.newton import find_direction
from pyomo_simpsa.barrier.start import begin
from pyomo_simpsa.tape.jit import Array, kernel, step

RUNNING, CONVERGED, AT_TARGET, INFEASIBLE, STALLED, UNDEFINED = range(6)
_STAGE_TOLERANCE, _SHRINK, _SHRINK_POWER = 10.0, 0.2, 1.5  # kappa_epsilon, kappa_mu and theta_mu in equation 7
_FIRST_PRICE, _PRICE_STEP, _MOST_PRICE = 30.0, 100.0, 1e9
_MET = 1e-7  # a violation that rounded data may leave
_MOST_SETBACKS, _LAST_ITERATIONS = 3, 12
_SHORT_STEP, _NO_STEP = 0.2, 1e-8
_LEAST_PROXIMITY, _MOST_PROXIMITY = 1e-2, 1.0
_LEAST_MU, _OBJECTIVE_ERROR = 1e-12, 10.0  # the second is times the tolerance, and relative
_DIVERGED = 1e15


class Course(NamedTuple):
    """How one solve is to run."""

    mu: float  # the first barrier parameter: the smaller, the nearer the solve stays to its start
    tolerance: float
    iterations: int
    evaluations: int
    target: float
    weight: float = 1.0  # of the objective


class Ending(NamedTuple):
    x: Array
    status: int
    iterations: int
    evaluations: int
    work: float


def minimise(
    iterate: Iterate,
    objective: int,
    rows: Array,
    live: Array,
    course: Course,
    tape: float,
    must_stop: Callable[[], bool],
) -> Ending:
    """The iterate holds the start, the box and the variables' scales. `tape` is the work of one evaluation."""
    iterate.progress[0] = 0
    progress = iterate.progress[0]
    progress["objective_node"], progress["price"], progress["last_violation"] = objective, _FIRST_PRICE, math.inf
    progress["mu"], progress["tolerance"], _, progress["most_evaluations"], progress["target"], progress["weight"] = (
        course
    )
    if not begin(iterate, rows, live):
        return Ending(iterate.x.copy(), UNDEFINED, 0, 1, 0.0)
    shape = tape, len(iterate.products), progress["slots"].item(), progress["multiplications"].item()
    batch, done = math.ceil(work.POLL_INTERVAL / work.barrier(*shape, 1, 1)), 0
    while progress["status"] == RUNNING and done < course.iterations and not (done and must_stop()):
        done = min(done + batch, course.iterations)
        _iterate_until(iterate, done)
    status, iterations, evaluations = (progress[field].item() for field in ("status", "iterations", "evaluations"))
    spent = work.barrier(*shape, iterations, progress["factorisations"].item())
    return Ending(np.clip(iterate.x, iterate.box["lower"], iterate.box["upper"]), status, iterations, evaluations, spent)


@kernel
def _iterate_until(iterate: Iterate, last: int) -> None:
    progress = iterate.progress[0]
    while progress.status == RUNNING and progress.iterations < last:
        differentiate(iterate)
        _update_stage(iterate)
        if progress.status != RUNNING:
            return
        progress.iterations += 1
        length = search_line(iterate) if find_direction(iterate) else 0.0
        if length < _SHORT_STEP:  # like a smaller trust region
            progress.least_shift = min(max(_LEAST_PROXIMITY, 5 * progress.least_shift), _MOST_PROXIMITY)
        else:
            progress.least_shift *= 0.2 * (progress.least_shift > 1e-7)
        if length < _NO_STEP:
            progress.setbacks += 1
            absorb_residuals(iterate)
        is_final = progress.mu <= 10 * progress.tolerance
        if progress.setbacks > _MOST_SETBACKS or (
            is_final and progress.iterations > progress.stage_began + _LAST_ITERATIONS
        ):
            progress.status = CONVERGED if is_final and progress.violation < _MET else STALLED
        if progress.evaluations >= progress.most_evaluations:
            progress.status = STALLED


@step
def _update_stage(iterate: Iterate) -> None:
    """Once a barrier problem is solved, lower mu; or raise the price of violation, if the rows are not being met."""
    progress = iterate.progress[0]
    if progress.objective < progress.target and progress.violation < 0.1 * progress.tolerance:
        progress.status = AT_TARGET
    if not abs(progress.weight * progress.objective) < _DIVERGED:
        progress.status = STALLED
    while progress.status == RUNNING and _error(iterate) <= _STAGE_TOLERANCE * progress.mu:
        if _stretch(iterate) > max(_MET, 100 * progress.mu / progress.price, 0.1 * progress.mu):
            if progress.price >= _MOST_PRICE or (
                progress.violation > 0.9 * progress.last_violation and progress.price > 1e5
            ):
                progress.status = INFEASIBLE
            _raise_price(iterate)
            return
        # Each slot on a bound keeps the objective mu away from its optimum.
        last_mu = _OBJECTIVE_ERROR * progress.tolerance * abs(progress.weight * progress.objective) / progress.slots
        last_mu = min(max(last_mu, _LEAST_MU), 0.1 * progress.tolerance)
        if progress.mu <= 2 * last_mu:
            progress.status = CONVERGED
        progress.stage_began = progress.iterations
        progress.mu = max(last_mu, min(_SHRINK * progress.mu, progress.mu**_SHRINK_POWER))
        progress.filtered, progress.setbacks = 0, progress.setbacks // 2
        measure_trial(iterate)


@step
def _stretch(iterate: Iterate) -> float:
    """The largest elastic variable."""
    progress, largest = iterate.progress[0], 0.0
    for k in range(progress.variables, progress.slots):
        largest = max(largest, iterate.slots[k].value * (iterate.slots[k].cost > 0))
    return largest


@step
def _raise_price(iterate: Iterate) -> None:
    progress = iterate.progress[0]
    rise = (_PRICE_STEP - 1) * progress.price
    for k in range(progress.variables, progress.slots):
        slot = iterate.slots[k]
        if slot.cost > 0:
            slot.cost, slot.pull, slot.lower_dual = slot.cost + rise, slot.pull + rise, slot.lower_dual + rise
            if slot.value * slot.cost < 1e3 * _PRICE_STEP * progress.mu:
                slot.value = slot.trial = slot.value / _PRICE_STEP
    progress.price, progress.last_violation, progress.filtered = progress.price + rise, progress.violation, 0
    measure_trial(iterate)


@step
def _error(iterate: Iterate) -> float:
    """Equation 5. Large multipliers loosen it, but not those of the elastic variables, which are always large."""
    progress = iterate.progress[0]
    primal = dual = complementarity = total = 0.0
    for i in range(progress.rows):
        primal, total = max(primal, abs(iterate.rows[i].residual)), total + abs(iterate.rows[i].dual)
    for k in range(progress.slots):
        slot = iterate.slots[k]
        size = 1 + 1e-2 * (slot.lower_dual + slot.upper_dual)
        dual = max(dual, abs(slot.pull - slot.lower_dual + slot.upper_dual) / size)
        if slot.lower > -INF:
            complementarity = max(complementarity, abs((slot.value - slot.lower) * slot.lower_dual - progress.mu))
        if slot.upper < INF:
            complementarity = max(complementarity, abs((slot.upper - slot.value) * slot.upper_dual - progress.mu))
    scale = max(1.0, total / (10.0 * (progress.rows + 1)))
    return max(primal, 0.1 * dual / scale, complementarity / scale)
