"""`msimpsa.local` in both of Pyomo's interfaces. It follows Ipopt's conventions, so that tools can use it unchanged."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_simpsa.options import LocalOptions
from pyomo_simpsa.plugin.ipopt_options import refuse_what_changes_the_answer, without_ipopts
from pyomo_simpsa.plugin.legacy import CONDITIONS, LegacyMSimpsa
from pyomo_simpsa.plugin.loader import Loader
from pyomo_simpsa.plugin.solver import MSimpsa
from pyomo_simpsa.results import Outcome
from pyomo_simpsa.solve.log import Log
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.validation import parse

_OPTIONS = [field.name for field in dataclasses.fields(LocalOptions)]


def _read(settings: Mapping[str, Any], is_ipopt: bool) -> LocalOptions:
    """Under Ipopt's own name, any of its hundreds of options may come. Those that mean nothing here are passed over."""
    settings = {str(name).removeprefix("OF_"): value for name, value in settings.items()}
    known = {name: value for name, value in settings.items() if name in _OPTIONS}
    refuse_what_changes_the_answer({name: value for name, value in settings.items() if name not in known})
    return parse(LocalOptions, known if is_ipopt else without_ipopts(settings, _OPTIONS))


def _new_solves(is_ipopt: bool) -> Any:
    from pyomo_simpsa.tools.local import LocalSolves

    return LocalSolves(relaxes_integers=is_ipopt)


def with_last_point(outcome: Outcome) -> Outcome:
    """As Ipopt does, it hands over its last point even if that is not feasible."""
    return outcome if outcome.last_point is None else dataclasses.replace(outcome, solutions=[outcome.last_point])


class LegacyLocal(LegacyMSimpsa):
    name = "msimpsa.local"
    is_ipopt = False

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._solves = _new_solves(self.is_ipopt)

    def has_capability(self, capability: str) -> bool:
        return capability in ("linear", "quadratic_objective", "quadratic_constraint")

    def _read(self, settings: Mapping[str, Any]) -> LocalOptions:
        return _read(settings, self.is_ipopt)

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
        is_feasible = bool(outcome.solutions)
        outcome = with_last_point(outcome)
        if load and outcome.solutions:
            Loader(model, outcome).load_solution()
            _record(model, outcome, SolutionStatus.optimal if is_feasible else SolutionStatus.infeasible)
        elif outcome.solutions:
            super()._deliver(model, outcome, results, load, suffixes)
            if results.solver.status is SolverStatus.ok or not is_feasible:
                results.solution[0].status = SolutionStatus.optimal if is_feasible else SolutionStatus.infeasible


def _record(model: Any, outcome: Outcome, status: SolutionStatus) -> None:
    """As `model.solutions.load_from` would, but without making a name for each variable."""
    if not hasattr(model, "solutions"):
        return
    solution = ModelSolution()
    solution.status = status
    solution.message = outcome.message
    solution._entry["variable"] = {id(v): (v, {"Value": value}) for v, value in outcome.solutions[0].values}
    model.solutions.clear(clear_symbol_maps=False)
    model.solutions.solutions.append(solution)
    model.solutions.index = 0


class Local(MSimpsa):
    is_ipopt = False

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._solves = _new_solves(self.is_ipopt)

    def _run(self, model: Any, given: dict[str, Any], limit: float | None, log: Log) -> Outcome:
        return self._solves.solve(model, _read(given, self.is_ipopt), limit, log)

    def _loadable(self, outcome: Outcome) -> Outcome:
        return with_last_point(outcome)
