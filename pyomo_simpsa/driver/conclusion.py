"""Turn the chains' reports into an outcome: check each point on the user's model, and say what happened."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator

import numpy as np

from pyomo_simpsa.chain import budget, trace
from pyomo_simpsa.chain.budget import Usage
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.gaps import relative_gap
from pyomo_simpsa.chain.incumbents import distinct, is_refuted
from pyomo_simpsa.chain.point import NEGLIGIBLE, Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.driver.checking import Checker
from pyomo_simpsa.driver.duals import in_users_terms
from pyomo_simpsa.driver.parallel.coordinator import Coordinator
from pyomo_simpsa.driver.parallel.rounds import Report
from pyomo_simpsa.driver.registry import refiner_settings, wanted_gap
from pyomo_simpsa.driver.report.log import percent
from pyomo_simpsa.errors import BlackBoxError
from pyomo_simpsa.nlp.black_boxes import make_refiner
from pyomo_simpsa.nlp.multipliers import multipliers_at
from pyomo_simpsa.nlp.rays import FAR
from pyomo_simpsa.nlp.refiner import Refiner
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.bounds import shut_exactly
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.relaxation.proof.culprit import loosest_terms, open_term
from pyomo_simpsa.results import History, Multipliers, Outcome, Solution, Stop
from pyomo_simpsa.translate.model import Translation, by_component

# When chains end differently, the first of these speaks for the whole search.
_STOPS = {
    budget.FAILED: Stop.FAILED, budget.UNBOUNDED: Stop.UNBOUNDED, budget.INFEASIBLE: Stop.PROVED_INFEASIBLE,
    budget.OPTIMAL: Stop.OPTIMAL,
    budget.TARGET: Stop.TARGET, budget.INTERRUPTED: Stop.INTERRUPTED, budget.CALLBACK: Stop.CALLBACK,
    budget.TIME: Stop.TIME, budget.EVALUATIONS: Stop.EVALUATIONS, budget.CONVERGED: Stop.CONVERGED,
}  # fmt: skip
_LARGEST_EXPLAINED = 20_000  # nodes. Finding what weakens a larger bound would take longer than a local solve
_ADVICE = {
    Stop.TIME: "Allow more time.",
    Stop.EVALUATIONS: "Allow more evaluations.",
}


def conclude(
    outcome: Outcome,
    translation: Translation,
    check: Checker,
    presolved: Presolved,
    options: Options,
    coordinator: Coordinator,
    reports: list[Report],
) -> None:
    stops = {coordinator.stop, *(report.stop for report in reports)}
    outcome.stop = next((stop for code, stop in _STOPS.items() if code in stops), Stop.CONVERGED)
    outcome.error = coordinator.error or next((report.error for report in reports if report.error is not None), None)
    outcome.evaluations = sum(report.evaluations for report in reports)
    points = distinct([point for report in reports for point in report.solutions], presolved, options.pool_size)
    closest = min((r.closest for r in reports if r.closest is not None), key=lambda p: p.violation, default=None)
    if outcome.stop not in (Stop.UNBOUNDED, Stop.PROVED_INFEASIBLE):
        outcome.bound = presolved.problem.objective_factor * max(
            (report.bound for report in reports), default=-math.inf
        )
    if outcome.stop is Stop.UNBOUNDED:
        outcome.message = _unbounded(presolved, points[0])
    elif outcome.stop is Stop.PROVED_INFEASIBLE:
        outcome.message = next(
            (report.explanation for report in reports if report.stop == budget.INFEASIBLE and report.explanation),
            "Presolve proved the model infeasible: its linear rows contradict each other.",
        )
        outcome.message += _undefined(reports) or _worst_rows(outcome, check, presolved, None if points else closest)
    elif kept := _keep_feasible(outcome, translation, check, presolved, options, points):
        outcome.multipliers = functools.cache(lambda k: _multipliers(translation, presolved, options, kept[k].x))
        _take_bound(outcome, check, presolved, kept[0], reports, options)
        outcome.message = _feasible(outcome, presolved, reports)
    else:
        outcome.message = _nothing_feasible(outcome, check, presolved, points[0] if points else closest, reports)
    if reports:
        winner = min(reports, key=lambda report: report.solutions[0].merit if report.solutions else math.inf)
        outcome.history = _history(winner, presolved)
    outcome.work = total = sum(report.work for report in reports)
    outcome.moves = _statistics([report.moves for report in reports], total)
    outcome.engines = _statistics([report.engines for report in reports], total)
    _count_black_box_calls(outcome, translation, coordinator)


def _statistics(by_chain: list[dict[str, Usage]], work: float) -> dict[str, dict[str, float]]:
    totals: dict[str, Usage] = {}
    for name, usage in (entry for usages in by_chain for entry in usages.items()):
        totals[name] = totals.get(name, Usage()).plus(usage)
    return {
        name: {"turns": usage.turns, "share": usage.work / (work or 1.0), "gains": usage.gains}
        for name, usage in sorted(totals.items(), key=lambda entry: -entry[1].work)
    }


def _keep_feasible(
    outcome: Outcome,
    translation: Translation,
    check: Checker,
    presolved: Presolved,
    options: Options,
    points: list[Point],
) -> list[Point]:
    kept = []
    for point in points:
        for x in _tidied_and_as_found(presolved, point.x):
            values = presolved.problem.decode(x + 0.0)  # no minus zero
            verdict = check(values)
            loss = verdict.objective / presolved.problem.objective_factor - point.objective
            if verdict.is_feasible and loss <= options.feasibility_tolerance * abs(point.objective):
                point = point._replace(x=x)
                break
        if not verdict.is_feasible:  # Pyomo may round to the other side of a domain's edge
            with _refiner(presolved, options) as refiner:
                point = point._replace(x=refiner.confirmer.projected(point.x, snap=False, exactly=True))
            values = presolved.problem.decode(point.x + 0.0)
            verdict = check(values)
        if verdict.is_feasible:
            kept.append((point, Solution(by_component(translation, values), verdict.objective, verdict.worst)))
    kept[1:] = sorted(kept[1:], key=lambda pair: pair[0].objective)
    outcome.solutions = [solution for _, solution in kept]
    outcome.violation = outcome.solutions[0].violation if kept else None
    return [point for point, _ in kept]


def _tidied_and_as_found(presolved: Presolved, x: Array) -> list[Array]:
    shut = x if presolved.problem.calls else shut_exactly(presolved.problem, presolved.rows, presolved.variables, x)
    return [x] if np.array_equal(shut, x) else [shut, x]


@contextlib.contextmanager
def _refiner(presolved: Presolved, options: Options) -> Iterator[Refiner]:
    context, clock = ChainContext(presolved, options.feasibility_tolerance, seed=options.seed), Clock(None)
    with clock.interruption.caught(), context.running(clock):
        yield make_refiner(context, refiner_settings(options))
    clock.interruption.raise_if_happened()


def _take_bound(
    outcome: Outcome, check: Checker, presolved: Presolved, best: Point, reports: list[Report], options: Options
) -> None:
    """The word optimal is given here, on the objective as the user's model computes it."""
    problem, wanted = presolved.problem, wanted_gap(options)
    objective, unit = problem.sense * outcome.solutions[0].objective, problem.units.objective
    bounds = [r.bound for r in reports if not is_refuted(r.bound, objective / unit, problem.sizes.objective)]
    bound = float(min(unit * max(bounds, default=-math.inf), objective))
    is_plain = bound == -math.inf or wanted.is_closed(objective, bound, 0.0)
    rounding = 0.0 if is_plain else check.rounding_of_objective(problem.decode(best.x))
    outcome.bound, outcome.is_gap_closed = problem.sense * bound, wanted.is_closed(objective, bound, rounding)
    outcome.gap = 0.0 if objective - bound <= rounding else relative_gap(objective, bound)
    if outcome.stop in (Stop.OPTIMAL, Stop.CONVERGED):
        outcome.stop = Stop.OPTIMAL if options.wants_proof and outcome.is_gap_closed else Stop.CONVERGED


