"""Decide where a problem's black boxes run."""

from __future__ import annotations

import logging

from pyomo_simpsa.errors import OptionError
from pyomo_simpsa.options import Options
from pyomo_simpsa.tape.blackbox import BlackBox
from pyomo_simpsa.workers.calls import CallPool
from pyomo_simpsa.workers.pools import width_of

_logger = logging.getLogger("pyomo_simpsa")


def calls_take_workers(options: Options) -> bool:
    """Unless `chains` is given, the workers go to the calls of one search."""
    return options.chains is None and not options.is_published


def make_call_pool(options: Options) -> CallPool | None:
    """None if the calls are to run in the search's own thread."""
    if calls_take_workers(options) and (options.threads > 1 or options.executor is not None):
        return CallPool(width_of(options.executor, options.threads), options.call_timeout, options.executor)
    return None if options.call_timeout is None else CallPool(1, options.call_timeout)


def can_send(boxes: list[BlackBox], pool: CallPool, options: Options) -> bool:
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
