"""Get a process ready to search, importing no more than is needed."""

from __future__ import annotations

import importlib.machinery
import importlib.util
import sys


def warm_up() -> None:
    """A worker's first task."""
    import_scipy_alone()
    from pyomo_simpsa.solve.kernels import load_kernels

    load_kernels()


def import_scipy_alone() -> None:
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