def _feasible(outcome: Outcome, presolved: Presolved, reports: list[Report]) -> str:
    why = next(
        (f": {report.explanation}" for report in reports if report.explanation and outcome.stop is Stop.CONVERGED), ""
    )
    message = f"{outcome.stop.value.capitalize()}{why}. The point is feasible"
    if outcome.objective is None:
        return f"{message}."
    if outcome.is_gap_closed:
        distance = abs(outcome.solutions[0].objective - outcome.bound)
        return f"{message}, and within {percent(outcome.gap) if outcome.gap < 1 else f'{distance:.2g}'} of the optimum."
    return f"{message}; global optimality is not proven. {_about_the_bound(outcome, presolved)}"


def _about_the_bound(outcome: Outcome, presolved: Presolved) -> str:
    is_small = len(presolved.problem.tape.code) < _LARGEST_EXPLAINED
    is_wanted = outcome.stop is not Stop.TARGET and (is_small or outcome.wants_proof)
    if not math.isfinite(outcome.bound):
        term = open_term(presolved) if is_wanted else None
        return f"There is no finite bound: {term}." if term else "No finite bound was reached."
    passed = f"No objective passes {outcome.bound:.8g}"
    if _is_near_zero(outcome, presolved):
        return f"{passed}." + " For an optimum near zero, give 'abs_gap'." * outcome.wants_proof
    if outcome.gap <= 1:
        return f"{passed}, a gap of {percent(outcome.gap)}."
    terms = "; by ".join(loosest_terms(presolved) if is_wanted else [])
    return f"{passed}, which is too far off to be of use." + f" It is weakened most by {terms}." * bool(terms)


