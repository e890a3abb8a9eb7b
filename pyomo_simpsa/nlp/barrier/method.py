"""A primal-dual interior-point method after Waechter and Biegler (2006), on the elastic form in `iterate.py`.

It gives up early, since a search has other starts to try. Its constants were tuned on the continuous relaxations of 65
MINLPLib models, from random starts.
"""

from __future__ import annotations

from pyomo_simpsa.compiled.jit import Array, kernel, step
from pyomo_simpsa.nlp.barrier.iterate import INF, Iterate, differentiate, measure_trial
from pyomo_simpsa.nlp.barrier.line_search import absorb_residuals, search_line
from pyomo_simpsa.nlp.barrier.newton import find_direction, is_saddle
from pyomo_simpsa.nlp.barrier.start import begin

# The last two are feasible, but no minimum.
RUNNING, CONVERGED, AT_TARGET, INFEASIBLE, STALLED, DOMINATED, SLOWED, SADDLE = range(8)
_STAGE_TOLERANCE, _SHRINK, _SHRINK_POWER = 10.0, 0.2, 1.5  # kappa_epsilon, kappa_mu and theta_mu in equation 7
_FIRST_PRICE = 30.0
_PRICE_STEP = 100.0
_MOST_PRICE = 1e9
_WATCH, _MOST_EAGER_PRICE = 6, 1e4  # iterations in which the violation should halve
_MET = 1e-7  # a violation that rounded data may leave
_MET_AT_TARGET = 1e-3  # of the tolerance. One more step costs less than the projection that it spares
_WARM_MU = 2e-4  # a solve that starts from less is meant to stay near its rows
# Any other keeps this far from its bounds, and has at least these multipliers, or its first steps would jam there.
_COLD_PUSH, _COLD_DUAL = 0.03, 1.0
_LATE_MU = 1e-6  # from here on, short steps come from the bounds, and a pull toward the last point only slows them
_MOST_SETBACKS = 3
_LAST_ITERATIONS = 25
_SHORT_STEP = 0.2
_TINY_STEP = 0.05
_NO_STEP = 1e-8
_JAM, _MOST_JAMS = 3, 8  # tiny steps in a row; and jams, after which a solve hardly ever converges
_FAR, _STRONGEST = 1e-4, 0.01  # a violation; and the mu to which jams may raise it, as a share of the price
_LEAST_PROXIMITY, _MOST_PROXIMITY = 1e-2, 1.0
_LEAST_MU, _OBJECTIVE_ERROR = 1e-12, 10.0  # the second is times the tolerance, and relative
_DIVERGED = 1e15
_ACCEPTABLE = 1e-6


@kernel
def set_out(
    iterate: Iterate, objective: int, rows: Array, live: Array, evaluations: int,
    mu: float, tolerance: float, target: float, weight: float, cutoff: float, most_push: float,
) -> tuple[int, float]:  # fmt: skip
    """Return the slots, or -1 if the start is undefined, and the multiplications in a factorisation."""
    progress = iterate.progress[0]
    progress.objective_node = objective
    progress.mu = mu
    progress.tolerance = tolerance
    progress.most_evaluations = evaluations
    progress.target = target
    progress.weight = weight
    progress.cutoff = cutoff
    progress.last_violation = progress.watched_violation = INF
    is_cold = mu > _WARM_MU
    progress.price = _FIRST_PRICE * (1.0 if is_cold else _PRICE_STEP)
    push = max(mu, _COLD_PUSH) if is_cold else mu
    is_defined = begin(iterate, rows, live, min(push, most_push), _COLD_DUAL if is_cold else 0.0)
    return progress.slots if is_defined else -1, progress.multiplications


