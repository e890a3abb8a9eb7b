"""What a move of the default search is."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_simpsa.methods.state import State
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.tape.jit import Array


class Move:
    """A way to come by starts for a cycle."""

    share = 1.0  # of the work, before gains and failures are counted
    delay = 0.0  # work that the other moves get, each for a share of one, before this is first tried
    needs_current = False

    def __init__(self, state: State) -> None:
        self.state, self.session, self.random = state, state.session, state.random
        self.discrete, self.continuous = state.presolved.discrete, state.presolved.continuous
        self.retired = False
        self.settled = False  # whether the move has shown that there is nothing better to find

    def starts(self) -> Iterator[Array]:
        """Each start is run through a cycle before the next is asked for."""
        raise NotImplementedError

    def observe(self, x: Array, point: Point | None) -> None:
        """Hear how a cycle ended, whichever move started it."""
