"""Put the nodes that some results need into an order in which they can be computed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, kernel
from pyomo_simpsa.tape import ops


@dataclass(frozen=True)
class Tape(Bundle):
    """`code` holds nodes, arguments first. Running it leaves the value of node i in values[i]."""

    code: Array
    terms: Array
    values: Array

    def arguments(self) -> tuple[Array, Array]:
        """Every use of a node as an argument: the line of code that reads it, and the term."""
        counts = (self.code["last"] - self.code["first"]).astype(np.int64)
        places = np.repeat(self.code["first"] - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
        return np.repeat(self.code, counts), self.terms[places]

    def without_calls(self) -> Tape:
        """The same tape, with black boxes that are never called and have no value."""
        is_call = self.code["op"] == ops.CALL
        return Tape(self.code[~is_call], self.terms, np.full(len(self.values), np.nan)) if is_call.any() else self


def schedule(
    nodes: Array, terms: Array, roots: Sequence[int] | Array, values: Array | None = None
) -> tuple[Tape, Array]:
    """Return the tape that computes the roots, and how much of its code has run when each root is known."""
    order = np.zeros(len(nodes), np.int64)
    ends = np.zeros(len(roots), np.int64)
    count = _depth_first(
        nodes, terms, np.array(roots, np.int64), order, ends, np.full(len(nodes), -1), np.zeros_like(order)
    )
    return Tape(nodes[order[:count]], terms, np.zeros(len(nodes)) if values is None else values), ends


def depends_on(tape: Tape, sources: Array) -> Array:
    """Which nodes are among the sources (a mask over nodes) or computed from one."""
    reached = sources.copy()
    _spread(tape.code, tape.terms, reached)
    return reached


def feeds(tape: Tape, sinks: Array, always: bool = False) -> Array:
    """Which nodes are among the sinks (a mask over nodes) or go into one; with `always`, whatever branch is taken."""
    reached = sinks.copy()
    _spread_back(tape.code, tape.terms, reached, always)
    return reached


def nodes_with(tape: Tape, *codes: int) -> Array:
    """A mask of the tape's nodes with one of these operations."""
    wanted = np.zeros(ops.COUNT, bool)
    wanted[list(codes)] = True
    mask = np.zeros(len(tape.values), bool)
    mask[tape.code["out"]] = wanted[tape.code["op"]]
    return mask


def cost(tape: Tape) -> float:
    """Nominal nanoseconds for one run."""
    code = tape.code
    transcendental = np.count_nonzero((code["op"] >= ops.EXP) | (code["op"] == ops.POWER) | (code["op"] == ops.POW))
    return float(
        work.PER_NODE * len(code)
        + work.PER_TERM * (code["last"] - code["first"]).sum()
        + work.PER_TRANSCENDENTAL * transcendental
    )


@kernel
def _depth_first(
    nodes: Array, terms: Array, roots: Array, order: Array, ends: Array, next_term: Array, stack: Array
) -> int:
    count = 0
    for r in range(len(roots)):
        depth = -1
        if next_term[roots[r]] < 0:
            depth = 0
            stack[0] = roots[r]
            next_term[roots[r]] = nodes[roots[r]].first
        while depth >= 0:
            node = stack[depth]
            if next_term[node] == nodes[node].last:
                order[count] = node
                count += 1
                depth -= 1
                continue
            argument = terms[next_term[node]].node
            next_term[node] += 1
            if next_term[argument] < 0:
                next_term[argument] = nodes[argument].first
                depth += 1
                stack[depth] = argument
        ends[r] = count
    return count


@kernel
def _spread(code: Array, terms: Array, reached: Array) -> None:
    for i in range(len(code)):
        for t in range(code[i].first, code[i].last):
            reached[code[i].out] |= reached[terms[t].node]


@kernel
def _spread_back(code: Array, terms: Array, reached: Array, always: bool) -> None:
    for i in range(len(code) - 1, -1, -1):
        node = code[i]
        is_conditional = always and (node.op == ops.IF or node.op == ops.CALL)
        for t in range(node.first, node.last):
            reached[terms[t].node] |= reached[node.out] and (t == node.first or not is_conditional)
