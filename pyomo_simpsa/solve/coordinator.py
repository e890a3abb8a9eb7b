"""Run several chains in rounds, sharing their best points.

Rounds end at fixed marks of work, and round r of a chain receives the best point of all rounds up to r - 2. So the
answer does not depend on where or when a round ran, and no chain waits for one that is a little behind.
"""

from __future__ import annotations

import logging
import math
import pickle
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.solve.rounds import Chain, Report, run_packed_round, run_round
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.blackbox import Tally
from pyomo_simpsa.workers.packing import pack
from pyomo_simpsa.workers.pools import Workers

# Called with the best points so far, the best merit, the bound and the total of evaluations. Returns whether to stop.
Monitor = Callable[[Callable[[], list[Point]], float, float, int], bool]

_FIRST_ROUND, _LONGEST_ROUND = 1e7, 4e8  # nominal nanoseconds
_MOST_LOST_ROUNDS = 3
_RETURN_TIME = 0.05  # seconds left for a worker's last report to arrive
_ENDS_ALL = (Stop.TARGET, Stop.UNBOUNDED, Stop.INFEASIBLE, Stop.FAILED, Stop.OPTIMAL)

_logger = logging.getLogger("pyomo_simpsa")


class Observers(NamedTuple):
    monitor: Monitor | None = None  # called every few milliseconds, from inside the chain that runs here
    # Called while no chain runs here, with whether there is a feasible point. It may search, and gives new starts.
    between_rounds: Callable[[bool], list[Array]] | None = None


UNWATCHED = Observers()


@dataclass
class _Track:
    chain: Chain | bytes
    reports: dict[int, Report] = field(default_factory=dict)  # by round; those that can no longer matter are dropped
    rounds: int = 0
    lost_rounds: int = 0
    busy: bool = False
    finished: bool = False

    def report_by(self, round_: float) -> Report | None:
        earlier = [number for number in self.reports if number <= round_]
        return self.reports[max(earlier)] if earlier else None


class Partner(Protocol):
    """An outside prover, which is consulted between rounds. `is_alone` says that every chain has ended by itself."""

    report: Report | None

    def is_wanted(self, has_point: bool) -> bool: ...

    def take_turn(self, best: Point | None, is_alone: bool) -> None: ...

    def verdict(self, best: Point | None, bound: float, is_alone: bool) -> Stop: ...

    def finish(self, best: Point | None, stop: Stop) -> list[Report]: ...


