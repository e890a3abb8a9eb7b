"""The solver as `pyomo.contrib.solver` knows it."""

from __future__ import annotations

import datetime
import io
from typing import Any

from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager

from pyomo_simpsa._version import __version__
from pyomo_simpsa.options import read_options
from pyomo_simpsa.plugin import startup
from pyomo_simpsa.plugin.ipopt_options import merged, without_ipopts
from pyomo_simpsa.plugin.loader import Loader
from pyomo_simpsa.results import Outcome
from pyomo_simpsa.solve.log import Log
from pyomo_simpsa.stop import Stop

VERSION = tuple(int(part) for part in __version__.split(".") if part.isdigit())
_CONDITIONS = {
    Stop.CONVERGED: TerminationCondition.convergenceCriteriaSatisfied,
    Stop.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Stop.TARGET: TerminationCondition.objectiveLimit,
    Stop.TIME: TerminationCondition.maxTimeLimit,
    Stop.EVALUATIONS: TerminationCondition.iterationLimit,
    Stop.ITERATIONS: TerminationCondition.iterationLimit,
    Stop.STALLED: TerminationCondition.minStepLength,
    Stop.INTERRUPTED: TerminationCondition.interrupted,
    Stop.CALLBACK: TerminationCondition.interrupted,
    Stop.UNBOUNDED: TerminationCondition.unbounded,
    Stop.FAILED: TerminationCondition.error,
    Stop.INFEASIBLE: TerminationCondition.provenInfeasible,
}


class MSimpsa(SolverBase):
    """Options go in `solver_options`, or straight into the keywords of `solve`."""

    CONFIG = BranchAndBoundConfig()

    def __init__(self, **keywords: Any) -> None:
        settings, options = _split(self.CONFIG, keywords, "name")
        super().__init__(**settings)
        self.config.solver_options.set_value(options)
        startup.load()

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION

    def solve(self, model: Any, **keywords: Any) -> Results:
        started = datetime.datetime.now(datetime.timezone.utc)
        settings, given = _split(self.config, keywords)
        config = self.config(value=settings, preserve_implicit=True)
        own = {name: config[name] for name in ("threads", "rel_gap", "abs_gap", "time_limit") if name in config}
        own["threads"] = own["threads"] or None
        options, limit = merged(own, self.config.solver_options.value(), given)
        text = io.StringIO()
        outcome = self._run(model, options, limit, Log([text, *config.tee], bool(config.tee)))
        results = self._results(model, outcome)
        results.solver_config = config
        results.solver_log = text.getvalue()
        results.timing_info.start_timestamp = started

        StaleFlagManager.mark_all_as_stale()
        has_point = bool(self._loadable(outcome).solutions)
        if config.load_solutions and has_point:  # before any exception, so that the best point is not lost
            results.solution_loader.load_solution()
        if outcome.error is not None:
            raise outcome.error
        ended_as_asked = outcome.solutions and (outcome.has_converged or outcome.stop in (Stop.TARGET, Stop.CALLBACK))
        if config.raise_exception_on_nonoptimal_result and not ended_as_asked:
            raise NoOptimalSolutionError(f"{outcome.message} Set raise_exception_on_nonoptimal_result=False to go on.")
        if config.load_solutions and not has_point:
            raise NoFeasibleSolutionError(f"{outcome.message} Set load_solutions=False to get the results.")
        return results

    def _run(self, model: Any, given: dict[str, Any], limit: float | None, log: Log) -> Outcome:
        from pyomo_simpsa.tools.solving import solve

        return solve(model, read_options(without_ipopts(given), list(self.config)), limit, log)

    def _loadable(self, outcome: Outcome) -> Outcome:
        return outcome

    def _results(self, model: Any, outcome: Outcome) -> Results:
        results = Results()
        figures = outcome.figures()
        results.solution_loader = Loader(model, self._loadable(outcome))
        results.termination_condition = _CONDITIONS[outcome.stop]
        if outcome.solutions:
            results.solution_status = SolutionStatus.optimal if outcome.has_converged else SolutionStatus.feasible
        elif outcome.stop is Stop.CONVERGED:
            results.termination_condition = TerminationCondition.locallyInfeasible
        if outcome.last_point is not None:
            results.solution_status = SolutionStatus.infeasible
        results.incumbent_objective = figures["objective"]
        if outcome.objective is not None:
            results.objective_bound = outcome.bound
        results.solver_name = self.name
        results.solver_version = VERSION
        results.timing_info.wall_time = outcome.seconds
        for name, value in (figures | {"history": outcome.history}).items():
            results.extra_info[name] = value
        return results


def _split(config: Any, keywords: dict[str, Any], *more: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Separate Pyomo's own settings from this solver's options."""
    settings = {name: value for name, value in keywords.items() if name in config or name in more}
    options = {name: value for name, value in keywords.items() if name not in settings}
    return settings, dict(settings.pop("solver_options", None) or {}) | options
