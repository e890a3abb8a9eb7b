"""Whose turn comes next.

The steps of the opening go first, in their order. After that each move is charged for its work, and the one that would
have been charged least after its next turn goes next, as in fair queueing. The charge is divided by the move's share,
by its gains for that work beside the other moves', and by its recent success. The bound has a fixed part of the work
instead, since what it gains is not a better point.
"""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.search.move import Move, Priority, Turn
from pyomo_simpsa.search.settings import Settings


@dataclass(frozen=True)
class Division:
    """Tuned on MINLPLib."""

    after_gain: float = 4.0  # recent success is set to this by a gain,
    after_blank: float = 0.5  # is multiplied by this after a turn without a start,
    kept: float = 0.7  # and fades toward 1 by this power
    for_bound: float = 0.1  # of the work
    for_proof: float = 0.5  # where a gap was asked for
    once_settled: float = 0.85  # and the search would by itself have ended
    beside_outside_prover: float = 0.3
    for_refutation: float = 0.4  # while no feasible point is known
    for_target: float = 0.04  # where the bound cannot end the search
    most_overrun: float = 4.0  # times its allowance that a step of the bound is expected to take
    least_first_turn: float = 500  # runs of the tape that a move is expected to take, however quick the first cycle was
    catching_up: float = 0.04  # of a gain. More would take the work from the MILPs, which make the late gains

    def share_of_bound(self, settings: Settings, has_target: bool) -> float:
        if settings.gap is None:
            return self.for_target if has_target else self.for_bound
        return self.for_proof if settings.proves_gap else self.beside_outside_prover

    def reward(self, old_leader: Point | None, leader: Point | None, old_best: Point | None) -> float:
        """Of a turn. Climbing back after a restart counts for little, since any move can do that."""
        if old_leader is None or leader is None or not leader.gains_on(old_leader):
            return 0.0
        return 1.0 if old_best is None or leader.gains_on(old_best) else self.catching_up


@dataclass
class _Account:
    priority: Priority
    charged: float
    work: float = 0.0  # this and the gains fade as the search goes on
    gains: float = 0.0
    recent_success: float = 1.0
    last_charge: float = 0.0
    has_begun: bool = False
    has_leads: bool = False


class Selector:
    def __init__(
        self,
        opening: list[Move],
        moves: list[Move],
        bound: Move | None,
        bound_share: float,
        division: Division,
        evaluation: float = 0.0,
    ) -> None:
        self.bound = bound  # None once it is spent
        self._queue = list(opening)  # these go before all others
        self._accounts = {move: _Account(priority := move.priority(), priority.delay) for move in moves}
        self._bound_share = bound_share
        self._division = division
        self._least_first_turn = division.least_first_turn * evaluation
        self._bound_work = self._total_work = self._first_cycle = 0.0
        self._overrun = 1.0

    @property
    def moves(self) -> list[Move]:
        """Those that are not spent."""
        return list(self._accounts)

    @property
    def has_leads(self) -> bool:
        return any(account.has_leads for account in self._accounts.values())

    def note_cycle(self, work: float) -> None:
        """Where one cycle takes seconds, not every move can have a first turn. So that is reckoned in advance."""
        self._first_cycle = self._first_cycle or work

    def next(self, has_current: bool, least_for_bound: float = 0.0) -> Move:
        share = max(self._bound_share, least_for_bound)
        if self.bound is not None and self._total_work and self._is_bound_due(self.bound, share):
            return self.bound
        if self._queue:
            return self._queue.pop(0)
        ready = (move for move, account in self._accounts.items() if has_current or not account.priority.needs_current)
        return min(ready, key=self._due)

    def charge(self, move: Move, priority: Priority, turn: Turn, work: float, gain: float, drew_blank: bool) -> None:
        """`priority` is the one that the move had before its turn."""
        self._total_work += work
        if turn.keeps_turn:
            self._queue.insert(0, move)
        if move is self.bound:
            self._bound_work += work
            self._overrun = min(max(1.0, work / priority.next_work), self._division.most_overrun)
            self.bound = None if turn.is_spent else move
        elif move in self._accounts:
            self._charge_account(self._accounts[move], turn, work, gain, drew_blank)
            if turn.is_spent:
                del self._accounts[move]

    def _charge_account(self, account: _Account, turn: Turn, work: float, gain: float, drew_blank: bool) -> None:
        division = self._division
        accounts = self._accounts.values()
        kept = 1 - work / self._total_work
        for other in accounts:
            other.work *= kept
            other.gains *= kept
        account.work += work
        account.gains += gain
        account.priority = turn.priority or account.priority
        account.has_begun = True
        account.has_leads = turn.has_leads
        faded = account.recent_success**division.kept * (division.after_blank if drew_blank else 1.0)
        account.recent_success = division.after_gain**gain if gain else faded
        usual_rate = (1 + sum(other.gains for other in accounts)) / sum(other.work for other in accounts)
        record = (account.gains + 1) / (usual_rate * account.work + 1)
        if not turn.keeps_turn:
            account.last_charge = work / (account.priority.share * account.recent_success * record)
            account.charged += account.last_charge

    def priority_of(self, move: Move) -> Priority:
        return self._accounts[move].priority if move in self._accounts else move.priority()

    def _is_bound_due(self, bound: Move, share: float) -> bool:
        """Unless a proof is wanted, a step must fit beforehand. Nor may one slow first cycle pay for it."""
        expected = bound.priority().next_work * self._overrun if share < self._division.for_refutation else 0.0
        return self._bound_work + expected <= share * max(self._total_work - self._first_cycle, 0.0)

    def _due(self, move: Move) -> float:
        account = self._accounts[move]
        first_turn = max(self._first_cycle, self._least_first_turn)
        expected = max(account.priority.next_work, 0.0 if account.has_begun else first_turn)
        return account.charged + max(expected / account.priority.share, account.last_charge)
