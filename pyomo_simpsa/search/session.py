"""One chain's view of the search: its state, its best points, and the hook through which kernels reach Python."""

from __future__ import annotations

import contextlib
import ctypes
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.search import gate
from pyomo_simpsa.search.clock import Clock
from pyomo_simpsa.search.point import NEGLIGIBLE, Point
from pyomo_simpsa.tape.allowance import Allowances, has_noise, worst_share
from pyomo_simpsa.tape.blackbox import Call
from pyomo_simpsa.tape.jit import Array, Record
from pyomo_simpsa.tape.program import Program

INF = math.inf
CALL_WORK = 3e5  # a black box's nominal nanoseconds: its true cost would make the search depend on the clock

_REPORT_INTERVAL = 0.004  # seconds
_TRACE_LENGTH = 512
_TRACED_VARIABLES = 12
_SAME_MINIMUM = 1e-3  # as a share of each variable's region
_HOOK = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64)


class Session:
    def __init__(self, presolved: Presolved, options: Options, chain: int, max_evaluations: int | None) -> None:
        self.presolved, self.problem, self.options, self.chain = presolved, presolved.problem, options, chain
        self.random = np.random.default_rng([options.seed, chain])
        self.variables = presolved.variables.copy()  # its regions grow
        self.design = presolved.design
        self.minima: list[Point] = []  # distinct local minima, which make the pool of a model with no design
        self.closest: Point | None = None  # the best champion so far, which matters while none is feasible
        self.reserve: Point | None = None  # the best point that needs the whole tolerance, while no other is known
        self.clock = Clock(None)
        self.observer: Callable[[Session], Any] | None = None
        self.inner_search: Callable[[], float] | None = None
        self.error: BaseException | None = None

        size = len(self.variables)
        self._champion = np.zeros(size)
        self._pool = np.full((options.pool_size if len(self.design) else 1, size + 2), INF)
        self._trace = np.zeros((_TRACE_LENGTH, gate.TRACE_COLUMNS + min(len(self.design), _TRACED_VARIABLES)))
        self._states = np.zeros(1, gate.STATE)
        self._runs: dict[bool, gate.Run] = {}  # by whether they eliminate
        self._next_report, self._reported_merit = 0.0, INF
        self._running: Program | None = None
        state = self.state
        state["random"] = self.random.integers(2**63)
        state["max_evaluations"] = min(2**62, 2**62 if max_evaluations is None else max_evaluations)
        state["tolerance"] = 0.99 * options.feasibility_tolerance  # the model's own arithmetic may round otherwise
        state["target"] = -INF if options.target is None else options.target / self.problem.objective_factor
        state["pause"] = state["admission"] = state["best_objective"] = INF
        state["champion_merit"] = state["champion_excess"] = INF
        state["stiffness"] = state["trace_stride"] = state["strictness"] = 1
        state["temperature"] = math.nan

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"observer": None, "inner_search": None, "error": None}

    @property
    def state(self) -> Record:
        return self._states[0]

    @property
    def work(self) -> float:
        return float(self.state["work"])

    @property
    def stopped(self) -> bool:
        return self._states["stop"].item() != gate.RUNNING

    def stop(self, reason: int) -> None:
        if not self.stopped:
            self.state["stop"] = reason

    @contextlib.contextmanager
    def connected(self, clock: Clock, observer: Callable[[Session], Any] | None = None) -> Iterator[None]:
        """Kernels may run only inside this context, which keeps the hook alive."""
        self.clock, self.observer, self._next_report = clock, observer, clock.elapsed + _REPORT_INTERVAL
        hook = _HOOK(self._answer)
        self.state["hook"] = ctypes.cast(hook, ctypes.c_void_p).value
        try:
            self.poll()
            yield
        finally:
            self.state["hook"] = 0

    def is_out_of_time(self) -> bool:
        return self.clock.interrupted or self.clock.remaining <= 0

    def poll(self) -> bool:
        """Look at the clock and report to the observer. Return whether the search must stop."""
        now = self.clock.elapsed
        if self.is_out_of_time():
            self.stop(gate.INTERRUPTED if self.clock.interrupted else gate.TIME)
        is_due = now >= self._next_report or (self.state["watched"] and self.best_merit < self._reported_merit)
        if is_due and self.observer is not None and self.error is None:
            self._next_report, self._reported_merit = now + _REPORT_INTERVAL, self.best_merit
            try:
                self.observer(self)
            except Exception as error:
                self.error, self.state["stop"] = error, gate.FAILED
        return self.stopped

    def spend(self, work: float, evaluations: int = 0) -> None:
        """Account for effort outside the gate."""
        state = self.state
        state["work"] += work
        state["evaluations"] += evaluations

    @property
    def evaluations_left(self) -> int:
        return int(self.state["max_evaluations"] - self.state["evaluations"])

    def run(self, variables: Array | None = None, eliminate: bool = True) -> gate.Run:
        """What kernels need. Without elimination, a point is evaluated just as it is given."""
        if eliminate not in self._runs:
            shared = self.presolved.elimination.program if eliminate else self.presolved.program
            # Chains may share a presolved problem, but each has its own values and weights.
            tape = replace(shared.tape, values=shared.tape.values.copy())
            program = replace(
                shared, tape=tape, checks=shared.checks.copy(), tears=shared.tears.copy(), matrix=shared.matrix.copy()
            )
            allowances = Allowances.allocate(
                self.problem, replace(self.problem.tape, values=tape.values), self.presolved.gradients
            )
            self._runs[eliminate] = gate.Run(
                self._states, program, allowances, self.variables, self._champion, self._pool, self.design, self._trace
            )
        run = self._runs[eliminate]
        self._running = run.program
        return run if variables is None else replace(run, variables=variables)

    def begin_step(self, work: float = INF) -> None:
        """Forget the champion, and make kernels pause after this much more work."""
        self.champion()
        state = self.state
        state["champion_merit"] = state["champion_excess"] = INF
        state["pause"] = state["work"] + work

    def champion(self) -> Point | None:
        """The best point since `begin_step`, or None if the model was undefined at all of them."""
        state = self.state
        if state["champion_excess"] == INF:
            return None
        fields = ("champion_objective", "champion_merit", "champion_violation", "champion_excess")
        point = Point(self._champion.copy(), *(float(state[field]) for field in fields))
        if self.closest is None or (point.merit, point.violation) < (self.closest.merit, self.closest.violation):
            self.closest = point
        return point

    def judge(self, x: Array, eliminate: bool = False) -> Point | None:
        """Evaluate one point as a step of its own."""
        self.begin_step()
        state, late = self.state, self.stopped and not self.problem.calls and self.evaluations_left > 0
        stop = int(state["stop"])
        if late:  # a refinement that the clock cut short may still hold the best point
            state["stop"] = gate.RUNNING
        state["thorough"], state["refused"] = True, False
        gate.evaluate(self.run(eliminate=eliminate), x.copy())
        state["thorough"] = False
        if stop not in (gate.RUNNING, gate.TIME):
            state["stop"] = stop
        self.stop(stop)
        return self.champion()

    @property
    def was_refused(self) -> bool:
        """Whether the last point judged would have been kept, had it passed the full feasibility test."""
        return bool(self.state["refused"])

    @property
    def best_merit(self) -> float:
        return float(self._pool[0, 0])

    @property
    def best(self) -> Point | None:
        merit, objective = self._pool[0, :2].tolist()
        return Point(self._pool[0, 2:].copy(), objective, merit) if merit < INF else None

    def solutions(self) -> list[Point]:
        """The feasible points to report, best first."""
        designs = [Point(row[2:].copy(), float(row[1]), float(row[0])) for row in self._pool if row[0] < INF]
        if not designs and self.reserve is not None and self.stopped:
            return [self.reserve]
        return (
            designs
            if len(self.design) or not self.minima
            else distinct(designs + self.minima, self.presolved, self.options.pool_size)
        )

    def keep_minimum(self, point: Point | None) -> None:
        if point is not None and point.is_feasible and self.options.pool_size > 1 and not len(self.design):
            self.minima = distinct([*self.minima, point], self.presolved, self.options.pool_size)

    def supersede(self, point: Point, polished: Point) -> bool:
        """Report a polished point in place of the original, which may owe its edge to the feasibility tolerance."""
        allowance = self.options.feasibility_tolerance * (1000 if point.merit > point.objective else 1)
        if polished.merit > point.merit + allowance * max(NEGLIGIBLE, abs(point.merit)):
            return False
        if point.objective <= self.state["target"] < polished.objective or not self.passes(polished.x):
            return False
        for row in self._pool:
            if np.array_equal(row[2:], point.x):
                row[:] = [min(point.merit, polished.merit), polished.objective, *polished.x]
        self.minima = [other for other in self.minima if not np.array_equal(other.x, point.x)]
        self.keep_minimum(polished)
        return True

    def passes(self, x: Array, strictness: float | None = None) -> bool:
        """The full feasibility test, for the last point judged."""
        strictness = self.state["strictness"] if strictness is None else strictness
        return worst_share(self.run(eliminate=False).allowances, x, self.state["tolerance"], strictness) <= 1

    def is_noise(self, x: Array) -> bool:
        """After `passes`: whether the point lies so close to a 0/0 that its value is rounding noise."""
        return has_noise(self.run(eliminate=False).allowances, x)

    def trace(self) -> Array:
        return self._trace[: self.state["traced"]].copy()

    def undefined_everywhere(self) -> list[str]:
        """The rows, or the objective, that had no value at any point tried."""
        counts = np.zeros(len(self.problem.rows), np.int64)
        for run in self._runs.values():
            counts[run.program.checks["source"]] += run.program.checks["undefined"]
        tried = max(1, self.state["ranked"])
        names = [self.problem.row_names[r] for r in np.flatnonzero(counts >= tried).tolist()]
        return names + [str(self.problem.objective_name)] * int(self.state["undefined_objectives"] >= tried)

    def call(self, call: Call, numbers: list[float]) -> float:
        """Call a black box, unless the search has been told to stop."""
        value = self._run_user_code(call.box, call.arguments(numbers))
        return math.nan if value is None else value

    def gradient(self, call: Call, numbers: list[float]) -> Array | None:
        """The user's own derivatives with respect to the numbers, if there are any."""
        slopes = self._run_user_code(call.box.gradient, call.arguments(numbers)) if call.box.has_gradient else None
        return None if slopes is None else np.array([slopes[position] for position in call.positions], float)

    def _run_user_code(self, function: Callable[[Any], Any], arguments: tuple[Any, ...]) -> Any:
        if self.poll():
            return None
        self.state["work"] += CALL_WORK
        try:
            try:
                self.clock.interruption.can_raise = True
                return function(arguments)
            finally:
                self.clock.interruption.can_raise = False
        except KeyboardInterrupt:
            self.clock.interruption.happened = True
            self.stop(gate.INTERRUPTED)
            return None

    def _answer(self, request: int) -> float:
        try:
            if request == gate.POLL:
                return self.poll()
            if request == gate.INNER_SEARCH:
                assert self.inner_search is not None
                return self.inner_search()
            assert self._running is not None
            node, values = self.problem.graph.nodes[request], self._running.tape.values
            needed, *numbers = values[list(node.arguments)].tolist()
            if needed > 0.5 and not any(map(math.isnan, numbers)):
                return self.call(self.problem.calls[int(node.constant)], numbers)
        except KeyboardInterrupt:
            self.stop(gate.INTERRUPTED)
        except BaseException as error:  # nothing can be raised through compiled code
            self.error, self.state["stop"] = error, gate.FAILED
        return math.nan


def distinct(points: list[Point], presolved: Presolved, count: int) -> list[Point]:
    """The best `count` points that differ in design or, if there is none, in position."""
    compared = presolved.design if len(presolved.design) else presolved.continuous
    regions = presolved.variables[compared]
    reach = 0.5 if len(presolved.design) else _SAME_MINIMUM * (regions["high"] - regions["low"])
    kept: list[Point] = []
    places = np.zeros((min(len(points), count), len(compared)))
    for point in sorted(points, key=lambda point: point.merit):
        if len(kept) < len(places) and (np.abs(places[: len(kept)] - point.x[compared]) > reach).any(axis=1).all():
            places[len(kept)] = point.x[compared]
            kept.append(point)
    return kept
