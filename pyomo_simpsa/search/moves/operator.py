"""What an operator of the default search is."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_simpsa import work
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.designs import Designs


class Operator:
    """A way to come by starts for a cycle. Shares and odds were tuned with `examples.benchmarks.library`."""

    share = 1.0  # of the work, before gains and failures are counted
    delay = 0.0  # work that the other operators get, each for a share of one, before this is first tried
    next_work = 0.0  # of a long turn that is known to come, and has to be saved up for
    needs_current = False
    mu: float | None = None  # the barrier parameter that its cycles start from; by default it is drawn
    is_compiled = False  # whether it calls black boxes one by one, and takes each call at its word
    is_independent = False  # whether its starts owe little or nothing to the accepted point
    is_local = False  # whether a cycle may be given up once it is clearly worse than the accepted point
    is_relative = False  # whether its starts are refined with each variable measured by its own value
    keeps_design = False  # whether its starts differ from the accepted point in continuous variables alone
    held: Array | None = None  # the continuous variables that the cycle of its last start may not move

    def __init__(self, context: ChainContext, cycle: Cycle, designs: Designs) -> None:
        self.context, self.cycle, self.designs = context, cycle, designs
        self.random, self.variables = context.random, context.variables
        self.discrete, self.continuous = context.presolved.discrete, context.presolved.continuous
        self.retired = False
        self.settled = False  # whether the operator has shown that there is nothing better to find
        self.has_exhausted = False  # whether its last turn searched all designs in vain, though with no proof
        self.has_leads = False  # whether its next turn is promising enough to keep the search from ending
        self.has_searched = False  # whether its last turn ruled a region out, and so was no blank even without a start
        self.result: Point | None = None  # of its last turn, where it has done a cycle's work itself
        self.prepare()

    def prepare(self) -> None:
        """Set up what this kind of operator needs."""

    def starts(self, current: Point | None) -> Iterator[Array]:
        """Each start is run through a cycle before the next is asked for. `current` is the accepted point."""
        raise NotImplementedError

    def pass_turn(self) -> None:
        """Charge a turn that has nothing to start from, or it would be asked again at once."""
        self.context.budget.spend(work.LOCAL_SOLVE + 100 * self.cycle.evaluation_cost)

    def observe(self, x: Array, point: Point | None) -> None:
        """Hear how a cycle ended, whichever operator started it."""
