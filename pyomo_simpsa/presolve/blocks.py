"""Find that a few shared variables tie many like blocks together, as a design does its scenarios or periods.

The variables that enter the most rows are taken out. What then falls apart into many pieces of one size are the blocks.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.derivatives import find_gradients
from pyomo_simpsa.tape.graph import Graph, Node, extended
from pyomo_simpsa.tape.problem import Namesakes, Problem, Units
from pyomo_simpsa.tape.schedule import schedule

SHARED = -1
_LEAST_VARIABLES, _LEAST_BLOCKS = 500, 8  # a smaller model is searched as quickly in one piece
_LEAST_COVERED = 0.7  # of the variables must lie in the blocks


class Blocks(NamedTuple):
    """Each array of owners gives a block's number, or SHARED."""

    problem: Problem
    members: Array  # by block: its variables, in the same order in each
    shared: Array
    row_owners: Array
    terms: Array  # of the objective
    term_owners: Array

    def variables_of(self, chosen: Sequence[int]) -> Array:
        return np.append(self.shared, self.members[list(chosen)])

    def part(self, chosen: Sequence[int]) -> Problem:
        """The shared variables with these blocks, whose costs are weighted to stand for those of all."""
        problem = self.problem
        owners = [SHARED, *chosen]
        is_kept = np.isin(self.term_owners, owners)
        terms = self.terms[is_kept]
        terms["coefficient"][self.term_owners[is_kept] != SHARED] *= len(self.members) / len(chosen)
        objective = Node(ops.LINEAR, tuple(terms["node"].tolist()), tuple(terms["coefficient"].tolist()), 0.0)
        return _extracted(
            problem, self.variables_of(chosen), np.flatnonzero(np.isin(self.row_owners, owners)), objective
        )


def find_blocks(problem: Problem) -> Blocks | None:
    """None unless there are many, and the shared variables hold a design."""
    count = len(problem.variables)
    if count < _LEAST_VARIABLES or problem.calls or not problem.variables["discrete"].any():
        return None
    gradients = find_gradients(problem.tape, np.arange(count), problem.results)
    if gradients.is_swept.any():
        return None
    terms = _terms_of_objective(problem)
    readers, places = gradients.places(np.append(problem.rows["node"], terms["node"]))
    guarded = np.flatnonzero(problem.rows["guard"] >= 0)
    readers = np.append(readers, guarded)
    columns = np.append(gradients.columns[places], problem.rows["guard"][guarded])
    degrees = np.bincount(columns, minlength=count)
    most = degrees.max() // 2
    while most >= _LEAST_BLOCKS - 1:
        is_inner = degrees[columns] <= most
        if (owners := _like_pieces(readers[is_inner], columns[is_inner], count)) is not None:
            shared = np.flatnonzero(owners == SHARED)
            inner = np.flatnonzero(owners != SHARED)
            members = inner[np.argsort(owners[inner], kind="stable")].reshape(owners.max() + 1, -1)
            reader_owners = np.full(len(problem.rows) + len(terms), SHARED)
            np.maximum.at(reader_owners, readers, owners[columns])
            row_owners, term_owners = np.split(reader_owners, [len(problem.rows)])
            is_discrete = problem.variables["discrete"]
            if is_discrete[shared].any() and (is_discrete[members] == is_discrete[members[0]]).all():
                return Blocks(problem, members, shared, row_owners, terms, term_owners)
        most //= 2
    return None


def _like_pieces(readers: Array, columns: Array, count: int) -> Array | None:
    """By variable: the number of its piece, among the connected pieces of the size that covers the most."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components  # loads slowly

    size = count + readers.max(initial=0) + 1
    links = coo_array((np.ones(len(columns), bool), (columns, count + readers)), shape=(size, size))
    pieces = connected_components(links, directed=False)[1][:count]
    sizes = np.bincount(pieces)[pieces]
    usual = np.bincount(sizes).argmax()
    is_in_block = sizes == usual
    if usual < 2 or is_in_block.sum() < max(_LEAST_COVERED * count, _LEAST_BLOCKS * usual):
        return None
    owners = np.full(count, SHARED)
    owners[is_in_block] = np.unique(pieces[is_in_block], return_inverse=True)[1]
    return owners


def _terms_of_objective(problem: Problem) -> Array:
    nodes = problem.graph.nodes
    terms = []
    stack = [(problem.objective, 1.0)]
    while stack:
        number, factor = stack.pop()
        node = nodes[number]
        if node.op == ops.LINEAR:
            stack += zip(node.arguments, (factor * coefficient for coefficient in node.coefficients), strict=True)
        else:
            terms.append((number, factor))
    return np.array(terms, ops.TERM)


def _extracted(problem: Problem, variables: Array, rows: Array, objective: Node) -> Problem:
    """With its nodes and variables numbered afresh. Its points are the search's own: positions, and not values."""
    nodes, terms = extended(*problem.graph.arrays(), [objective])
    tape = schedule(nodes, terms, [*problem.variable_nodes[variables], *problem.rows["node"][rows], len(nodes) - 1])[0]
    code = tape.code
    terms = tape.arguments()[1]
    node_number = np.zeros(len(nodes), np.int64)
    node_number[code["out"]] = np.arange(len(code))
    variable_number = np.full(len(problem.variables) + 1, -1)  # the last stands for no guard
    variable_number[variables] = np.arange(len(variables))
    counts = code["last"] - code["first"]
    code["last"] = np.cumsum(counts)
    code["first"] = code["last"] - counts
    for field in ("out", "a", "b"):
        code[field] = node_number[code[field]]
    terms["node"] = node_number[terms["node"]]
    code["constant"][: len(variables)] = np.arange(len(variables))
    kept = problem.rows[rows]
    kept["node"] = node_number[kept["node"]]
    kept["guard"] = variable_number[kept["guard"]]
    return dataclasses.replace(
        problem,
        graph=Graph((code, terms)),
        objective=len(code) - 1,
        rows=kept,
        variables=problem.variables[variables],
        variable_nodes=np.arange(len(variables)),
        start=problem.start[variables],
        variable_names=[""] * len(variables),
        row_names=[""] * len(rows),
        variable_factors=problem.variable_factors[variables],
        row_factors=problem.row_factors[rows],
        units=Units(np.ones(len(variables)), np.ones(len(rows)), 1.0),
        namesakes=Namesakes(partial(tuple, (np.arange(len(variables)), {}))),  # type: ignore[arg-type]
        encodings={},
    )
