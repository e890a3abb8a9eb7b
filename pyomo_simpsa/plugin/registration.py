"""Enter the solver in both of Pyomo's factories."""

from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_simpsa.plugin.legacy import LegacyMSimpsa
from pyomo_simpsa.plugin.solver import MSimpsa


def register() -> None:
    for name in ("simpsa", "msimpsa"):  # the class keeps the last name
        SolverFactory.register(name, doc="M-SIMPSA: simplex and simulated annealing for MINLP")(MSimpsa, LegacyMSimpsa)
