"""Whose turn comes next.

Each move is charged for its work, and the one that would have been charged least after its next turn goes next, as in
fair queueing. The charge is divided by the move's share, by its gains for that work beside the other moves', and by its
recent success. The bound has a fixed part of the work instead, since what it gains is not a better point.
"""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_simpsa.search.move import Move, Terms, Turn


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


DIVISION = Division()


@dataclass
class _Account:
    terms: Terms
    charged: float
    work: float = 0.0  # this and the gains fade as the search goes on
    gains: float = 0.0
    recent_success: float = 1.0
    last_charge: float = 0.0
    has_begun: bool = False
    has_leads: bool = False


class Selector:
    def __init__(self, moves: list[Move], bound: Move | None, bound_share: float) -> None:
        terms = {move: move.terms() for move in moves}
        longest = max(own.head_start for own in terms.values())
        self._accounts = {move: _Account(own, own.delay + longest - own.head_start) for move, own in terms.items()}
        self.bound, self._bound_share = bound, bound_share  # None once it is spent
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
        ready = (move for move, account in self._accounts.items() if has_current or not account.terms.needs_current)
        return min(ready, key=self._due)

    def charge(self, move: Move, terms: Terms, turn: Turn, work: float, gain: float, drew_blank: bool) -> None:
        """`terms` are those that the move had before its turn."""
        self._total_work += work
        if move not in self._accounts:
            self._bound_work, self.bound = self._bound_work + work, None if turn.is_spent else self.bound
            self._overrun = min(max(1.0, work / terms.next_work), DIVISION.most_overrun)
            return
        account, accounts, kept = self._accounts[move], self._accounts.values(), 1 - work / self._total_work
        for other in accounts:
            other.work, other.gains = kept * other.work, kept * other.gains
        account.work, account.gains = account.work + work, account.gains + gain
        account.terms, account.has_begun, account.has_leads = turn.terms or account.terms, True, turn.has_leads
        faded = account.recent_success**DIVISION.kept * (DIVISION.after_blank if drew_blank else 1.0)
        account.recent_success = DIVISION.after_gain**gain if gain else faded
        usual_rate = (1 + sum(other.gains for other in accounts)) / sum(other.work for other in accounts)
        record = (account.gains + 1) / (usual_rate * account.work + 1)
        account.last_charge = work / (account.terms.share * account.recent_success * record)
        account.charged += account.last_charge
        if turn.is_spent:
            del self._accounts[move]

    def terms_of(self, move: Move) -> Terms:
        return self._accounts[move].terms if move in self._accounts else move.terms()

    def _is_bound_due(self, bound: Move, share: float) -> bool:
        """Unless a proof is wanted, a step must fit beforehand. Nor may one slow first cycle pay for it."""
        expected = bound.terms().next_work * self._overrun * (share < DIVISION.for_refutation)
        return self._bound_work + expected <= share * max(self._total_work - self._first_cycle, 0.0)

    def _due(self, move: Move) -> float:
        account = self._accounts[move]
        expected = max(account.terms.next_work, 0.0 if account.has_begun else self._first_cycle)
        return account.charged + max(expected / account.terms.share, account.last_charge)
