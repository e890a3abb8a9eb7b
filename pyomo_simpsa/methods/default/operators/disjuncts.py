"""First designs for disjunctive models, from the relaxation solved in two stages."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.methods.default.operators.milp import WORK_PER_NODE, MilpOperator, cutoff_of
from pyomo_simpsa.relaxation.relaxer import continuous
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.tape.jit import Array

_UNBRANCHABLE = 20_000  # nodes of the graph
_LARGE_DISJUNCT = 3.0  # times the mean number of rows
_TOPOLOGY_WORK = 10  # times a neighbourhood's, since it runs once


class Superstructure(MilpOperator):
    """A first design for a model whose MILP is too large to branch on.

    The large disjuncts are taken wherever they can be, since their big Ms spoil a relaxation. An LP then gives the
    flows, and a MILP with the flows held the cheapest design that carries them.
    """

    def prepare(self) -> None:
        super().prepare()
        size = len(self.context.problem.tape.values)
        self.delay, self._allowed = 0.0, WORK_PER_NODE * size
        self.retired = size < _UNBRANCHABLE or not len(self._large_disjuncts())

    def _propose(self, current: Point | None) -> list[Array]:
        self.retired, relaxer, box = True, self.cycle.relaxer, self.context.presolved.variables.copy()
        if not self.designs.fix(box, self._large_disjuncts(), np.ones(len(box))):
            return []
        relaxation = relaxer.relax(self._finite(box, None))
        if relaxation is None:
            return []
        with relaxer.model(continuous(relaxation.program)) as model:
            points = relaxer.solve(model).points
        if not points:
            return []
        lower, upper = relaxation.program.lower.copy(), relaxation.program.upper.copy()
        flows = self.context.problem.variable_nodes[self.continuous]
        lower[flows] = upper[flows] = points[0][flows]
        return self._solve(relaxation, relaxation.program._replace(lower=lower, upper=upper), math.inf)[0][:1]

    def _large_disjuncts(self) -> Array:
        """Their switches, the largest first."""
        guards = self.context.problem.rows["guard"]
        switches, counts = np.unique(guards[guards >= 0], return_counts=True)
        is_large = counts > _LARGE_DISJUNCT * counts.mean()
        return switches[is_large][np.argsort(-counts[is_large], kind="stable")]


class Topology(MilpOperator):
    """Once: choose the disjuncts with all other integers relaxed, then those integers with the disjuncts held.

    The disjuncts make most of the gap, but HiGHS cannot be told to branch on them first.
    """

    share = 4.0

    def prepare(self) -> None:
        super().prepare()
        self.retired = not len(self._few_switches) or len(self.context.problem.tape.values) > _UNBRANCHABLE
        self._allowed *= _TOPOLOGY_WORK

    def _propose(self, current: Point | None) -> list[Array]:
        best, relaxer, switches = self.context.incumbents.best, self.cycle.relaxer, self._few_switches
        box = self._finite(self.context.presolved.variables.copy(), None if best is None else best.x)
        self.retired, relaxation = True, relaxer.relax(box, cutoff_of(best))
        if relaxation is None:
            return []
        integer = relaxation.program.integer.copy()
        integer[self.context.problem.variable_nodes[np.setdiff1d(self.discrete, switches)]] = False
        choices = self._solve(relaxation, relaxation.program._replace(integer=integer), cutoff_of(best))[0]
        if not choices:
            return []
        box["lower"][switches] = box["upper"][switches] = np.round(choices[0][switches])
        relaxation = relaxer.relax(box, cutoff_of(best))
        return [] if relaxation is None else self._solve(relaxation, relaxation.program, cutoff_of(best))[0]
