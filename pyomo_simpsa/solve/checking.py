"""The feasibility test, applied to the user's own expressions."""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.sizes import sized
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.allowance import Allowances, has_noise, objective_rounding, worst_share
from pyomo_simpsa.tape.derivatives import find_gradients
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.rows import is_enforced
from pyomo_simpsa.tape.schedule import Tape
from pyomo_simpsa.tape.values import run_tape
from pyomo_simpsa.translate.model import Translation
from pyomo_simpsa.translate.verify import Violation, verify


class Verdict(NamedTuple):
    objective: float  # NaN where it is undefined
    worst: float  # the largest violation, relative to its limit where that exceeds 1
    broken: list[Violation]  # those beyond their allowance, worst first

    @property
    def is_feasible(self) -> bool:
        return not self.broken and not math.isnan(self.objective)


class Checker:
    """Gaps come from Pyomo's expressions. The tape only says how much of a gap each row is allowed."""

    def __init__(
        self, translation: Translation, tolerance: float, problem: Problem | None = None, checks_domains: bool = True
    ) -> None:
        """`problem` is the translation's own as it was searched, with its sizes. A local solve keeps to the bounds by
        itself, and may relax the domains.
        """
        self._checks_domains = checks_domains
        self.translation = translation
        self._problem = problem or translation.problem
        self._tolerance = tolerance

    def __call__(self, values: list[float], calls: bool = True, leeway: bool = False) -> Verdict:
        """Without `calls`, black boxes count as undefined.

        With `leeway`, a row may also be missed by the tolerance times its typical size. Other solvers need that, since
        they leave 1e-9 where there should be 0.
        """
        verdict = self._verdict(values, calls, leeway, is_quick=True)
        return self._verdict(values, calls, leeway, is_quick=False) if verdict.broken else verdict

    def _verdict(self, values: list[float], calls: bool, leeway: bool, is_quick: bool) -> Verdict:
        objective, violations = verify(self.translation, values, calls, is_quick, self._checks_domains)
        doubtful = [violation for violation in violations if not violation.is_within(self._tolerance)]
        allowed = self._allowances_at(values, calls, leeway) if doubtful else {}
        shares = [(v.gap / max(allowed.get(id(v.component), 0.0), 1e-300), v) for v in doubtful]
        broken = [violation for share, violation in sorted(shares, key=lambda pair: -pair[0]) if share > 1]
        return Verdict(objective, max((violation.relative for violation in violations), default=0.0), broken)

    def nodes_at(self, values: list[float]) -> Array:
        return self._measured_at(values, True).tape.values.copy()

    def owes_to_rounding(self, values: list[float]) -> bool:
        """Whether the point lies so far out that a row's value, and so its verdict, means nothing."""
        allowances = self._measured_at(values, True)
        x = self._problem.encode(values)
        rows = allowances.rows
        return has_noise(allowances, x) or bool(rows["drowned"][is_enforced(rows, x)].any())

    def rounding_of_objective(self, values: list[float]) -> float:
        return float(objective_rounding(self._measured_at(values, True)))

    @cached_property
    def _allowances(self) -> Allowances:
        problem = self._problem
        if not len(problem.sizes.nodes):
            problem = sized(problem)
        tape = Tape(problem.tape.code, problem.tape.terms, np.zeros(len(problem.tape.values)))
        gradients = find_gradients(tape, np.arange(len(problem.variables)), problem.results)
        return Allowances.allocate(problem, tape, gradients)

    def _allowances_at(self, values: list[float], calls: bool, leeway: bool) -> dict[int, float]:
        """By the id of the component. One that has several rows gets the largest of their allowances."""
        rows = self._measured_at(values, calls).rows
        allowed = defaultdict[int, float](float)
        amounts = np.nan_to_num(np.maximum(rows["allowed"], 2 * rows["rounding"]))  # Pyomo's arithmetic rounds too
        if leeway:
            amounts = np.maximum(amounts, self._tolerance * np.minimum(rows["size"], 1.0))
        for source, amount in zip(self.translation.row_sources, amounts.tolist(), strict=True):
            allowed[id(source)] = max(allowed[id(source)], amount)
        return allowed

    def _measured_at(self, values: list[float], calls: bool) -> Allowances:
        allowances = self._allowances
        x = np.nan_to_num(self._problem.encode(values))
        self._run(allowances.tape, x, calls)
        worst_share(allowances, x, self._tolerance, 1.0)
        return allowances

    def _run(self, tape: Tape, x: Array, calls: bool) -> None:
        """Run the tape in pieces, with the black boxes in between. They remember the calls that Pyomo's check made."""
        problem = self._problem
        done = 0
        for place in np.flatnonzero(tape.code["op"] == ops.CALL).tolist():
            run_tape(tape, x, problem.variables, done, place, 0)
            node = int(tape.code["out"][place])
            done = place + 1
            needed, *numbers = tape.values[list(problem.graph.nodes[node].arguments)].tolist()
            call = problem.calls[int(problem.graph.nodes[node].constant)]
            known = call.recall(numbers) if calls and needed > 0.5 else None
            tape.values[node] = self._allowances.nodes["size"][node] if known is None else known
        run_tape(tape, x, problem.variables, done, len(tape.code), 0)
