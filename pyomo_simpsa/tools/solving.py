"""A global solve. The model is read here, and never changed."""

from __future__ import annotations

import dataclasses
import functools
import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.bounds import Infeasible
from pyomo_simpsa.results import Multipliers, Outcome
from pyomo_simpsa.solve import messages
from pyomo_simpsa.solve.carrying import carry_design
from pyomo_simpsa.solve.checking import Checker
from pyomo_simpsa.solve.coordinator import Observers
from pyomo_simpsa.solve.duals import in_users_terms
from pyomo_simpsa.solve.log import Log
from pyomo_simpsa.solve.preparing import Prepared, UndefinedData, with_settled_data
from pyomo_simpsa.solve.searching import Finding, Job
from pyomo_simpsa.solve.session import Session
from pyomo_simpsa.solve.statistics import history_of, record_of_calls, shares_of_work
from pyomo_simpsa.solve.watching import Watcher
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tools.diagnosis.adviser import Adviser
from pyomo_simpsa.translate.model import Translation, translate

_logger = logging.getLogger("pyomo_simpsa")


def solve(model: Any, options: Options, time_limit: float | None, log: Log, warm_start: bool = True) -> Outcome:
    with Session(options, time_limit) as session:
        translation = session.interruptibly(translate, model)
        session.clock.reserve(session.clock.elapsed)  # checking and loading the answer walks the model once more
        for warning in translation.warnings:
            _logger.warning("%s", warning)
        if log.is_read:
            log.heading(model.name, _summary(translation, options))
        adviser = Adviser(model, translation, session)
        try:
            problem = with_settled_data(translation, options.feasibility_tolerance)
            if not warm_start:
                problem = problem.with_data(start=np.full(len(problem.start), math.nan))
            prepared = session.prepare(problem)
        except Infeasible as proof:
            advice = "" if isinstance(proof, UndefinedData) else adviser.advice(Finding(Stop.INFEASIBLE)).text
            message = messages.sentences(messages.proven_by_presolve(proof), advice)
            outcome = dataclasses.replace(empty_outcome(translation, options, Stop.INFEASIBLE), message=message)
        else:
            outcome = _searched(model, translation, session, prepared, adviser, log)
    outcome = dataclasses.replace(
        outcome,
        message=messages.sentences(outcome.message, *translation.warnings),
        seconds=session.clock.elapsed,
        error=session.clock.interruption.error or outcome.error,
    )
    log.outcome(outcome)
    return outcome


def empty_outcome(translation: Translation, options: Options, stop: Stop) -> Outcome:
    problem = translation.problem
    return Outcome(
        stop,
        options.seed,
        translation.contents.objective,
        variable_count=len(translation.variables),
        row_count=len(problem.rows),
        bound=-problem.sense * math.inf,
        wants_proof=options.wants_proof,
    )


def _searched(
    model: Any, translation: Translation, session: Session, prepared: Prepared, adviser: Adviser, log: Log
) -> Outcome:
    """If the look for a repair finds that none is needed, the search goes on from its point."""
    options = session.options
    check = Checker(translation, options.feasibility_tolerance, prepared.problem)
    watcher = Watcher(model, check, prepared.presolved, options, session.clock, log)

    def between_rounds(has_point: bool) -> list[Array]:
        return [prepared.scaled(x) for x in adviser.look_if_due(has_point)]

    try:
        job = Job(prepared, options, watcher.resume())
        findings = _findings(session, job, Observers(watcher, between_rounds if adviser.looks_midway else None))
        advice = adviser.advice(findings[-1])
        if advice.starts:
            findings.append(session.search(job._replace(starts=advice.starts), Observers(watcher)))
    finally:
        watcher.close()
    watcher.save(list(findings[-1].points), final=True)
    outcome = _outcome(session, check, prepared, findings)
    message = messages.sentences(outcome.message, *watcher.notes, advice.text)
    return dataclasses.replace(outcome, message=message)


