"""Keep the Fortran inside Uno from printing. It writes straight to the file descriptors, and no option stops it."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

_OUTPUTS = (1, 2)
_lock = threading.RLock()  # so that no thread takes the null device for the real output; BQPD is not thread-safe either


@contextlib.contextmanager
def muted() -> Iterator[Callable[[Callable[..., Any]], Callable[..., Any]]]:
    """Send both outputs nowhere, except inside functions wrapped by what this yields.

    Python, in any thread, runs only during Uno's callbacks. With those wrapped, its output is not lost.
    """
    with _lock, contextlib.ExitStack() as stack:
        null, originals = os.open(os.devnull, os.O_WRONLY), {}
        stack.callback(os.close, null)
        for output in _OUTPUTS:
            with contextlib.suppress(OSError):  # a process may lack one
                originals[output] = os.dup(output)
                stack.callback(os.close, originals[output])
        silence = dict.fromkeys(originals, null)

        def audible(function: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any) -> Any:
                _point(originals)
                try:
                    return function(*arguments)
                finally:
                    _point(silence)

            return call

        stack.callback(_point, originals)
        _point(silence)
        yield audible


def _point(targets: dict[int, int]) -> None:
    for output, target in targets.items():
        os.dup2(target, output)
