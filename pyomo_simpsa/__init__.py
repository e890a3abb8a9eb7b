"""M-SIMPSA for Pyomo. Importing this package registers the solver as `msimpsa`, `simpsa` and `msimpsa.local`."""

from pyomo_simpsa._version import __version__
from pyomo_simpsa.errors import BlackBoxError, CheckpointError, ModelError, OptionError
from pyomo_simpsa.plugin.entry import compare, diagnose, explain, pareto, sensitivity, sweep
from pyomo_simpsa.plugin.modelling import maximum, minimum
from pyomo_simpsa.plugin.standing_in import as_ipopt
from pyomo_simpsa.tools.plots import plot_history, plot_seeds
from pyomo_simpsa.translate.calls.outputs import simulator

__all__ = [
    "BlackBoxError",
    "CheckpointError",
    "ModelError",
    "OptionError",
    "__version__",
    "as_ipopt",
    "compare",
    "diagnose",
    "explain",
    "maximum",
    "minimum",
    "pareto",
    "plot_history",
    "plot_seeds",
    "sensitivity",
    "simulator",
    "sweep",
]
