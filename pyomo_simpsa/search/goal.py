"""What the user has asked the search to wait for, and whether that has come."""

from __future__ import annotations

from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.search.settings import Settings


class Goal:
    def __init__(self, context: ChainContext, settings: Settings) -> None:
        self._incumbents = context.incumbents
        self._settings = settings
        self._has_black_boxes = bool(context.problem.calls)
        self._works_on_bound = context.number == 0

    @property
    def has_a_point(self) -> bool:
        return self._incumbents.best is not None or self._incumbents.reserve is not None

    @property
    def is_proven(self) -> bool:
        """A target, or a pool that is to be filled, keeps the search going unless a gap was asked for."""
        incumbents = self._incumbents
        wants_more = (incumbents.has_target or incumbents.size > 1) and self._settings.gap is None
        return not wants_more and incumbents.is_within(self._settings.closing_gap)

    def is_pursued(self, can_raise_bound: bool) -> bool:
        """Whether there is a target to reach, or a proof that a point is optimal."""
        can_prove = self.has_a_point and (can_raise_bound or not self._works_on_bound)
        return self._incumbents.has_target or (self._settings.proves_gap and can_prove)

    def why_unproven(self, can_raise_bound: bool) -> str:
        if not (self._settings.proves_gap and self.has_a_point and self._works_on_bound):
            return ""
        if can_raise_bound:
            return ". With a time limit, the proof would go on until then"
        if self._has_black_boxes:
            return ". More work cannot close the gap, since nothing is known of a black box between its calls"
        return ". More work cannot close the gap, since the ranges that hold the bound down cannot be divided further"
