"""Get the kernels ready. Those that are not yet on disk are compiled here and by a second process, side by side."""

from __future__ import annotations

import atexit
import contextlib
import functools
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.chain.clock import Clock, unless_compiling
from pyomo_simpsa.collector import collector_paused
from pyomo_simpsa.solve import rehearsal
from pyomo_simpsa.solve.progress import CountingBar
from pyomo_simpsa.workers.processes import ONE_THREAD

Step = Callable[[], None]
_POLL = 0.1  # seconds


class Needs(NamedTuple):
    """The two halves take about equally long."""

    here: Sequence[Step]
    beside: tuple[Step, ...]
    whole: Sequence[Step]  # which loads what both have compiled
    later: tuple[Step, ...] = ()  # for the second process, once the solve has begun


LOCAL = Needs(
    (rehearsal.feasibility_test, rehearsal.barrier_start),
    (rehearsal.barrier_loop,),
    (rehearsal.feasibility_test, rehearsal.local_solve),
)
SEARCH = Needs(
    (rehearsal.plain_search,),
    (rehearsal.local_solve, rehearsal.tree),
    (rehearsal.search, rehearsal.tree),
    (rehearsal.enumeration, rehearsal.annealer, rehearsal.superstructure),
)
_ANNEALERS = Needs((rehearsal.superstructure,), SEARCH.later, SEARCH.later)
_done: set[Step] = set()


def load_kernels(clock: Clock | None = None, needs: Needs | None = None, shows_progress: bool = False) -> None:
    """By default all of them. A first search leaves the annealers until it needs them, and a second one does not."""
    clock = clock or Clock(None)
    is_first = needs is SEARCH and rehearsal.search not in _done
    for part in [needs] if needs is not None and (needs is LOCAL or is_first) else [SEARCH, _ANNEALERS]:
        with clock.interruption.caught():
            if not load_cached(part.whole):
                with clock.excused(), contextlib.closing(CountingBar("compiling", "steps", shows_progress)) as bar:
                    _compile(part, bar)
        clock.interruption.raise_if_happened()


def load_cached(steps: Sequence[Step] = (*SEARCH.whole, *_ANNEALERS.whole)) -> bool:
    """As far as the kernels are on disk. Return whether all were."""
    with unless_compiling():
        for step in steps:
            _run(step)
    return _done.issuperset(steps)


@collector_paused()
def _compile(needs: Needs, bar: CountingBar) -> None:
    """Whatever the second process fails to do is done here at the end."""
    helper = _beside(needs.beside)
    for step in needs.here:
        _run(step)
        bar.count()
    while helper is not None and helper.poll() is None:
        time.sleep(_POLL)
        bar.refresh()
    bar.count()
    _beside(needs.later)
    for step in needs.whole:
        _run(step)


def _run(step: Step) -> None:
    if step not in _done:
        with np.errstate(all="ignore"):
            step()
        _done.add(step)


@functools.cache
def _beside(steps: tuple[Step, ...]) -> subprocess.Popen[bytes] | None:
    """It ends with this process at the latest. It collects no garbage and tidies nothing up, which saves a sixth."""
    if not steps or (os.cpu_count() or 1) < 2:
        return None
    calls = [f"rehearsal.{step.__name__}()" for step in steps]
    script = "; ".join(
        ["import gc, os", "gc.disable()", f"import {rehearsal.__name__} as rehearsal", *calls, "os._exit(0)"]
    )
    environment = {**os.environ, **ONE_THREAD, "PYTHONPATH": os.pathsep.join(sys.path)}
    quiet = subprocess.DEVNULL
    helper = subprocess.Popen([sys.executable, "-c", script], env=environment, stdin=quiet, stdout=quiet, stderr=quiet)
    atexit.register(helper.wait)
    atexit.register(helper.kill)
    return helper
