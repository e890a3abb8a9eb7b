"""Large neighbourhood search: fix most of the accepted design, and relax the rest."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.milp.programs import LinearProgram
from pyomo_simpsa.relaxation.relaxation import Relaxation
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.move import Reach, Steps, Terms, Turn, View
from pyomo_simpsa.search.moves.milp.base import INF, MilpMove, cutoff_of
from pyomo_simpsa.search.neighbourhoods import Neighbourhoods
from pyomo_simpsa.search.traits import Traits

_AMONG_DISJUNCTS = 4.0  # times its share and work: there, MILPs make the late gains, and hulls slow them
_LARGE, _WHEN_LARGE = 100, 2.0  # variables, from which cheap moves seldom find the optimum; times its share
_GROWTH = 1.015  # of its work, with each turn
_AROUND_THE_BEST = 0.85  # how often the incumbent is the centre, and not the accepted point


class Neighbourhood(MilpMove):
    name, switch = "neighbourhood", "neighbourhoods"
    _share = 4.0

    def __init__(self, cycle: Cycle, traits: Traits) -> None:
        super().__init__(cycle, traits)
        self._allowed = self._usual_work * (_AMONG_DISJUNCTS if traits.guarded_rows else 1.0)

    def terms(self) -> Terms:
        factor = _AMONG_DISJUNCTS if self.traits.guarded_rows else _WHEN_LARGE if len(self.variables) > _LARGE else 1.0
        return Terms(factor * self._share, self._delay, self._root_work, needs_current=True)

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self.context.presolved, self.random)

    def turn(self, view: View) -> Steps:
        points, reach = self._search(view)
        yield from self._tried(points)
        return Turn(reach=reach)

    def _search(self, view: View) -> tuple[list[Array], Reach]:
        best, neighbourhoods, relaxed = view.best, self._neighbourhoods, self.cycle.prover.relaxed
        middle = best if best is not None and self.random.random() < _AROUND_THE_BEST else view.current
        assert middle is not None
        x, cutoff = middle.x, cutoff_of(middle)
        self.cycle.relaxer.touch(x)
        guides = [*view.relaxed, *([] if relaxed is None else [relaxed]), *([] if best is None else [best.x])]
        box, kept = self._finite(self.context.presolved.variables.copy(), x), neighbourhoods.draw(x, guides)
        if len(self._few_switches) and self.random.random() < 0.5:
            kept = np.setdiff1d(kept, self._few_switches)
        box["lower"][kept] = box["upper"][kept] = x[kept]
        if (relaxation := self._relax(box, x, cutoff)) is None:
            neighbourhoods.adapt(0.0)
            return [], Reach.NOTHING
        must_change = len(self._binaries) == len(self.discrete) > 0 and middle.is_feasible
        program = self._with_rows(relaxation, [self._unlike(x, self._binaries)] if must_change else [])
        answer = self._solve(relaxation, self._steered(relaxation, program, middle), cutoff, self._allowed)
        neighbourhoods.adapt(answer.work / self._allowed if answer.is_complete else 1.0)
        self._allowed *= _GROWTH
        is_whole = not len(kept) and not self._is_nonconvex and cutoff == cutoff_of(best) < INF
        reach = Reach.RELAXATION if is_whole and not answer.points else Reach.REGION
        return answer.points, reach if answer.is_complete else Reach.NOTHING

    def _relax(self, box: Array, x: Array, cutoff: float) -> Relaxation | None:
        return self.cycle.relaxer.relax(box, cutoff)

    def _steered(self, relaxation: Relaxation, program: LinearProgram, current: Point) -> LinearProgram:
        return program
