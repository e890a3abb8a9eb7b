"""M-SIMPSA for Pyomo. Importing this package registers the solver under the names `msimpsa` and `simpsa`."""

from pyomo_simpsa._version import __version__
from pyomo_simpsa.errors import BlackBoxError, CheckpointError, ModelError, OptionError
from pyomo_simpsa.plugin.registration import register as _register

_register()

__all__ = ["BlackBoxError", "CheckpointError", "ModelError", "OptionError", "__version__"]
