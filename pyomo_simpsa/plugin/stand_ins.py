"""What answers to each of Ipopt's names. Each has the members of Pyomo's class of that name, but runs no executable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.appsi.base import Solver as AppsiSolver
from pyomo.contrib.appsi.base import UpdateConfig
from pyomo.contrib.appsi.solvers.ipopt import IpoptConfig as AppsiConfig
from pyomo.contrib.solver.solvers.ipopt import IpoptConfig
from pyomo.core import Constraint, SymbolMap, Var
from pyomo.opt import SolverResults, check_optimal_termination
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from pyomo_simpsa.plugin.loader import Loader
from pyomo_simpsa.plugin.local import LegacyLocal, Local, with_last_point
from pyomo_simpsa.results import Outcome


class _StandIn(LegacyLocal):
    name = "ipopt"
    is_ipopt = True

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Any may be asked for, and the solver's own is used."""
        return True


class Ipopt(_StandIn, IPOPT):
    def __init__(self, **keywords: Any) -> None:
        IPOPT.__init__(self)
        super().__init__(**keywords)

    def executable(self) -> None:
        return None

    def set_executable(self, name: str | None = None, validate: bool = True) -> None:
        """There is none to run."""


class IpoptV2(_StandIn):
    CONFIG = IpoptConfig()

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.config = self.CONFIG()

    def is_persistent(self) -> bool:
        return False

    def solve(self, model: Any, *, tee: bool = False, **keywords: Any) -> SolverResults:  # type: ignore[override]
        return super().solve(model, tee=tee or bool(self.config.tee), **keywords)

    def _stored_settings(self) -> list[Mapping[str, Any]]:
        return [self.config.solver_options.value(), *super()._stored_settings(), {"timelimit": self.config.time_limit}]


class AppsiIpopt(_StandIn):
    """It notices every change to a model by itself, so what would tell it of one does nothing."""

    Availability = AppsiSolver.Availability
    writer = None

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.config = AppsiConfig()
        self.update_config = UpdateConfig()
        self.symbol_map = SymbolMap()
        self._loader: Loader | None = None

    def _ignore(self, *arguments: Any) -> None:
        return None

    set_instance = set_objective = update_params = update_variables = _ignore
    add_block = add_constraints = add_params = add_variables = _ignore
    remove_block = remove_constraints = remove_params = remove_variables = _ignore
    nl_filename = options_filename = sol_filename = _ignore

    @property
    def ipopt_options(self) -> Any:
        return self.options

    @ipopt_options.setter
    def ipopt_options(self, options: Mapping[str, Any]) -> None:
        self.options.clear()
        self.set_options(options)

    def is_persistent(self) -> bool:
        return True

    def get_primals(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        return self._last().get_vars(vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        return self._last().get_duals(cons_to_load)

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        return self._last().get_reduced_costs(vars_to_load)

    def get_slacks(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        raise NotImplementedError("As with APPSI's own Ipopt, there are no slacks.")

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        self._last().load_vars(vars_to_load)

    def _last(self) -> Loader:
        if self._loader is None:
            raise RuntimeError("No model has been solved yet.")
        return self._loader

    def _stored_settings(self) -> list[Mapping[str, Any]]:
        return [*super()._stored_settings(), {"timelimit": self.config.time_limit}]

    def _deliver(self, model: Any, outcome: Outcome, results: SolverResults, load: bool, suffixes: list[str]) -> None:
        self._loader = Loader(model, with_last_point(outcome))
        super()._deliver(model, outcome, results, load, suffixes)


class IpoptSens(Ipopt):
    """sIpopt, as Pyomo's sensitivity toolbox calls it. A parameter is a variable that one equality holds."""

    def solve(self, model: Any, **keywords: Any) -> SolverResults:  # type: ignore[override]
        from pyomo_simpsa.tools.sensitivity import sensitivity

        results = super().solve(model, **keywords)
        if check_optimal_termination(results) and hasattr(model, "sens_state_value_1"):
            parameters = list(model.sens_state_value_1)
            holders = [row for row in model.sens_init_constr if row.ctype is Constraint and row.active]
            variables = [variable for variable in model.component_data_objects(Var) if not variable.stale]
            try:
                _hold(parameters, holders, by_fixing=True)
                found = sensitivity(model, parameters, variables)
            finally:
                _hold(parameters, holders, by_fixing=False)
            steps = [(parameter, model.sens_state_value_1[parameter] - parameter.value) for parameter in parameters]
            for variable in variables:
                change = sum(found[variable, parameter] * step for parameter, step in steps)
                model.sens_sol_state_1[variable] = variable.value + change
        return results

    def _read(self, settings: Mapping[str, Any]) -> Any:
        return super()._read({name: value for name, value in settings.items() if name != "run_sens"})


def _hold(parameters: list[Any], holders: list[Any], by_fixing: bool) -> None:
    for parameter in parameters:
        parameter.fixed = by_fixing
    for holder in holders:
        if by_fixing:
            holder.deactivate()
        else:
            holder.activate()


class NewIpopt(Local):
    name = "ipopt"
    is_ipopt = True
    CONFIG = IpoptConfig()

    def has_linear_solver(self, linear_solver: str) -> bool:
        return True


BY_LEGACY_NAME = {
    "ipopt": Ipopt, "ipopt-watertap": Ipopt, "ipopt_v2": IpoptV2, "appsi_ipopt": AppsiIpopt, "ipopt_sens": IpoptSens,
}  # fmt: skip
