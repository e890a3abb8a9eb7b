"""One local solve from start to end, and what is kept for the next of the same model."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import BooleanVar, Suffix

from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.collector import collector_paused
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.driver.duals import in_users_terms
from pyomo_simpsa.driver.rehearsal import load_kernels
from pyomo_simpsa.driver.report.log import Log
from pyomo_simpsa.nlp.descent import Attempt, Descent, Request
from pyomo_simpsa.options import LocalOptions
from pyomo_simpsa.presolve.bounds import Infeasible
from pyomo_simpsa.results import Outcome, Solution, Stop
from pyomo_simpsa.translate.components import collect
from pyomo_simpsa.translate.model import Translation
from pyomo_simpsa.translate.template import Template
from pyomo_simpsa.translate.verify import Violation, verify

_ROUNDINGS = 1e3  # times the last digits of a row's largest term are always allowed: a balance in watts has them
_FEW_ITERATIONS = 100  # a lower limit is meant to end the solve. At a higher one, a method has merely failed
_DIVERGED = 1e13  # times the size of the start


class _Checked(NamedTuple):
    attempt: Attempt
    objective: float
    violation: float
    broken: list[Violation]  # worst first

    @property
    def is_feasible(self) -> bool:
        return not self.broken and not math.isnan(self.objective)


class LocalDriver:
    def __init__(self) -> None:
        self._template: Template | None = None
        self._descent: Descent | None = None
        self._duals: Array | None = None  # of the last solve, if it converged

    def __reduce__(self) -> tuple[Any, ...]:
        return LocalDriver, ()

    def solve(self, model: Any, options: LocalOptions, time_limit: float | None, log: Log) -> Outcome:
        with collector_paused() as resume_collector, np.errstate(all="ignore"):
            clock = Clock(time_limit, resume_collector)
            with clock.excusing_compilation():
                load_kernels(clock)
                translation, descent = self._prepared(model)
                free, rows = int(descent.is_free.sum()), len(translation.problem.rows)
                log.heading(model.name, {"variables": f"{free} free", "rows": str(rows), "method": "local"})
                outcome = Outcome(Stop.CONVERGED, 0, translation.contents.objective, free, rows)
                outcome.bound = -translation.problem.sense * math.inf
                with clock.interruption.caught():
                    self._descend(outcome, translation, descent, self._request(model, options), options, clock)
        outcome.seconds, outcome.error = clock.elapsed, clock.interruption.error
        log.ending(outcome)
        return outcome

    def _prepared(self, model: Any) -> tuple[Translation, Descent]:
        contents = collect(model)
        if self._template is None or not self._template.fits(model, contents):
            self._template, self._duals = Template(model, contents), None
        problem = self._template.filled(contents)
        if self._descent is None or not self._descent.fits(problem):
            self._descent, self._duals = Descent(problem), None
        return self._template.translation, self._descent

    def _request(self, model: Any, options: LocalOptions) -> Request:
        assert self._template is not None
        duals, given, translation = self._duals, model.component("dual"), self._template.translation
        if options.warm_start_init_point and isinstance(given, Suffix):
            duals = translation.problem.sense * np.array(
                [given.get(row, 0.0) for row in translation.row_sources], float
            )
        return Request(options.tol, options.max_iter, options.mu_init, duals)

    def _descend(
        self,
        outcome: Outcome,
        translation: Translation,
        descent: Descent,
        request: Request,
        options: LocalOptions,
        clock: Clock,
    ) -> None:
        budget, problem, tried, proof = Budget(), translation.problem, list[_Checked](), ""
        budget.watch(clock, None)
        try:
            for j in np.flatnonzero(problem.variables["lower"] > problem.variables["upper"]).tolist():
                raise Infeasible(f"variable '{problem.variable_names[j]}' has no value within its bounds")
            with budget.answering(lambda request: budget.poll()):
                for attempt in descent.attempts(request, budget):
                    tried.append(_checked(translation, attempt, options))
                    is_cut_off = budget.poll() or (attempt.is_at_limit and options.max_iter < _FEW_ITERATIONS)
                    if (attempt.converged and tried[-1].is_feasible) or is_cut_off:
                        break
        except Infeasible as reason:
            proof = f"Presolve proved the model infeasible: {reason}."
        best = min(tried, key=_rank, default=None)
        self._duals = best.attempt.duals if best is not None and best.is_feasible else None
        outcome.evaluations = sum(checked.attempt.iterations for checked in tried)
        if best is None or (proof and not best.is_feasible):
            outcome.stop, outcome.message = Stop.PROVED_INFEASIBLE if proof else Stop.STALLED, proof
        else:
            outcome.stop = _stop(best, tried, problem.start, clock)
            outcome.message = _message(outcome.stop, best, tried)
        if best is not None:
            _hand_over(outcome, translation, descent, best)


def _checked(translation: Translation, attempt: Attempt, options: LocalOptions) -> _Checked:
    """As with Ipopt, the bounds and domain of a variable that is held are not the solver's concern."""
    tolerance = options.constr_viol_tol
    objective, violations = verify(translation, attempt.x.tolist(), negligible=tolerance, checks_domains=False)
    broken = [v for v in violations if not (v.relative <= tolerance or v.gap <= _ROUNDINGS * v.rounding)]
    worst = max((violation.relative for violation in violations), default=0.0)
    return _Checked(attempt, objective, worst, sorted(broken, key=lambda violation: -violation.relative))


