"""Save what the operating system does with a signal. Python knows the handler, but not the flags."""

from __future__ import annotations

import ctypes
import os
import signal
import threading
from collections.abc import Callable
from typing import Any

_LIBC = ctypes.PyDLL(None) if os.name == "posix" else None
_Sigaction = ctypes.c_char * 256  # more than the structure takes on any system


def saved_disposition(number: int) -> Callable[[], Any]:
    """Return a function that restores it. C's `signal`, which Uno calls, stops Ctrl-C from breaking a blocking call."""
    if _LIBC is not None:
        action, sigaction = _Sigaction(), _LIBC.sigaction
        sigaction(number, None, action)
        return lambda: sigaction(number, action, None)
    handler, is_main = signal.getsignal(number), threading.current_thread() is threading.main_thread()
    return lambda: signal.signal(number, handler) if is_main and handler is not None else None
