"""Runs one move of the default search by itself."""

import contextlib

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.driver.pipeline import presolve
from pyomo_simpsa.nlp.refiner import Approach
from pyomo_simpsa.options import Options
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.designs import Designs
from pyomo_simpsa.search.settings import Settings
from pyomo_simpsa.translate.model import translate


@contextlib.contextmanager
def operator_on(model, kind):
    context = ChainContext(presolve(translate(model), Options()), 1e-6)
    designs = Designs(context.presolved, context.variables, context.budget, True, True)
    with context.running(Clock(None)):
        yield kind(context, Cycle(context, designs, Settings()), designs)


def turn(operator, current=None):
    """The points that its starts lead to."""
    points = []
    for start in operator.starts(current):
        operator.cycle.refiner.approach = Approach(operator.mu, held=operator.held)
        points.append(operator.cycle.run(start))
        operator.cycle.refiner.approach = Approach()
        operator.observe(start, points[-1])
    return points


def objective_at(operator, point):
    assert point.is_feasible
    return point.objective * operator.context.problem.objective_factor
