"""A local solve, and what is kept for the next of the same model."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import BooleanVar, Suffix

from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.descent import Descent
from pyomo_simpsa.nlp.requests import Result, Status
from pyomo_simpsa.options import LocalOptions, Options
from pyomo_simpsa.presolve.bounds import Infeasible, refuse_empty_ranges
from pyomo_simpsa.presolve.sizes import sized
from pyomo_simpsa.results import Outcome, Solution
from pyomo_simpsa.solve.checking import Checker, Verdict
from pyomo_simpsa.solve.duals import in_users_terms
from pyomo_simpsa.solve.kernels import LOCAL
from pyomo_simpsa.solve.log import Log
from pyomo_simpsa.solve.messages import proven_by_presolve, sentences
from pyomo_simpsa.solve.session import Session
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.problem import Problem, Sizes
from pyomo_simpsa.tools.iteration_log import IterationLog
from pyomo_simpsa.tools.solving import empty_outcome
from pyomo_simpsa.translate.components import collect
from pyomo_simpsa.translate.model import Translation
from pyomo_simpsa.translate.template import Template

_FEW_ITERATIONS = 100  # a lower limit is meant to end the solve. At a higher one, a method has merely failed
_WORTH_PROJECTING = 1e-2  # a relative violation
_ADVICE = "pyomo_simpsa.diagnose(model) looks for the cause."
_DIVERGED = 1e13  # times the size of the start


class _Attempt(NamedTuple):
    result: Result
    verdict: Verdict
    complaint: str

    @property
    def is_success(self) -> bool:
        return self.verdict.is_feasible and self.result.status is Status.CONVERGED

    @property
    def rank(self) -> tuple[bool, bool, float]:
        return not self.verdict.is_feasible, not self.is_success, self.verdict.worst


class LocalSolves:
    """One after another, by one solver object."""

    def __init__(self, relaxes_integers: bool = False) -> None:
        self._relaxes_integers = relaxes_integers
        self._template: Template | None = None
        self._descent: Descent | None = None
        self._sizes: Sizes | None = None
        self._duals: Array | None = None  # of the last solve, if it converged

    def __reduce__(self) -> tuple[Any, ...]:
        return LocalSolves, (self._relaxes_integers,)

    def solve(
        self, model: Any, options: LocalOptions, time_limit: float | None, log: Log, warm_start: bool = True
    ) -> Outcome:
        with contextlib.ExitStack() as files:
            if options.output_file is not None:
                log = log.also_to(files.enter_context(open(options.output_file, "w", encoding="utf-8")))
            with Session(Options(), time_limit, needs=LOCAL) as session:
                translation, descent = session.interruptibly(self._translated, model, options.obj_scaling_factor < 0)
                if not warm_start:
                    problem = translation.problem.with_data(start=np.full(len(descent.is_free), math.nan))
                    translation = dataclasses.replace(translation, problem=problem)
                    self._duals = None
                free = int(descent.is_free.sum())
                rows = len(translation.problem.rows)
                log.heading(model.name, {"variables": f"{free} free", "constraints": str(rows), "method": "local"})
                duals = _given_duals(model, translation) if options.warm_start_init_point else None
                if duals is None:
                    duals = self._duals
                attempts, proof = _descend(translation, descent, options, duals, session.clock, log)
                best = min(attempts, key=lambda attempt: attempt.rank, default=None)
                self._duals = best.result.duals if best is not None and best.is_success else None
                held = _held_integers(translation, descent)
                outcome = _outcome(translation, descent, attempts, proof, held, session.clock)
            clock = session.clock
            outcome = dataclasses.replace(
                outcome, variable_count=free, seconds=clock.elapsed, error=clock.interruption.error
            )
            log.ending(outcome)
        return outcome

    def _translated(self, model: Any, turns_sense: bool) -> tuple[Translation, Descent]:
        contents = collect(model)
        if self._template is None or not self._template.fits(model, contents, turns_sense):
            self._template = Template(model, contents, turns_sense)
        translation = self._template.filled(contents, self._relaxes_integers)
        problem = translation.problem
        is_unfixed = np.zeros(len(problem.variables), bool)
        is_unfixed[[j for j, variable in translation.variables.items() if not variable.fixed]] = True
        if self._descent is None or self._sizes is None or not self._descent.fits(problem, is_unfixed):
            self._descent = Descent(problem, is_unfixed)
            self._sizes = sized(problem).sizes
            self._duals = None
        problem = problem.with_data(sizes=_no_larger_than_given(self._sizes, problem))
        return dataclasses.replace(translation, problem=problem), self._descent


def _no_larger_than_given(sizes: Sizes, problem: Problem) -> Sizes:
    """A scaling factor says how small a variable or a row may be, and still matter."""
    nodes = sizes.nodes.copy()
    nodes[problem.variable_nodes] = np.fmin(nodes[problem.variable_nodes], 1 / problem.variable_factors)
    return sizes._replace(nodes=nodes, rows=np.fmin(sizes.rows, 1 / problem.row_factors))


def _given_duals(model: Any, translation: Translation) -> Array | None:
    given = model.component("dual")
    if not (isinstance(given, Suffix) and len(given)):
        return None
    return translation.problem.sense * np.array([given.get(row, 0.0) for row in translation.row_sources], float)


def _held_integers(translation: Translation, descent: Descent) -> int:
    pinned = (translation.variables.get(j) for j in np.flatnonzero(~descent.is_free).tolist())
    unfixed = (variable for variable in pinned if variable is not None and not variable.fixed)
    return sum(
        variable.ctype is BooleanVar or (not variable.is_continuous() and variable.lb != variable.ub)
        for variable in unfixed
    )


def _descend(
    translation: Translation, descent: Descent, options: LocalOptions, duals: Array | None, clock: Clock, log: Log
) -> tuple[list[_Attempt], str]:
    """The attempts, and a proof if the model has turned out to be infeasible."""
    problem = translation.problem
    check = Checker(translation, options.constr_viol_tol, checks_domains=False)
    lines = IterationLog(log, problem.sense)
    request = descent.request(problem, min(options.tol, options.constr_viol_tol), options.max_iter)._replace(
        duals=duals, violation=options.constr_viol_tol, on_iteration=lines if log.is_read else None
    )
    if log.is_read and not problem.calls:
        lines.begin(*descent.measure(problem, request.x))
    budget = Budget()
    budget.watch(clock, None)
    attempts: list[_Attempt] = []
    proof = ""
    try:
        refuse_empty_ranges(problem)
        with budget.answering(lambda _: budget.poll()):
            for result, complaint in descent.attempts(problem, request, options.mu_init, budget):
                attempts.append(_Attempt(*_checked(check, descent, result, options.constr_viol_tol, budget), complaint))
                is_at_limit = result.iterations >= options.max_iter and options.max_iter < _FEW_ITERATIONS
                if attempts[-1].is_success or is_at_limit or budget.poll():
                    break
    except Infeasible as reason:
        proof = str(reason)
    lines.end(sum(attempt.result.iterations for attempt in attempts), clock.elapsed)
    return attempts, proof


def _checked(
    check: Checker, descent: Descent, result: Result, tolerance: float, budget: Budget
) -> tuple[Result, Verdict]:
    """A point that has converged by a solver's own measure may need one more step onto its rows."""
    problem = check.translation.problem
    verdict = check(result.x.tolist())
    if not verdict.is_feasible and result.converged and verdict.worst < _WORTH_PROJECTING and not problem.calls:
        for x in descent.projected(problem, result.x, tolerance, budget):
            if (better := check(x.tolist())).is_feasible:
                return result._replace(x=x), better
    return result, verdict


