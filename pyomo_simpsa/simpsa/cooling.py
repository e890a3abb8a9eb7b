"""The temperature and the smoothed stopping test. Equation numbers are the SIMPSA paper's."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.chain.penalties import INFEASIBLE
from pyomo_simpsa.compiled.jit import Record, step, table

ACCEPTANCE = 0.95
_LEAST_SIGMA, _MOST_SIGMA = 0.01, 0.45
_LEAST_SHARE = 1e-14  # so that a search which never turns feasible still ends

SCHEDULE = table(
    temperature="f8", share="f8", delta="f8", tolerance="f8", steps="i8", most_steps="i8", converged="?",
    count="f8", average="f8", squares="f8",  # of the costs at this temperature
    last="f8", falls="f8", rises="f8", total_rise="f8",  # of successive costs, for equation 5
    group_size="i8", group_count="i8", group_total="f8", last_group="f8",  # for equation 12
)  # fmt: skip


def new_schedule(
    delta: float, tolerance: float, group_size: int, temperature: float = 0.0, most_steps: int = 10_000_000
) -> Record:
    schedule = np.zeros(1, SCHEDULE)[0]
    schedule["delta"] = delta
    schedule["tolerance"] = tolerance
    schedule["group_size"] = group_size
    schedule["temperature"] = temperature
    schedule["share"] = 1.0
    schedule["most_steps"] = most_steps
    schedule["last"] = schedule["last_group"] = math.nan
    return schedule


@step
def observe(schedule: Record, cost: float) -> None:
    """Note a cost at the current temperature. The stand-in costs of rejected points say nothing of its scale."""
    if not cost < INFEASIBLE:
        return
    schedule.count += 1
    offset = cost - schedule.average
    schedule.average += offset / schedule.count
    schedule.squares += offset * (cost - schedule.average)
    if cost < schedule.last:
        schedule.falls += 1
    elif cost > schedule.last:
        schedule.rises += 1
        schedule.total_rise += cost - schedule.last
    schedule.last = cost


@step
def set_initial_temperature(schedule: Record) -> None:
    """Equation 5, solved for T, from the costs observed while every move was accepted."""
    rise = schedule.total_rise / schedule.rises if schedule.rises else 1e-3 * (1 + abs(schedule.average))
    surplus = ACCEPTANCE * schedule.rises - (1 - ACCEPTANCE) * schedule.falls
    schedule.temperature = rise / (math.log(schedule.rises / surplus) if surplus > 0 else -math.log(ACCEPTANCE))
    schedule.count = schedule.average = schedule.squares = 0.0


@step
def deviation(schedule: Record) -> float:
    return math.sqrt(schedule.squares / schedule.count) if schedule.count else 0.0


@step
def cooling_factor(delta: float, sigma_over_temperature: float) -> float:
    """Equation 6 (Aarts and van Laarhoven)."""
    return 1 / (1 + math.log1p(delta) / (3 * sigma_over_temperature))


@step
def cool(schedule: Record, sigma: float) -> None:
    """Equation 6 for the temperature, and equation 11 for the compressed interval.

    Sigma is kept between two shares of T. Else one quiet iteration would quench the search, and one wild cost stall it.
    """
    ratio = min(max(sigma / schedule.temperature, _LEAST_SIGMA), _MOST_SIGMA) if schedule.temperature > 0 else 1.0
    factor = cooling_factor(schedule.delta, ratio)
    schedule.temperature *= factor
    schedule.steps += 1
    if schedule.steps % 2:
        schedule.share *= factor
    schedule.count = schedule.average = schedule.squares = 0.0
    schedule.converged |= schedule.steps >= schedule.most_steps or schedule.share < _LEAST_SHARE


@step
def watch_average(schedule: Record, cost: float) -> None:
    """Equation 12: converged when the mean cost of a group of moves has stopped changing."""
    schedule.group_total += cost if cost < INFEASIBLE else math.nan
    schedule.group_count += 1
    if schedule.group_count == schedule.group_size:
        mean = schedule.group_total / schedule.group_size
        schedule.converged |= abs(mean - schedule.last_group) <= schedule.tolerance * abs(mean)
        schedule.last_group = mean
        schedule.group_total = 0.0
        schedule.group_count = 0
