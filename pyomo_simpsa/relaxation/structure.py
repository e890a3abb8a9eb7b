"""What a relaxation of a problem consists of, whatever the bounds.

Node i of the graph is column i. It is held only on the sides that some row needs: FLOOR keeps the column from falling
below the node's value, and CEILING from rising above it. Leaving a side out can only relax the problem.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_simpsa.compiled.jit import Array, kernel, signed, table
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.relaxation import curves
from pyomo_simpsa.relaxation.convexity import AFFINE, CONCAVE, CONVEX, find_atoms
from pyomo_simpsa.relaxation.hulls import Hulls
from pyomo_simpsa.relaxation.milp.programs import Rows
from pyomo_simpsa.tape import elementary, ops
from pyomo_simpsa.tape.schedule import depends_on, feeds, nodes_with

FLOOR, CEILING, BOTH = CONVEX, CONCAVE, AFFINE  # the side that tangents can hold, where a node has that curvature
MOST_EXPANDED_RANGE = 127  # of an integer factor that is written in bits
PRODUCT = table(node="i8", result="i8", a="i8", b="i8", sides="i8")  # result = a b; for a quotient, `a` is the node


class Structure:
    def __init__(self, presolved: Presolved) -> None:
        self.presolved = presolved
        problem = presolved.problem
        ranges = presolved.ranges
        tape = problem.tape
        rows = problem.rows
        self.problem = problem
        self.nodes, self.terms = problem.graph.arrays()
        code = tape.code
        size = len(self.nodes)
        atoms = np.zeros(size, np.int64)
        if np.isin(code["op"], (ops.MUL, ops.DIV, ops.SQRT, ops.LOG)).any():
            found = find_atoms(problem, ranges)
            atoms[list(found)] = list(found.values())
        is_unsafe = self._find_unsafe()
        self.needs = np.zeros(size, np.int64)
        np.bitwise_or.at(
            self.needs, rows["node"], FLOOR * np.isfinite(rows["upper"]) + CEILING * np.isfinite(rows["lower"])
        )
        self.needs[problem.objective] |= FLOOR
        atoms[depends_on(tape, is_unsafe) | presolved.gradients.is_swept] = 0
        _pass_needs_down(code, self.terms, ranges.low, atoms, is_unsafe, self.needs)
        self.atoms = np.flatnonzero(atoms & self.needs)
        self.atom_sides = (atoms & self.needs)[self.atoms]
        self.needs &= ~atoms * ~is_unsafe
        held = code[self.needs[code["out"]] > 0]

        self.curves = curves.collect(held, self.nodes, self.needs)
        held = held[~np.isin(held["out"], self.curves["node"])]
        is_free = self._is_sole_reader(self.curves) & (self.curves["kind"] == ops.LOG)
        # A variable that is only read through its logarithm needs no envelope: the logarithm takes its place.
        self.curves, self.logarithms = self.curves[~is_free], self.curves[is_free]
        self.products = _products(held[(held["op"] == ops.MUL) | (held["op"] == ops.DIV)], self.needs)
        self.extremes = held[(held["op"] == ops.MIN) | (held["op"] == ops.MAX)]
        # What has no envelope keeps only its interval.
        self.opaque = np.append(
            held["out"][~np.isin(held["op"], (ops.VAR, ops.LINEAR, ops.MUL, ops.DIV, ops.MIN, ops.MAX))],
            np.flatnonzero(is_unsafe),
        )
        # A sum that only rows read, or that has one term, is written out in place of its column.
        is_read = np.bincount(self.terms["node"], minlength=size) > 0
        self.is_inlined = (self.nodes["op"] == ops.LINEAR) & (
            ~is_read | (self.nodes["last"] - self.nodes["first"] <= 1)
        )
        self.is_inlined[self.atoms] = False
        self.sums = _definitions(held[(held["op"] == ops.LINEAR) & ~self.is_inlined[held["out"]]], self.terms)
        self.is_integer = np.zeros(size, bool)
        self.is_integer[problem.variable_nodes] = problem.variables["discrete"]

    @cached_property
    def hulls(self) -> Hulls | None:
        return Hulls(self.presolved, self.atoms) if (self.problem.rows["guard"] >= 0).any() else None

    @cached_property
    def nonconvex(self) -> Array:
        """The nodes that neither tangents nor integers hold exactly."""
        ranges = self.presolved.ranges
        products = self.products
        bent = self.curves
        is_count = self.is_integer & (ranges.high - ranges.low <= MOST_EXPANDED_RANGE)
        is_exact = is_count | (ranges.high == ranges.low)
        loose_products = products["node"][~is_exact[products["a"]] & ~is_exact[products["b"]]]
        loose_curves = bent["node"][
            bent["sides"] & ~curves.curvature(bent, ranges.low[bent["a"]], ranges.high[bent["a"]]) > 0
        ]
        extremes = self.extremes["out"][
            self.needs[self.extremes["out"]] != np.where(self.extremes["op"] == ops.MAX, FLOOR, CEILING)
        ]
        loose = np.concatenate([loose_products, loose_curves, extremes, self.opaque]).astype(np.int64)
        return loose[ranges.low[loose] < ranges.high[loose]]

    @cached_property
    def is_stepped(self) -> Array:
        """By node: the integers, and the variables that a linear equality computes from integers alone."""
        rows = self.problem.rows
        is_stepped = self.is_integer.copy()
        bodies = self.nodes[rows["node"][(rows["lower"] == rows["upper"]) & (rows["guard"] < 0)]]
        sums = _definitions(bodies[bodies["op"] == ops.LINEAR], self.terms)
        is_other = ~self.is_integer[sums.columns]
        is_other[np.cumsum(sums.counts) - 1] = False  # the sum's own column
        is_alone = is_other & (np.bincount(sums.owners, is_other, len(sums.counts)) == 1)[sums.owners]
        is_stepped[sums.columns[is_alone]] = True
        return is_stepped & (self.nodes["op"] == ops.VAR)

    def _is_sole_reader(self, bent: Array) -> Array:
        """Which curves read a continuous variable that nothing else does."""
        problem = self.problem
        is_read_otherwise = np.zeros(len(self.nodes), bool)
        if not (bent["kind"] == ops.LOG).any():
            return np.zeros(len(bent), bool)
        is_read_otherwise[self.atoms] = True
        is_read_otherwise = feeds(problem.tape, is_read_otherwise) | (self.nodes["op"] != ops.VAR)
        is_read_otherwise[problem.results] = True
        is_read_otherwise[problem.variable_nodes] |= problem.variables["discrete"]
        readers = np.bincount(_definitions(problem.tape.code, self.terms).columns, minlength=len(self.nodes)) - 1
        return ~is_read_otherwise[bent["a"]] & (readers[bent["a"]] == 1)

    def _find_unsafe(self) -> Array:
        """Nodes that may be undefined at a feasible point, in a branch or disjunct that is not taken."""
        problem = self.problem
        low = self.presolved.ranges.low
        high = self.presolved.ranges.high
        tape = problem.tape
        code = problem.tape.code
        is_certain = np.zeros(len(self.nodes), bool)
        is_certain[problem.rows["node"][problem.rows["guard"] < 0]] = is_certain[problem.objective] = True
        op = code["op"]
        a = code["a"]
        b = code["b"]
        is_root = (op == ops.POWER) & (code["constant"] % 1 != 0)
        has_pole = (op == ops.DIV) | ((op == ops.POWER) & (code["constant"] < 0))
        is_partial = nodes_with(tape, ops.CALL)
        least, most = curves.DOMAINS[op].T
        is_outside = (low[a] < np.where(is_root, 0.0, least)) | (high[a] > most)
        is_partial[code["out"]] |= is_outside | (has_pole & (low[b] < 0) & (high[b] >= 0))
        return is_partial & ~feeds(tape, is_certain, always=True)


def _products(code: Array, needs: Array) -> Array:
    products = np.zeros(len(code), PRODUCT)
    is_quotient = code["op"] == ops.DIV
    products["node"] = code["out"]
    products["b"] = code["b"]
    products["result"], products["a"] = np.where(is_quotient, (code["a"], code["out"]), (code["out"], code["a"]))
    products["sides"] = np.where(is_quotient, BOTH, needs[code["out"]])
    return products


def _definitions(sums: Array, terms: Array) -> Rows:
    """sum of terms - column = -constant."""
    counts = (sums["last"] - sums["first"]).astype(np.int64)
    ends = np.cumsum(counts)
    places = np.arange(counts.sum()) + np.repeat(sums["first"] - ends + counts, counts)
    columns = np.insert(terms["node"][places].astype(np.int64), ends, sums["out"])
    return Rows(
        counts + 1, columns, np.insert(terms["coefficient"][places], ends, -1.0), -sums["constant"], -sums["constant"]
    )


@kernel
def _pass_needs_down(code: Array, terms: Array, low: Array, atoms: Array, is_unsafe: Array, needs: Array) -> None:
    """An argument that its node rises with needs the same side, one that it falls with the other, the rest both."""
    for i in range(len(code) - 1, -1, -1):
        node = code[i]
        op = node.op
        sides = 0 if is_unsafe[node.out] else needs[node.out] & ~atoms[node.out]
        other = (sides >> 1) | ((sides & 1) << 1)
        for t in range(node.first, node.last if sides else node.first):
            rises = (
                op == ops.MIN
                or op == ops.MAX
                or (op >= ops.EXP and elementary.outline(signed(op))[0] == elementary.RISES)
            )
            rises |= (op == ops.SQUARE or (op == ops.POWER and node.constant > 0)) and low[node.a] >= 0
            rises |= op == ops.MUL and low[node.b if t == node.first else node.a] >= 0
            if op == ops.LINEAR:
                needs[terms[t].node] |= sides if terms[t].coefficient > 0 else other
            elif op != ops.CALL:
                needs[terms[t].node] |= sides if rises else BOTH