def _rank(checked: _Checked) -> tuple[bool, bool, float]:
    return not checked.is_feasible, not (checked.is_feasible and checked.attempt.converged), checked.violation


def _stop(best: _Checked, tried: list[_Checked], start: Array, clock: Clock) -> Stop:
    """Converged without a feasible point means locally infeasible."""
    if best.is_feasible and best.attempt.converged:
        return Stop.CONVERGED
    if clock.interrupted:
        return Stop.INTERRUPTED
    if clock.remaining <= 0 or (clock.limit < math.inf and clock.remaining < clock.elapsed / 10):
        return Stop.TIME
    size = _DIVERGED * np.maximum(np.nan_to_num(np.abs(start)), 1.0)
    if any(checked.is_feasible and (np.abs(checked.attempt.x) > size).any() for checked in tried):
        return Stop.UNBOUNDED
    if not best.is_feasible and any(c.attempt.is_hopeless or c.attempt.converged for c in tried):
        return Stop.CONVERGED
    return Stop.ITERATIONS if tried[-1].attempt.is_at_limit else Stop.STALLED


def _message(stop: Stop, best: _Checked, tried: list[_Checked]) -> str:
    if stop is Stop.CONVERGED and best.is_feasible:
        iterations = sum(checked.attempt.iterations for checked in tried)
        return f"Converged after {iterations} iterations, by {best.attempt.method}. The optimum is local."
    if stop is Stop.UNBOUNDED:
        return "The iterates diverge at feasible points, so the objective seems to be unbounded."
    opening = "No feasible point was found near the start" if stop is Stop.CONVERGED else stop.value.capitalize()
    if best.is_feasible:
        return f"{opening}. The last point is feasible, but is not known to be a local optimum."
    rows = ", ".join(f"'{v.component.name}' by {v.gap:.3g}" for v in best.broken[:3])
    fault = f"The nearest point violates {rows}." if rows else "The objective is undefined at the nearest point."
    return " ".join(filter(None, [f"{opening}.", fault, tried[-1].attempt.complaint]))


def _hand_over(outcome: Outcome, translation: Translation, descent: Descent, best: _Checked) -> None:
    x, duals, values = best.attempt.x, best.attempt.duals, (best.attempt.x + 0.0).tolist()
    pairs = [(v, bool(values[j]) if v.ctype is BooleanVar else values[j]) for j, v in translation.variables.items()]
    point = Solution([pair for pair in pairs if not pair[0].fixed], best.objective, best.violation)
    outcome.violation = best.violation
    if not best.is_feasible:
        outcome.last_point = point
        return
    outcome.solutions = [point]
    if duals is not None:
        costs = descent.reduced_costs(x, duals)
        outcome.multipliers = functools.cache(lambda _: in_users_terms(translation, translation.problem, duals, costs))
