"""What a move needs to know of a model, to say whether it is of use."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.search.settings import Settings

_GUARDED = 0.05  # the share of the rows in disjuncts from which a dive, which does not see them, is blind
_MOSTLY = 0.6  # equalities for each continuous variable
_LARGE, _MOST_FREEDOM = 100, 0.15  # continuous variables, and the share of them that are decisions
_SWEEP_WORK = 3e7


@dataclass(frozen=True)
class Traits:
    continuous: int
    discrete: int
    rows: int
    equalities: int
    plain_equalities: int  # outside disjuncts
    guarded_rows: int
    nodes: int
    designs: float
    evaluation: float  # the work of one
    effort: float
    has_any_value: bool
    has_values: bool  # whether most continuous variables were given one
    refines: bool  # whether a cycle has a local solve
    has_milps: bool
    has_black_boxes: bool
    is_sweepable: bool  # whether the designs are few, and decide everything
    trusts_each_value: bool  # not if a black box is noisy, or is called in batches

    @classmethod
    def of(cls, presolved: Presolved, settings: Settings, designs: float, evaluation: float, trusts: bool) -> Traits:
        rows = presolved.problem.rows
        continuous = len(presolved.continuous)
        discrete = len(presolved.discrete)
        equalities = int(np.count_nonzero(rows["lower"] == rows["upper"]))
        is_small = settings.memory and designs * evaluation <= _SWEEP_WORK and (discrete > 0 or not continuous)
        return cls(
            continuous=continuous,
            discrete=discrete,
            rows=len(rows),
            equalities=equalities,
            plain_equalities=int(np.count_nonzero((rows["lower"] == rows["upper"]) & (rows["guard"] < 0))),
            guarded_rows=int(np.count_nonzero(rows["guard"] >= 0)),
            nodes=len(presolved.problem.tape.code),
            designs=designs,
            evaluation=evaluation,
            effort=settings.effort,
            has_any_value=bool(np.isfinite(presolved.problem.start).any()),
            has_values=bool(np.isfinite(presolved.problem.start[presolved.continuous]).sum() > continuous / 2),
            refines=settings.refinement,
            has_milps=settings.milp and len(rows) > 0,
            has_black_boxes=bool(presolved.problem.calls),
            is_sweepable=is_small and equalities >= continuous and not len(presolved.elimination.free),
            trusts_each_value=trusts,
        )

    @property
    def is_disjunctive(self) -> bool:
        return self.has_milps and self.guarded_rows > _GUARDED * self.rows

    @property
    def is_flowsheet(self) -> bool:
        return self.refines and self.equalities >= _MOSTLY * self.continuous > 0

    @property
    def is_nearly_square(self) -> bool:
        """And so large that a random start has little chance. Far more equalities than variables say nothing."""
        freedom = self.continuous - self.plain_equalities
        return self.continuous >= _LARGE and abs(freedom) <= _MOST_FREEDOM * self.continuous
