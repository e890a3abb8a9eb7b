"""`msimpsa.local` in both of Pyomo's interfaces. It follows Ipopt's conventions, so that tools can use it unchanged."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_simpsa.options import LocalOptions
from pyomo_simpsa.plugin.ipopt_options import without_ipopts
from pyomo_simpsa.plugin.legacy import CONDITIONS, LegacyMSimpsa
from pyomo_simpsa.plugin.loader import Loader
from pyomo_simpsa.plugin.solver import MSimpsa
from pyomo_simpsa.results import Outcome
from pyomo_simpsa.solve.log import Log
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.validation import parse

_OPTIONS = [field.name for field in dataclasses.fields(LocalOptions)]


def _read(settings: Mapping[str, Any], is_lenient: bool) -> LocalOptions:
    """Under Ipopt's own name, any of its hundreds of options may come. Those that mean nothing here are passed over."""
    settings = {str(name).removeprefix("OF_"): value for name, value in settings.items()}
    known = {name: value for name, value in settings.items() if name in _OPTIONS}
    return parse(LocalOptions, known if is_lenient else without_ipopts(settings, _OPTIONS))


def _new_solves() -> Any:
    from pyomo_simpsa.tools.local import LocalSolves

    return LocalSolves()


class LegacyLocal(LegacyMSimpsa):
    name = "msimpsa.local"
    is_lenient = False

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._solves = _new_solves()

    def has_capability(self, capability: str) -> bool:
        return capability in ("linear", "quadratic_objective", "quadratic_constraint")

    def _read(self, settings: Mapping[str, Any]) -> LocalOptions:
        return _read(settings, self.is_lenient)

    def _run(self, model: Any, options: LocalOptions, limit: float | None, log: Log, warm_start: bool) -> Outcome:
        return self._solves.solve(model, options, limit, log, warm_start)

    def _ending(self, outcome: Outcome) -> tuple[SolverStatus, TerminationCondition]:
        if outcome.stop is Stop.CONVERGED and outcome.solutions:
            return SolverStatus.ok, TerminationCondition.optimal
        if outcome.stop is Stop.STALLED and outcome.solutions:
            return SolverStatus.warning, TerminationCondition.feasible
        if outcome.stop in (Stop.CONVERGED, Stop.STALLED, Stop.INFEASIBLE):
            return SolverStatus.warning, TerminationCondition.infeasible
        return SolverStatus.warning, CONDITIONS[outcome.stop]

    def _deliver(self, model: Any, outcome: Outcome, results: SolverResults, load: bool, suffixes: list[str]) -> None:
        """As Ipopt does, it hands over its last point even if that is not feasible."""
        is_feasible = bool(outcome.solutions)
        if outcome.last_point is not None:
            outcome = dataclasses.replace(outcome, solutions=[outcome.last_point])
        if load and outcome.solutions:
            Loader(model, outcome).load_solution()
        elif outcome.solutions:
            super()._deliver(model, outcome, results, load, suffixes)
            if results.solver.status is SolverStatus.ok or not is_feasible:
                results.solution[0].status = SolutionStatus.optimal if is_feasible else SolutionStatus.infeasible


class Local(MSimpsa):
    is_lenient = False

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._solves = _new_solves()

    def _run(self, model: Any, given: dict[str, Any], limit: float | None, log: Log) -> Outcome:
        return self._solves.solve(model, _read(given, self.is_lenient), limit, log)
