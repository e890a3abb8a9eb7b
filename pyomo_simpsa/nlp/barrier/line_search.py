"""The filter line search. Equation numbers are those of Waechter and Biegler (2006)."""

from __future__ import annotations

from pyomo_simpsa.compiled.jit import Record, step
from pyomo_simpsa.nlp.barrier.iterate import FILTER_SIZE, INF, Iterate, barrier_slope, evaluate_trial, measure_trial
from pyomo_simpsa.nlp.barrier.newton import solve_for_change

_HALVINGS = 12
_MARGIN, _ARMIJO = 1e-5, 1e-8  # gamma and eta
_SWITCH_INFEASIBILITY, _SWITCH_SLOPE = 1.1, 2.3  # the exponents in equation 19
_MOST_INFEASIBILITY = 1e7  # times the least
_DUAL_SPREAD = 1e8  # kappa in equation 16


@step
def search_line(iterate: Iterate) -> float:
    """Take a step along the direction. Return its length, or 0 with the tape run at the old point again."""
    progress = iterate.progress[0]
    infeasibility = progress.infeasibility
    merit = progress.merit
    slope = 0.0
    for k in range(progress.slots):
        slot = iterate.slots[k]
        slope += (slot.cost + barrier_slope(slot, progress.mu)) * slot.change
    length = _longest_step(iterate)
    is_corrected = False
    for attempt in range(_HALVINGS):
        is_defined = _try_step(iterate, length)
        if is_defined and _is_acceptable(iterate, infeasibility, merit, length * slope):
            _take_step(iterate, length)
            return length
        if attempt == 0 and is_defined and progress.infeasibility >= infeasibility and progress.rows > 0:
            _correct(iterate, length, True)
            length = _longest_step(iterate)
            is_corrected = True
            continue
        if is_corrected:
            _correct(iterate, length, False)
            length = _longest_step(iterate)
            is_corrected = False
        length *= 0.5 if attempt < 4 else 0.2
    _try_step(iterate, 0.0)
    return 0.0


@step
def _correct(iterate: Iterate, length: float, wanted: bool) -> None:
    """Add the second-order correction to the direction (equation 27), or take it out again."""
    for i in range(iterate.progress[0].rows):
        row = iterate.rows[i]
        row.corrected, row.uncorrected = (
            (length * row.corrected + row.residual, row.corrected) if wanted else (row.uncorrected, 0.0)
        )
    solve_for_change(iterate)


@step
def _longest_step(iterate: Iterate) -> float:
    """Equation 15: the fraction to the boundary."""
    progress = iterate.progress[0]
    pace = 0.0
    for k in range(progress.slots):
        slot = iterate.slots[k]
        pace = max(pace, slot.change / ((slot.upper if slot.change > 0 else slot.lower) - slot.value))
    return min(1.0, max(0.99, 1 - progress.mu) / pace)


@step
def _try_step(iterate: Iterate, length: float) -> bool:
    for k in range(iterate.progress[0].slots):
        slot = iterate.slots[k]
        trial = slot.value + length * slot.change if length > 0 else slot.value
        slot.trial = trial if slot.lower < trial < slot.upper else slot.value  # rounding must not reach a bound
    return evaluate_trial(iterate)


@step
def _is_acceptable(iterate: Iterate, infeasibility: float, merit: float, descent: float) -> bool:
    """Equations 18 to 22. The filter grows if the step does not serve the objective."""
    progress = iterate.progress[0]
    gain = merit - progress.merit + 1e-13 * abs(merit)
    if not progress.infeasibility < _MOST_INFEASIBILITY * progress.least_infeasibility:
        return False
    for k in range(min(progress.filtered, FILTER_SIZE)):
        if progress.infeasibility >= iterate.filter[k, 0] and progress.merit >= iterate.filter[k, 1]:
            return False
    serves_objective = descent < 0 and (-descent) ** _SWITCH_SLOPE > infeasibility**_SWITCH_INFEASIBILITY
    if serves_objective and gain >= -_ARMIJO * descent:
        return True
    if serves_objective and infeasibility <= progress.least_infeasibility:
        return False
    if not (progress.infeasibility <= (1 - _MARGIN) * infeasibility or gain >= _MARGIN * infeasibility):
        return False
    entry = iterate.filter[progress.filtered % FILTER_SIZE]
    entry[0] = max((1 - _MARGIN) * infeasibility, 1e-10)
    entry[1] = merit - _MARGIN * infeasibility
    progress.filtered += 1
    return True


@step
def _take_step(iterate: Iterate, length: float) -> None:
    """Equations 12, 14 and 16."""
    progress = iterate.progress[0]
    pace = 0.0
    mu = iterate.progress[0].mu
    for k in range(progress.slots):
        slot = iterate.slots[k]
        lower_change, upper_change = _dual_changes(slot, mu)
        pace = max(pace, -lower_change / slot.lower_dual if lower_change < 0 else 0.0)
        pace = max(pace, -upper_change / slot.upper_dual if upper_change < 0 else 0.0)
    dual_length = min(1.0, max(0.99, 1 - mu) / pace)
    for k in range(progress.slots):
        slot = iterate.slots[k]
        lower_change, upper_change = _dual_changes(slot, mu)
        slot.value = slot.trial
        slot.lower_dual = _near(slot.lower_dual + dual_length * lower_change, mu / (slot.value - slot.lower))
        slot.upper_dual = _near(slot.upper_dual + dual_length * upper_change, mu / (slot.upper - slot.value))
    for i in range(progress.rows):
        row = iterate.rows[i]
        row.dual = min(max(row.dual + length * row.dual_change, -progress.price), progress.price)


@step
def _dual_changes(slot: Record, mu: float) -> tuple[float, float]:
    lower = (mu - slot.lower_dual * slot.change) / (slot.value - slot.lower) - slot.lower_dual
    return lower, (mu + slot.upper_dual * slot.change) / (slot.upper - slot.value) - slot.upper_dual


@step
def _near(dual: float, central: float) -> float:
    return min(max(dual, central / _DUAL_SPREAD), central * _DUAL_SPREAD)


@step
def absorb_residuals(iterate: Iterate) -> None:
    """Restoration in closed form: the elastic variables take up every residual (as in equations 32 and 33)."""
    progress = iterate.progress[0]
    for i in range(progress.rows):
        row = iterate.rows[i]
        least = INF
        for k in range(row.first_slot, row.last_slot):
            slot = iterate.slots[k]
            wanted = slot.value - slot.sign * row.residual
            if slot.lower < wanted < slot.upper and (wanted > slot.value or slot.cost == 0) and least == INF:
                slot.value = slot.trial = least = wanted
                slot.lower_dual = progress.mu / (wanted - slot.lower)
                slot.upper_dual = progress.mu / (slot.upper - wanted)
    progress.filtered = 0
    measure_trial(iterate)
