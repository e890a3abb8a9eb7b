"""The outer algorithm of the multilocal paper's penalties (its algorithm 4), around any inner search."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.methods.inner import InnerSearch
from pyomo_simpsa.methods.space import Space, cost_of
from pyomo_simpsa.search import penalties
from pyomo_simpsa.search.session import Session
from pyomo_simpsa.tape.jit import Array

_FIRST_MU, _LARGEST_MU, _GROWTH = 10.0, 1e3, 10.0
_SETTLED = 1e-3
_MOST_ROUNDS = 12


def search_under_penalty(session: Session, inner: InnerSearch, space: Space) -> list[Array]:
    """Repeat the search with a harsher penalty until its best point stays put. Other penalties need one search."""
    state = session.state
    if state["penalty"] < penalties.L_HALF or not len(session.problem.rows):
        return inner.search(session, space)
    checks = session.run().program.checks
    state["stiffness"], checks["weight"] = _FIRST_MU, _FIRST_MU if state["penalty"] == penalties.HYPERBOLIC else 1.0
    previous, ends = np.full(len(space.free), math.inf), []
    for _ in range(_MOST_ROUNDS):
        ends = inner.search(session, space)
        if session.stopped or not ends:
            break
        best = min(ends, key=lambda end: cost_of(session, space, end))
        cost_of(session, space, best)
        feasible = state["violation"] <= state["tolerance"]
        if np.linalg.norm(best - previous) <= _SETTLED and (feasible or inner.finds_all_minima):
            break
        previous = best
        _harden(session, feasible)
    checks["weight"] = 1.0
    return ends


def _harden(session: Session, feasible: bool) -> None:
    """Equation 13, or the hyperbolic penalty's two updates. Mu passes its ceiling only while infeasible."""
    state, program = session.state, session.run().program
    if state["penalty"] != penalties.HYPERBOLIC:
        state["stiffness"] *= _GROWTH if state["stiffness"] < _LARGEST_MU or not feasible else 1.0
    elif feasible:
        state["stiffness"] /= _GROWTH
    else:
        checks, values = program.checks, program.tape.values[program.checks["node"]]
        checks["weight"][(values < checks["lower"]) | (values > checks["upper"])] *= math.sqrt(_GROWTH)
