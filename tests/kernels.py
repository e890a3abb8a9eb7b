"""The compiled kernels of the modules imported so far."""

import sys

from numba.core.dispatcher import Dispatcher


def loaded_kernels():
    modules = [module for name, module in sys.modules.items() if name.startswith("pyomo_simpsa")]
    return list({item for module in modules for item in vars(module).values() if isinstance(item, Dispatcher)})
