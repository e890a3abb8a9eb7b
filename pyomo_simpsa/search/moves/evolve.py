"""The operator for black boxes: an evolution strategy over all their inputs, integers included."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_simpsa.blackbox.evolution import Evolution
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.regions import centre, random_point
from pyomo_simpsa.search.moves.operator import Operator

_WIDE = 0.2  # of each region
_SHARE, _LEADING_SHARE = 2.0, 10.0
_GROWTH, _MOST_GROWTH = 1.5, 16.0  # of the population, from run to run (Auger and Hansen, 2005)


class Evolve(Operator):
    _runs = 0

    def prepare(self) -> None:
        """It has most of the work where the black boxes read every variable, and so can be blamed for every gain."""
        elimination = self.context.presolved.elimination
        reads_all = len(self.cycle.refiner.sampler.inputs) == len(elimination.free) + len(elimination.discrete)
        self.leads = reads_all and not self.cycle.prefers_differences
        self.share = _LEADING_SHARE if self.leads else _SHARE

    def starts(self, current: Point | None) -> Iterator[Array]:
        laboratory, variables, best = self.cycle.laboratory, self.variables, self.context.incumbents.best
        x = random_point(self.random, variables)
        if not self._runs:
            x = centre(variables) if best is None else best.x
        x = self.designs.repaired(x if current is None else self.cycle.with_inputs(current.x, x))
        size, self._runs = min(_GROWTH**self._runs, _MOST_GROWTH), self._runs + 1
        self.result = Evolution(laboratory, laboratory.mend(x), variables, _WIDE, size).run()
        if (
            self.result is not None
            and laboratory.answers.noise.is_exact
            and self.result.merit <= self.context.incumbents.best_merit
        ):
            yield self.result.x
