"""Carry signals through compiled code, and leave their handlers as they were found.

An exception that a handler raises inside a callback of a kernel or of a library would be swallowed there. So during a
search each handler runs inside a wrapper that keeps its exception for later.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from pyomo_simpsa.compiled.registries import is_loading_registries

_LIBC = ctypes.PyDLL(None) if os.name == "posix" else None
_Sigaction = ctypes.c_char * 256  # more than the structure takes on any system

_SIGNALS = sorted(signal.valid_signals())


class Interruption:
    def __init__(self) -> None:
        self.happened = False
        self.error: BaseException | None = None  # what a handler raised, other than KeyboardInterrupt
        self.can_raise = False  # true in a black box or the compiler, which must not be waited for

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in _SIGNALS:
                    if callable(handler := signal.getsignal(number)):
                        stack.enter_context(self._wrapping(number, handler))
            yield

    @contextlib.contextmanager
    def raised_at_once(self) -> Iterator[None]:
        """For a long step that has nothing to lose."""
        could_raise = self.can_raise
        self.can_raise = True
        try:
            yield
        finally:
            self.can_raise = could_raise

    @contextlib.contextmanager
    def _wrapping(self, number: int, handler: Callable[..., Any]) -> Iterator[None]:
        # An alarm that was not set before the solve is a black box's own limit on one of its calls.
        is_black_boxes = number == getattr(signal, "SIGALRM", None) and not signal.getitimer(signal.ITIMER_REAL)[0]
        wrapper = functools.partial(self._handle, handler, is_black_boxes)
        restore = _saved_disposition(number)
        try:
            signal.signal(number, wrapper)
            yield
        finally:
            if signal.getsignal(number) is wrapper:
                signal.signal(number, handler)
                restore()

    def _handle(self, handler: Callable[..., Any], is_black_boxes: bool, number: int, frame: Any) -> None:
        self.happened |= number == signal.SIGINT
        try:
            handler(number, frame)
        except KeyboardInterrupt:
            self.happened = True
        except BaseException as error:
            if is_black_boxes and self.can_raise and isinstance(error, Exception):
                raise
            self.happened = True
            self.error = self.error or error
        if self.happened and self.can_raise and not is_loading_registries(frame):
            self.can_raise = False
            raise KeyboardInterrupt

    def raise_if_happened(self) -> None:
        if self.happened:
            raise self.error or KeyboardInterrupt


def _saved_disposition(number: int) -> Callable[[], Any]:
    """Return a function that restores what the operating system does with a signal. Python knows only the handler."""
    if _LIBC is not None:
        action = _Sigaction()
        sigaction = _LIBC.sigaction
        sigaction(number, None, action)
        return lambda: sigaction(number, action, None)
    handler = signal.getsignal(number)
    is_main = threading.current_thread() is threading.main_thread()
    return lambda: signal.signal(number, handler) if is_main and handler is not None else None