def _is_near_zero(outcome: Outcome, presolved: Presolved) -> bool:
    size = presolved.problem.sizes.nodes[presolved.problem.objective] * presolved.problem.units.objective
    return bool(max(abs(outcome.solutions[0].objective), abs(outcome.bound)) < NEGLIGIBLE * size)


def _unbounded(presolved: Presolved, point: Point) -> str:
    problem = presolved.problem
    magnitudes = np.where(point.x != 0, np.abs(point.x) / problem.variable_sizes, 1.0)
    j = int(magnitudes.argmax() if magnitudes.max() > min(FAR, 1 / magnitudes.min()) else magnitudes.argmin())
    return (
        f"The objective is unbounded: it reaches {problem.objective_factor * point.objective:.3g} at a feasible point "
        f"where '{problem.variable_names[j]}' is {problem.decode(point.x)[j]:.3g}. Add the missing bound or constraint."
    )


def _nothing_feasible(
    outcome: Outcome, check: Checker, presolved: Presolved, closest: Point | None, reports: list[Report]
) -> str:
    message = f"No feasible point was found before {outcome.stop.value}; it is not proven that there is none."
    message += next((f" {report.explanation}" for report in reports if report.explanation), "")
    if undefined := _undefined(reports):
        return f"{message}{undefined}"
    return f"{message}{_worst_rows(outcome, check, presolved, closest)} {_ADVICE.get(outcome.stop, '')}".strip()


def _undefined(reports: list[Report]) -> str:
    first = reports[0].undefined if reports else []
    names = ", ".join([f"'{name}'" for name in first if all(name in report.undefined for report in reports)][:3])
    hint = "Look for a logarithm, root or quotient out of range."
    return f" Undefined at every point tried: {names}. {hint}" if names else ""


def _worst_rows(outcome: Outcome, check: Checker, presolved: Presolved, closest: Point | None) -> str:
    if closest is None:
        return ""
    # A cheap row may have ruled the point out, and then no black box may be called there.
    verdict = check(presolved.problem.decode(closest.x), calls=not math.isnan(closest.objective))
    broken = [violation for violation in verdict.broken if violation.gap < math.inf] or verdict.broken
    outcome.violation = max((violation.relative for violation in broken), default=verdict.worst)
    listed = ", ".join(f"'{violation.component.name}' by {violation.gap:.3g}" for violation in broken[:3])
    if not listed:
        return (
            " At the nearest point, a value is rounding noise. Look for a quotient that is 0/0." * verdict.is_feasible
        )
    return f" The nearest point violates {listed}, in the model's own units."


def _count_black_box_calls(outcome: Outcome, translation: Translation, coordinator: Coordinator) -> None:
    for box, tally in zip(translation.problem.black_boxes, coordinator.tallies, strict=True):
        tally.add(box.take_tally())
        outcome.black_box_calls += tally.calls
        outcome.black_box_failures += tally.failures
        outcome.first_failure = outcome.first_failure or tally.first_failure
        if 0 < tally.calls == tally.failures and not outcome.solutions and outcome.error is None:
            outcome.error = BlackBoxError(
                f"All {tally.calls} calls of '{box.name}' failed. The first, {tally.first_failure}"
            )
            outcome.error.__cause__ = box.first_exception
        if box.memory.is_repeatable is False:
            outcome.is_estimate = True
            outcome.message += (
                f" '{box.name}' is not repeatable: the point was chosen, and its outputs were estimated, by regression "
                "or by repeated runs. Rows that use them hold for these estimates."
            )
    if outcome.black_box_failures:
        outcome.message += f" {outcome.black_box_failures} of {outcome.black_box_calls} black-box calls failed."


def _history(report: Report, presolved: Presolved) -> History:
    problem, lines = presolved.problem, np.where(np.isfinite(report.trace), report.trace, math.nan)
    design = {}
    for j, column in zip(presolved.design.tolist(), lines[:, trace.COLUMNS :].T, strict=False):
        encoding = problem.encodings.get(j)
        design[problem.variable_names[j]] = column if encoding is None else np.array(list(map(encoding.decode, column)))
    evaluations, best, objective, violation, temperature, bound = lines[:, : trace.COLUMNS].T
    factor = problem.objective_factor
    return History(
        evaluations, factor * best, factor * objective, violation, abs(factor) * temperature, design, factor * bound
    )


def _multipliers(translation: Translation, presolved: Presolved, options: Options, x: Array) -> Multipliers | None:
    if translation.problem.calls or options.refinement is False:
        return None
    with _refiner(presolved, options) as refiner:
        found = multipliers_at(refiner, x)
    if found is None:
        return None
    return in_users_terms(translation, presolved.problem, *found)