def _outcome(
    translation: Translation, descent: Descent, attempts: list[_Attempt], proof: str, held: int, clock: Clock
) -> Outcome:
    """What is proven while `held` discrete variables keep their values says nothing of the model."""
    holding = ""
    if held == 1:
        holding = "1 discrete variable was held at its value."
    elif held:
        holding = f"{held} discrete variables were held at their values."
    refutation = f"With this design, {proof}." if held else proven_by_presolve(proof)
    outcome = empty_outcome(translation, Options(), Stop.INFEASIBLE if proof and not held else Stop.CONVERGED)
    outcome = dataclasses.replace(outcome, message=sentences(refutation, holding, _ADVICE))
    if not attempts:
        return outcome
    best = min(attempts, key=lambda attempt: attempt.rank)
    iterations = sum(attempt.result.iterations for attempt in attempts)
    outcome = dataclasses.replace(outcome, evaluations=iterations, violation=best.verdict.worst)
    if best.verdict.is_feasible or not proof:
        stop = _stop(best, attempts, translation.problem.start, clock)
        advice = "" if best.verdict.is_feasible or stop.is_cut_short else _ADVICE
        message = sentences(_message(stop, best, iterations, attempts[-1]), holding, advice)
        outcome = dataclasses.replace(outcome, stop=stop, message=message)
    point = _solution(translation, best)
    if best.verdict.is_feasible:
        outcome = dataclasses.replace(outcome, solutions=[point])
    else:
        outcome = dataclasses.replace(outcome, last_point=point)
    if (duals := best.result.duals) is None:
        return outcome
    costs = descent.reduced_costs(translation.problem, best.result.x, duals)
    multipliers = functools.cache(lambda _: in_users_terms(translation, translation.problem, duals, costs))
    return dataclasses.replace(outcome, multipliers=multipliers)


