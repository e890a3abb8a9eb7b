"""The disjuncts make most of a MILP's gap, but pseudocosts are slow to find that out."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.relaxation.milp.programs import Rows
from pyomo_simpsa.search.move import Coverage, Priority, Steps, Turn, View
from pyomo_simpsa.search.moves.milp.base import MilpMove, cutoff_of, with_continuous
from pyomo_simpsa.search.traits import Traits

UNBRANCHABLE = 20_000  # nodes of the graph
_CHOICES_AWAITED = 12  # of those that the relaxation cannot rule out, before the search may end
_WORK = 10  # times a neighbourhood's


class Topology(MilpMove):
    """Choose the disjuncts with all other integers relaxed, then those integers. Each turn makes another choice."""

    name = "topology"
    _excluded: tuple[Rows, ...] = ()

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.is_disjunctive and traits.discrete > 0 and traits.nodes <= UNBRANCHABLE

    def priority(self) -> Priority:
        return Priority(4.0, self._delay)

    def turn(self, view: View) -> Steps:
        best = view.best
        relaxer = self.cycle.relaxer
        switches = self._few_switches
        allowed = _WORK * self._usual_work
        box = self._finite(self.context.presolved.variables.copy(), None if best is None else best.x)
        cutoff = cutoff_of(best)
        if not len(switches) or (relaxation := relaxer.relax(box, cutoff)) is None:
            return Turn(is_spent=True)
        others = self.context.problem.variable_nodes[np.setdiff1d(self.discrete, switches)]
        program = with_continuous(self._with_rows(relaxation, list(self._excluded)), others)
        if not (choices := self._solve(relaxation, program, cutoff, allowed).points):
            return Turn(is_spent=True)
        self._excluded += (self._unlike(choices[0], switches),)
        box["lower"][switches] = box["upper"][switches] = choices[0][switches]
        if (relaxation := relaxer.relax(box, cutoff)) is not None:
            yield from self._tried(self._solve(relaxation, relaxation.program, cutoff, allowed).points)
        return Turn(coverage=Coverage.REGION, has_leads=len(self._excluded) <= _CHOICES_AWAITED)
