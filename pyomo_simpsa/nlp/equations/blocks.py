"""Pair equations with unknowns, order them in blocks (Dulmage and Mendelsohn), and tear the large ones."""

from __future__ import annotations

import graphlib
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching

from pyomo_simpsa.compiled.jit import Array

_UNMATCHED = 1e6  # the cost of leaving an equation without an unknown
_TORN_AT_ONCE = 0.02  # of a block's unknowns


class Block(NamedTuple):
    """Equation rows[k] is paired with unknown variables[k]."""

    rows: Array
    variables: Array


class Incidence:
    """Which unknowns each equation reads, and what it costs to pair the two."""

    def __init__(self, rows: Array, variables: Array, costs: Array, shape: tuple[int, int]) -> None:
        self._costs = csr_array((costs, (rows.astype(np.int32), variables.astype(np.int32))), shape=shape)

    def pairing(self, rows: Array) -> Block:
        """The cheapest. A redundant equation is left out, and so is an unknown that is a degree of freedom."""
        costs = self._costs[rows].tocoo()
        _, width = self._costs.shape
        count = len(rows)
        spare = np.arange(count, dtype=np.int32)
        where = np.append(costs.row, spare), np.append(costs.col, width + spare)
        padded = csr_array((np.append(costs.data, np.full(count, _UNMATCHED)), where), shape=(count, width + count))
        places, variables = min_weight_full_bipartite_matching(padded)
        return Block(rows[places[variables < width]], variables[variables < width].astype(np.int64))

    def ordered(self, block: Block) -> list[Block]:
        """The parts that must be solved together, each after those that it reads."""
        graph = self._graph(block)
        count, labels = connected_components(graph, connection="strong")
        edges = graph.tocoo()
        sorter = graphlib.TopologicalSorter[int](dict.fromkeys(range(count), ()))
        for reader, source in set(zip(labels[edges.row].tolist(), labels[edges.col].tolist(), strict=True)):
            if reader != source:
                sorter.add(reader, source)
        members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
        return [Block(block.rows[members[label]], block.variables[members[label]]) for label in sorter.static_order()]

    def torn(self, block: Block, largest: int) -> tuple[list[Block], Block]:
        """Small parts in their order of solution, and the tears: the unknowns that are guessed to make them so."""
        graph = self._graph(block)
        is_kept = np.ones(len(block.rows), bool)
        while True:
            kept = np.flatnonzero(is_kept)
            edges = graph[kept][:, kept].tocoo()
            labels = connected_components(edges, connection="strong")[1]
            sizes = np.bincount(labels)
            inner = labels[edges.row] == labels[edges.col]
            if sizes.max(initial=0) <= largest:
                return self.ordered(Block(*(part[kept] for part in block))), Block(*(part[~is_kept] for part in block))
            # An unknown that many read and that reads many lies on the most cycles.
            cycles = np.bincount(edges.row[inner], minlength=len(kept)) * np.bincount(
                edges.col[inner], minlength=len(kept)
            )
            for label in np.flatnonzero(sizes > largest).tolist():
                own = np.flatnonzero(labels == label)
                is_kept[kept[own[np.argsort(-cycles[own], kind="stable")[: 1 + int(_TORN_AT_ONCE * len(own))]]]] = False

    def _graph(self, block: Block) -> csr_array:
        return self._costs[block.rows][:, block.variables]
