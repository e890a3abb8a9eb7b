"""Import the numerical libraries late, and no more of them than is needed."""

from __future__ import annotations

import functools
import importlib.machinery
import importlib.util
import sys
from types import ModuleType


@functools.cache
def pipeline() -> ModuleType:
    """Importing the package only registers the solver. Making one loads the rest, so that no time limit pays for it."""
    _import_scipy_alone()
    from pyomo_simpsa.plugin import pipeline

    pipeline.load_cached_kernels()
    return pipeline


def warm_up() -> None:
    """Make a worker process ready to search."""
    pipeline().load_kernels()


def _import_scipy_alone() -> None:
    """Pyomo hooks `import scipy` to load scipy.stats too, which takes longer than all else here together.

    Going round the hook is harmless: Pyomo finishes its own import when it first uses SciPy.
    """
    spec = None if "scipy" in sys.modules else importlib.machinery.PathFinder.find_spec("scipy")
    if spec is not None and spec.loader is not None:
        module = sys.modules["scipy"] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules["scipy"]
            raise
