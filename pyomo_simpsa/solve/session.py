"""All that one call of the solver owns: the clock, the kernels, the signals, the workers and the limits."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import math
import pickle
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.collector import collector_paused
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.multipliers import multipliers_at
from pyomo_simpsa.options import Options
from pyomo_simpsa.solve.answer import Answer, answer
from pyomo_simpsa.solve.calling import calls_take_workers, can_send, make_call_pool
from pyomo_simpsa.solve.chains import check_options, parameters_of, refining
from pyomo_simpsa.solve.checking import Checker
from pyomo_simpsa.solve.coordinator import UNWATCHED, Observers
from pyomo_simpsa.solve.kernels import SEARCH, Needs, load_kernels
from pyomo_simpsa.solve.loading import warm_up
from pyomo_simpsa.solve.preparing import Prepared, prepare
from pyomo_simpsa.solve.progress import CountingBar
from pyomo_simpsa.solve.searching import Finding, Job, run_packed_search, run_search
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.workers.packing import pack
from pyomo_simpsa.workers.pools import GivenExecutor, LocalWorkers, Workers, width_of

Result = TypeVar("Result")
_STARTS_ALONE = 1.0  # an allowance of work in which the starts are refined, and no move is made
_POLL = 0.02  # seconds
_RETURN_TIME = 0.25  # seconds past the time limit, for which a worker's finding is awaited


@dataclass
class _Pending:
    job: Job  # with its evaluations set aside
    sent: Future[bytes] | None
    finding: Finding | None = None


class Session:
    """Open it with `with`. Inside, Ctrl-C and the limits end a search without raising, and `stop` tells of them."""

    clock: Clock

    def __init__(
        self, options: Options, time_limit: float | None, title: str | None = None, needs: Needs = SEARCH
    ) -> None:
        """With a `title`, a progress bar counts the searches."""
        check_options(options)
        self.options = options
        self.width = width_of(options.executor, options.threads)
        self.evaluations = 0
        self.evaluations_left = options.max_evaluations or math.inf
        self._work_left = math.inf
        self._time_limit = time_limit
        self._title = title
        self._needs = needs
        self._calls = make_call_pool(options)
        self._workers: Workers
        if options.executor is None:
            threads = min(options.threads, options.chains or options.threads) if title is None else options.threads
            self._workers = LocalWorkers(threads - 1 - (options.prover == "scip"), warm_up)
        else:
            self._workers = GivenExecutor(options.executor, warm_up)

    def __enter__(self) -> Session:
        with contextlib.ExitStack() as stack:
            resume_collector = stack.enter_context(collector_paused())
            self.clock = Clock(self._time_limit, parameters_of(self.options).read_time, resume_collector)
            stack.enter_context(self.clock.excusing_compilation())
            stack.enter_context(np.errstate(all="ignore"))
            load_kernels(self.clock, self._needs, self.options.progress)
            stack.enter_context(self.clock.interruption.caught())
            stack.callback(self._workers.close)
            if self._calls is not None:
                stack.callback(self._calls.close)
            self._bar = CountingBar(self._title or "", "searches", self.options.progress and self._title is not None)
            stack.callback(self._bar.close)
            self._closing = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._closing.close()
        if isinstance(exception[1], KeyboardInterrupt) and self.clock.interruption.error is not None:
            raise self.clock.interruption.error

    @property
    def stop(self) -> Stop:
        """What keeps another search from beginning."""
        if self.clock.interrupted:
            return Stop.INTERRUPTED
        if self.clock.remaining <= 0:
            return Stop.TIME
        if self.evaluations_left < 1 or self._work_left <= 0:
            return Stop.EVALUATIONS
        return Stop.RUNNING

    def interruptibly(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """For a step such as translation, which Ctrl-C should end at once."""
        with self.clock.interruption.raised_at_once():
            return function(*arguments)

    @contextlib.contextmanager
    def limited(self, share: float, work: float = math.inf) -> Iterator[None]:
        """The searches in this block may together take this share of what is left, and this much work."""
        clock = self.clock
        work_left = self._work_left
        kept = math.floor((1 - share) * self.evaluations_left) if self.evaluations_left < math.inf else 0
        self.clock = clock.part(share)
        self.evaluations_left -= kept
        self._work_left = work
        try:
            yield
        finally:
            self.clock = clock
            self.evaluations_left += kept
            self._work_left = work_left

    def prepare(self, problem: Problem) -> Prepared:
        """Presolve. Raise `Infeasible` on a proof."""
        if self._title is not None or problem.calls or self.options.callback is not None:
            self.clock.resume_collector()  # many searches, or the user's code, may make any amount of garbage
        if self._calls is not None and can_send(problem.black_boxes, self._calls, self.options):
            for box in problem.black_boxes:
                box.runner = self._calls
        return prepare(problem, self.options)

    def search(self, job: Job, observers: Observers = UNWATCHED) -> Finding:
        """The workers go to the chains of this one search, or to its calls."""
        if self.stop:
            return Finding(self.stop)
        workers = self._workers
        if job.prepared.problem.calls and calls_take_workers(job.options):
            job = _on_one_thread(job)
            workers = LocalWorkers()
        job = self._funded(job)
        return self._settled(job, run_search(job, self._clock_for(job), workers, observers))

    def search_each(self, jobs: Iterable[Job]) -> Iterator[Finding]:
        """The findings, in order. The workers take whole searches, of problems without black boxes.

        A job is asked for once the finding `width` places before it has been taken. So what it can make of earlier
        findings does not depend on the clock.
        """
        pending: collections.deque[_Pending] = collections.deque()
        try:
            for job in jobs:
                if self.width == 1 or job.prepared.problem.calls:
                    yield self.search(job)
                    continue
                job = self._funded(_on_one_thread(job))
                pending.append(_Pending(job, self._sent(job)))
                if len(pending) == self.width:
                    yield self._first_of(pending)
            while pending:
                yield self._first_of(pending)
        finally:
            for task in pending:
                if task.sent is not None:
                    task.sent.cancel()

    def refine(
        self, prepared: Prepared, starts: Sequence[Array], options: Options, observers: Observers = UNWATCHED
    ) -> Finding:
        """Solve locally from each start, and make no move."""
        if self.stop:
            return Finding(self.stop)
        options = dataclasses.replace(options, gap=None, abs_gap=None, prover="builtin", chains=1)
        job = self._funded(_on_one_thread(Job(prepared, options, starts, work=_STARTS_ALONE)))
        return self._settled(job, run_search(job, self.clock, LocalWorkers(), observers))

    def answer(self, check: Checker, prepared: Prepared, finding: Finding) -> Answer:
        """What of a finding holds on the user's model."""
        return answer(check, prepared.presolved, finding, self.options)

    def multipliers(self, prepared: Prepared, x: Array) -> tuple[Array, Array] | None:
        """By row and by variable, at a local optimum. All are in the units of the problem as it was given."""
        if prepared.problem.calls or self.options.refinement is False:
            return None
        if len(prepared.presolved.problem.aliases):  # their rows have multipliers too
            prepared = prepare(prepared.problem, self.options, merges=False)
        with refining(prepared.presolved, self.options, self.clock) as refiner:
            found = multipliers_at(refiner, prepared.scaled(x))
        if found is None:
            return None
        units = prepared.presolved.problem.units
        return units.objective * found[0] / units.rows, units.objective * found[1] / units.variables

    def _funded(self, job: Job) -> Job:
        """The job with its part of the limits. Its evaluations are set aside until it is settled."""
        evaluations = None
        if self.evaluations_left < math.inf:
            evaluations = max(1, math.floor(job.share * self.evaluations_left))
            self.evaluations_left -= evaluations
        options = dataclasses.replace(job.options, max_evaluations=evaluations)
        return job._replace(options=options, work=min(job.work, job.share * self._work_left))

    def _settled(self, job: Job, finding: Finding) -> Finding:
        self.evaluations_left += (job.options.max_evaluations or 0) - finding.evaluations
        self.evaluations += finding.evaluations
        self._work_left -= finding.work
        if job.work > _STARTS_ALONE:
            self._bar.count()
        return finding

    def _clock_for(self, job: Job) -> Clock:
        return self.clock if job.share >= 1 else self.clock.part(job.share)

    def _sent(self, job: Job) -> Future[bytes] | None:
        if not self._workers.has_room(self.clock.elapsed):
            return None
        seconds = self.clock.remaining
        return self._workers.submit(run_packed_search, pack(job), job.share * seconds, time.time() + seconds)

    def _first_of(self, pending: collections.deque[_Pending]) -> Finding:
        """While it waits, this process runs the jobs that no worker had room for, and one whose worker has failed."""
        first = pending[0]
        while first.finding is None:
            unsent = next((task for task in pending if task.sent is None and task.finding is None), None)
            if first.sent is not None and first.sent.done():
                first.finding = None if first.sent.exception() else pickle.loads(first.sent.result())
                first.sent = None
            elif unsent is not None:
                unsent.finding = run_search(unsent.job, self._clock_for(unsent.job), LocalWorkers())
            elif self.clock.interrupted or self.clock.remaining < -_RETURN_TIME:
                first.finding = Finding(self.stop)
            elif first.sent is not None:
                wait([first.sent], _POLL)
        return self._settled(pending.popleft().job, first.finding)


def _on_one_thread(job: Job) -> Job:
    return job._replace(options=dataclasses.replace(job.options, threads=1, executor=None))
