"""One round of one chain, here or in a worker, and the report that it sends back."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import cloudpickle
import numpy as np

from pyomo_simpsa.search import gate
from pyomo_simpsa.search.clock import Clock
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.search.session import Session
from pyomo_simpsa.tape.blackbox import Tally
from pyomo_simpsa.tape.jit import Array


class Chain(Protocol):
    session: Session

    def share(self, points: list[Array]) -> None: ...

    def advance(self, work: float) -> None:
        """Search until the session has stopped or its total work has passed this mark."""


class Report(NamedTuple):
    stop: int
    solutions: list[Point]
    closest: Point | None
    evaluations: int
    trace: Array
    undefined: list[str]
    tallies: list[Tally]  # of this round alone, by black box
    error: BaseException | None


def run_round(
    chain: Chain, shared: list[Array], work: float, clock: Clock, observer: Callable[[Session], Any] | None = None
) -> Report:
    session = chain.session
    with session.connected(clock, observer), np.errstate(all="ignore"):
        try:
            chain.share(shared)
            chain.advance(work)
        except KeyboardInterrupt:
            session.stop(gate.INTERRUPTED)
        except BaseException as error:  # the best point must outlive any fault
            session.error, session.state["stop"] = error, gate.FAILED
    session.champion()
    solutions = session.solutions()
    undefined = [] if solutions else session.undefined_everywhere()
    tallies = [box.take_tally() for box in session.problem.black_boxes]
    evaluations = int(session.state["evaluations"])
    stop = int(session.state["stop"])
    return Report(stop, solutions, session.closest, evaluations, session.trace(), undefined, tallies, session.error)


def run_packed_round(packed: bytes, shared: list[Array], work: float, deadline: float) -> tuple[bytes, Report]:
    """A worker's task. It keeps nothing, so any worker can run any round. The deadline is a time of day."""
    chain = pickle.loads(packed)
    report = run_round(chain, shared, work, Clock(deadline - time.time()))
    return cloudpickle.dumps(chain), report
