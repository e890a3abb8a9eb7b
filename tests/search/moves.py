"""Runs one move of the default search by itself."""

import contextlib

from examples.benchmarks._common import presolve
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.nlp.confirmation import STRICT
from pyomo_simpsa.nlp.refiner import Refiner
from pyomo_simpsa.relaxation.milp.tree.solve import TreeSizes
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.move import View
from pyomo_simpsa.search.settings import Settings
from pyomo_simpsa.search.traits import Traits


@contextlib.contextmanager
def move_on(model, kind, strictness=STRICT, tolerance=1e-6):
    context, settings = ChainContext(presolve(model), tolerance, strictness=strictness), Settings()
    with context.running(Clock(None)):
        cycle = Cycle(context, settings, Refiner(context, settings.refiner), TreeSizes())
        yield kind(cycle, Traits.of(context.presolved, settings, cycle.designs.count, cycle.evaluation_work, True))


def play(move, current=None):
    """Its starts, the points that they lead to, and what it then says."""
    steps, starts, points, refined = move.turn(View(current, move.context.incumbents.best)), [], [], None
    try:
        while True:
            starts.append(steps.send(refined))
            refined = move.cycle.run(starts[-1].x, starts[-1].approach)
            points.append(refined.point)
    except StopIteration as end:
        return starts, points, end.value


def turn(move, current=None):
    return play(move, current)[1]


def objective_at(move, point):
    assert point.is_feasible
    return point.objective * move.context.problem.objective_factor
