"""Choose-one rows that pick a size from a list, such as a pipe's diameter (Beale and Tomlin's special ordered sets).

Such a set is an integer in disguise. Its binary variables enter the model only through sums such as
`diameter == sum(size[k] * chosen[k])`. So a relaxed point says which size is wanted, but not by its largest weight, and
the designs that are near a given one are those with the next size.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.tape import ops

_FEWEST_SIZES = 3
_SAME = 1e-9  # relative


class OrderedSet(NamedTuple):
    members: Array  # variables, by rising size
    sizes: Array

    def concentrate(self, x: Array) -> None:
        """Put the set's weight on the two members around its mean size, which that keeps."""
        weights = np.maximum(x[self.members], 0.0)
        if weights.any():
            places = np.arange(len(self.members))
            place = np.interp(weights @ self.sizes / weights.sum(), self.sizes, places)
            x[self.members] = np.maximum(1 - np.abs(places - place), 0.0)


def find_ordered_sets(presolved: Presolved) -> list[OrderedSet]:
    problem = presolved.problem
    variables = presolved.variables
    rows = presolved.problem.rows
    is_member = variables["discrete"] & (variables["lower"] == 0) & (variables["upper"] == 1)
    is_member[rows["guard"][rows["guard"] >= 0]] = False
    variable_at = dict(zip(problem.variable_nodes[is_member].tolist(), np.flatnonzero(is_member).tolist(), strict=True))
    sums, users = _sums_of(presolved, variable_at)
    found = []
    for node, _, limit, _ in rows[(rows["lower"] == rows["upper"]) & (rows["guard"] < 0)].tolist():
        terms = sums.get(node, {})
        if len(terms) >= _FEWEST_SIZES and _chooses_one(presolved, node, limit, len(terms)):
            shared = Counter(user for j in terms for user in users[j] if user != node)
            # One size may be zero, and so be missing from a sum.
            if all(user in sums and count >= len(terms) - 1 for user, count in shared.items()):
                found += _ordered(list(terms), [sums[user] for user in sorted(shared, key=lambda u: len(sums[u]))])
    return found


def _chooses_one(presolved: Presolved, node: int, limit: float, members: int) -> bool:
    """The sum's other terms must be zero, as are the sizes that presolve has ruled out."""
    own = presolved.problem.graph.nodes[node]
    ranges = presolved.ranges
    in_use = sum(bool(ranges.low[term] or ranges.high[term]) for term in own.arguments)
    return in_use == members and np.allclose(own.coefficients, limit - own.constant, rtol=_SAME, atol=0)


def _sums_of(
    presolved: Presolved, variable_at: dict[int, int]
) -> tuple[dict[int, dict[int, float]], dict[int, list[int]]]:
    """By linear node, its coefficients of these variables; and by variable, every node that reads it."""
    sums = defaultdict[int, dict[int, float]](dict)
    users = defaultdict(list)
    tape = presolved.problem.tape
    is_wanted = np.zeros(len(presolved.problem.tape.values), bool)
    is_wanted[list(variable_at)] = True
    readers, terms = tape.arguments()
    kept = is_wanted[terms["node"]]
    for (op, user), (node, coefficient) in zip(
        readers[["op", "out"]][kept].tolist(), terms[kept].tolist(), strict=True
    ):
        users[variable_at[node]].append(user)
        if op == ops.LINEAR:
            sums[user][variable_at[node]] = coefficient
    return dict(sums), users


def _ordered(members: list[int], sums: list[dict[int, float]]) -> list[OrderedSet]:
    """By the first of the sums that tells all members apart, if any does."""
    for coefficients in sums:
        sizes, places = np.unique([coefficients.get(j, 0.0) for j in members], return_index=True)
        if len(sizes) == len(members):
            return [OrderedSet(np.array(members)[places], sizes)]
    return []
