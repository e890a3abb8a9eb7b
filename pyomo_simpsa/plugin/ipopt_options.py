"""What IDAES and its users pass to any solver, since it is usually Ipopt. Those that only steer Ipopt are passed over.

Those that would change the answer are refused, unless the solver heeds them.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

from pyomo_simpsa.errors import OptionError
from pyomo_simpsa.validation import NUMBER, SECONDS, TRUTH, convert

_TIME_LIMITS = ("timelimit", "time_limit", "max_cpu_time", "max_wall_time")
_NAMES = (
    "tol", "max_iter", "constr_viol_tol", "dual_inf_tol", "compl_inf_tol", "s_max", "linear_solver",
    "linear_system_scaling", "linear_scaling_on_demand", "obj_scaling_factor", "halt_on_ampl_error",
    "honor_original_bounds", "fixed_variable_treatment", "hessian_approximation", "print_level", "print_user_options",
    "print_info_string", "print_timing_statistics", "output_file", "file_print_level", "option_file_name", "outlev",
    "wantsol", "sb", "max_soc", "alpha_for_y", "recalc_y", "least_square_init_primal", "least_square_init_duals",
    "expect_infeasible_problem", "start_with_resto", "required_infeasibility_reduction", "diverging_iterates_tol",
    "check_derivatives_for_naninf", "ignore_variable_scaling", "ignore_constraint_scaling",
    "print_frequency_iter", "print_frequency_time", "jacobian_regularization_value", "hessian_constant", "ampl_error",
    "nlp_lower_bound_inf", "nlp_upper_bound_inf", "max_resto_iter", "tiny_step_tol", "derivative_test",
)  # fmt: skip
_PREFIXES = (
    "OF_", "acceptable_", "bound_", "slack_bound_", "mu_", "nlp_scaling_", "warm_start_", "resto_", "ma27_", "ma57_",
    "ma77_", "ma86_", "ma97_", "mumps_", "pardiso_",
)  # fmt: skip


_NO_BOUND = 1e19
_IS_HARMLESS: dict[str, Callable[[Any], bool]] = {
    "obj_scaling_factor": lambda value: convert("obj_scaling_factor", NUMBER, value) > 0,
    "mu_target": lambda value: convert("mu_target", NUMBER, value) == 0,
    "nlp_lower_bound_inf": lambda value: convert("nlp_lower_bound_inf", NUMBER, value) <= -_NO_BOUND,
    "nlp_upper_bound_inf": lambda value: convert("nlp_upper_bound_inf", NUMBER, value) >= _NO_BOUND,
    "option_file_name": lambda value: not value,
    "run_sens": lambda value: not convert("run_sens", TRUTH, value),
    "compute_red_hessian": lambda value: not convert("compute_red_hessian", TRUTH, value),
}


def refuse_what_changes_the_answer(settings: Mapping[str, Any]) -> None:
    for name, value in settings.items():
        is_harmless = _IS_HARMLESS.get(str(name).removeprefix("OF_"))
        if is_harmless is not None and not is_harmless(value):
            raise OptionError(f"Option '{name}' is {value!r}. That would change Ipopt's answer, but cannot act here.")


def without_ipopts(settings: Mapping[str, Any], kept: Collection[str] = ()) -> dict[str, Any]:
    refuse_what_changes_the_answer({name: value for name, value in settings.items() if name not in kept})
    return {
        name: value
        for name, value in settings.items()
        if name in kept or (name not in _NAMES and not str(name).startswith(_PREFIXES))
    }


def merged(*groups: Mapping[str, Any]) -> tuple[dict[str, Any], float | None]:
    """The options, in which a later group overrides an earlier one; and the least of all their time limits."""
    settings = {}
    limits = []
    for group in groups:
        for name, value in group.items():
            if value is not None and str(name).removeprefix("OF_") in _TIME_LIMITS:
                limits.append(convert(name, SECONDS, value))
            elif value is not None:
                settings[name] = value
    return settings, min(limits, default=None)
