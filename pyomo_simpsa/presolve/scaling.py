"""Restate a problem in units in which its variables, rows, objective and subexpressions are all about 1.

Nodes keep their numbers. Units are powers of two wherever the arithmetic allows, so that values change by no rounding.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Graph, Node, extended
from pyomo_simpsa.tape.problem import Problem, Sizes, Units
from pyomo_simpsa.tape.schedule import feeds, nodes_with

WELL_SCALED = 1e-4, 1e9  # sizes that the papers' penalties, and most other solvers, take as they are
_LARGEST_UNIT = 2.0**500
_TAME_EXPONENTIAL = 2.0**8  # nearer to 1 than this, an exponential keeps its unit
_ALIKE = (ops.MIN, ops.MAX, ops.LE, ops.LT, ops.EQ)
_ANY_UNIT = (ops.VAR, ops.LINEAR, ops.MUL, ops.DIV, ops.SQUARE, ops.POWER, ops.SQRT, ops.ABS, ops.IF, *_ALIKE)
_TAKES_ANY_UNIT = np.isin(np.arange(ops.COUNT), _ANY_UNIT)  # by operation


def is_extreme(sizes: Array) -> Array:
    return (sizes < WELL_SCALED[0]) | (sizes > WELL_SCALED[1])


def has_extreme_sizes(problem: Problem) -> bool:
    sizes = problem.sizes
    given = np.isfinite(problem.variable_factors).any() or np.isfinite(problem.row_factors).any()
    return bool(given or is_extreme(np.concatenate([problem.variable_sizes, sizes.rows, [sizes.objective]])).any())


def scale(problem: Problem) -> Problem:
    """A `scaling_factor` Suffix takes the place of the estimated size."""
    sizes = problem.sizes
    variables = problem.variables.copy()
    variable_units = _power_of_two(_given_or(problem.variable_factors, problem.variable_sizes))
    variable_units[variables["discrete"]] = 1.0
    row_units = _power_of_two(_given_or(problem.row_factors, sizes.rows))
    objective_unit = float(_power_of_two(np.array(sizes.objective)))
    roots = np.append(problem.rows["node"], problem.objective)
    root_units = np.append(row_units, objective_unit)

    restater = _Restater(problem, variable_units, roots, root_units)
    roots = np.array([restater.in_unit(*pair) for pair in zip(roots.tolist(), root_units.tolist(), strict=True)])
    rows = problem.rows.copy()
    rows["node"], rows["lower"], rows["upper"] = roots[:-1], rows["lower"] / row_units, rows["upper"] / row_units
    for field in ("lower", "upper", "low", "high"):
        variables[field] /= variable_units
    return dataclasses.replace(
        problem,
        graph=restater.graph(),
        objective=int(roots[-1]),
        rows=rows,
        variables=variables,
        start=problem.start / variable_units,
        units=Units(variable_units, row_units, objective_unit),
        sizes=Sizes(
            restater.sizes(),
            sizes.rows / row_units,
            sizes.is_exact,
            sizes.residues / row_units,
            sizes.objective / objective_unit,
        ),
    )


def _given_or(factors: Array, sizes: Array) -> Array:
    return np.where(np.isnan(factors), sizes, 1 / factors)


def _power_of_two(sizes: Array) -> Array:
    return np.exp2(np.round(np.log2(sizes)))


class _Restater:
    """The user's value of node i is units[i] times its new one. A sum can take any unit; other nodes inherit theirs."""

    def __init__(self, problem: Problem, variable_units: Array, roots: Array, root_units: Array) -> None:
        self._nodes, self._terms = (array.copy() for array in problem.graph.arrays())
        self._entries = problem.graph.nodes
        self._sizes = problem.sizes.nodes.tolist()
        self._added: list[Node] = []
        self._conversions: dict[tuple[int, float], int] = {}
        # Under a step or a black box, a value must come out the same to the last bit.
        self._is_exact = feeds(problem.tape, nodes_with(problem.tape, *ops.JUMPS)).tolist()
        codes = self._nodes["op"]
        arguments = self._terms["node"]
        readers = codes.repeat(self._nodes["last"] - self._nodes["first"])
        units = _power_of_two(problem.sizes.nodes)
        is_unread = np.bincount(arguments, minlength=len(codes))[roots] == 0
        units[roots[is_unread]] = root_units[is_unread]
        units[arguments[~_TAKES_ANY_UNIT[readers]]] = 1.0
        units[problem.variable_nodes] = variable_units
        self._units = units.tolist()
        for node in np.flatnonzero(codes > ops.LINEAR).tolist():
            self._restate(node)

    def in_unit(self, node: int, unit: float, shift: float = 0.0) -> int:
        """A node with the same value in another unit."""
        if unit == self._units[node] and not shift:
            return node
        if shift or (node, unit) not in self._conversions:
            self._added.append(Node(ops.LINEAR, (node,), (self._units[node] / unit,), shift))
            self._units.append(unit)
            self._sizes.append(self._sizes[node])
            if shift:
                return len(self._units) - 1
            self._conversions[node, unit] = len(self._units) - 1
        return self._conversions[node, unit]

    def sizes(self) -> Array:
        return np.array(self._sizes) / self._units

    def graph(self) -> Graph:
        nodes = self._nodes
        terms = self._terms
        units = np.array(self._units)
        is_sum = nodes["op"] == ops.LINEAR
        counts = nodes["last"] - nodes["first"]
        own_units = units[: len(nodes)]
        terms["coefficient"] *= np.where(is_sum.repeat(counts), units[terms["node"]] / own_units.repeat(counts), 1.0)
        nodes["constant"] /= np.where(is_sum, own_units, 1.0)
        return Graph(extended(nodes, terms, self._added))

    def _restate(self, node: int) -> None:
        op, arguments, *_ = self._entries[node]
        size = self._sizes[node]
        unit = self._inherited_unit(node)
        if 1 / _LARGEST_UNIT < unit < _LARGEST_UNIT:
            self._units[node] = unit
            return
        if op in _ALIKE or op == ops.IF:
            unit = 2.0 ** round(math.log2(max(self._sizes[argument] for argument in arguments[-2:])))
            restated = [self.in_unit(a, 1.0) for a in arguments[:-2]] + [self.in_unit(a, unit) for a in arguments[-2:]]
            if op in ops.JUMPS:
                unit = 1.0
        elif op == ops.EXP and not self._is_exact[node] and max(size, 1 / size) > _TAME_EXPONENTIAL:
            unit = size
            restated = [self.in_unit(arguments[0], 1.0, -math.log(unit))]
        else:
            unit = 1.0
            restated = [self.in_unit(argument, 1.0) for argument in arguments]
        self._units[node] = unit
        if tuple(restated) != arguments:
            entry = self._nodes[node]
            self._terms["node"][entry["first"] : entry["last"]] = restated
            entry["a"] = restated[0]
            entry["b"] = restated[len(restated) > 1]

    def _inherited_unit(self, node: int) -> float:
        """The unit of a product, quotient or power of its arguments as they are; NaN for any other node."""
        op, arguments, _, constant = self._entries[node]
        a, b = self._units[arguments[0]], self._units[arguments[-1]]
        if op in (ops.MUL, ops.SQUARE):
            return a * b
        if op in (ops.DIV, ops.ABS):
            return a / b if op == ops.DIV else a
        exponent = 0.5 if op == ops.SQRT else constant if op == ops.POWER else math.nan
        if (self._is_exact[node] and exponent % 1) or not abs(exponent * math.log(a)) < math.log(_LARGEST_UNIT):
            return math.nan
        return a**exponent
