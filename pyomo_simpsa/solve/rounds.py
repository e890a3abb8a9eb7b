"""One round of one chain, here or in a worker, and the report that it sends back."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import cloudpickle

from pyomo_simpsa.chain.budget import Usage
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.blackbox import Memory, Tally


class Chain(Protocol):
    context: ChainContext

    def share(self, points: list[Array]) -> None: ...

    def advance(self, mark: float) -> str:
        """Search until the budget has stopped or its work has passed this mark. Return why it stopped, if it knows."""


class Report(NamedTuple):
    stop: Stop
    solutions: list[Point]
    closest: Point | None
    evaluations: int
    trace: Array
    undefined: list[str]
    tallies: list[Tally]  # of this round alone, by black box
    memories: list[Memory]
    error: BaseException | None
    bound: float
    explanation: str
    moves: dict[str, Usage]
    engines: dict[str, Usage]
    work: float


def run_round(
    chain: Chain, shared: list[Array], mark: float, clock: Clock, observer: Callable[[], Any] | None = None
) -> Report:
    context = chain.context
    budget = context.budget
    evaluator = context.evaluator
    explanation = ""
    with context.running(clock, observer):
        try:
            chain.share(shared)
            explanation = chain.advance(mark)
        except KeyboardInterrupt:
            budget.stop(Stop.INTERRUPTED)
        except BaseException as error:  # the best point must outlive any fault
            budget.fail(error)
    evaluator.best_of_step()
    solutions = context.incumbents.solutions(final=budget.stopped)
    undefined = [] if solutions else evaluator.undefined_everywhere()
    tallies = [box.take_tally() for box in context.problem.black_boxes]
    memories = [box.memory.portable() for box in context.problem.black_boxes]
    return Report(
        budget.reason, solutions, evaluator.closest, budget.evaluations, evaluator.trace.samples(), undefined, tallies,
        memories, budget.error, context.incumbents.bound, explanation, dict(budget.moves),
        dict(budget.engines), budget.work,
    )  # fmt: skip


def run_packed_round(packed: bytes, shared: list[Array], mark: float, deadline: float) -> tuple[bytes, Report]:
    """A worker's task. It keeps nothing, so any worker can run any round. The deadline is a time of day."""
    chain = pickle.loads(packed)
    report = run_round(chain, shared, mark, Clock(deadline - time.time()))
    for box in chain.context.problem.black_boxes:
        if box.runner is not None:
            box.runner.close()
    return cloudpickle.dumps(chain), report
