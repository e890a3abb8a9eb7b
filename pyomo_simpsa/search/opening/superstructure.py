"""A first design for a disjunctive model whose MILP is too large to branch on."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.search.move import Steps, Turn, View
from pyomo_simpsa.search.moves.milp.base import GAP, INF, MilpMove, with_continuous
from pyomo_simpsa.search.moves.milp.topology import UNBRANCHABLE
from pyomo_simpsa.search.traits import Traits

_LARGE_DISJUNCT = 3.0  # times the mean number of rows
_WORK_PER_NODE = 3e5


class Superstructure(MilpMove):
    """The large disjuncts are taken wherever they can be, since their big Ms spoil a relaxation. A first MILP, with the
    other binary variables relaxed, counts the units and gives the flows. A second, with the flows held, gives the
    cheapest design that carries them.
    """

    name = "superstructure"

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.is_disjunctive and traits.discrete > 0 and traits.nodes > UNBRANCHABLE

    def turn(self, view: View) -> Steps:
        yield from self._tried(self._propose())
        return Turn(is_spent=True)

    def _propose(self) -> list[Array]:
        relaxer = self.cycle.relaxer
        box = self.context.presolved.variables.copy()
        large = self._large_disjuncts()
        allowed = _WORK_PER_NODE * self.traits.nodes
        if not len(large) or not self.designs.fix(box, large, np.ones(len(box))):
            return []
        relaxation = relaxer.relax(self._finite(box, None))
        if relaxation is None:
            return []
        for relaxed in (self._binaries, self.discrete):  # the second is an LP, for when the first MILP finds nothing
            program = with_continuous(relaxation.program, self.context.problem.variable_nodes[relaxed])
            if points := relaxer.branch(program, allowed, GAP).points:
                break
        else:
            return []
        lower, upper = relaxation.program.lower.copy(), relaxation.program.upper.copy()
        flows = self.context.problem.variable_nodes[self.continuous]
        lower[flows] = upper[flows] = points[0][flows]
        return self._solve(relaxation, relaxation.program._replace(lower=lower, upper=upper), INF, allowed).points[:1]

    def _large_disjuncts(self) -> Array:
        """Their switches, the largest first."""
        guards = self.context.problem.rows["guard"]
        switches, counts = np.unique(guards[guards >= 0], return_counts=True)
        is_large = counts > _LARGE_DISJUNCT * counts.mean()
        return switches[is_large][np.argsort(-counts[is_large], kind="stable")]
