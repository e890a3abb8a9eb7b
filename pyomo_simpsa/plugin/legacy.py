"""The solver as `pyomo.environ.SolverFactory` and the `pyomo solve` command know it.

Pyomo's stock wrapper rejects `logfile` and `warmstart`, lets options leak from one call into the next, and gives
an infeasible result a status that cannot be loaded. So this class stands on its own.
"""

from __future__ import annotations

import contextlib
import logging
import math
import shlex
import sys
from collections.abc import Mapping
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.enums import SolverAPIVersion
from pyomo.core import SymbolMap, maximize, minimize
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import Solution, SolutionSet

from pyomo_simpsa.errors import OptionError
from pyomo_simpsa.options import read_options
from pyomo_simpsa.plugin import startup
from pyomo_simpsa.plugin.ipopt_options import merged, without_ipopts
from pyomo_simpsa.plugin.loader import Loader, import_suffixes
from pyomo_simpsa.plugin.solver import VERSION
from pyomo_simpsa.results import SUFFIXES, Outcome
from pyomo_simpsa.solve.log import Log
from pyomo_simpsa.stop import Stop

# Pyomo's tools pass these to every solver. They concern files and executables, of which this one has none.
_WITHOUT_EFFECT = (
    "keepfiles", "solnfile", "solver_io", "executable", "validate", "file_determinism", "io_options", "report_timing",
    "symbolic_solver_labels", "export_defined_variables", "skip_trivial_constraints", "output_fixed_variable_bounds",
    "warmstart_file", "save_results", "writer_config", "raise_exception_on_nonoptimal_result", "type", "doc",
    "export_nonlinear_variables",
)  # fmt: skip
_KEYWORDS = ("tee", "timelimit", "load_solutions", "logfile", "options", "options_string", "warmstart")
CONDITIONS = {
    Stop.CONVERGED: TerminationCondition.locallyOptimal,
    Stop.OPTIMAL: TerminationCondition.optimal,
    Stop.TARGET: TerminationCondition.minFunctionValue,
    Stop.TIME: TerminationCondition.maxTimeLimit,
    Stop.EVALUATIONS: TerminationCondition.maxIterations,
    Stop.ITERATIONS: TerminationCondition.maxIterations,
    Stop.INTERRUPTED: TerminationCondition.userInterrupt,
    Stop.CALLBACK: TerminationCondition.userInterrupt,
    Stop.INFEASIBLE: TerminationCondition.infeasible,
    Stop.UNBOUNDED: TerminationCondition.unbounded,
    Stop.FAILED: TerminationCondition.internalSolverError,
}
_STATUSES = {Stop.CONVERGED: SolutionStatus.locallyOptimal, Stop.OPTIMAL: SolutionStatus.optimal}

_logger = logging.getLogger("pyomo_simpsa")


