"""What a move of the default search is. docs/architecture.md shows how to add one."""

from __future__ import annotations

import enum
import math
from collections.abc import Generator
from typing import ClassVar, NamedTuple, TypeAlias

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.refiner import PLAIN, Approach, Refined
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.traits import Traits

_MANY_DISCRETE = 40  # variables, at which a move that keeps the design gets half its share


class View(NamedTuple):
    """The search as a move finds it."""

    current: Point | None  # the accepted point
    best: Point | None = None  # the best feasible one
    relaxed: tuple[Array, ...] = ()  # solutions of the continuous relaxation


class Start(NamedTuple):
    """A point for the loop to refine. NaN stands for a random value."""

    x: Array
    approach: Approach = PLAIN
    is_independent: bool = False  # whether it owes little or nothing to the accepted point
    is_local: bool = False  # whether it may be given up once it is clearly worse than that


class Terms(NamedTuple):
    """On which a move gets its turns."""

    share: float = 1.0  # of the work, before its gains and failures are counted
    delay: float = 0.0  # work that the other moves get, each for a share of one, before its first turn
    next_work: float = 0.0  # of a long turn that is known to come, and has to be saved up for
    head_start: float = 0.0  # work that it gets before any other move
    needs_current: bool = False
    precedes_given_start: bool = False  # whether it should go before the user's own values are refined


class Reach(enum.IntEnum):
    """How much a turn has searched to the end."""

    NOTHING, REGION, RELAXATION, ONE_OPTIMUM, EVERY_DESIGN = range(5)


class Turn(NamedTuple):
    """What a move has to say, beside its starts."""

    is_spent: bool = False
    terms: Terms | None = None  # from now on
    found: Point | None = None  # where it has done a cycle's work itself
    reach: Reach = Reach.NOTHING
    bound: float = -math.inf  # proven
    relaxed: Array | None = None
    has_leads: bool = False  # whether its next turn is promising enough to keep the search from ending
    complaint: str = ""  # for the message, should no feasible point be found


Steps: TypeAlias = Generator[Start, Refined, Turn]


class Move:
    """A way to come by starts. It reads the search and uses its engines, but only the loop changes its state."""

    name: ClassVar[str]
    switch: ClassVar[str | None] = None  # the option that turns it off

    @staticmethod
    def applies(traits: Traits) -> bool:
        return True

    def __init__(self, cycle: Cycle, traits: Traits) -> None:
        self.cycle, self.traits, self.context, self.designs = cycle, traits, cycle.context, cycle.designs
        self.random, self.variables = cycle.context.random, cycle.context.variables
        self.discrete, self.continuous = cycle.context.presolved.discrete, cycle.context.presolved.continuous

    def terms(self) -> Terms:
        """At first."""
        return Terms()

    def turn(self, view: View) -> Steps:
        """Yield starts, and get back what the cycle made of each."""
        raise NotImplementedError

    def within_design(self, share: float) -> float:
        """The share of a move that keeps the design: the more there is to choose, the less it gets."""
        return share / (1 + self.traits.discrete / _MANY_DISCRETE)
