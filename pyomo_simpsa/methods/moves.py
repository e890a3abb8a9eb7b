"""What a move of the default search is, and whose turn comes next."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from pyomo_simpsa.methods.state import State
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.tape.jit import Array

_FORM_AFTER_GAIN = 4.0
_PRIOR_GAINS = 2.0


class Move:
    """A way to come by starts for a cycle."""

    share = 1.0  # of the work, before gains and failures are counted
    delay = 0.0  # work that the other moves get, each for a share of one, before this is first tried
    needs_current = False
    is_relative = False  # whether its starts are refined with each variable measured by its own value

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


@dataclass
class _Account:
    charged: float  # work, divided by the move's weight at the time
    work: float = 0.0
    gains: int = 0
    form: float = 1.0  # high just after a gain, and low while the move has no start to offer


class Rota:
    """Divides the work among the moves by what each has gained. It counts work, not seconds, so that a seed repeats."""

    def __init__(self, moves: list[Move]) -> None:
        self.moves = moves
        self._accounts = [_Account(move.delay) for move in moves]

    def next(self, has_current: bool) -> Move:
        ready = [k for k, move in enumerate(self.moves) if not move.retired and (has_current or not move.needs_current)]
        return self.moves[min(ready, key=lambda k: self._accounts[k].charged)]

    def charge(self, move: Move, work: float, gained: bool, drew_blank: bool) -> None:
        account = self._accounts[self.moves.index(move)]
        account.work += work
        account.gains += gained
        account.form = _FORM_AFTER_GAIN if gained else account.form**0.7 * (0.5 if drew_blank else 1.0)
        usual_rate = (1 + sum(other.gains for other in self._accounts)) / sum(other.work for other in self._accounts)
        record = (account.gains + _PRIOR_GAINS) / (usual_rate * account.work + _PRIOR_GAINS)
        account.charged += work / (move.share * account.form * record)
