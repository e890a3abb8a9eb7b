"""What a move of the default search is. docs/architecture.md shows how to add one."""

from __future__ import annotations

import enum
import math
from collections.abc import Generator, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.refiner import PLAIN, Approach, Refined
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.settings import Settings
from pyomo_simpsa.search.traits import Traits

_MANY_DISCRETE = 40  # variables, at which a move that keeps the design gets half its share


class View(NamedTuple):
    """The search as a move finds it."""

    current: Point | None  # the accepted point
    best: Point | None = None  # the best feasible one
    relaxed: Sequence[Array] = ()  # solutions of the continuous relaxation
    given: Sequence[Array] = ()  # the user's own start
    nearest: Point | None = None  # to feasible, or the best


class Start(NamedTuple):
    """A point for the loop to refine. NaN stands for a random value."""

    x: Array
    approach: Approach = PLAIN
    is_independent: bool = False  # whether it owes little or nothing to the accepted point
    is_local: bool = False  # whether it may be given up once it is clearly worse than that


class Priority(NamedTuple):
    """How a move's turns are to be fitted in among the others'."""

    share: float = 1.0  # of the work, before its gains and failures are counted
    delay: float = 0.0  # work that the other moves get, each for a share of one, before its first turn
    next_work: float = 0.0  # of a long turn that is known to come. The other moves get as much first
    needs_current: bool = False


class Coverage(enum.IntEnum):
    """How much a turn has searched to the end."""

    NOTHING = 0
    REGION = 1
    RELAXATION = 2
    ONE_OPTIMUM = 3
    EVERY_DESIGN = 4


class Turn(NamedTuple):
    """What a move has to say, beside its starts."""

    is_spent: bool = False
    priority: Priority | None = None  # from now on
    found: Point | None = None  # where it has done a cycle's work itself
    coverage: Coverage = Coverage.NOTHING
    bound: float = -math.inf  # proven
    relaxed: Array | None = None
    has_leads: bool = False  # whether its next turn is promising enough to keep the search from ending
    keeps_turn: bool = False  # whether that turn is to come at once
    complaint: str = ""  # for the message, should no feasible point be found


Steps: TypeAlias = Generator[Start, Refined, Turn]


class Move:
    """A way to come by starts. It reads the search and uses its engines. Only the loop changes the accepted point."""

    name: ClassVar[str]
    switch: ClassVar[str | None] = None  # the option that turns it off
    takes_black_boxes: ClassVar[bool] = False  # which may not be called between integers, and have no envelope

    @classmethod
    def is_allowed(cls, settings: Settings, traits: Traits) -> bool:
        is_on = cls.switch is None or getattr(settings, cls.switch)
        return is_on and (cls.takes_black_boxes or not traits.has_black_boxes)

    @staticmethod
    def applies(traits: Traits) -> bool:
        return True

    def __init__(self, cycle: Cycle, traits: Traits) -> None:
        self.cycle = cycle
        self.traits = traits
        self.context = cycle.context
        self.designs = cycle.designs
        self.random = cycle.context.random
        self.variables = cycle.context.variables
        self.discrete = cycle.context.presolved.discrete
        self.continuous = cycle.context.presolved.continuous

    def priority(self) -> Priority:
        """Until a turn gives another."""
        return Priority()

    def opens(self) -> bool:
        """Whether it takes its place in the opening, if it is listed there."""
        return True

    def turn(self, view: View) -> Steps:
        """Yield starts, and get back what the cycle made of each."""
        raise NotImplementedError

    def within_design(self, share: float) -> float:
        """The share of a move that keeps the design: the more there is to choose, the less it gets."""
        return share / (1 + self.traits.discrete / _MANY_DISCRETE)
