"""Equations that outnumber their unknowns: the overdetermined part of Dulmage and Mendelsohn (1958)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.tape.derivatives import find_gradients
from pyomo_simpsa.tape.problem import Problem


class Surplus(NamedTuple):
    excess: int  # of equations too many
    rows: Array
    held: Array  # the variables that those rows read and whose bounds meet


def find_surplus(problem: Problem) -> Surplus:
    """Among the equations that always hold and read no free integer, since those of logic are often redundant."""
    from scipy.sparse import csgraph, csr_array  # which load slowly

    variables = problem.variables
    rows = problem.rows
    equations = np.flatnonzero((rows["lower"] == rows["upper"]) & (rows["guard"] < 0))
    gradients = find_gradients(problem.tape, np.arange(len(variables)), problem.results)
    owners, places = gradients.places(rows["node"][equations])
    columns = gradients.columns[places].astype(np.int64)
    is_free = variables["lower"] < variables["upper"]
    is_plain = np.bincount(owners, (is_free & variables["discrete"])[columns], len(equations)) == 0
    is_plain &= np.bincount(owners, minlength=len(equations)) > 0
    kept = is_plain[owners] & is_free[columns]
    count = len(equations)
    if not is_plain.any():
        return Surplus(0, equations[:0], columns[:0])
    where = owners[kept].astype(np.int32), columns[kept].astype(np.int32)
    row_of = csgraph.maximum_bipartite_matching(csr_array((np.ones(kept.sum()), where), (count, len(variables))))
    unmatched = np.setdiff1d(np.flatnonzero(is_plain), row_of)
    # From a root to each unmatched equation, and from any equation to those that are matched with its unknowns.
    tails = np.append(np.full(len(unmatched), count), where[0])
    heads = np.append(unmatched, row_of[where[1]])
    edges = tails[heads >= 0].astype(np.int32), heads[heads >= 0].astype(np.int32)
    paths = csr_array((np.ones(len(edges[0])), edges), (count + 1, count + 1))
    reached = np.sort(csgraph.breadth_first_order(paths, count, return_predecessors=False)[1:])
    return Surplus(len(unmatched), equations[reached], np.unique(columns[np.isin(owners, reached) & ~is_free[columns]]))
