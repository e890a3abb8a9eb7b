"""One search of a presolved problem, by all its chains. It is the same here and in a worker."""

from __future__ import annotations

import dataclasses
import math
import pickle
import time
from collections.abc import Sequence
from typing import NamedTuple

import cloudpickle
import numpy as np

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.incumbents import distinct
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.options import Options
from pyomo_simpsa.solve.chains import make_chains, wanted_gap
from pyomo_simpsa.solve.coordinator import UNWATCHED, Coordinator, Observers
from pyomo_simpsa.solve.preparing import Prepared
from pyomo_simpsa.solve.rounds import Report
from pyomo_simpsa.solve.scip.partner import ScipPartner
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.blackbox import Tally
from pyomo_simpsa.workers.pools import LocalWorkers, Workers


class Job(NamedTuple):
    prepared: Prepared
    options: Options
    starts: Sequence[Array] = ()  # in the units of the problem as it was given
    share: float = 1.0  # of the time, evaluations and work that the session has left
    work: float = math.inf  # for each chain, at most
    is_start_confirmed: bool = False  # whether the search of a like problem has found nothing better than its start


class Finding(NamedTuple):
    """What the chains say. None of it has been checked on the user's model."""

    stop: Stop
    points: Sequence[Point] = ()  # feasible, best first, and in the units of the presolved problem
    reports: Sequence[Report] = ()
    tallies: Sequence[Tally] = ()  # by black box
    error: BaseException | None = None
    complaint: str = ""  # why an outside prover left the gap open

    @property
    def evaluations(self) -> int:
        return sum(report.evaluations for report in self.reports)

    @property
    def has_only_confirmed(self) -> bool:
        """Whether it ran to its end, and no move gained on its starts."""
        gains = sum(usage.gains for report in self.reports for usage in report.moves.values())
        return bool(self.points) and not gains and not self.stop.is_cut_short

    @property
    def work(self) -> float:
        return sum(report.work for report in self.reports)


def run_search(job: Job, clock: Clock, workers: Workers, observers: Observers = UNWATCHED) -> Finding:
    presolved = job.prepared.presolved
    options = job.options
    partner = None
    if options.prover == "scip":
        partner = _scip_partner(job, clock)
        options = dataclasses.replace(options, threads=max(options.threads - 1, 1))
    coordinator = Coordinator(
        make_chains(presolved, options, job.work, job.is_start_confirmed), workers, clock, observers, partner
    )
    reports = coordinator.run([job.prepared.scaled(x) for x in job.starts])
    errors = [coordinator.error, *(report.error for report in reports)]
    return Finding(
        stop=max(Stop.CONVERGED, coordinator.stop, *(report.stop for report in reports)),
        points=distinct([point for report in reports for point in report.solutions], presolved, options.pool_size),
        reports=reports,
        tallies=coordinator.tallies,
        error=next((error for error in errors if error is not None), None),
        complaint="" if partner is None else partner.complaint,
    )


def run_packed_search(packed: bytes, seconds: float, deadline: float) -> bytes:
    """A worker's task. The deadline is a time of day."""
    with np.errstate(all="ignore"):
        clock = Clock(min(seconds, deadline - time.time()))
        return cloudpickle.dumps(run_search(pickle.loads(packed), clock, LocalWorkers()))


def _scip_partner(job: Job, clock: Clock) -> ScipPartner:
    presolved = job.prepared.presolved
    options = job.options
    (chain,) = make_chains(presolved, dataclasses.replace(options, threads=1, chains=1))
    gap = wanted_gap(options).in_unit(presolved.problem.units.objective) if options.wants_proof else None
    return ScipPartner(chain, clock, gap, shares_thread=options.threads == 1 and options.executor is None)
