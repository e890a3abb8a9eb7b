"""The solver's options, declared once. Validation, both solver interfaces and the manual all read this file."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_simpsa.errors import OptionError
from pyomo_simpsa.validation import (
    EXECUTOR,
    FUNCTION,
    MAPPING,
    NOT_NEGATIVE,
    NOT_ZERO,
    NUMBER,
    PARAMETERS,
    PATH,
    POSITIVE,
    SHARE,
    TRUTH,
    between,
    convert,
    one_of,
    option,
    parse,
    whole,
)

METHODS = (
    "msimpsa", "simpsa", "ne-simpsa", "nelder-mead", "annealing", "random-walk", "luus-jaakola", "crs", "ssa", "pssa",
    "asa", "stretched-sa", "multilocal-bb",
)  # fmt: skip
PENALTIES = ("auto", "msimpsa", "none", "l1/2", "l2-exponential", "hyperbolic")


def _switch(doc: str) -> Any:
    return option(None, TRUTH, doc, switch=True)


@dataclass(frozen=True)
class Options:
    effort: float = option(1.0, POSITIVE, "How long the search goes on without a gain. 10 waits ten times as long.")
    seed: int = option(0, whole(0), "Seed of the random numbers.")
    target: float | None = option(None, NUMBER, "Search until the objective is this good, or a limit is reached.")
    gap: float | None = option(
        None,
        SHARE,
        "Search until the point is proven to be this near the optimum, relative to its objective. Also `rel_gap`.",
    )
    abs_gap: float | None = option(
        None,
        NOT_NEGATIVE,
        "Search until the point is proven to be this near the optimum, in the objective's own unit.",
    )
    prover: str = option(
        "builtin", one_of("builtin", "scip"), "`scip` also has SCIP work on the bound. It needs the extra `proof`."
    )
    max_evaluations: int | None = option(None, whole(1), "Limit on evaluations of the model, over all chains.")
    feasibility_tolerance: float = option(
        1e-6, between(0, 1), "Largest violation of a constraint, relative to how far its variables move it."
    )
    pool_size: int = option(1, whole(1, 10_000), "How many distinct solutions to return, best first.")
    threads: int = option(1, whole(1, 1024), "How many chains, or calls of black boxes, run at once here.")
    chains: int | None = option(
        None,
        whole(1, 10_000),
        "How many chains run. By default one per thread, or one in all if the model has black boxes.",
    )
    executor: Any = option(None, EXECUTOR, "Runs the chains or the calls, in place of this machine's threads.")
    call_timeout: float | None = option(
        None, POSITIVE, "Seconds after which a call of a black box is given up. Calls then run in another process."
    )
    callback: Callable[[Any], Any] | None = option(
        None, FUNCTION, "Called with each new best point. Returning `True` stops the search."
    )
    checkpoint: str | None = option(
        None, PATH, "File that keeps the best points and the calls, and from which a run resumes."
    )
    progress: bool = option(True, TRUTH, "Show a progress bar on a terminal or in a notebook, after two seconds.")
    method: str = option("msimpsa", one_of(*METHODS), "The search method.")
    preset: str = option("default", one_of("default", "paper"), "`paper` runs M-SIMPSA as published.")
    penalty: str = option("auto", one_of(*PENALTIES), "How an infeasible point is ranked. `auto` follows the method.")
    method_options: Mapping[str, Any] | None = option(None, MAPPING, "The chosen method's own parameters.")
    local_solver: str = option(
        "auto",
        one_of("auto", "barrier", "pounce", "slsqp"),
        "`auto` is the built-in barrier method, helped by POUNCE. The others use that one alone.",
    )
    parameters: Any = option(None, PARAMETERS, "For contributors: [the search's moves and constants](architecture.md).")
    elimination: bool | None = _switch("Compute variables from equalities in closed form.")
    recycles: bool | None = _switch("Close the remaining equalities by Newton's method.")
    refinement: bool | None = _switch("End each cycle with a local solve.")
    scaling: bool | None = _switch("Restate the model in units in which everything is about 1.")
    repair: bool | None = _switch(
        "After a change of design, adjust the other discrete variables to the linear constraints."
    )
    memory: bool | None = _switch(
        "Remember the designs tried, and try them all when they are few and decide everything."
    )
    relaxation: bool | None = _switch("Start from roundings of the continuous relaxation.")
    milp: bool | None = _switch("Take starts from MILP relaxations: of the whole model, and of neighbourhoods.")
    coordinate_moves: bool | None = _switch("Search by the annealers, which change a few variables or flows at a time.")
    neighbourhoods: bool | None = _switch("Search large neighbourhoods of the accepted point by MILPs.")
    equations: bool | None = _switch("Start flat, solve the equalities block by block, and steer the decisions.")
    simplex: bool | None = _switch("Anneal the continuous variables by SIMPSA's simplex.")
    evolution: bool | None = _switch("Search the inputs of black boxes by an evolution strategy with regression.")
    flips: bool | None = _switch("Change a few discrete variables of the accepted point.")
    shakes: bool | None = _switch("Redraw some continuous variables of the accepted point.")
    magnitudes: bool | None = _switch("Redraw the order of magnitude of a few variables.")
    blocks: bool | None = _switch("Search the design of a model of many scenarios on a few, and carry it over.")
    restarts: bool | None = _switch("Start again from a random point when the search stalls.")

    @property
    def wants_proof(self) -> bool:
        return self.gap is not None or self.abs_gap is not None

    @property
    def is_published(self) -> bool:
        return self.preset == "paper" or self.method != "msimpsa"

    def is_on(self, switch: str) -> bool:
        """A switch left unset is on, except that a published method keeps only the handling of equalities."""
        setting = getattr(self, switch)
        return (
            (not self.is_published or switch in ("elimination", "recycles", "scaling")) if setting is None else setting
        )


def read_options(given: Mapping[str, Any], keywords: Iterable[str] = ()) -> Options:
    """`keywords` are other names that the user may have meant."""
    settings = dict(given)
    if (gap := settings.pop("rel_gap", None)) is not None:
        if settings.get("gap") is not None and convert("gap", SHARE, settings["gap"]) != convert("rel_gap", SHARE, gap):
            raise OptionError("Options 'gap' and 'rel_gap' are one option, but differ. Give only one of them.")
        settings["gap"] = convert("rel_gap", SHARE, gap)
    return parse(Options, settings, keywords=keywords)


@dataclass(frozen=True)
class LocalOptions:
    """Of `msimpsa.local`, under Ipopt's names."""

    tol: float = option(1e-8, POSITIVE, "How nearly the conditions of optimality must hold.")
    max_iter: int = option(3000, whole(0), "Limit on the iterations of each method.")
    constr_viol_tol: float = option(1e-6, POSITIVE, "What `feasibility_tolerance` is to `msimpsa`.")
    mu_init: float | None = option(None, POSITIVE, "The first barrier parameter. A small one stays near the start.")
    warm_start_init_point: bool = option(False, TRUTH, "Start from the multipliers in the Suffix `dual`.")
    obj_scaling_factor: float = option(1.0, NOT_ZERO, "A negative one turns the objective's sense around.")
    output_file: str | None = option(None, PATH, "File for the log of iterations, in Ipopt's layout.")


def refuse(options: Options, function: str, reasons: Mapping[str, str]) -> None:
    """Raise for an option that is set, although it cannot act in this function."""
    for name, reason in reasons.items():
        if getattr(options, name) != getattr(Options, name):
            raise OptionError(f"{function}() does not take option '{name}', since {reason}.")