@kernel
def iterate_until(iterate: Iterate, last: int) -> tuple[int, int, int, int]:
    progress = iterate.progress[0]
    if last == 0:
        measure_trial(iterate)
        differentiate(iterate)
        progress.error = _error(iterate)
    while progress.status == RUNNING and progress.iterations < last:
        if not progress.is_assessed:
            _assess(iterate)
        if progress.status == RUNNING:
            _advance(iterate)
        if progress.status == RUNNING:
            _assess(iterate)
    if progress.status == CONVERGED and progress.tests_curvature and is_saddle(iterate):
        progress.status = SADDLE
    return progress.status, progress.iterations, progress.evaluations, progress.factorisations


@step
def _assess(iterate: Iterate) -> None:
    """Once at each iterate, and so also at the last one that a limit allows."""
    progress = iterate.progress[0]
    differentiate(iterate)
    progress.error = _error(iterate)
    _watch_violation(iterate)
    _update_stage(iterate)
    progress.is_assessed = True


@step
def _advance(iterate: Iterate) -> None:
    progress = iterate.progress[0]
    progress.iterations += 1
    length = search_line(iterate) if find_direction(iterate) else 0.0
    if length < _SHORT_STEP and progress.mu >= _LATE_MU:  # like a smaller trust region
        progress.least_shift = min(max(_LEAST_PROXIMITY, 5 * progress.least_shift), _MOST_PROXIMITY)
    else:
        progress.least_shift *= 0.2 * (progress.least_shift > 1e-7)
    _watch_steps(iterate, length)
    if length < _NO_STEP:
        progress.setbacks += 1
        absorb_residuals(iterate)
    is_final = progress.mu <= 10 * progress.tolerance
    is_overdue = is_final and progress.iterations > progress.stage_began + _LAST_ITERATIONS
    if progress.setbacks > _MOST_SETBACKS or is_overdue:
        differentiate(iterate)
        is_stationary = _error(iterate) < _ACCEPTABLE
        progress.status = (
            (CONVERGED if is_stationary else SLOWED) if is_final and progress.violation < _MET else STALLED
        )
    if progress.evaluations >= progress.most_evaluations:
        progress.status = STALLED


@step
def _watch_steps(iterate: Iterate, length: float) -> None:
    """Tiny steps in a row are a jam. Far from feasible, its usual cause is a barrier too weak for the price."""
    progress = iterate.progress[0]
    progress.tiny_steps = progress.tiny_steps + 1 if length < _TINY_STEP else 0
    if progress.tiny_steps < _JAM:
        return
    progress.tiny_steps = 0
    progress.jams += 1
    if progress.jams >= _MOST_JAMS:
        progress.status = STALLED
    elif progress.violation > _FAR:
        progress.mu = max(progress.mu, min(10 * progress.mu, _STRONGEST * progress.price))
        progress.filtered = 0
        measure_trial(iterate)


@step
def _update_stage(iterate: Iterate) -> None:
    """Once a barrier problem is solved, lower mu; or raise the price of violation, if the rows are not being met."""
    progress = iterate.progress[0]
    if progress.objective < progress.target and progress.violation < _MET_AT_TARGET * progress.tolerance:
        progress.status = AT_TARGET
    if not abs(progress.weight * progress.objective) < _DIVERGED:
        progress.status = STALLED
    while progress.status == RUNNING and _is_stage_solved(iterate):
        if _is_dominated(iterate):
            progress.status = DOMINATED
            return
        if _stretch(iterate) > max(_MET, 100 * progress.mu / progress.price, 0.1 * progress.mu):
            if progress.price >= _MOST_PRICE or (
                progress.violation > 0.9 * progress.last_violation and progress.price > 1e5
            ):
                progress.status = INFEASIBLE
            _raise_price(iterate, _PRICE_STEP)
            progress.last_violation = progress.violation
            return
        # Each slot on a bound keeps the objective mu away from its optimum.
        last_mu = _OBJECTIVE_ERROR * progress.tolerance * abs(progress.weight * progress.objective) / progress.slots
        last_mu = min(max(last_mu, _LEAST_MU), 0.1 * progress.tolerance)
        if progress.mu <= 2 * last_mu:
            progress.status = CONVERGED
        progress.stage_began = progress.iterations
        progress.mu = max(last_mu, min(_SHRINK * progress.mu, progress.mu**_SHRINK_POWER))
        progress.filtered = 0
        progress.setbacks = progress.setbacks // 2
        measure_trial(iterate)


