"""A first feasible point of a flowsheet."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from functools import cached_property

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.given import COLD_MU
from pyomo_simpsa.nlp.refiner import FLOWSHEET_APPROACHES, NEARBY, Approach, Refined
from pyomo_simpsa.nlp.requests import MOST_MULTIPLICATIONS
from pyomo_simpsa.presolve.regions import centre, given_point
from pyomo_simpsa.presolve.surplus import find_surplus
from pyomo_simpsa.search.move import Coverage, Move, Priority, Start, Steps, Turn, View
from pyomo_simpsa.search.traits import Traits

_SHARE, _DELAY = 3.0, 2000  # the second is evaluations, before a model without values gets this
_FEWEST_RUNS = 3
_FEW_CHOICES = 0.5  # for each continuous variable. With more, a design must be found first
_LARGE = 1000  # continuous variables


class Equations(Move):
    """Solve the equalities with the decisions held. The cycle then frees them."""

    name = "equations"
    switch = "equations"
    _runs = 0

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.is_flowsheet

    def priority(self) -> Priority:
        return Priority(_SHARE) if self.opens() else Priority(delay=_DELAY * self.traits.evaluation)

    def opens(self) -> bool:
        traits = self.traits
        return traits.has_values or (traits.is_nearly_square and traits.discrete < _FEW_CHOICES * traits.continuous)

    def turn(self, view: View) -> Steps:
        if view.best is not None:
            return Turn(is_spent=True)
        context = self.context
        solver = self.cycle.flowsheet
        self._runs += 1
        given = given_point(context.problem.start, context.problem.variables, centre(self.variables))
        is_afresh = self.traits.has_values and self._runs % 4
        x = self.designs.repaired(given) if view.current is None or is_afresh else view.current.x.copy()
        if (box := self.cycle.refiner.box_of(x)) is None:
            return Turn()
        if self._runs == 1 and self.traits.has_values and context.problem.objective_name and not self.traits.discrete:
            for start in self._plain_starts(x):
                if ((yield start).converged and context.incumbents.best is not None) or context.budget.poll():
                    return Turn(is_spent=True)
        if self._runs == 1:
            is_closed = solver.close_at_once(x, box)
            if is_closed or solver.is_initialised(x, box):
                yield from self._freed(x, FLOWSHEET_APPROACHES)
            if is_closed or context.incumbents.best is not None or context.budget.poll():
                return Turn(is_spent=context.incumbents.best is not None)
        x, complaint = solver.solve(x, box)
        yield from self._freed(x, FLOWSHEET_APPROACHES[: 1 if complaint else None])
        # With equations to spare, repeated failure means that they disagree, and the search need not wait long.
        is_hopeless = self._runs >= _FEWEST_RUNS and context.incumbents.best is None and self._is_over_specified
        coverage = Coverage.RELAXATION if is_hopeless else Coverage.NOTHING
        return Turn(is_spent=context.incumbents.best is not None or is_hopeless, complaint=complaint, coverage=coverage)

    @cached_property
    def _is_over_specified(self) -> bool:
        return not self.traits.discrete and find_surplus(self.context.problem).excess > 0

    def _plain_starts(self, x: Array) -> Iterator[Start]:
        """A local solve often needs no help, and takes far less time than the blocks do."""
        context = self.context
        yield Start(x, Approach(COLD_MU))
        if self.traits.continuous < _LARGE or not self.traits.is_nearly_square or context.budget.stopped:
            return
        if (found := self.cycle.refiner.solve_as_given([x], MOST_MULTIPLICATIONS)) is not None:
            yield Start(found, NEARBY)

    def _freed(self, x: Array, approaches: tuple[Approach, ...]) -> Generator[Start, Refined, None]:
        """Refine x in one way after another, until one ends at a feasible local optimum."""
        self.cycle.refiner.confirmer.judge(x, converged=True)
        for approach in approaches:
            if (yield Start(x, approach)).converged and self.context.incumbents.best is not None:
                break
