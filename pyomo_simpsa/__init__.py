"""M-SIMPSA for Pyomo. Importing this package registers the solver under the names `msimpsa` and `simpsa`."""

from pyomo_simpsa._version import __version__
from pyomo_simpsa.driver.report.plots import plot_history, plot_seeds
from pyomo_simpsa.errors import BlackBoxError, CheckpointError, ModelError, OptionError
from pyomo_simpsa.plugin.entry import compare, explain
from pyomo_simpsa.plugin.modelling import maximum, minimum
from pyomo_simpsa.translate.outputs import simulator

__all__ = [
    "BlackBoxError",
    "CheckpointError",
    "ModelError",
    "OptionError",
    "__version__",
    "compare",
    "explain",
    "maximum",
    "minimum",
    "plot_history",
    "plot_seeds",
    "simulator",
]
