"""Python's collector of cycles."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[Callable[[], None]]:
    """Importing, or building a graph, makes many objects and no garbage. Python would spend long in search of some.

    Gives a function that ends the pause early.
    """
    with contextlib.ExitStack() as pause:
        if gc.isenabled():
            gc.disable()
            pause.callback(gc.enable)
        yield pause.close
