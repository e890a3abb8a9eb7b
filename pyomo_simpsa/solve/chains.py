"""Turn the user's options into chains. No layer below this one reads `Options`."""

from __future__ import annotations

import contextlib
import dataclasses
import importlib.util
import math
from collections.abc import Iterator
from typing import Any

from pyomo_simpsa.chain import penalties
from pyomo_simpsa.chain.budget import UNLIMITED, Budget
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.gaps import Gap
from pyomo_simpsa.chain.incumbents import Incumbents
from pyomo_simpsa.errors import OptionError
from pyomo_simpsa.nlp.black_boxes import make_refiner
from pyomo_simpsa.nlp.confirmation import STRICT
from pyomo_simpsa.nlp.libraries import pounce
from pyomo_simpsa.nlp.refiner import Refiner, RefinerSettings
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.published.inner import InnerSearch
from pyomo_simpsa.search.loop import DefaultSearch
from pyomo_simpsa.search.parameters import Parameters
from pyomo_simpsa.search.settings import Settings
from pyomo_simpsa.solve.rounds import Chain
from pyomo_simpsa.validation import parse

_SWITCHES = [
    field.name for field in dataclasses.fields(Settings) if hasattr(Options, field.name) and field.type == "bool"
]


def check_options(options: Options) -> None:
    """Refuse what is wrong only in combination, before any work is done."""
    if options.local_solver == "pounce" and pounce.library() is None:
        raise OptionError("Option 'local_solver' is 'pounce', but pounce-solver is not installed. Use 'auto'.")
    if options.prover == "scip" and importlib.util.find_spec("pyscipopt") is None:
        raise OptionError("Option 'prover' is 'scip', but PySCIPOpt is missing: pip install 'pyomo-simpsa[proof]'.")
    if options.is_published:
        _inner_search(options)
        for switch in _SWITCHES:
            if getattr(options, switch) and switch not in ("refinement", "restarts"):
                raise OptionError(f"Option '{switch}' is a step of the default search, not of a published method.")
        for name in ("gap", "abs_gap", "prover"):
            if getattr(options, name) != getattr(Options, name):
                raise OptionError(f"Option '{name}' needs the default method and preset, which alone work on a bound.")
    elif options.method_options:
        raise OptionError("Option 'method_options' needs preset='paper' or another method.")


def make_chains(
    presolved: Presolved, options: Options, work: float = math.inf, is_start_confirmed: bool = False
) -> list[Chain]:
    count = min(options.chains or options.threads, options.max_evaluations or UNLIMITED)
    limit = options.max_evaluations
    can_project = not options.is_published and options.is_on("refinement") and not presolved.problem.calls
    chains = []
    strictness = STRICT if can_project else 1.0
    for k in range(count):
        evaluations = None if limit is None else limit // count + (k < limit % count)
        budget = Budget(evaluations, options.callback is not None, work)
        incumbents = Incumbents(presolved, options.pool_size, options.target)
        context = ChainContext(
            presolved, options.feasibility_tolerance, budget, incumbents, options.seed, k, strictness
        )
        chains.append(_make_chain(context, options, is_start_confirmed))
    return chains


@contextlib.contextmanager
def refining(presolved: Presolved, options: Options, clock: Clock) -> Iterator[Refiner]:
    """The local solver of a chain that makes no moves."""
    context = ChainContext(presolved, options.feasibility_tolerance, seed=options.seed)
    with context.running(clock):
        yield make_refiner(context, refiner_settings(options))


def parameters_of(options: Options) -> Parameters:
    return options.parameters or Parameters()


def refiner_settings(options: Options) -> RefinerSettings:
    return RefinerSettings(options.local_solver, options.is_on("scaling"), options.is_on("repair"))


def wanted_gap(options: Options) -> Gap:
    """In the user's unit."""
    return Gap(options.gap or 0.0, options.abs_gap or 0.0) if options.wants_proof else Gap()


def _make_chain(context: ChainContext, options: Options, is_start_confirmed: bool) -> Chain:
    refiner = refiner_settings(options)
    penalty = penalties.BY_NAME.get(options.penalty)
    if not options.is_published:
        switches = {switch: options.is_on(switch) for switch in _SWITCHES}
        gap = wanted_gap(options).in_unit(context.problem.units.objective) if options.wants_proof else None
        prover: Any = "outside" if options.prover == "scip" else "own"
        settings = Settings(
            refiner, options.effort, penalty, gap=gap, prover=prover, is_start_confirmed=is_start_confirmed, **switches
        )
        return DefaultSearch(context, settings, parameters_of(options))
    from pyomo_simpsa.published.chain import PublishedChain, PublishedSettings  # which most solves do not need

    inner = _inner_search(options)
    is_msimpsa = options.method == "msimpsa"
    restarts = options.is_on("restarts")
    return PublishedChain(
        context, PublishedSettings(inner, is_msimpsa, refiner, options.effort, penalty, options.refinement, restarts)
    )


def _inner_search(options: Options) -> InnerSearch:
    from pyomo_simpsa.published.chain import INNER_SEARCHES

    return parse(INNER_SEARCHES[options.method], options.method_options or {}, f"'{options.method}' method option")
