"""The switches of a superstructure, and which of them are on for nothing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.sums import sums_of
from pyomo_simpsa.presolve.switches import Switch, find_switches

EMPTY = 1e-7  # of a variable's typical size: what a local solve leaves of a flow that is off


class Switchboard:
    def __init__(self, presolved: Presolved) -> None:
        self.sums = sums_of(presolved)
        self.switches = find_switches(presolved, self.sums)
        self._reach = EMPTY * presolved.problem.variable_sizes
        firsts = [next(iter(switch.off.items())) for switch in self.switches]
        self._binaries = np.array([j for j, _ in firsts], np.int64)
        self._off = np.array([value for _, value in firsts])

    def without_idle_units(self, point: Point, judge: Callable[[Array], Point | None]) -> Point:
        """Switch off each unit that carries nothing, unless that breaks a row or gains nothing."""
        x = point.x
        is_empty = np.abs(x) < self._reach
        on = [self.switches[k] for k in np.flatnonzero(x[self._binaries] != self._off)]
        groups = [[switch for switch in on if is_empty[switch.closed].all()]]
        while groups:
            if not (group := groups.pop()):
                continue
            trial = judge(_switched_off(point.x, group))
            if trial is not None and trial.is_feasible and trial.merit < point.merit:
                point = trial
            elif len(group) > 1 and not (trial is not None and trial.objective == point.objective):
                groups += group[: len(group) // 2], group[len(group) // 2 :]
        return point


def _switched_off(x: Array, switches: list[Switch]) -> Array:
    x = x.copy()
    for switch in switches:
        x[switch.closed] = 0.0
        x[list(switch.off)] = list(switch.off.values())
    return x
