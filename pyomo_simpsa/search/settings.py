"""What the user can set in the default search. `options.py` says what each means."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from pyomo_simpsa.chain.gaps import Gap
from pyomo_simpsa.nlp.refiner import RefinerSettings


@dataclass(frozen=True)
class Settings:
    refiner: RefinerSettings = RefinerSettings()
    effort: float = 1.0
    penalty: int | None = None
    refinement: bool = True
    repair: bool = True
    memory: bool = True
    relaxation: bool = True
    milp: bool = True
    coordinate_moves: bool = True
    restarts: bool = True
    equations: bool = True
    simplex: bool = True
    neighbourhoods: bool = True
    evolution: bool = True
    flips: bool = True
    shakes: bool = True
    magnitudes: bool = True
    gap: Gap | None = None
    prover: Literal["own", "outside"] = "own"
    is_start_confirmed: bool = False  # by the search of a like problem, such as the last row of a sweep

    @property
    def proves_gap(self) -> bool:
        """Whether closing the gap is left to this search alone."""
        return self.gap is not None and self.prover == "own"

    @property
    def closing_gap(self) -> Gap:
        """The proven gap at which the search ends."""
        return Gap() if self.gap is None else self.gap
