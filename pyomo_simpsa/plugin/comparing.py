"""Run one model through several Pyomo solvers, and judge every point in the same way."""

from __future__ import annotations

import io
import math
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.opt import SolverFactory

from pyomo_simpsa.errors import OptionError
from pyomo_simpsa.options import read_options
from pyomo_simpsa.plugin.legacy import LegacyMSimpsa
from pyomo_simpsa.solve.checking import Checker
from pyomo_simpsa.tools.comparison import Comparison, SolverRun
from pyomo_simpsa.translate.model import translate

_TOLERANCE = 1e-6
# Programs that Pyomo would kill at its `timelimit`, losing their point, and the option that makes them stop instead.
_TIME_OPTIONS = {"baron": "MaxTime", "bonmin": "bonmin.time_limit", "ipopt": "max_cpu_time", "scip": "limits/time"}


def run_all(
    build_model: Callable[[], Any], solvers: Iterable[Any], seeds: int | Iterable[int], timelimit: float | None
) -> Comparison:
    if not callable(build_model) or hasattr(build_model, "component_objects"):
        raise OptionError("compare needs a function that builds the model, so that each run starts afresh.")
    seed_list = list(range(seeds) if isinstance(seeds, int) else seeds)
    sense = int(translate(build_model()).problem.sense)
    trials = []
    entries: list[tuple[str, Mapping[str, Any]]] = [
        (entry, {}) if isinstance(entry, str) else entry for entry in solvers
    ]
    for name, options in entries:
        if name in ("simpsa", "msimpsa"):
            read_options(options)  # a slip should show now, not after the other solvers have run
    for name, options in entries:
        label = " ".join([name, *(f"{key}={value}" for key, value in options.items())])
        with LoggingIntercept(io.StringIO(), "pyomo"):
            solver = SolverFactory(name)
            installed = solver.available(exception_flag=False)
        if not installed:
            trials.append(SolverRun(label, 0, note="not installed"))
            continue
        takes_seed = isinstance(solver, LegacyMSimpsa)  # there is no portable way to seed the others
        for seed in seed_list if takes_seed else seed_list[:1]:
            trials.append(_run(build_model(), name, label, options, seed, timelimit))
    return Comparison(trials, sense)


def _run(
    model: Any, name: str, label: str, options: Mapping[str, Any], seed: int, timelimit: float | None
) -> SolverRun:
    translation = translate(model)
    solver = SolverFactory(name)
    note = ""
    keywords: dict[str, Any] = {
        "options": ({"seed": seed} if isinstance(solver, LegacyMSimpsa) else {}) | dict(options)
    }
    if timelimit is not None and name in _TIME_OPTIONS:
        keywords["options"].setdefault(_TIME_OPTIONS[name], timelimit)
    elif timelimit is not None:
        keywords["timelimit"] = timelimit
    began = time.perf_counter()
    returned = False
    try:
        results = solver.solve(model, load_solutions=False, **keywords)
        returned = len(results.solution) > 0
        if returned:
            results.solver.status = "ok"  # the point is judged below, whatever the solver thinks of it
            model.solutions.load_from(results)
        else:
            note = f"no point: {results.solver.termination_condition}"
    except Exception as error:
        returned = False
        note = f"{type(error).__name__}: {' '.join(str(error).split())}"[:80]
    seconds = time.perf_counter() - began
    if not returned:
        return SolverRun(label, seed, seconds=seconds, note=note)
    values = [math.nan] * len(translation.problem.variables)
    for j, variable in translation.variables.items():
        if variable.value is None:
            return SolverRun(label, seed, seconds=seconds, note=f"no value for {variable.name}")
        values[j] = float(variable.value)
    with np.errstate(all="ignore"):
        verdict = Checker(translation, _TOLERANCE)(values, leeway=True)
    if verdict.is_feasible:
        return SolverRun(
            label, seed, verdict.objective, verdict.worst, seconds, bound=_bound(results, translation.problem.sense)
        )
    note = f"violates {verdict.broken[0].component.name}" if verdict.broken else "undefined objective"
    return SolverRun(label, seed, None, verdict.worst, seconds, note)


def _bound(results: Any, sense: float) -> float | None:
    bound = results.problem.lower_bound if sense > 0 else results.problem.upper_bound
    return float(bound) if isinstance(bound, (int, float)) and math.isfinite(bound) else None
