"""A mixed-integer linear program that contains every feasible point of a box."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation import envelopes
from pyomo_simpsa.relaxation.assembly import Assembler
from pyomo_simpsa.relaxation.cuts import Cuts
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, Rows
from pyomo_simpsa.relaxation.structure import MOST_EXPANDED_RANGE, Structure
from pyomo_simpsa.tape.intervals import Ranges
from pyomo_simpsa.tape.rows import is_enforced

INF = math.inf
LARGEST_ENTRY, LARGEST_CUT_ENTRY = 1e9, 1e6  # in the model's own rows, and in those that are only derived
_LARGEST_BOUND = 1e9


class Relaxation:
    def __init__(
        self,
        structure: Structure,
        box: Array,
        ranges: Ranges,
        cuts: Cuts,
        partitions: Mapping[int, Array] | None = None,
        left_out: Array | None = None,
    ) -> None:
        """`ranges` are the nodes' intervals in the box. `partitions` gives inner breakpoints by node.

        The nodes that are `left_out` get no envelope.
        """
        self._structure = structure
        self._variable_nodes = structure.problem.variable_nodes
        self.low, self.high = ranges.low.copy(), ranges.high.copy()
        self.low[self._variable_nodes], self.high[self._variable_nodes] = box["lower"], box["upper"]
        self._added: list[tuple[Array, Array, bool]] = []  # bounds, and whether integer
        self._width = len(self.low)
        self._bits: dict[int, Array] = {}
        self.pieces: dict[int, tuple[Array, Array, Array]] = {}  # by node: ends, switches, and the node times each
        self._derived = [cuts.rows]
        for node, inner in (partitions or {}).items():
            self._divide(node, inner)
        products = structure.products
        bent = structure.curves
        if left_out is not None:
            products = products[~np.isin(products["node"], left_out)]
            bent = bent[~np.isin(bent["node"], left_out)]
        self._hold_products(products)
        self._hold_curves(bent)
        if len(structure.extremes):
            self._derived += envelopes.around_extremes(structure.extremes, self.low, self.high)

        if structure.hulls is not None:
            lower, upper, rows = structure.hulls.within(self.low, self.high, self._width)
            self._add_columns(len(lower), lower, upper)
            self._derived += rows

        lower, upper, integer = self._columns()
        self.assembler = Assembler(structure, lower, upper)
        own = self.assembler.rows(Rows.stack([*self._limits(box), structure.sums]), LARGEST_ENTRY)
        cost, offset = self.assembler.cost(structure.problem.objective)
        self.program = LinearProgram(
            cost, lower, upper, integer, Rows.stack([own, self.as_rows(Rows.stack(self._derived))]), offset
        )

    def as_rows(self, rows: Rows) -> Rows:
        """Rows over nodes, as rows of the program."""
        return self.assembler.rows(rows, LARGEST_CUT_ENTRY)

    def nodes_at(self, point: Array) -> Array:
        return self.assembler.complete(point[: self._width].copy())

    def variables_at(self, point: Array) -> Array:
        nodes = self._variable_nodes
        logarithms = self._structure.logarithms
        point = point.copy()
        point[logarithms["a"]] = np.exp(point[logarithms["node"]])
        return np.clip(point[nodes], self.low[nodes], self.high[nodes])

    def integers_at(self, values: Array) -> tuple[Array, Array]:
        """All integer columns and their values, from the values of the nodes."""
        own = np.flatnonzero(self._structure.is_integer)
        pairs = [(own, values[own])]
        pairs += [
            (bits, (round(values[node] - self.low[node]) >> np.arange(len(bits))) & 1)
            for node, bits in self._bits.items()
        ]
        for node, (ends, switches, _) in self.pieces.items():
            pairs.append((switches, np.arange(len(switches)) == np.searchsorted(ends[1:-1], values[node])))
        columns, numbers = map(np.concatenate, zip(*pairs, strict=True))
        return columns, numbers.astype(float)

    def _columns(self) -> tuple[Array, Array, Array]:
        structure = self._structure
        is_idle = structure.is_inlined | (structure.needs == 0)
        is_idle[self._variable_nodes] = is_idle[structure.atoms] = is_idle[structure.opaque] = False
        lower = np.concatenate([np.where(is_idle, 0.0, self.low), *(part[0] for part in self._added)])
        upper = np.concatenate([np.where(is_idle, 0.0, self.high), *(part[1] for part in self._added)])
        integer = np.concatenate([structure.is_integer, *(np.full(len(part[0]), part[2]) for part in self._added)])
        lower = np.where(lower < -_LARGEST_BOUND, -INF, np.minimum(lower, 1e6 * _LARGEST_BOUND))
        return lower, np.where(upper > _LARGEST_BOUND, INF, np.maximum(upper, -1e6 * _LARGEST_BOUND)), integer

    def _add_columns(self, count: int, lower: Any, upper: Any, integer: bool = False) -> Array:
        self._added.append((np.full(count, lower, float), np.full(count, upper, float), integer))
        self._width += count
        return np.arange(self._width - count, self._width)

    def _limits(self, box: Array) -> list[Rows]:
        """A row that a switch guards gets the smallest big M that its interval allows."""
        rows = self._structure.problem.rows.copy()
        rows["lower"], rows["upper"] = (self._structure.presolved.rows[side][:-1] for side in ("lower", "upper"))
        is_certain = is_enforced(rows, box["lower"])
        certain = rows[is_certain]
        guarded = rows[~is_certain]
        node = guarded["node"]
        switch = self._variable_nodes[guarded["guard"]]
        low, high = self.low[node], self.high[node]
        return [
            Rows.of(certain["lower"], [(certain["node"], 1.0)], certain["upper"]),
            Rows.of(-INF, [(node, 1.0), (switch, high - guarded["upper"])], high).select(high > guarded["upper"]),
            Rows.of(low, [(node, 1.0), (switch, low - guarded["lower"])], INF).select(low < guarded["lower"]),
        ]

    def _ends(self, nodes: Array) -> tuple[Array, Array]:
        return self.low[nodes], self.high[nodes]

    def _hold_products(self, products: Array) -> None:
        if not len(products):
            return
        result = products["result"]
        a = products["a"]
        b = products["b"]
        self._derived.append(envelopes.mccormick(result, a, b, self._ends(a), self._ends(b), products["sides"]))
        widths = self.high - self.low
        is_loose = ((widths > 1) | ~self._structure.is_integer) & (widths > 0) & (widths < LARGEST_CUT_ENTRY)
        others = self._expand_counts(products[is_loose[a] & is_loose[b]], widths)
        if not self.pieces:
            return
        for _, whole, first, second, sides in others.tolist():
            if first in self.pieces or second in self.pieces:
                divided = max((first, second), key=lambda node: len(self.pieces.get(node, [()])[0]))
                self._multiply_by_pieces(whole, divided, first + second - divided, sides)

    def _expand_counts(self, products: Array, widths: Array) -> Array:
        """Write each product with a small integer in the bits of its narrowest one. Return the other products."""
        spans = np.where(self._structure.is_integer & (widths <= MOST_EXPANDED_RANGE), widths, INF)
        result = products["result"]
        a = products["a"]
        b = products["b"]
        counts, others = np.where(spans[a] <= spans[b], (a, b), (b, a))
        lengths = np.frexp(np.where(spans[counts] < INF, spans[counts], 0))[1]  # in bits
        for length in sorted(set(lengths.tolist()) - {0}):
            own = lengths == length
            self._multiply_by_bits(result[own], counts[own], others[own], length)
        return products[lengths == 0]

    def _multiply_by_bits(self, results: Array, counts: Array, others: Array, length: int) -> None:
        """For counts that take this many bits. Exact, since a product with a bit is."""
        weights = 2.0 ** np.arange(length)
        factors = others.repeat(length)
        distinct, places = np.unique(counts, return_inverse=True)
        low, high = self._ends(factors)
        bits = self._add_columns(len(distinct) * length, 0, 1, True).reshape(-1, length)
        parts = self._add_columns(len(factors), np.minimum(low, 0), np.maximum(high, 0))
        self._bits.update(zip(distinct.tolist(), bits, strict=True))
        bit_ends = (np.zeros(len(parts)), np.ones(len(parts)))
        by_bit = parts.reshape(-1, length).T
        self._derived += [
            Rows.of(self.low[distinct], [(distinct, 1.0), *zip(bits.T, -weights, strict=True)], self.low[distinct]),
            envelopes.mccormick(parts, bits[places].ravel(), factors, bit_ends, (low, high)),
            Rows.of(0, [(results, -1.0), (others, self.low[counts]), *zip(by_bit, weights, strict=True)], 0),
        ]

    def _divide(self, node: int, inner: Array) -> None:
        low, high = self.low[node], self.high[node]
        ends = np.concatenate([[low], inner[(low < inner) & (inner < high)], [high]])
        if len(ends) > 2 and max(-low, high) < LARGEST_CUT_ENTRY:
            switches = self._add_columns(len(ends) - 1, 0, 1, True)
            self._derived.append(Rows.one(1, switches, np.ones(len(switches)), 1))
            self.pieces[node] = ends, switches, self._shares(node, switches, ends[:-1], ends[1:])

    def _shares(self, node: int, switches: Array, low: Any, high: Any) -> Array:
        """Columns for the node times each switch, where it lies in these intervals."""
        shares = self._add_columns(len(switches), np.minimum(low, 0), np.maximum(high, 0))
        self._derived += [
            Rows.one(0, [node, *shares], [-1, *np.ones(len(shares))], 0),
            Rows.of(0, [(shares, 1.0), (switches, -low)], INF),
            Rows.of(-INF, [(shares, 1.0), (switches, -high)], 0),
        ]
        return shares

    def _multiply_by_pieces(self, result: int, divided: int, other: int, sides: int) -> None:
        ends, switches, shares = self.pieces[divided]
        other_ends = self._ends(np.full(len(switches), other))
        others = self._shares(other, switches, *other_ends)
        results = self._shares(result, switches, *self._ends(np.array(result)))
        self._derived.append(
            envelopes.mccormick(results, shares, others, (ends[:-1], ends[1:]), other_ends, sides, switches)
        )

    def _hold_curves(self, bent: Array) -> None:
        if len(bent):
            self._derived += envelopes.around_curves(bent, *self._ends(bent["a"]), bent["node"], bent["a"])
        divided = (
            bent[np.isin(bent["a"], list(self.pieces)) & np.isin(bent["node"], self._structure.nonconvex)]
            if self.pieces
            else bent[:0]
        )
        for k, (node, a) in enumerate(divided[["node", "a"]].tolist()):
            ends, switches, shares = self.pieces[a]
            results = self._shares(node, switches, *self._ends(np.array(node)))
            self._derived += envelopes.around_curves(
                divided[[k] * len(shares)], ends[:-1], ends[1:], results, shares, switches
            )
