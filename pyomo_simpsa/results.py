"""What a solve produced, free of both Pyomo's result formats."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo_simpsa.stop import Stop

if TYPE_CHECKING:
    from numpy import ndarray


@dataclass(frozen=True)
class NewBest:
    """What the `callback` option is called with."""

    objective: float
    values: dict[str, float]  # by variable name
    evaluations: int
    seconds: float


@dataclass(frozen=True)
class History:
    """Evenly spaced samples of the winning chain. NaN marks what did not exist at the time."""

    evaluations: ndarray
    best_objective: ndarray
    objective: ndarray
    violation: ndarray
    temperature: ndarray
    design: dict[str, ndarray]  # the first twelve discrete variables, by name
    bound: ndarray | None = None


class Standing(NamedTuple):
    """Where a search stands, in the user's units."""

    objective: float | None  # None while no point is feasible
    violation: float
    bound: float
    gap: float


@dataclass(frozen=True)
class Solution:
    """A point that has been checked on the user's model."""

    values: list[tuple[Any, float]]  # by Pyomo variable
    objective: float
    violation: float


@dataclass(frozen=True)
class Multipliers:
    duals: list[tuple[Any, float]]  # by Pyomo constraint
    reduced_costs: list[tuple[Any, float]]
    sense: float  # -1 where the objective is maximised

    def by_suffix(self, name: str) -> list[tuple[Any, float]]:
        """Ipopt splits each reduced cost by the bound that it belongs to."""
        if name in ("dual", "rc"):
            return self.duals if name == "dual" else self.reduced_costs
        side = self.sense * (1 if name == "ipopt_zL_out" else -1)
        return [(variable, cost if side * cost > 0 else 0.0) for variable, cost in self.reduced_costs]


SUFFIXES = ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out")


@dataclass(frozen=True)
class Outcome:
    stop: Stop
    seed: int
    objective: Any  # the Pyomo component, or None
    variable_count: int
    row_count: int
    message: str = ""
    solutions: list[Solution] = field(default_factory=list)
    last_point: Solution | None = None  # of a local solve that did not end at a feasible one
    violation: float | None = None  # at the best point, or at the nearest to feasible
    bound: float = -math.inf  # on the user's objective: from below, or from above if it is maximised
    gap: float = math.inf
    is_gap_closed: bool = False  # to what was asked for, or else to the default
    wants_proof: bool = False
    evaluations: int = 0
    seconds: float = 0.0
    black_box_calls: int = 0
    black_box_failures: int = 0
    first_failure: str | None = None
    is_estimate: bool = False  # whether the answer rests on estimates of a noisy function's mean
    history: History | None = None
    # By name: its `turns`, its `share` of the work, and its `gains`, which are the turns that gave a new best point.
    moves: dict[str, dict[str, float]] = field(default_factory=dict)
    engines: dict[str, dict[str, float]] = field(default_factory=dict)
    multipliers: Callable[[int], Multipliers | None] = lambda solution: None  # computed only on demand
    error: BaseException | None = None  # to be raised once the best point is safe

    @property
    def has_converged(self) -> bool:
        """Where a proof was asked for, nothing less counts."""
        return self.stop is Stop.OPTIMAL or (self.stop is Stop.CONVERGED and not self.wants_proof)

    def figures(self) -> dict[str, Any]:
        """The extra results that both solver interfaces carry."""
        return {
            "message": self.message,
            "objective": self.solutions[0].objective if self.solutions and self.objective is not None else None,
            "proven_gap": self.gap,
            "is_proven": self.is_gap_closed or self.stop is Stop.INFEASIBLE,
            "stopped_by": self.stop.code,
            "max_violation": self.violation,
            "evaluations": self.evaluations,
            "seed": self.seed,
            "black_box_calls": self.black_box_calls,
            "black_box_failures": self.black_box_failures,
            "first_failure": self.first_failure,
            "is_estimate": self.is_estimate,
            "moves": self.moves,
            "engines": self.engines,
        }
