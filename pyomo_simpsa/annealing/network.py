"""The problem laid out so that a change of a few variables costs only what it reaches.

It consists of cells. A form is a cell that is linear or quadratic in the movable variables. Each variable keeps its
slope in each form up to date, so a trial looks the change up, and only an accepted one pays for its neighbours. Every
other cell is one operation on earlier cells. A cell may carry limits, and is then a row.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from pyomo_simpsa.annealing.definitions import Reduced
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, kernel, step, table
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Graph, Node
from pyomo_simpsa.tape.schedule import Tape

_SHORT = 16  # terms of a polynomial that is copied into each of its users, and not made a cell of its own
_MET = 1e-9  # of a row's size
_CONSTANT = -1

# Keys: _CONSTANT; j for x[j]; and (i + 1) * n + j for x[i] * x[j], with i <= j.
_Polynomial: TypeAlias = dict[int, float]

SITE = table(
    low="f8", high="f8", stamp="i8", first_use="u4", last_use="u4", first_link="u4", last_link="u4",
    discrete="?", differs_from_best="?",
)  # fmt: skip
USE = table(cell="u4", slope="f8", linear="f8", square="f8")  # of a variable in a form
LINK = table(other="u4", use="u4", cell="u4", coefficient="f8")  # a product, with the other variable's use
CELL = table(
    stamp="i8", before="f8", lower="f8", upper="f8", weight="f8", first_user="u4", last_user="u4",
    is_row="?", is_queued="?", is_stale="?", constant="f8", base_weight="f8", moved="f8", moves="f8",
)  # fmt: skip


@dataclass(frozen=True)
class Network(Bundle):
    x: Array
    sites: Array  # by variable
    uses: Array  # by variable
    links: Array  # by variable, then by the other one
    pairs: Array  # a hash table of the first link between two variables, plus one
    cells: Array
    users: Array  # by cell: the operations on it, with its coefficient in a sum
    rows: Array  # the cells with limits, and the objective
    tape: Tape  # an entry and a value for each cell
    variables: Array
    scratch: Array  # takes what the tape writes to computed variables
    objective: int


class LinearRow(NamedTuple):
    """lower <= sum(coefficient * variable) <= upper, in the movable variables."""

    node: int
    guard: int
    lower: float
    upper: float
    terms: dict[int, float]


class NetworkBuilder:
    """First the rows are read as polynomials. Those that no move keeps are then made cells."""

    def __init__(self, presolved: Presolved, reduced: Reduced) -> None:
        self._presolved = presolved
        self._reduced = reduced
        self._size = len(presolved.variables)
        self._polynomials: dict[int, _Polynomial] = {}
        self._cell_of: dict[int, int] = {}
        self._cells = Graph()
        self._forms = dict[int, _Polynomial]()
        tape = reduced.tape
        used = np.concatenate([tape.arguments()[1]["node"], reduced.rows["node"], [presolved.problem.objective]])
        self._use_counts = np.bincount(used, minlength=len(tape.values)).tolist()
        self._read(tape)

    def linear_rows(self) -> dict[int, LinearRow]:
        """By their number among the reduced rows."""
        found = {}
        for r, (node, guard, lower, upper) in enumerate(self._reduced.rows.tolist()):
            polynomial = self._polynomials.get(node)
            if polynomial is not None and max(polynomial) < self._size:
                constant = polynomial.get(_CONSTANT, 0.0)
                terms = {j: factor for j, factor in polynomial.items() if j != _CONSTANT and factor}
                found[r] = LinearRow(node, guard, lower - constant, upper - constant, terms)
        return found

    def cell(self, node: int) -> int:
        if node not in self._cell_of:
            self._cell_of[node] = self._form(self._polynomials[node])
        return self._cell_of[node]

    def finish(self, left_out: set[int]) -> Network:
        problem = self._presolved.problem
        reduced = self._reduced
        limits = [(self.cell(problem.objective), -math.inf, math.inf)]
        for r, (node, guard, lower, upper) in enumerate(reduced.rows.tolist()):
            if r not in left_out:
                cell = self.cell(node)
                slack = _MET * reduced.row_sizes[r]
                if guard >= 0:  # while it is off, the row takes a value that meets it
                    idle = self._cells.add(ops.LINEAR, constant=min(max(0.0, lower), upper))
                    cell = self._cells.add(ops.IF, (self.cell(int(problem.variable_nodes[guard])), cell, idle))
                limits.append((cell, lower - slack, upper + slack))
        rows, lower, upper = map(np.array, zip(*limits, strict=True))
        code, terms = self._cells.arrays()
        cells = np.zeros(len(code), CELL)
        cells["lower"] = -math.inf
        cells["upper"] = math.inf
        cells["is_row"][rows] = True
        np.maximum.at(cells["lower"], rows, lower)
        np.minimum.at(cells["upper"], rows, upper)
        order = np.argsort(terms["node"], kind="stable")
        users = np.zeros(len(terms), ops.TERM)
        users["node"] = np.repeat(code["out"], code["last"] - code["first"])[order]
        users["coefficient"] = terms["coefficient"][order]
        cells["first_user"], cells["last_user"] = _spans(terms["node"][order], len(cells))
        sites, uses, links = self._lay_out_forms(cells)
        pairs = np.zeros(1 << (2 * len(links)).bit_length(), np.uint32)
        network = Network(
            np.zeros(self._size), sites, uses, links, pairs, cells, users, np.unique(rows),
            Tape(code, terms, np.zeros(len(code))), self._presolved.variables, np.zeros(self._size), int(rows[0]),
        )  # fmt: skip
        _index_pairs(network)
        return network

    def _read(self, tape: Tape) -> None:
        arguments = tape.terms["node"].tolist()
        coefficients = tape.terms["coefficient"].tolist()
        movable = set(self._reduced.movable.tolist())
        held = self._presolved.variables["lower"].tolist()
        for op, out, a, b, first, last, constant in tape.code.tolist():
            if op == ops.VAR:
                j = int(constant)
                self._polynomials[out] = {j: 1.0} if j in movable else {_CONSTANT: held[j]}
            elif op == ops.LINEAR:
                self._read_sum(out, arguments[first:last], coefficients[first:last], constant)
            elif op == ops.SETTLE and a in self._polynomials:
                self._read_sum(out, [a], [1.0], 0.0)
            elif op in (ops.MUL, ops.SQUARE) and (product := self._product(a, b)) is not None:
                self._polynomials[out] = product
            else:
                weights = tuple(coefficients[first:last]) if op == ops.TABLE else ()
                self._cell_of[out] = self._cells.add(
                    op, tuple(map(self.cell, arguments[first:last])), weights, constant
                )

    def _copyable(self, node: int) -> _Polynomial | None:
        polynomial = self._polynomials.get(node)
        return polynomial if polynomial and (len(polynomial) <= _SHORT or self._use_counts[node] == 1) else None

    def _read_sum(self, out: int, arguments: list[int], coefficients: list[float], constant: float) -> None:
        total = {_CONSTANT: constant}
        others = []
        for argument, factor in zip(arguments, coefficients, strict=True):
            if (polynomial := self._copyable(argument)) is None:
                others.append((self.cell(argument), factor))
                continue
            for key, coefficient in polynomial.items():
                total[key] = total.get(key, 0.0) + factor * coefficient
        if not others:
            self._polynomials[out] = total
            return
        constant = total.pop(_CONSTANT)
        cells, factors = zip(*others, *([(self._form(total), 1.0)] if total else []), strict=True)
        self._cell_of[out] = self._cells.add(ops.LINEAR, cells, factors, constant)

    def _product(self, a: int, b: int) -> _Polynomial | None:
        """Multiplied out, unless that would pass the second degree or add many terms."""
        left = self._copyable(a)
        right = self._copyable(b)
        size = self._size
        if not (left and right) or len(left) * len(right) > 2 * (len(left) + len(right)):
            return None
        if max(max(left), max(right)) >= size:
            return None
        product: _Polynomial = {}
        for (i, p), (j, q) in itertools.product(left.items(), right.items()):
            key = max(i, j) if min(i, j) == _CONSTANT else (min(i, j) + 1) * size + max(i, j)
            product[key] = product.get(key, 0.0) + p * q
        return product

    def _form(self, polynomial: _Polynomial) -> int:
        cell = self._cells.append(Node(ops.VAR, (), (), 0.0))
        self._forms[cell] = polynomial
        return cell

    def _lay_out_forms(self, cells: Array) -> tuple[Array, Array, Array]:
        size = self._size
        forms = self._forms.values()
        owner = np.repeat(np.fromiter(self._forms, np.int64), [len(form) for form in forms])
        keys = np.fromiter(itertools.chain.from_iterable(forms), np.int64)
        factors = np.fromiter(itertools.chain.from_iterable(form.values() for form in forms), float)
        cells["constant"][owner[keys == _CONSTANT]] = factors[keys == _CONSTANT]
        owner, keys, factors = (array[(keys != _CONSTANT) & (factors != 0)] for array in (owner, keys, factors))
        i, j = keys // size - 1, keys % size
        is_linear = i < 0
        is_square = i == j
        is_product = (i >= 0) & (i != j)

        use_keys = np.unique(np.append(j, i[is_product]) * len(cells) + np.append(owner, owner[is_product]))
        uses = np.zeros(len(use_keys), USE)
        use_of = np.searchsorted(use_keys, j * len(cells) + owner)
        uses["cell"] = use_keys % len(cells)
        uses["linear"][use_of[is_linear]] = factors[is_linear]
        uses["square"][use_of[is_square]] = factors[is_square]

        own = np.append(i[~is_linear], j[is_product])
        other = np.append(j[~is_linear], i[is_product])
        links = np.zeros(len(own), LINK)
        order = np.lexsort((other, own))
        links["other"] = other
        links["cell"] = np.append(owner[~is_linear], owner[is_product])
        links["coefficient"] = np.append((factors * (1 + is_square))[~is_linear], factors[is_product])
        links["use"] = np.searchsorted(use_keys, other * len(cells) + links["cell"])

        sites = np.zeros(size, SITE)
        sites["discrete"] = self._presolved.variables["discrete"]
        sites["first_use"], sites["last_use"] = _spans(use_keys // len(cells), size)
        sites["first_link"], sites["last_link"] = _spans(own[order], size)
        return sites, uses, links[order]


def _spans(sorted_owners: Array, count: int) -> tuple[Array, Array]:
    edges = np.searchsorted(sorted_owners, np.arange(count + 1))
    return edges[:-1], edges[1:]


@step
def _home(network: Network, i: int, j: int) -> int:
    """Fibonacci hashing."""
    word = np.uint64(i * len(network.x) + j) * np.uint64(0x9E3779B97F4A7C15)
    return np.int64(word >> np.uint64(32)) & (len(network.pairs) - 1)  # type: ignore[return-value]


@kernel
def _index_pairs(network: Network) -> None:
    for i in range(len(network.sites)):
        site = network.sites[i]
        for k in range(np.int64(site.first_link), np.int64(site.last_link)):
            if k == site.first_link or network.links[k].other != network.links[k - 1].other:
                place = _home(network, i, np.int64(network.links[k].other))  # type: ignore[arg-type]
                while network.pairs[place]:
                    place = (place + 1) & (len(network.pairs) - 1)
                network.pairs[place] = k + 1


@step
def first_link(network: Network, i: int, j: int) -> int:
    """Of i with j, or the end of i's links if there is none."""
    site = network.sites[i]
    place = _home(network, i, j)
    while network.pairs[place]:
        k = np.int64(network.pairs[place]) - 1
        if site.first_link <= k < site.last_link and network.links[k].other == j:
            return k  # type: ignore[return-value]
        place = (place + 1) & (len(network.pairs) - 1)
    return np.int64(site.last_link)  # type: ignore[return-value]
