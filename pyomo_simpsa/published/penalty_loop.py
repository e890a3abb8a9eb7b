"""The outer algorithm of the multilocal paper's penalties (its algorithm 4), around any inner search."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.chain import penalties
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.published.inner import InnerSearch, cost_of
from pyomo_simpsa.simpsa.space import Space

_FIRST_MU = 10.0
_LARGEST_MU = 1e3
_GROWTH = 10.0
_SETTLED = 1e-3
_MOST_ROUNDS = 12


def search_under_penalty(context: ChainContext, inner: InnerSearch, space: Space) -> list[Array]:
    """Repeat the search with a harsher penalty until its best point stays put. Other penalties need one search."""
    ranking = context.evaluator.ranking
    if ranking["penalty"] < penalties.L_HALF or not len(context.problem.rows):
        return inner.search(context, space)
    checks = context.evaluator.run().program.checks
    ranking["stiffness"] = _FIRST_MU
    checks["weight"] = _FIRST_MU if ranking["penalty"] == penalties.HYPERBOLIC else 1.0
    previous = np.full(len(space.free), math.inf)
    ends = []
    for _ in range(_MOST_ROUNDS):
        ends = inner.search(context, space)
        if context.budget.stopped or not ends:
            break
        best = min(ends, key=lambda end: cost_of(context.evaluator.run(), space, end))
        cost_of(context.evaluator.run(), space, best)
        feasible = ranking["violation"] <= ranking["tolerance"]
        if np.linalg.norm(best - previous) <= _SETTLED and (feasible or inner.finds_all_minima):
            break
        previous = best
        _harden(context, feasible)
    checks["weight"] = 1.0
    return ends


def _harden(context: ChainContext, feasible: bool) -> None:
    """Equation 13, or the hyperbolic penalty's two updates. Mu passes its ceiling only while infeasible."""
    ranking = context.evaluator.ranking
    program = context.evaluator.run().program
    if ranking["penalty"] != penalties.HYPERBOLIC:
        if ranking["stiffness"] < _LARGEST_MU or not feasible:
            ranking["stiffness"] *= _GROWTH
    elif feasible:
        ranking["stiffness"] /= _GROWTH
    else:
        checks = program.checks
        values = program.tape.values[program.checks["node"]]
        checks["weight"][(values < checks["lower"]) | (values > checks["upper"])] *= math.sqrt(_GROWTH)
