"""The parts that belong to one chain. A function that needs only some of them takes only those."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.evaluator import Evaluator
from pyomo_simpsa.chain.incumbents import Incumbents
from pyomo_simpsa.presolve.reduction import Presolved


class ChainContext:
    def __init__(
        self,
        presolved: Presolved,
        tolerance: float,
        budget: Budget | None = None,
        incumbents: Incumbents | None = None,
        seed: int = 0,
        number: int = 0,
        strictness: float = 1.0,
    ) -> None:
        self.presolved = presolved
        self.problem = presolved.problem
        self.number = number
        self.random = np.random.default_rng([seed, number])
        self.variables = presolved.variables.copy()  # its regions grow
        self.budget = budget or Budget()
        self.incumbents = incumbents or Incumbents(presolved)
        stream = int(self.random.integers(2**63))
        self.evaluator = Evaluator(
            presolved, tolerance, self.budget, self.incumbents, self.variables, stream, strictness
        )

    @contextlib.contextmanager
    def running(self, clock: Clock, observer: Callable[[], Any] | None = None) -> Iterator[None]:
        self.budget.watch(clock, observer)
        try:
            with self.evaluator.connected(), np.errstate(all="ignore"):
                self.budget.poll()
                yield
        finally:
            self.budget.watch(clock, None)  # the observer leads back here, and would keep all from being freed