class Coordinator:
    def __init__(
        self,
        chains: list[Chain],
        workers: Workers,
        clock: Clock,
        observers: Observers = UNWATCHED,
        partner: Partner | None = None,
    ) -> None:
        self._partner = partner
        self._boxes = chains[0].context.problem.black_boxes
        self.tallies = [Tally() for _ in self._boxes]
        self.stop = Stop.RUNNING  # set when something other than the chains ends the search
        self.error: BaseException | None = None
        self._tracks = [_Track(chain) for chain in chains]
        self._workers = workers
        self._clock = clock
        self._observers = observers
        self._futures: dict[Future[Any], _Track] = {}
        self._last_round = math.inf
        self._starts: list[Array] = []  # for each chain's first round
        self._late_starts: list[Array] = []  # for the next round of any chain
        self._here: tuple[_Track, ChainContext] | None = None
        self._can_send = len(chains) > 1 or not workers.works_here

    def run(self, starts: list[Array]) -> list[Report]:
        """Return each chain's last report."""
        self._starts = starts
        try:
            while self._keep_going():
                track = self._next_ready() if self._workers.works_here or not self._can_send else None
                if track is not None:
                    self._run_here(track)
                else:
                    wait(list(self._futures), 0.02, FIRST_COMPLETED)
                self._consult(is_alone=False)
                if self._observers.between_rounds is not None and self._has_work():
                    self._late_starts += self._observers.between_rounds(self._best() is not None)
            self._let_partner_finish()
            if self.stop == Stop.TIME and self._futures:
                wait(list(self._futures), _RETURN_TIME)
                self._collect()
        finally:
            if not self._workers.works_here:
                for future in self._futures:
                    future.cancel()
            more = [] if self._partner is None else self._partner.finish(self._best(), self.stop)
        return [report for track in self._tracks if (report := track.report_by(self._last_round)) is not None] + more

    def _latest(self) -> list[Report]:
        reports = [track.reports[track.rounds - 1] for track in self._tracks if track.rounds]
        return reports if self._partner is None or self._partner.report is None else [*reports, self._partner.report]

    def _best(self) -> Point | None:
        return min((r.solutions[0] for r in self._latest() if r.solutions), key=lambda p: p.merit, default=None)

    def _has_converged(self) -> bool:
        return all(t.rounds and t.reports[t.rounds - 1].stop == Stop.CONVERGED for t in self._tracks)

    def _consult(self, is_alone: bool) -> None:
        if self._partner is not None and self.stop == Stop.RUNNING and self._last_round == math.inf:
            self._partner.take_turn(self._best(), is_alone)
            bound = max((report.bound for report in self._latest()), default=-math.inf)
            self.stop = self._partner.verdict(self._best(), bound, is_alone)

    def _let_partner_finish(self) -> None:
        while self._partner is not None and self.stop == Stop.RUNNING and self._has_converged():
            self._consult(is_alone=True)
            if self.stop != Stop.RUNNING or not self._partner.is_wanted(self._best() is not None):
                return
            if self._report_progress():
                self.stop = Stop.CALLBACK
            elif self._clock.interrupted or self._clock.remaining <= 0:
                self.stop = Stop.INTERRUPTED if self._clock.interrupted else Stop.TIME

    def _keep_going(self) -> bool:
        self._attend()
        return self._has_work()

    def _has_work(self) -> bool:
        has_work = (
            any(track.busy and track.rounds <= self._last_round for track in self._tracks)
            or self._next_ready() is not None
        )
        return has_work and self.stop == Stop.RUNNING

    def _attend(self) -> None:
        """Collect finished rounds, hand out new ones and report progress. This also runs in the middle of a round."""
        if self._can_send:
            self._collect()
        if self.stop == Stop.RUNNING and self._report_progress():
            self.stop = Stop.CALLBACK
        is_over = self._clock.interrupted or self._clock.remaining <= 0
        if self.stop == Stop.RUNNING and is_over and not all(track.finished for track in self._tracks):
            self.stop = Stop.INTERRUPTED if self._clock.interrupted else Stop.TIME
        while self._can_send and self.stop == Stop.RUNNING and (track := self._next_ready()) is not None:
            if not self._workers.has_room(self._clock.elapsed):
                break
            self._send(track)

    def _report_progress(self) -> bool:
        """Return whether the monitor wants the search to end."""
        if self._observers.monitor is None:
            return False
        here, context = self._here or (None, None)
        reports = self._latest()
        evaluations = sum(report.evaluations for report in reports)
        merit = min((report.solutions[0].merit for report in reports if report.solutions), default=math.inf)
        bound = max((report.bound for report in reports), default=-math.inf)
        if here is not None and context is not None:
            evaluations += context.budget.evaluations - (
                here.reports[here.rounds - 1].evaluations if here.rounds else 0
            )
            merit = min(merit, context.incumbents.best_merit)
            bound = max(bound, context.incumbents.bound)

        def points() -> list[Point]:
            found = [point for report in reports for point in report.solutions]
            nearest = [report.closest for report in reports]
            if context is not None:
                found = found + context.incumbents.solutions()
                nearest = [*nearest, context.evaluator.best_of_step(), context.evaluator.closest]
            found += [point._replace(merit=math.inf) for point in nearest if point is not None]
            return sorted(found, key=lambda point: (point.merit, point.violation))

        try:
            return self._observers.monitor(points, merit, bound, evaluations)
        except KeyboardInterrupt:
            self.stop = Stop.INTERRUPTED
        except BaseException as error:  # this may run inside a callback of a library, which would swallow it
            self.stop = Stop.FAILED
            self.error = error
        return False

    def _next_ready(self) -> _Track | None:
        going = [track for track in self._tracks if not track.finished]
        horizon = min(self._last_round, 1 + min((track.rounds for track in going), default=0))
        return min((t for t in going if not t.busy and t.rounds <= horizon), key=lambda t: t.rounds, default=None)

    def _orders(self, track: _Track) -> tuple[list[Array], float]:
        """The points that a chain receives for its next round, and the mark of work at which that round ends."""
        is_alone = len(self._tracks) == 1 and self._workers.works_here and self._partner is None
        if is_alone and self._observers.between_rounds is None:
            return self._starts if track.rounds == 0 else [], math.inf
        mark = sum(min(_FIRST_ROUND * 2.0 ** min(r, 10), _LONGEST_ROUND) for r in range(min(track.rounds + 1, 10)))
        mark += _LONGEST_ROUND * max(track.rounds - 9, 0)
        if track.rounds == 0:
            return self._starts, mark
        reports = [other.report_by(track.rounds - 2) for other in self._tracks]
        reports.append(None if self._partner is None else self._partner.report)
        best = min(
            (r.solutions[0] for r in reports if r is not None and r.solutions), key=lambda p: p.merit, default=None
        )
        own = track.reports[track.rounds - 1].solutions
        points = self._late_starts
        self._late_starts = []
        if best is not None and (not own or best.gains_on(own[0])):
            points.append(best.x)
        return points, mark

    def _run_here(self, track: _Track) -> None:
        chain: Chain = pickle.loads(track.chain) if isinstance(track.chain, bytes) else track.chain
        for box, original in zip(chain.context.problem.black_boxes, self._boxes, strict=True):
            box.memory = original.memory
            box.runner = original.runner
        track.chain = chain
        track.busy = True
        self._here = (track, chain.context)
        report = run_round(chain, *self._orders(track), self._clock, lambda: self._observe(chain.context))
        self._here = None
        self._record(track, report)

    def _observe(self, context: ChainContext) -> None:
        self._attend()
        if self.stop != Stop.RUNNING:
            context.budget.stop(self.stop)

    def _send(self, track: _Track) -> None:
        deadline = time.time() + self._clock.remaining - _RETURN_TIME
        try:
            packed = track.chain if isinstance(track.chain, bytes) else pack(track.chain)
            self._futures[self._workers.submit(run_packed_round, packed, *self._orders(track), deadline)] = track
            track.busy = True
        except Exception as error:
            _logger.warning("The chains will run in this process, since they cannot be sent to workers: %r", error)
            self._can_send = False

    def _collect(self) -> None:
        for future in [future for future in self._futures if future.done()]:
            track = self._futures.pop(future)
            try:
                track.chain, report = future.result()
            except Exception as error:
                self._lose_round(track, error)
            else:
                self._record(track, report)

    def _lose_round(self, track: _Track, error: Exception) -> None:
        track.busy = False
        track.lost_rounds += 1
        track.finished = track.lost_rounds >= _MOST_LOST_ROUNDS
        _logger.warning(
            "A worker failed (%r). Its chain %s.", error, "is given up" if track.finished else "repeats the round"
        )
        if all(other.lost_rounds >= _MOST_LOST_ROUNDS for other in self._tracks):
            self.stop = Stop.FAILED
            self.error = error

    def _record(self, track: _Track, report: Report) -> None:
        for total, tally in zip(self.tallies, report.tallies, strict=True):
            total.add(tally)
        for box, memory in zip(self._boxes, report.memories, strict=True):
            if memory is not box.memory:
                box.memory.absorb(memory)
        if report.stop in _ENDS_ALL:
            self._last_round = min(self._last_round, track.rounds)
        track.reports[track.rounds] = report
        track.reports.pop(track.rounds - 5, None)
        track.rounds += 1
        track.lost_rounds = 0
        track.busy = False
        track.finished = report.stop != Stop.RUNNING
