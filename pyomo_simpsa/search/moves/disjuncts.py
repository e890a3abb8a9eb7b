"""First designs for disjunctive models, from the relaxation solved in two stages."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, Rows
from pyomo_simpsa.search.moves.milp import GAP, MilpOperator, cutoff_of

_UNBRANCHABLE = 20_000  # nodes of the graph
_LARGE_DISJUNCT = 3.0  # times the mean number of rows
_SUPERSTRUCTURE_WORK = 3e5  # for each node
_CHOICES_AWAITED = 12  # of those that the relaxation cannot rule out, before the search may end
_TOPOLOGY_WORK = 10  # times a neighbourhood's


class Superstructure(MilpOperator):
    """A first design for a model whose MILP is too large to branch on.

    The large disjuncts are taken wherever they can be, since their big Ms spoil a relaxation. A first MILP, with the
    other binary variables relaxed, counts the units and gives the flows. A second, with the flows held, gives the
    cheapest design that carries them.
    """

    share = 100.0  # nothing should go before it

    def prepare(self) -> None:
        super().prepare()
        size = len(self.context.problem.tape.values)
        self.delay, self._allowed = 0.0, _SUPERSTRUCTURE_WORK * size
        self.retired = size < _UNBRANCHABLE or not len(self._large_disjuncts())

    def _propose(self, current: Point | None) -> list[Array]:
        self.retired, relaxer, box = True, self.cycle.relaxer, self.context.presolved.variables.copy()
        if not self.designs.fix(box, self._large_disjuncts(), np.ones(len(box))):
            return []
        relaxation = relaxer.relax(self._finite(box, None))
        if relaxation is None:
            return []
        for relaxed in (self._binaries, self.discrete):  # the second is an LP, for when the first MILP finds nothing
            program = _with_continuous(relaxation.program, self.context.problem.variable_nodes[relaxed])
            if points := relaxer.branch(program, self._allowed, GAP).points:
                break
        else:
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
    """Choose the disjuncts with all other integers relaxed, then those integers with the disjuncts held.

    The disjuncts make most of the gap, but pseudocosts are slow to find that out. Each turn makes another choice.
    """

    share = 4.0

    def prepare(self) -> None:
        super().prepare()
        self.retired = not len(self._few_switches) or len(self.context.problem.tape.values) > _UNBRANCHABLE
        self._allowed *= _TOPOLOGY_WORK
        self._excluded: list[Rows] = []

    def _propose(self, current: Point | None) -> list[Array]:
        best, relaxer, switches = self.context.incumbents.best, self.cycle.relaxer, self._few_switches
        box = self._finite(self.context.presolved.variables.copy(), None if best is None else best.x)
        relaxation, choices = relaxer.relax(box, cutoff_of(best)), []
        if relaxation is not None:
            others = self.context.problem.variable_nodes[np.setdiff1d(self.discrete, switches)]
            program = _with_continuous(self._with_rows(relaxation, self._excluded), others)
            choices = self._solve(relaxation, program, cutoff_of(best))[0]
        self.retired, self.has_leads = not choices, bool(choices) and len(self._excluded) < _CHOICES_AWAITED
        if self.retired:
            return []
        self._excluded.append(self._unlike(choices[0], switches))
        box["lower"][switches] = box["upper"][switches] = np.round(choices[0][switches])
        relaxation = relaxer.relax(box, cutoff_of(best))
        return [] if relaxation is None else self._solve(relaxation, relaxation.program, cutoff_of(best))[0]


def _with_continuous(program: LinearProgram, columns: Array) -> LinearProgram:
    integer = program.integer.copy()
    integer[columns] = False
    return program._replace(integer=integer)
