"""Keep the Fortran inside Uno from printing. It writes to file descriptor 1, and has no option against that."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

_STDOUT = 1
_lock = threading.RLock()  # so that no thread takes the null device for the real output; BQPD is not thread-safe either


@contextlib.contextmanager
def muted() -> Iterator[Callable[[Callable[..., Any]], Callable[..., Any]]]:
    """Send the descriptor nowhere, except inside functions wrapped by what this yields.

    Python, in any thread, runs only during Uno's callbacks. With those wrapped, its output is not lost.
    """
    with _lock, contextlib.ExitStack() as stack:
        try:
            original = os.dup(_STDOUT)
        except OSError:  # the process has no standard output
            yield lambda function: function
            return
        null = os.open(os.devnull, os.O_WRONLY)
        for descriptor in (null, original):
            stack.callback(os.close, descriptor)
        stack.callback(os.dup2, original, _STDOUT)

        def audible(function: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any) -> Any:
                os.dup2(original, _STDOUT)
                try:
                    return function(*arguments)
                finally:
                    os.dup2(null, _STDOUT)

            return call

        os.dup2(null, _STDOUT)
        yield audible