def _stop(best: _Attempt, attempts: list[_Attempt], start: Array, clock: Clock) -> Stop:
    """Converged without a feasible point means locally infeasible."""
    if best.is_success:
        return Stop.CONVERGED
    if clock.interrupted:
        return Stop.INTERRUPTED
    if clock.remaining <= 0 or (clock.limit < math.inf and clock.remaining < clock.elapsed / 10):
        return Stop.TIME
    size = _DIVERGED * np.maximum(np.nan_to_num(np.abs(start)), 1.0)
    if any(attempt.verdict.is_feasible and (np.abs(attempt.result.x) > size).any() for attempt in attempts):
        return Stop.UNBOUNDED
    has_settled = any(attempt.result.status in (Status.INFEASIBLE, Status.CONVERGED) for attempt in attempts)
    if has_settled and not best.verdict.is_feasible:
        return Stop.CONVERGED
    return Stop.ITERATIONS if attempts[-1].result.status is Status.AT_LIMIT else Stop.STALLED


def _message(stop: Stop, best: _Attempt, iterations: int, last: _Attempt) -> str:
    if best.is_success:
        return f"Converged after {iterations} iterations, by {best.result.method}. The optimum is local."
    if stop is Stop.UNBOUNDED:
        return "The iterates diverge at feasible points, so the objective seems to be unbounded."
    opening = "No feasible point was found near the start" if stop is Stop.CONVERGED else stop.clause.capitalize()
    if best.verdict.is_feasible:
        return f"{opening}. The last point is feasible, but is not known to be a local optimum."
    rows = ", ".join(f"'{v.component.name}' by {v.gap:.3g}" for v in best.verdict.broken[:3])
    fault = f"The nearest point violates {rows}." if rows else "The objective is undefined at the nearest point."
    return sentences(f"{opening}.", fault, last.complaint)


def _solution(translation: Translation, attempt: _Attempt) -> Solution:
    values = (attempt.result.x + 0.0).tolist()
    pairs = [
        (variable, bool(values[j]) if variable.ctype is BooleanVar else values[j])
        for j, variable in translation.variables.items()
        if not variable.fixed
    ]
    return Solution(pairs, attempt.verdict.objective, attempt.verdict.worst)
