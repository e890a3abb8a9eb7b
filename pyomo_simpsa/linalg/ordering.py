"""An order of elimination that keeps the factors of a symmetric matrix sparse.

It is the approximate minimum degree of Amestoy, Davis and Duff (1996), without supervariables. An eliminated unknown
becomes an *element*: the list of the unknowns that its elimination has joined to each other. The time grows with the
entries of the factor, and the ordering is given up once that is known to be too dense.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, kernel, signed, step, table

_DENSE = 10.0  # times the root of the size: an unknown with more neighbours goes last, or it would take quadratic time
_UNKNOWN, _ELEMENT, _GONE = range(3)
# A node's list is cells[first:last]. An element's `outside` counts its unknowns that the pivot `mark` does not reach.
_NODE = table(first="i8", last="i8", kind="i4", degree="i4", mark="i4", outside="i4", next="i4", previous="i4")


@dataclass(frozen=True)
class _Graph(Bundle):
    nodes: Array
    cells: Array
    heads: Array  # by degree: the first unknown that has it, or -1
    position: Array


def minimum_degree(first: Array, second: Array, size: int, most: float = math.inf) -> Array | None:
    """Each unknown's position, for a matrix with entries off the diagonal at these pairs.

    None if a factorisation would take more than about `most` multiplications.
    """
    keys = np.sort(np.append(first * np.int64(size) + second, second * np.int64(size) + first))
    owners, neighbours = np.divmod(keys[np.diff(keys, prepend=-1) != 0], size)
    is_dense = np.bincount(owners, minlength=size) > _DENSE * math.sqrt(size)
    kept = ~(is_dense[owners] | is_dense[neighbours]) & (owners != neighbours)
    nodes = np.zeros(size, _NODE)
    counts = np.bincount(owners[kept], minlength=size)
    nodes["last"] = np.cumsum(counts)
    nodes["degree"] = counts
    nodes["kind"] = _GONE * is_dense
    nodes["mark"] = -1
    nodes["first"] = nodes["last"] - counts
    # Columns of c entries take c^2 / 2 multiplications each, which limits the sum of all c.
    used = int(counts.sum())
    cells = np.empty(used + size + int(min(math.sqrt(2 * size * most), size * size / 2)), np.int32)
    cells[:used] = neighbours[kept]
    graph = _Graph(nodes, cells, np.full(size + 1, -1, np.int32), np.zeros(size, np.int64))
    sparse = size - int(is_dense.sum())
    graph.position[is_dense] = np.arange(sparse, size)
    return graph.position if _eliminate(graph, used, sparse, float(most)) else None


@kernel
def _eliminate(graph: _Graph, used: int, count: int, most: float) -> bool:
    nodes = graph.nodes
    least = signed(0)
    multiplications = 0.0
    for i in range(len(nodes) - 1, -1, -1):
        if nodes[i].kind == _UNKNOWN:
            _enlist(graph, i)
    for place in range(count):
        while graph.heads[least] < 0:
            least += 1
        pivot = signed(graph.heads[least])
        _delist(graph, pivot)
        graph.position[pivot], used = place, _form_element(graph, pivot, used)
        length = nodes[pivot].last - nodes[pivot].first
        multiplications += 0.5 * length * length
        if multiplications + (length - 1.0) ** 3 / 6 > most:  # its unknowns are now all neighbours
            return False
        _count_outside(graph, pivot)
        for c in range(nodes[pivot].first, nodes[pivot].last):
            i = signed(graph.cells[c])
            _delist(graph, i)
            nodes[i].degree = min(min(_prune(graph, i, pivot), nodes[i].degree - 1) + length - 1, count - place - 2)
            _enlist(graph, i)
            least = min(least, signed(nodes[i].degree))
    return True


@step
def _form_element(graph: _Graph, pivot: int, used: int) -> int:
    """List all that the pivot reaches, and absorb its elements. Return the cells now in use."""
    nodes = graph.nodes
    cells = graph.cells
    first = used
    nodes[pivot].kind = _ELEMENT
    for c in range(nodes[pivot].first, nodes[pivot].last):
        other = nodes[cells[c]]
        is_element = other.kind == _ELEMENT
        for k in range(other.first if is_element else c, other.last if is_element else c + 1):
            if nodes[cells[k]].kind == _UNKNOWN and nodes[cells[k]].mark != pivot:
                nodes[cells[k]].mark = pivot
                cells[used] = cells[k]
                used += 1
        if is_element:
            other.kind = _GONE
    nodes[pivot].first, nodes[pivot].last = first, used
    return used


@step
def _count_outside(graph: _Graph, pivot: int) -> None:
    """Their algorithm 2."""
    nodes = graph.nodes
    cells = graph.cells
    for c in range(nodes[pivot].first, nodes[pivot].last):
        for k in range(nodes[cells[c]].first, nodes[cells[c]].last):
            other = nodes[cells[k]]
            if other.kind == _ELEMENT:
                other.outside = (other.outside if other.mark == pivot else other.last - other.first) - 1
                other.mark = pivot


@step
def _prune(graph: _Graph, i: int, pivot: int) -> int:
    """Let the pivot stand in i's list for all that it covers. Return a bound on the rest of i's neighbours."""
    nodes = graph.nodes
    cells = graph.cells
    end = nodes[i].first
    rest = signed(0)
    for k in range(nodes[i].first, nodes[i].last):
        other = nodes[cells[k]]
        adds = other.outside if other.kind == _ELEMENT else 1 * (other.kind == _UNKNOWN and other.mark != pivot)
        if adds and cells[k] != pivot:
            cells[end] = cells[k]
            end += 1
            rest += adds
    cells[end] = pivot
    nodes[i].last = end + 1
    return rest


@step
def _enlist(graph: _Graph, i: int) -> None:
    node = graph.nodes[i]
    node.previous = -1
    node.next = graph.heads[node.degree]
    graph.heads[node.degree] = i
    if node.next >= 0:
        graph.nodes[node.next].previous = i


@step
def _delist(graph: _Graph, i: int) -> None:
    node = graph.nodes[i]
    if node.next >= 0:
        graph.nodes[node.next].previous = node.previous
    if node.previous >= 0:
        graph.nodes[node.previous].next = node.next
    else:
        graph.heads[node.degree] = node.next
