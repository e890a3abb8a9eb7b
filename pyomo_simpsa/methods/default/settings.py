"""What the user can set in the default search. `options.py` says what each means."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_simpsa.refinement.refiner import RefinerSettings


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
