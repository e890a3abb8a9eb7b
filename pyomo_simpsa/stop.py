"""Why a search has ended."""

from __future__ import annotations

import enum


class Stop(enum.IntEnum):
    """Where chains end differently, the last of these speaks for the whole search. Kernels read the numbers."""

    RUNNING = 0
    CONVERGED = 1
    STALLED = 2
    ITERATIONS = 3
    EVALUATIONS = 4
    TIME = 5
    CALLBACK = 6
    INTERRUPTED = 7
    TARGET = 8
    OPTIMAL = 9
    INFEASIBLE = 10
    UNBOUNDED = 11
    FAILED = 12

    @property
    def code(self) -> str:
        """What a result's `stopped_by` says. A limit goes by the name of its option."""
        return _WORDS[self][0]

    @property
    def clause(self) -> str:
        """What a message says."""
        return _WORDS[self][1]

    @property
    def is_cut_short(self) -> bool:
        """Whether the search would have gone on if it had been allowed to."""
        return Stop.ITERATIONS <= self <= Stop.INTERRUPTED


_WORDS = {
    Stop.CONVERGED: ("stopping_rule", "the search converged"),
    Stop.STALLED: ("stalled", "no method made further progress"),
    Stop.ITERATIONS: ("max_iter", "the iteration limit was reached"),
    Stop.EVALUATIONS: ("max_evaluations", "the evaluation limit was reached"),
    Stop.TIME: ("timelimit", "the time limit was reached"),
    Stop.CALLBACK: ("callback", "the callback stopped the search"),
    Stop.INTERRUPTED: ("interrupt", "the search was interrupted"),
    Stop.TARGET: ("target", "the target was reached"),
    Stop.OPTIMAL: ("proof", "the optimum was proven"),
    Stop.INFEASIBLE: ("proof", "the model was proven infeasible"),
    Stop.UNBOUNDED: ("unbounded", "the objective is unbounded"),
    Stop.FAILED: ("error", "an error ended the search"),
}
