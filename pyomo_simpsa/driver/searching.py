"""Presolve and search a problem that was derived from the user's, with nobody watching."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.chain import budget
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.driver.parallel.rounds import run_round
from pyomo_simpsa.driver.registry import make_chains, refiner_settings
from pyomo_simpsa.nlp.black_boxes import make_refiner
from pyomo_simpsa.nlp.multipliers import multipliers_at
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.bounds import Infeasible, below_epsilon_bounds, shut_exactly
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.scaling import has_extreme_sizes, scale
from pyomo_simpsa.presolve.sizes import estimate_sizes
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.translate.model import Translation
from pyomo_simpsa.translate.verify import violations_of_data

_DUST = 1e-15
STARTS_ALONE = 1.0  # an allowance of work in which the starts are refined, and no move is made


class Finding(NamedTuple):
    """Its points are feasible, best first, and in the units of the problem as it was given."""

    points: list[Array]
    is_refuted: bool = False  # whether there is proven to be none
    is_cut_short: bool = False  # by a limit
    is_unbounded: bool = False
    work: float = 0.0
    objectives: tuple[float, ...] = ()  # of the points, as they are minimised
    is_optimal: bool = False  # to the gap that was asked for


def settle_data(translation: Translation, tolerance: float) -> None:
    """Free the rows without variables that hold within the tolerance. Raise `Infeasible` for a misplaced value."""
    problem, (misplaced, constant_rows) = translation.problem, violations_of_data(translation)
    for r in (r for r, violation in constant_rows.items() if violation.is_within(tolerance)):
        problem.rows["lower"][r], problem.rows["upper"][r] = -math.inf, math.inf
    for variable, *_ in (violation for violation in misplaced if not violation.is_within(tolerance)):
        raise Infeasible(f"variable '{variable.name}' is fixed at {variable.value}, outside its bounds or domain")


def presolve_problem(problem: Problem, options: Options) -> Presolved:
    """Raise `Infeasible` only for a conflict that neither rounding residue nor an epsilon for zero explains."""
    tolerance = options.feasibility_tolerance
    steps = options.is_on("elimination"), options.is_on("elimination") and options.is_on("recycles")

    def scaled(doubts_data: bool) -> Problem:
        problem.sizes = estimate_sizes(problem, doubts_data)
        # The papers' penalties add the objective to violations as they stand, so their methods get a model as written.
        is_scaled = options.is_on("scaling") and (not options.is_published or has_extreme_sizes(problem))
        return scale(problem) if is_scaled else problem

    first = scaled(doubts_data=False)
    with contextlib.suppress(Infeasible):
        return Presolved(first, tolerance, *steps)
    with contextlib.suppress(Infeasible):
        return Presolved(below_epsilon_bounds(first, tolerance), tolerance, *steps)
    return Presolved(scaled(doubts_data=True), tolerance, *steps)


def search(
    problem: Problem, options: Options, clock: Clock, starts: Sequence[Array] = (), allowed: float = math.inf
) -> Finding:
    """By one chain, here, within this much work. What a black box raises, and Ctrl-C, are raised again."""
    clock.interruption.raise_if_happened()
    if clock.remaining <= 0 or allowed <= 0:
        return Finding([], is_cut_short=True)
    try:
        presolved = presolve_problem(problem, options)
    except Infeasible:
        return Finding([], is_refuted=True)
    scaled, (chain,) = presolved.problem, make_chains(presolved, dataclasses.replace(options, threads=1, chains=1))
    report = run_round(chain, [x / scaled.units.variables for x in starts], allowed, clock)
    is_cut_short = report.stop in (budget.RUNNING, budget.TIME, budget.EVALUATIONS, budget.INTERRUPTED)
    if report.stop == budget.RUNNING and report.solutions:  # have the last digits put right
        chain.context.budget.stop(budget.CONVERGED)
        report = run_round(chain, [], 0.0, clock)
    if report.error is not None:
        raise report.error
    points = [problem.encode(scaled.decode(_without_dust(presolved, point.x) + 0.0)) for point in report.solutions]
    is_refuted, is_unbounded = report.stop == budget.INFEASIBLE, report.stop == budget.UNBOUNDED
    if is_refuted:
        return Finding([], is_refuted=True, work=report.work)
    objectives = tuple(scaled.units.objective * point.objective for point in report.solutions)
    return Finding(points, False, is_cut_short, is_unbounded, report.work, objectives, report.stop == budget.OPTIMAL)


def _without_dust(presolved: Presolved, x: Array) -> Array:
    """A unit that is off gets a flow of exactly zero, where that is too small a change to matter to any row."""
    shut = x if presolved.problem.calls else shut_exactly(presolved.problem, presolved.rows, presolved.variables, x)
    return np.where(np.abs(x) < _DUST * presolved.problem.variable_sizes, shut, x)


def multipliers(problem: Problem, options: Options, clock: Clock, x: Array) -> tuple[Array, Array] | None:
    """By row and by variable, at a local optimum that `search` has found, and in the problem's own units."""
    if problem.calls:
        return None
    presolved = presolve_problem(problem, options)
    context, units = ChainContext(presolved, options.feasibility_tolerance), presolved.problem.units
    with context.running(clock):
        found = multipliers_at(make_refiner(context, refiner_settings(options)), x / units.variables)
    if found is None:
        return None
    duals, costs = np.nan_to_num(found[0] / units.rows), np.nan_to_num(found[1] / units.variables)
    return units.objective * duals, units.objective * costs
