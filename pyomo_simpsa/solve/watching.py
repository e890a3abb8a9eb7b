"""Everything that follows a search while it runs: the log, the progress bar, the callback and the checkpoint."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import Any

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.gaps import relative_gap
from pyomo_simpsa.chain.incumbents import distinct
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.errors import CheckpointError
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.results import NewBest, Standing
from pyomo_simpsa.solve.answer import with_idle_units_shut
from pyomo_simpsa.solve.checking import Checker
from pyomo_simpsa.solve.checkpoint import Checkpoint, Saved
from pyomo_simpsa.solve.log import Log
from pyomo_simpsa.solve.progress import ProgressBar
from pyomo_simpsa.translate.components import statement_names

_DISPLAY_INTERVAL, _SAVE_INTERVAL = 0.1, 0.25  # seconds
_SAVING_SHARE = 0.1  # of the time, at most, goes to saving calls
_LENIENCE = 1e3
_SHORT_SEARCH = 0.25  # seconds. One collection of a flowsheet's objects can take longer

_logger = logging.getLogger("pyomo_simpsa")


class Watcher:
    def __init__(
        self,
        model: Any,
        check: Checker,
        presolved: Presolved,
        options: Options,
        clock: Clock,
        log: Log,
    ) -> None:
        self._translation = check.translation
        self._problem = presolved.problem
        self._presolved = presolved
        self._check = check
        self._options = options
        self._clock = clock
        self._log = log
        self._bar = ProgressBar(clock.limit, options.progress and not log.is_shown)
        self._checkpoint = None if options.checkpoint is None else self._open_checkpoint(model, options.checkpoint)
        self._objective_size = presolved.problem.sizes.objective * presolved.problem.units.objective
        self._called_merit = self._saved_merit = math.inf
        self._next_display = self._next_save = self._next_calls_save = 0.0
        self._for_answer = 2 * clock.reserved  # a point, once there is one, is also projected
        self._short_until = clock.elapsed + _SHORT_SEARCH
        self._saved: list[Saved] = []
        self._saved_calls = 0
        self.notes: list[str] = []  # for the result's message

    def resume(self) -> list[Array]:
        """The checkpoint's points, once they are seen to be solutions of this model."""
        checkpoint = self._checkpoint
        if checkpoint is None:
            return []
        saved = checkpoint.read()
        starts = []
        is_current = self._simulators_agree(checkpoint)
        self._saved = saved if is_current else []
        self._saved_calls = self._remembered_calls()
        if is_current and self._saved_calls:
            self.notes.append(f"The checkpoint supplied {self._saved_calls} earlier calls.")
        for objective, by_name in saved:
            values = [math.nan] * len(self._problem.variables)
            for j, variable in self._translation.variables.items():
                values[j] = float(by_name[variable.name])
            starts.append(self._translation.problem.encode(values))
            if not is_current:
                continue
            verdict = self._check(values)
            # A stored point may have been found under a looser test. It is only a start.
            broken = [v for v in verdict.broken if v.relative > _LENIENCE * self._options.feasibility_tolerance]
            if broken or math.isnan(verdict.objective):
                culprit = broken[0].component.name if broken else self._problem.objective_name
                raise checkpoint.refusal(f"is from another model, or other data: its solution violates '{culprit}'")
            if not math.isclose(verdict.objective, objective, rel_tol=1e-4, abs_tol=1e-6 * self._objective_size):
                cause = f"its solution's objective is {verdict.objective:.8g} here, not {objective:.8g}"
                raise checkpoint.refusal(f"is from another model, or other data: {cause}")
            if verdict.is_feasible:
                self._saved_merit = min(self._saved_merit, objective / self._problem.objective_factor)
        checkpoint.write(self._saved)  # a folder that cannot be written should fail now, not after an hour
        return starts

    def _simulators_agree(self, checkpoint: Checkpoint) -> bool:
        """Spend one call of each black box on whether the stored answers are still its own."""
        is_current = True
        for box in self._problem.black_boxes:
            memory = box.memory
            change = box.differs_from_memory(lambda: self._clock.remaining <= 0)
            if change is not None:
                note = f"The checkpoint may be out of date: {change}."
                if box.memory is not memory:
                    note = f"The simulator has changed since the checkpoint: {change}. Its stored calls were not used."
                    if is_current:
                        note += f" The old file is kept as '{checkpoint.set_aside()}'."
                    is_current = False
                _logger.warning("%s", note)
                self.notes.append(note)
        return is_current

    def __call__(self, points: Callable[[], list[Point]], merit: float, bound: float, evaluations: int) -> bool:
        """See `coordinator.Monitor`."""
        now = self._clock.elapsed
        if merit < math.inf:
            self._clock.reserve(self._for_answer)
        if now >= self._short_until:
            self._clock.resume_collector()
        if now >= self._next_display:
            self._next_display = now + _DISPLAY_INTERVAL
            self._display(points, bound, evaluations)
        if self._checkpoint is not None and merit < self._saved_merit and now >= self._next_save:
            self._next_save = now + _SAVE_INTERVAL
            self.save(points())
        elif (
            self._checkpoint is not None
            and now >= self._next_calls_save
            and self._remembered_calls() != self._saved_calls
        ):
            self.save(points())
        if self._options.callback is None or merit >= self._called_merit:
            return False
        self._called_merit = merit
        x = points()[0].x
        values = self._problem.decode(x)
        verdict = self._check(values)
        if not verdict.is_feasible and (shut := with_idle_units_shut(self._presolved, x)) is not None:
            values = self._problem.decode(shut)
            verdict = self._check(values)
        if not verdict.is_feasible:
            return False
        answer = self._options.callback(NewBest(verdict.objective, self._by_name(values), evaluations, now))
        return bool(answer)

    def _display(self, points: Callable[[], list[Point]], bound: float, evaluations: int) -> None:
        if not (self._log.is_read or self._bar.is_wanted):
            return
        best = next(iter(points()), None)
        problem = self._problem
        standing = Standing(
            None, math.inf if best is None else best.violation, problem.objective_factor * bound, math.inf
        )
        if best is not None and best.is_feasible:
            gap = relative_gap(best.objective, bound)
            standing = standing._replace(objective=problem.objective_factor * best.objective, gap=gap)
        if best is not None:
            self._log.progress(self._clock.elapsed, evaluations, standing)
        self._bar.update(self._clock.elapsed, standing)

    def save(self, points: list[Point], final: bool = False) -> None:
        if self._checkpoint is None:
            return
        problem = self._problem
        began = self._clock.elapsed
        feasible = distinct([point for point in points if point.is_feasible], self._presolved, self._options.pool_size)
        is_revised = final and any(box.memory.is_repeatable is False for box in problem.black_boxes)
        if feasible and (is_revised or feasible[0].merit <= self._saved_merit + 1e-6 * abs(self._saved_merit)):
            self._saved_merit = feasible[0].merit
            self._saved = [
                Saved(problem.objective_factor * p.objective, self._by_name(problem.decode(p.x))) for p in feasible
            ]
        elif not problem.calls:
            return
        self._saved_calls = self._remembered_calls()
        try:
            self._checkpoint.write(self._saved)
        except CheckpointError as error:
            _logger.warning("%s", error)
        self._next_calls_save = began + (self._clock.elapsed - began) / _SAVING_SHARE

    def _remembered_calls(self) -> int:
        return sum(len(box.memory.runs) for box in self._problem.black_boxes)

    def close(self) -> None:
        self._bar.close()

    def _by_name(self, values: list[float]) -> dict[str, float]:
        return {variable.name: values[j] for j, variable in self._translation.variables.items()}

    def _open_checkpoint(self, model: Any, path: str) -> Checkpoint:
        variables = [variable.name for variable in self._translation.variables.values()]
        sense = "minimize" if self._problem.sense > 0 else "maximize"
        return Checkpoint(path, variables, statement_names(model), sense, self._problem.black_boxes)
