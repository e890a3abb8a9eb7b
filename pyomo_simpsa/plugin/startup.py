"""Import the numerical libraries late."""

from __future__ import annotations

import functools
from types import ModuleType
from typing import Any

from pyomo_simpsa.collector import collector_paused
from pyomo_simpsa.driver.loading import import_scipy_alone


@functools.cache
def pipeline() -> ModuleType:
    """Importing the package only registers the solver. Making one loads the rest, so that no time limit pays for it."""
    with collector_paused():
        import_scipy_alone()
        from pyomo_simpsa.driver import pipeline

        pipeline.load_cached_kernels()
    return pipeline


def local_driver() -> Any:
    pipeline()
    from pyomo_simpsa.driver.local import LocalDriver

    return LocalDriver()
