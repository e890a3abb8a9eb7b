"""The local solver: the compiled barrier method, and a library for where that one does badly."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.barrier.back_end import Barrier
from pyomo_simpsa.nlp.libraries import pounce, slsqp
from pyomo_simpsa.nlp.requests import BackEnd, Request, Result, Status
from pyomo_simpsa.tape.functions import Functions

_CREDITS = {
    Status.CONVERGED: 1.0, Status.SLOWED: 1.0, Status.AT_TARGET: 1.0, Status.DOMINATED: 1.0, Status.INFEASIBLE: 0.5,
}  # fmt: skip
_LIBRARY_HANDICAP = 150  # of its iterations, counted against it before it has been tried
_RECORD_KEPT = 0.98
# For a library to set up and take one iteration, generously; and the seconds by which a time limit may be passed.
_SECONDS_PER_UNKNOWN, _SECONDS_PER_MULTIPLICATION, _BRIEF = 5e-5, 1e-9, 0.3


class Rung(NamedTuple):
    """One attempt of a ladder."""

    by_library: bool
    mu: float


@dataclass
class _Record:
    """Its work is counted in the library's iterations on a request of that size, or a window of a model would count
    for nothing beside the whole.
    """

    work: float = 0.0
    successes: float = 0.0

    @property
    def work_per_success(self) -> float:
        return self.work / (1 + self.successes)


class LocalSolver:
    def __init__(self, functions: Functions, choice: str, candidates: Array, discrete: Array) -> None:
        """`choice` is the option `local_solver`. `candidates` is a mask of the variables that may ever be free."""
        self._functions = functions
        self._choice = choice
        self._barrier = Barrier(functions, candidates, discrete)
        self._own_record = _Record()
        self._library_record = _Record()

    def on_part(self, functions: Functions, is_free: Array) -> LocalSolver:
        """For one design. The two share their record of the back ends."""
        part = LocalSolver(functions, self._choice, is_free, np.zeros(0, np.int64))
        part._own_record = self._own_record
        part._library_record = self._library_record
        return part

    def solve(self, request: Request, budget: Budget) -> Result:
        """One attempt, by the back end that has taken the least work for a success."""
        began = budget.work
        library = self._library_record
        handicapped = (library.work + _LIBRARY_HANDICAP) / (1 + library.successes)
        prefers_library = self._own_record.work_per_success > handicapped
        for by_library in (prefers_library, not prefers_library):
            if (result := self._attempt(request, by_library, budget)) is not None:
                self._note(library if by_library else self._own_record, request, result, budget.work - began)
                return result
        return Result(request.x)

    def climb(self, request: Request, ladder: Sequence[Rung], budget: Budget) -> Iterator[Result]:
        """An attempt for each rung whose back end can be used. The caller stops at the first that it accepts."""
        for by_library, mu in ladder:
            if self._choice != "auto":
                by_library = self._choice != "barrier"
            if (result := self._attempt(request._replace(mu=mu), by_library, budget)) is not None:
                yield result

    def _attempt(self, request: Request, by_library: bool, budget: Budget) -> Result | None:
        if not by_library:
            return self._barrier.solve(request, budget) if self._choice in ("auto", "barrier") else None
        if self._choice == "barrier" or not (request.as_ipopt or self._library_fits(budget)):
            return None
        has_pounce = self._choice != "slsqp" and pounce.library() is not None
        library: BackEnd = pounce.Pounce(self._functions) if has_pounce else slsqp.Slsqp(self._functions)
        result = library.solve(request, budget)
        if result is not None:
            budget.spend(work.LIBRARY_SOLVE + result.iterations * self._work_of_fill(request))
        return result

    def _library_fits(self, budget: Budget) -> bool:
        """Nothing can stop its first iteration, so that must end well within the time that is left."""
        unknowns = len(self._functions.gradients.dense)
        seconds = _SECONDS_PER_UNKNOWN * unknowns + _SECONDS_PER_MULTIPLICATION * self._barrier.most_multiplications
        return seconds < max(budget.clock.remaining, _BRIEF)

    def _work_of_fill(self, request: Request) -> float:
        unknowns = np.count_nonzero(request.scales) + np.count_nonzero(request.live)
        return work.library_factorisation(self._barrier.fill * int(unknowns))

    def _note(self, record: _Record, request: Request, result: Result, spent: float) -> None:
        shape = int(np.count_nonzero(request.scales)), int(np.count_nonzero(request.live))
        unit = work.interior_point_iteration(self._functions.cost, *shape) + self._work_of_fill(request)
        record.work = _RECORD_KEPT * record.work + spent / unit
        record.successes = _RECORD_KEPT * record.successes + _CREDITS.get(result.status, 0.0)
