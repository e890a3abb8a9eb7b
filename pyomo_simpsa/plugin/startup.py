"""Import the numerical libraries late."""

from __future__ import annotations

import functools

from pyomo_simpsa.collector import collector_paused
from pyomo_simpsa.solve.loading import import_scipy_alone


@functools.cache
def load() -> None:
    """Importing the package only registers the solver. Making one loads the rest, so that no time limit pays for it."""
    with collector_paused():
        import_scipy_alone()
        import pyomo_simpsa.tools.solving  # noqa: F401
        from pyomo_simpsa.solve.kernels import load_cached

        load_cached()
