"""Decide where a problem's black boxes run."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
from collections.abc import Iterator

from pyomo_simpsa.driver.parallel.calls import CallPool
from pyomo_simpsa.errors import OptionError
from pyomo_simpsa.options import Options
from pyomo_simpsa.tape.blackbox import BlackBox

_USUAL_EXECUTOR = 4  # workers, where an executor does not say

_logger = logging.getLogger("pyomo_simpsa")


@contextlib.contextmanager
def calls_arranged(boxes: list[BlackBox], options: Options) -> Iterator[Options]:
    """Unless `chains` is given, the workers go to the calls of one search. Yield the options left for the chains."""
    if not boxes:
        yield options
        return
    takes_workers = options.chains is None and not options.is_published
    pool = CallPool(1, options.call_timeout)
    if takes_workers and options.executor is not None:
        width = options.threads if options.threads > 1 else getattr(options.executor, "_max_workers", _USUAL_EXECUTOR)
        pool = CallPool(width, options.call_timeout, options.executor)
    elif takes_workers:
        pool = CallPool(options.threads, options.call_timeout)
    if (pool.width > 1 or options.call_timeout or (takes_workers and options.executor)) and _can_send(
        boxes, pool, options
    ):
        for box in boxes:
            box.runner = pool
    with contextlib.closing(pool):
        yield dataclasses.replace(options, threads=1, executor=None) if takes_workers else options


def _can_send(boxes: list[BlackBox], pool: CallPool, options: Options) -> bool:
    for box in boxes:
        try:
            pool.pack(box.function)
        except Exception as error:
            if options.call_timeout is not None:
                raise OptionError(
                    f"Option 'call_timeout' runs '{box.name}' in another process, but it cannot be pickled ({error}). "
                    "Open its files, locks and connections inside the function."
                ) from error
            _logger.warning("'%s' will run in this process, since it cannot be sent to workers: %r", box.name, error)
            return False
    return True
