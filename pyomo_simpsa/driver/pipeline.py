"""The way a model travels: translate, presolve, search, verify. The model is read here and never changed."""

from __future__ import annotations

import contextlib
import logging
import math
from typing import Any

import numpy as np

from pyomo_simpsa.chain.clock import Clock, unless_compiling
from pyomo_simpsa.collector import collector_paused
from pyomo_simpsa.driver.calling import calls_arranged
from pyomo_simpsa.driver.checking import Checker
from pyomo_simpsa.driver.conclusion import conclude
from pyomo_simpsa.driver.loading import warm_up
from pyomo_simpsa.driver.parallel.coordinator import Coordinator
from pyomo_simpsa.driver.parallel.workers import GivenExecutor, LocalWorkers
from pyomo_simpsa.driver.registry import check_options, make_chains
from pyomo_simpsa.driver.rehearsal import load_kernels
from pyomo_simpsa.driver.report.log import Log
from pyomo_simpsa.driver.watching import Watcher
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.bounds import Infeasible, below_epsilon_bounds
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.scaling import has_extreme_sizes, scale
from pyomo_simpsa.presolve.sizes import estimate_sizes
from pyomo_simpsa.results import Outcome, Stop
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.translate.model import Translation, translate
from pyomo_simpsa.translate.verify import violations_of_data

_logger = logging.getLogger("pyomo_simpsa")


def load_cached_kernels() -> None:
    with unless_compiling():
        load_kernels()


def solve(model: Any, options: Options, time_limit: float | None, log: Log, warm_start: bool = True) -> Outcome:
    with collector_paused() as resume_collector:
        return _solve(model, options, Clock(time_limit, resume_collector), log, warm_start)


def _solve(model: Any, options: Options, clock: Clock, log: Log, warm_start: bool) -> Outcome:
    check_options(options)
    translation = translate(model)
    clock.reserve(clock.elapsed)  # checking and loading the answer walks the model once more
    problem = translation.problem
    if problem.calls or options.callback is not None:  # the user's code may make any amount of garbage
        clock.resume_collector()
    for warning in translation.warnings:
        _logger.warning("%s", warning)
    if not warm_start:
        problem.start[:] = math.nan
    outcome = Outcome(
        Stop.CONVERGED, options.seed, translation.contents.objective, len(translation.variables), len(problem.rows)
    )
    outcome.bound, outcome.wants_proof = -problem.sense * math.inf, options.wants_proof
    if log.is_read:
        log.heading(model.name, _summary(translation, options))
    with clock.excusing_compilation(), np.errstate(all="ignore"):
        load_kernels(clock)
        try:
            with calls_arranged(problem.black_boxes, options) as for_chains:
                _search(model, translation, presolve(translation, options), for_chains, clock, log, outcome)
        except Infeasible as proof:
            outcome.stop, outcome.message = Stop.PROVED_INFEASIBLE, f"Presolve proved the model infeasible: {proof}."
    outcome.message = " ".join([outcome.message, *translation.warnings])
    outcome.seconds = clock.elapsed
    log.outcome(outcome)
    return outcome


def presolve(translation: Translation, options: Options) -> Presolved:
    """Raise `Infeasible` only for a conflict that neither rounding residue nor an epsilon for zero explains."""
    tolerance, problem = options.feasibility_tolerance, translation.problem
    misplaced, constant_rows = violations_of_data(translation)
    for variable, *_ in (violation for violation in misplaced if not violation.is_within(tolerance)):
        raise Infeasible(f"variable '{variable.name}' is fixed at {variable.value}, outside its bounds or domain")
    for r in (r for r, violation in constant_rows.items() if violation.is_within(tolerance)):
        problem.rows["lower"][r], problem.rows["upper"][r] = -math.inf, math.inf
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


def _search(
    model: Any,
    translation: Translation,
    presolved: Presolved,
    options: Options,
    clock: Clock,
    log: Log,
    outcome: Outcome,
) -> None:
    chains = make_chains(presolved, options)
    helpers = min(options.threads, len(chains)) - 1
    workers = LocalWorkers(helpers, warm_up) if options.executor is None else GivenExecutor(options.executor, warm_up)
    check = Checker(translation, options.feasibility_tolerance)
    watcher = Watcher(model, translation, check, presolved, options, clock, log)
    starts = watcher.resume()
    coordinator = Coordinator(chains, workers, clock, watcher)
    with clock.interruption.caught():
        try:
            reports = coordinator.run(starts)
        finally:
            watcher.close()
        watcher.save([point for report in reports for point in report.solutions], final=True)
        conclude(outcome, translation, check, presolved, options, coordinator, reports)
    outcome.message = " ".join([outcome.message, *watcher.notes])
    outcome.error = clock.interruption.error or outcome.error


def _summary(translation: Translation, options: Options) -> dict[str, str]:
    problem = translation.problem
    variables, rows = problem.variables[~problem.variables["auxiliary"]], problem.rows
    binary = np.count_nonzero(variables["discrete"] & (variables["lower"] >= 0) & (variables["upper"] <= 1))
    integer = np.count_nonzero(variables["discrete"]) - binary
    equalities = np.count_nonzero(rows["lower"] == rows["upper"])
    goal = "minimise" if problem.sense > 0 else "maximise"
    return {
        "variables": f"{len(variables) - binary - integer} continuous, {binary} binary, {integer} integer",
        "rows": f"{equalities} equalities, {len(rows) - equalities} inequalities",
        "objective": "none" if problem.objective_name is None else f"{goal} {problem.objective_name}",
        **({"black boxes": ", ".join(box.name for box in problem.black_boxes)} if problem.calls else {}),
        "method": f"{options.method}, preset {options.preset}, seed {options.seed}",
    }
