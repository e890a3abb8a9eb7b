"""The one step of Numba's compiler that must not be interrupted."""

from __future__ import annotations

import traceback
from types import FrameType


def is_loading_registries(frame: FrameType | None) -> bool:
    """An exception there ends generators that Numba needs, and nothing compiles again in this process."""
    return frame is not None and any(
        caller.f_code.co_name == "refresh" and str(caller.f_globals.get("__name__")).startswith("numba.")
        for caller, _ in traceback.walk_stack(frame)
    )