def _findings(session: Session, job: Job, observers: Observers) -> list[Finding]:
    """A model of many like blocks gets its first point from a few of them. The last finding has the answer."""
    if job.starts:
        return [session.search(job, observers)]
    parts, whole = carry_design(session, job.prepared, observers._replace(between_rounds=None))
    if whole is None:
        return [*parts, session.search(job, observers)]
    if whole.error is not None or whole.stop in (Stop.TARGET, Stop.CALLBACK):
        return [*parts, whole]
    found = session.search(job._replace(starts=[job.prepared.unscaled(whole.points[0].x)]), observers)
    return (
        [*parts, whole, found] if found.points else [*parts, found, whole._replace(stop=found.stop, error=found.error)]
    )


def _outcome(session: Session, check: Checker, prepared: Prepared, findings: list[Finding]) -> Outcome:
    """The last finding has the answer, and the counts are those of all."""
    options = session.options
    presolved = prepared.presolved
    finding = findings[-1]
    found = session.answer(check, prepared, finding)
    if found.solutions:
        violation: float | None = found.solutions[0].violation
        message = messages.with_point(found, presolved, finding, options.wants_proof)
    else:
        nearest = messages.nearest_verdict(check, presolved, finding)
        violation = None if nearest is None else nearest.worst
        message = messages.without_point(found.stop, presolved, finding, nearest)
    complaint = "" if found.is_gap_closed or found.stop is Stop.UNBOUNDED else finding.complaint
    calls = record_of_calls(prepared.problem.black_boxes, findings)
    reports = [report for each in findings for report in each.reports]
    work = sum(report.work for report in reports)
    translation = check.translation
    return dataclasses.replace(
        empty_outcome(translation, options, found.stop),
        message=messages.sentences(message, *calls.notes, complaint),
        solutions=list(found.solutions),
        violation=violation,
        bound=found.bound,
        gap=found.gap,
        is_gap_closed=found.is_gap_closed,
        evaluations=sum(report.evaluations for report in reports),
        black_box_calls=calls.total.calls,
        black_box_failures=calls.total.failures,
        first_failure=calls.total.first_failure,
        is_estimate=calls.is_estimate,
        history=history_of(finding.reports, presolved),
        moves=shares_of_work([report.moves for report in reports], work),
        engines=shares_of_work([report.engines for report in reports], work),
        multipliers=functools.cache(functools.partial(_multipliers, translation, prepared, options, found.points)),
        error=finding.error or (None if found.solutions else calls.error),
    )


def _multipliers(
    translation: Translation, prepared: Prepared, options: Options, points: Sequence[Point], k: int
) -> Multipliers | None:
    if not points:
        return None
    with Session(options, None) as session:
        found = session.multipliers(prepared, prepared.unscaled(points[k].x))
        session.clock.interruption.raise_if_happened()
    return None if found is None else in_users_terms(translation, prepared.problem, *found)


def _summary(translation: Translation, options: Options) -> dict[str, str]:
    problem = translation.problem
    variables = problem.variables[~problem.variables["auxiliary"]]
    binary = np.count_nonzero(variables["discrete"] & (variables["lower"] >= 0) & (variables["upper"] <= 1))
    integer = np.count_nonzero(variables["discrete"]) - binary
    equalities = np.count_nonzero(problem.rows["lower"] == problem.rows["upper"])
    goal = "minimise" if problem.sense > 0 else "maximise"
    summary = {
        "variables": f"{len(variables) - binary - integer} continuous, {binary} binary, {integer} integer",
        "constraints": f"{equalities} equalities, {len(problem.rows) - equalities} inequalities",
        "objective": "none" if problem.objective_name is None else f"{goal} {problem.objective_name}",
    }
    if problem.calls:
        summary["black boxes"] = ", ".join(box.name for box in problem.black_boxes)
    summary["method"] = f"{options.method}, preset {options.preset}, seed {options.seed}"
    return summary
