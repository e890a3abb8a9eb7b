"""HiGHS for the MILP of a move: its presolve, and its search of what stays too large for the tree."""

from __future__ import annotations

import functools
import math
from typing import Any

import highspy
import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.milp.highs import Model
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, LinearResult, Rows

_STATUS = highspy.HighsPresolveStatus


class Presolver(Model):
    """Among general integers, HiGHS's propagation can take a hundred times as long as all the rest, and is not counted
    as work. So it does not probe here, and the cutoff is not given to it as a row.
    """

    largest_probed = 0

    def reduce(self, seconds: float) -> LinearProgram | LinearResult:
        """An answer where there is nothing left to search."""
        self._highs.setOptionValue("time_limit", min(max(seconds, 0.0), 1e9))
        status = self._is_valid and self.run(self._highs.presolve) is not None and self._highs.getModelPresolveStatus()
        if status == _STATUS.kReducedToEmpty:
            return LinearResult(self.restored([np.zeros(0)]), -math.inf, True, 0.0)
        if status not in (_STATUS.kReduced, _STATUS.kNotReduced):
            return LinearResult([], -math.inf, status == _STATUS.kInfeasible, 0.0)
        return _as_program(self._highs.getPresolvedLp())

    def restored(self, points: list[Array]) -> list[Array]:
        """Points of the reduced program, as points of the whole."""
        wholes = (self.run(functools.partial(self._restore, point)) for point in points)
        return [whole for whole in wholes if whole is not None and len(whole) == len(self._program.cost)]

    def _restore(self, point: Array) -> Array | None:
        solution = highspy.HighsSolution()
        solution.col_value = point
        solution.value_valid = True
        has_failed = self._highs.postsolve(solution) == highspy.HighsStatus.kError
        return None if has_failed else np.array(self._highs.getSolution().col_value)


def _as_program(lp: Any) -> LinearProgram:
    """HiGHS gives the matrix column after column."""
    matrix = lp.a_matrix_
    integer = np.zeros(lp.num_col_, bool)
    integer[np.flatnonzero(list(map(int, lp.integrality_)))] = True
    owners = np.array(matrix.index_, np.int64)
    order = np.argsort(owners, kind="stable")
    rows = Rows(
        np.bincount(owners, minlength=lp.num_row_),
        np.arange(lp.num_col_).repeat(np.diff(matrix.start_))[order],
        np.array(matrix.value_)[order],
        np.array(lp.row_lower_),
        np.array(lp.row_upper_),
    )
    return LinearProgram(
        np.array(lp.col_cost_), np.array(lp.col_lower_), np.array(lp.col_upper_), integer, rows, lp.offset_
    )
