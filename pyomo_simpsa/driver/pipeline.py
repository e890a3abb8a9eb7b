"""The way a model travels: translate, presolve, search, verify. The model is read here and never changed."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_simpsa.chain.clock import Clock, unless_compiling
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.collector import collector_paused
from pyomo_simpsa.driver.calling import calls_arranged
from pyomo_simpsa.driver.checking import Checker
from pyomo_simpsa.driver.conclusion import conclude
from pyomo_simpsa.driver.diagnosis.adviser import Adviser
from pyomo_simpsa.driver.loading import warm_up
from pyomo_simpsa.driver.parallel.coordinator import Coordinator
from pyomo_simpsa.driver.parallel.workers import GivenExecutor, LocalWorkers
from pyomo_simpsa.driver.registry import check_options, make_chains, wanted_gap
from pyomo_simpsa.driver.rehearsal import load_kernels
from pyomo_simpsa.driver.report.log import Log
from pyomo_simpsa.driver.scip.partner import ScipPartner
from pyomo_simpsa.driver.searching import presolve_problem, settle_data
from pyomo_simpsa.driver.watching import Watcher
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.bounds import Infeasible
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.results import Outcome, Stop
from pyomo_simpsa.translate.model import Translation, translate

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
    problem, adviser = translation.problem, Adviser(model, options, clock)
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
        attempt = functools.partial(_attempt, model, translation, options, clock, log, outcome, adviser)
        attempt()
        if not (outcome.solutions or outcome.error or outcome.stop in (Stop.UNBOUNDED, Stop.INTERRUPTED)):
            _advise(adviser, translation, clock, outcome, attempt)
    outcome.message = " ".join([outcome.message, *translation.warnings])
    outcome.seconds = clock.elapsed
    log.outcome(outcome)
    return outcome


def _attempt(
    model: Any, translation: Translation, options: Options, clock: Clock, log: Log, outcome: Outcome, adviser: Adviser
) -> None:
    try:
        with calls_arranged(translation.problem.black_boxes, options) as for_chains:
            _search(model, translation, presolve(translation, options), for_chains, clock, log, outcome, adviser)
    except Infeasible as proof:
        outcome.stop, outcome.message = Stop.PROVED_INFEASIBLE, f"Presolve proved the model infeasible: {proof}."


def _advise(
    adviser: Adviser, translation: Translation, clock: Clock, outcome: Outcome, attempt: Callable[[], None]
) -> None:
    """Name one repair. If that turns out to need no change, the search goes on from its point."""
    advice = None
    with contextlib.suppress(KeyboardInterrupt), clock.interruption.caught():
        advice = adviser.advice(outcome.stop in (Stop.CONVERGED, Stop.PROVED_INFEASIBLE), outcome.work)
    outcome.error = clock.interruption.error
    if advice is None:
        return
    if advice.repair is not None and advice.needs_no_change:
        known = {id(variable): float(value) for variable, value in advice.repair._values}
        values = [known.get(id(source), math.nan) for source in translation.sources]
        translation.problem.start = translation.problem.encode(values)
        attempt()
        return
    remedy = f"This would mend it: {advice.repair}." if advice.repair else ""
    parts = outcome.message, advice.surplus, remedy, "pyomo_simpsa.diagnose(model) looks for more."
    outcome.message = " ".join(filter(None, parts))


def presolve(translation: Translation, options: Options) -> Presolved:
    settle_data(translation, options.feasibility_tolerance)
    return presolve_problem(translation.problem, options)


def _search(
    model: Any,
    translation: Translation,
    presolved: Presolved,
    options: Options,
    clock: Clock,
    log: Log,
    outcome: Outcome,
    adviser: Adviser,
) -> None:
    has_scip = options.prover == "scip"
    threads = max(options.threads - has_scip, 1)
    chains = make_chains(presolved, dataclasses.replace(options, threads=threads))
    helpers = min(threads, len(chains)) - 1
    workers = LocalWorkers(helpers, warm_up) if options.executor is None else GivenExecutor(options.executor, warm_up)
    check = Checker(translation, options.feasibility_tolerance)
    watcher = Watcher(model, translation, check, presolved, options, clock, log)
    starts = watcher.resume()
    partner = _scip(presolved, options, clock) if has_scip else None

    def monitor(points: Callable[[], list[Point]], merit: float, bound: float, evaluations: int) -> bool:
        return watcher(points, merit, bound, evaluations) or adviser.look_if_due(merit < math.inf)

    coordinator = Coordinator(chains, workers, clock, monitor, partner)
    with clock.interruption.caught():
        try:
            reports = coordinator.run(starts)
        finally:
            watcher.close()
        watcher.save([point for report in reports for point in report.solutions], final=True)
        conclude(outcome, translation, check, presolved, options, coordinator, reports)
    complaint = "" if partner is None or outcome.is_gap_closed or outcome.stop is Stop.UNBOUNDED else partner.complaint
    outcome.message = " ".join(filter(None, [outcome.message, complaint, *watcher.notes]))
    outcome.error = clock.interruption.error or outcome.error


def _scip(presolved: Presolved, options: Options, clock: Clock) -> ScipPartner:
    (chain,) = make_chains(presolved, dataclasses.replace(options, threads=1, chains=1))
    gap = wanted_gap(options).in_unit(presolved.problem.units.objective) if options.wants_proof else None
    return ScipPartner(chain, clock, gap, shares_thread=options.threads == 1 and options.executor is None)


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