class LegacyMSimpsa:
    name = "msimpsa"

    def __init__(self, **keywords: Any) -> None:
        self.name = keywords.pop("name", self.name)
        self.options = Bunch()
        self.config = Bunch(writer_config=Bunch())  # IDAES puts settings for the .nl writer here
        for group in _groups(keywords):
            self.set_options(group)
        startup.load()

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        logfile: str | None = None,
        warmstart: bool = True,
        suffixes: list[str] | None = None,
        **keywords: Any,
    ) -> SolverResults:
        """Other keywords are `timelimit`, `options`, `options_string`, or single options. They hold for this call."""
        settings, limit = merged(*self._stored_settings(), *_groups(keywords))
        options = self._read(settings)
        with contextlib.ExitStack() as files:
            streams = [sys.stdout] if tee else []
            if logfile is not None:
                streams.append(files.enter_context(open(logfile, "w", encoding="utf-8", errors="backslashreplace")))
            outcome = self._run(model, options, limit, Log(streams, bool(tee)), warmstart is not False)
        results = self._results(model, outcome)
        StaleFlagManager.mark_all_as_stale()
        self._deliver(model, outcome, results, load_solutions, suffixes or [])
        if not outcome.solutions and outcome.error is None:
            _logger.warning("%s", outcome.message)
        if outcome.error is not None:
            raise outcome.error
        return results

    def _stored_settings(self) -> list[Mapping[str, Any]]:
        return [dict(self.options.items())]

    def _read(self, settings: Mapping[str, Any]) -> Any:
        return read_options(without_ipopts(settings), _KEYWORDS)

    def _run(self, model: Any, options: Any, limit: float | None, log: Log, warm_start: bool) -> Outcome:
        from pyomo_simpsa.tools.solving import solve

        return solve(model, options, limit, log, warm_start)

    def _ending(self, outcome: Outcome) -> tuple[SolverStatus, TerminationCondition]:
        if outcome.solutions:
            return SolverStatus.ok, CONDITIONS[outcome.stop]
        has_given_up = outcome.stop is Stop.CONVERGED
        return SolverStatus.warning, TerminationCondition.infeasible if has_given_up else CONDITIONS[outcome.stop]

    def _deliver(self, model: Any, outcome: Outcome, results: SolverResults, load: bool, suffixes: list[str]) -> None:
        if outcome.solutions:
            _insert_solutions(
                model, outcome, results, load, {*suffixes, *(s.local_name for s in import_suffixes(model))}
            )

    def _results(self, model: Any, outcome: Outcome) -> SolverResults:
        results = SolverResults()
        figures = outcome.figures()
        solver = results.solver.add()
        problem = results.problem.add()
        solver.name = self.name
        solver.status, solver.termination_condition = self._ending(outcome)
        solver.termination_message = outcome.message
        solver.time = solver.wallclock_time = solver.user_time = outcome.seconds
        for name, value in figures.items():
            setattr(solver, name, value)
        maximises = outcome.objective is not None and outcome.objective.sense == maximize
        problem.name = model.name
        problem.sense = maximize if maximises else minimize
        problem.number_of_variables = outcome.variable_count
        problem.number_of_constraints = outcome.row_count
        problem.number_of_objectives = int(outcome.objective is not None)
        problem.lower_bound, problem.upper_bound = -math.inf, math.inf
        if outcome.objective is not None:
            setattr(problem, "upper_bound" if maximises else "lower_bound", outcome.bound)
        if figures["objective"] is not None:
            setattr(problem, "lower_bound" if maximises else "upper_bound", figures["objective"])
        vars(results).update(history=outcome.history, _smap=None, _smap_id=None)  # kept out of the printed results
        return results

    def set_options(self, options: Any) -> None:
        for name, value in _as_dict(options).items():
            self.options[name] = value

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def has_capability(self, capability: str) -> bool:
        return capability in ("linear", "integer", "quadratic_objective", "quadratic_constraint", "sos1", "sos2")

    def default_variable_value(self) -> None:
        return None

    def version(self) -> tuple[int, ...]:
        return VERSION

    @classmethod
    def api_version(cls) -> SolverAPIVersion:
        return SolverAPIVersion.V1

    def config_block(self, init: bool = False) -> Any:
        from pyomo.scripting.solve_config import default_config_block

        return default_config_block(self, init)[0]

    def __enter__(self) -> LegacyMSimpsa:
        return self

    def __exit__(self, *exception: object) -> None:
        """There is nothing to release."""


class _BestFirst(SolutionSet):
    """`load_from` asks for solution(0), (1), ..., but Pyomo's set counts from 1, putting the worst first."""

    def __call__(self, i: int = 0) -> Any:
        return self._list[i if len(self._list) > 1 else 0]


class _LocalSymbols(SymbolMap):
    """Pickled, it would take a copy of the model along and load into that. Without it, Pyomo loads by name."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def _groups(keywords: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The settings from each of the ways in which Pyomo lets them be given. Later ones prevail."""
    loose = {name: value for name, value in keywords.items() if name not in _WITHOUT_EFFECT}
    bundled = [_as_dict(loose.pop(name, None)) for name in ("options", "solver_options", "options_string")]
    return [*bundled, loose]


def _as_dict(options: Any) -> dict[str, Any]:
    return _parse_string(options) if isinstance(options, str) else dict((options or {}).items())


def _parse_string(text: str) -> dict[str, str]:
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.escape, lexer.commenters = True, "", ""  # backslashes belong to Windows paths
    try:
        return dict(word.split("=", 1) for word in lexer)
    except ValueError:
        raise OptionError(f"The options string {text!r} must be made of name=value pairs.") from None


def _insert_solutions(model: Any, outcome: Outcome, results: SolverResults, load: bool, suffixes: set[str]) -> None:
    if load and not hasattr(model, "solutions"):  # a Block
        Loader(model, outcome).load_solution()
        return
    symbols = _LocalSymbols((lambda component: f"s{id(component)}") if load else (lambda component: component.name))
    for k, found in enumerate(outcome.solutions):
        solution = Solution()
        solution.status = (
            _STATUSES.get(outcome.stop, SolutionStatus.feasible)
            if k == 0 or outcome.stop is Stop.CONVERGED
            else SolutionStatus.feasible
        )
        solution._cuid = False
        for variable, value in found.values:
            solution.variable[symbols.getSymbol(variable)] = {"Value": value}
        if outcome.objective is not None:
            solution.objective[symbols.getSymbol(outcome.objective)] = {"Value": found.objective}
        for name in suffixes.intersection(SUFFIXES):
            multipliers = outcome.multipliers(k)
            entries = solution.constraint if name == "dual" else solution.variable
            if multipliers:
                for component, value in multipliers.by_suffix(name):
                    entries.setdefault(symbols.getSymbol(component), {})[name[0].upper() + name[1:]] = value
        results.solution.insert(solution)
    vars(results)["_smap"] = symbols
    results.solution.__class__ = _BestFirst
    if load:
        model.solutions.load_from(results)
        results.solution.clear()
