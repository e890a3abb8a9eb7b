"""What is asked of a local solve, and what comes back. Every back end takes the one and gives the other."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from pyomo_simpsa.chain.budget import UNLIMITED, Budget
from pyomo_simpsa.compiled.jit import Array

MOST_MULTIPLICATIONS = 1e9  # in one factorisation. On a denser one, a library's blocked factors are faster


class Iteration(NamedTuple):
    objective: float
    violation: float
    error: float  # in the conditions of optimality
    mu: float
    shift: float  # of the Hessian


class Request(NamedTuple):
    x: Array
    box: Array
    scales: Array  # by variable; zero for one that is not free
    rows: Array  # all that may be live. Their nodes are the same in every request to one solver
    live: Array  # a mask
    tolerance: float
    mu: float  # the first barrier parameter: the smaller, the nearer the solve stays to its start
    iterations: int
    evaluations: int = UNLIMITED
    target: float = -math.inf  # a feasible point with an objective this low ends the solve
    cutoff: float = math.inf  # an objective above this is of no interest
    weight: float = 1.0  # of the objective
    give: float = 0.0  # by how much a library may miss every scaled row
    most_push: float = 0.1  # of a variable's size or range: how far the start is moved inside its bounds
    duals: Array | None = None  # by row, from an earlier solve. With them, `mu` is the least that may be chosen
    most_error: float = 30.0  # that those duals may leave at the start. With more, the request is declined
    most_multiplications: float = MOST_MULTIPLICATIONS
    # Whether a library is to go Ipopt's way: unscaled, with bounds that give a little, and on through a stall.
    as_ipopt: bool = False
    violation: float = 1e-4  # that a library may leave in a row, when it goes Ipopt's way
    tests_curvature: bool = False  # whether to tell a saddle from a minimum
    on_iteration: Callable[[Iteration], None] | None = None


class Status(enum.Enum):
    CONVERGED = enum.auto()
    SLOWED = enum.auto()  # feasible, and without headway, as at a kink
    SADDLE = enum.auto()  # stationary, but some direction that keeps the rows curves downward
    AT_TARGET = enum.auto()
    DOMINATED = enum.auto()  # it cannot get below the cutoff
    INFEASIBLE = enum.auto()  # at a local minimum of the violations
    AT_LIMIT = enum.auto()  # of iterations
    FAILED = enum.auto()


class Result(NamedTuple):
    x: Array
    status: Status = Status.FAILED
    iterations: int = 0
    evaluations: int = 0
    duals: Array | None = None  # by row: how the objective moves with the row's limit
    method: str = "no method"

    @property
    def converged(self) -> bool:
        return self.status in (Status.CONVERGED, Status.SLOWED)

    @property
    def is_hopeless(self) -> bool:
        return self.status in (Status.INFEASIBLE, Status.DOMINATED)


class BackEnd(Protocol):
    def solve(self, request: Request, budget: Budget) -> Result | None:
        """None if it cannot take this request. It charges its work to the budget, but not its evaluations."""
