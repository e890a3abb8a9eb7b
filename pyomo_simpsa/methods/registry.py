"""Make the chain that the options ask for, and load the kernels that it will need."""

from __future__ import annotations

import math
import threading

import numpy as np

from pyomo_simpsa.errors import ModelError, OptionError
from pyomo_simpsa.local import uno
from pyomo_simpsa.methods.published import LARGEST_SIMPLEX, PublishedChain, inner_search
from pyomo_simpsa.methods.walk import Walk
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.scaling import scale
from pyomo_simpsa.presolve.sizes import estimate_sizes
from pyomo_simpsa.search.clock import Clock
from pyomo_simpsa.search.rounds import Chain
from pyomo_simpsa.search.session import Session
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Graph, value_of
from pyomo_simpsa.tape.problem import Problem, Units

_loaded = threading.Event()


def check_options(options: Options) -> None:
    """Refuse what is wrong only in combination, before any work is done."""
    inner_search(options)
    if options.local_solver == "uno" and uno.library() is None:
        raise OptionError("Option 'local_solver' is 'uno', but unopy is not installed. Use 'auto' or 'slsqp'.")
    if options.is_published:
        for switch in ("repair", "memory", "relaxation", "milp", "coordinate_moves"):
            if getattr(options, switch):
                raise OptionError(f"Option '{switch}' is a step of the default search, not of a published method.")
    elif options.method_options:
        raise OptionError("Option 'method_options' needs preset='paper' or another method.")


def make_chain(session: Session) -> Chain:
    if not session.options.is_published:
        return Walk(session)
    size = len(session.presolved.elimination.free)
    if size > LARGEST_SIMPLEX:
        raise ModelError(
            f"The published methods take at most {LARGEST_SIMPLEX:,} free continuous variables, and this model has "
            f"{size:,}. Use the default method and preset."
        )
    return PublishedChain(session)


def load_kernels(clock: Clock | None = None) -> None:
    """Run each step of the default search on a toy problem, so that all compiling happens at once, up front."""
    if not _loaded.is_set():
        _rehearse(clock or Clock(None))
        _loaded.set()


def _rehearse(clock: Clock) -> None:
    graph = Graph()
    nodes = [graph.add(ops.VAR, constant=float(j)) for j in range(3)]
    x, y, switch = map(value_of, nodes)
    row = graph.node(graph.total([graph.multiply(x, x), graph.multiply(y, y), switch]))
    unknown = np.full(3, math.nan)
    problem = Problem(
        graph, nodes[0], 1.0, np.array([(row, -1, 2.0, 2.0)], ops.ROW),
        np.array([(-2, 2, -2, 2, False, False)] * 2 + [(0, 1, 0, 1, True, False)], ops.VARIABLE),
        np.array(nodes), unknown, ["x", "y", "switch"], ["circle"], None, unknown, unknown[:1],
        Units(np.ones(3), np.ones(1), 1.0),
    )  # fmt: skip
    problem.sizes = estimate_sizes(problem)
    session = Session(Presolved(scale(problem), 1e-6, True, True), Options(), 0, None)
    with clock.interruption.caught(), session.connected(Clock(None)), np.errstate(all="ignore"):
        Walk(session).rehearse()
    clock.interruption.raise_if_happened()