@step
def _is_stage_solved(iterate: Iterate) -> bool:
    """The error is relative to the multipliers, and so must mu be. Else it would fall as soon as the price rose."""
    mu = iterate.progress[0].mu
    return _error(iterate) <= _STAGE_TOLERANCE * max(mu / _size_of_duals(iterate), min(mu, _LATE_MU))


@step
def _is_dominated(iterate: Iterate) -> bool:
    """On the central path the optimum lies about mu for each bound below the cost, or exactly that if it is convex."""
    progress = iterate.progress[0]
    floor = iterate.progress[0].weight * iterate.progress[0].objective
    for k in range(progress.slots):
        slot = iterate.slots[k]
        if slot.lower > -INF:
            floor -= slot.lower_dual * (slot.value - slot.lower)
        if slot.upper < INF:
            floor -= slot.upper_dual * (slot.upper - slot.value)
        if k >= progress.variables:
            floor += slot.cost * slot.value
    return floor - 10 * progress.mu > progress.weight * progress.cutoff


@step
def _stretch(iterate: Iterate) -> float:
    """The largest elastic variable."""
    progress = iterate.progress[0]
    largest = 0.0
    for k in range(progress.variables, progress.slots):
        largest = max(largest, iterate.slots[k].value * (iterate.slots[k].cost > 0))
    return largest


@step
def _watch_violation(iterate: Iterate) -> None:
    """At too low a price the objective buys violations, and the barrier problem may have no solution at all."""
    progress = iterate.progress[0]
    if progress.violation < 0.5 * progress.watched_violation or progress.violation < _MET:
        progress.watched_violation = progress.violation
        progress.watched_since = progress.iterations
    elif (
        progress.iterations >= progress.watched_since + _WATCH
        and progress.price < _MOST_EAGER_PRICE
        and _stretch(iterate) > max(0.1 * progress.violation, 1e3 * progress.mu / progress.price)
    ):
        _raise_price(iterate, 10.0)
        progress.watched_violation = progress.violation
        progress.watched_since = progress.iterations


@step
def _raise_price(iterate: Iterate, factor: float) -> None:
    progress = iterate.progress[0]
    rise = (factor - 1) * progress.price
    for k in range(progress.variables, progress.slots):
        slot = iterate.slots[k]
        if slot.cost > 0:
            slot.cost += rise
            slot.pull += rise
            slot.lower_dual += rise
            if slot.value * slot.cost < 1e3 * factor * progress.mu:
                slot.value = slot.trial = slot.value / factor
    progress.price += rise
    progress.filtered = 0
    measure_trial(iterate)


@step
def _size_of_duals(iterate: Iterate) -> float:
    """Equation 6, without the multipliers of the elastic variables, which are always large."""
    rows = iterate.progress[0].rows
    total = 0.0
    for i in range(rows):
        total += abs(iterate.rows[i].dual)
    return max(1.0, total / (10.0 * (rows + 1)))


@step
def _error(iterate: Iterate) -> float:
    """Equation 5."""
    progress = iterate.progress[0]
    primal = dual = complementarity = 0.0
    for i in range(progress.rows):
        primal = max(primal, abs(iterate.rows[i].residual))
    for k in range(progress.slots):
        slot = iterate.slots[k]
        size = 1 + 1e-2 * (slot.lower_dual + slot.upper_dual)
        dual = max(dual, abs(slot.pull - slot.lower_dual + slot.upper_dual) / size)
        if slot.lower > -INF:
            complementarity = max(complementarity, abs((slot.value - slot.lower) * slot.lower_dual - progress.mu))
        if slot.upper < INF:
            complementarity = max(complementarity, abs((slot.upper - slot.value) * slot.upper_dual - progress.mu))
    scale = _size_of_duals(iterate)
    return max(primal, 0.1 * dual / scale, complementarity / scale)
