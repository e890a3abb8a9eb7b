"""Branch and bound (Dakin, 1965): dive from an open node, and branch by pseudocosts (Benichou et al., 1971)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, Record, kernel, signed, step, table
from pyomo_simpsa.relaxation.milp.tree import domains, dual_simplex
from pyomo_simpsa.relaxation.milp.tree.domains import Domains
from pyomo_simpsa.relaxation.milp.tree.dual_simplex import EMPTY, FAILED, PAUSED, SOLVED
from pyomo_simpsa.relaxation.milp.tree.vertex import ZERO, Vertex

INF = math.inf
_WHOLE = 1e-6
_UP_FROM = 0.3  # the fraction from which a dive rounds a switch up: turning a unit on decides more than turning it off
_LEAST_ROOM, _ROOM_PER_INTEGER = 20_000, 200  # for nodes. A tree that fills it gives up
_POINTS_KEPT = 3
_BACKTRACKS = 30  # to the newest node, for each jump to the best. A jump takes many more pivots
_SCORE_RANGE = 1e3  # how far below and above the usual rise a child counts in the product rule
_NONE = -1

# A node narrows one integer of its parent. `distance` is how far that has to move, and negative if down.
_NODE = table(parent="i8", integer="i8", lower="f8", upper="f8", objective="f8", bound="f8", distance="f8")
_INTEGER = table(column="i8", is_switch="?", down="f8", downs="f8", up="f8", ups="f8")
_PROGRESS = table(
    node="i8", nodes="i8", open="i8", found="i8", backtracks="i8", has_failed="?", is_empty="?",
    cutoff="f8", gap="f8", rises="f8", trials="f8",
)  # fmt: skip


@dataclass(frozen=True)
class Search(Bundle):
    vertex: Vertex
    domains: Domains
    integers: Array
    places: Array  # by column: its number among the integers, if it has one
    nodes: Array
    open: Array  # the numbers of nodes
    points: Array  # the last ones found, in a ring
    progress: Array  # one element

    @classmethod
    def allocate(cls, vertex: Vertex, columns: Array, cutoff: float, gap: float) -> Search:
        """For a vertex of the root, and its integer columns. Each point gains the relative gap on the last."""
        integers = np.zeros(len(columns), _INTEGER)
        progress = np.zeros(1, _PROGRESS)
        bounds = vertex.constraints[columns]
        integers["column"] = columns
        integers["is_switch"] = bounds["upper"] - bounds["lower"] <= 1
        progress["cutoff"] = cutoff
        progress["gap"] = gap
        nodes = np.empty(_LEAST_ROOM + _ROOM_PER_INTEGER * len(columns), _NODE)
        points = np.empty((_POINTS_KEPT, len(vertex.cost)))
        places = np.full(len(vertex.cost), _NONE)
        places[columns] = np.arange(len(columns))
        implied = Domains.allocate(vertex, columns)
        return cls(vertex, implied, integers, places, nodes, np.empty(len(nodes), np.int64), points, progress)

    @property
    def has_failed(self) -> bool:
        return bool(self.progress[0]["has_failed"])

    @property
    def found(self) -> int:
        return int(self.progress[0]["found"])

    def best_points(self) -> list[Array]:
        return [self.points[k % _POINTS_KEPT] for k in range(self.found)[: -_POINTS_KEPT - 1 : -1]]


@kernel
def search_until(search: Search, allowed: float) -> bool:
    """Go on until the work has reached `allowed`. Return whether nodes are left."""
    progress = search.progress[0]
    vertex = search.vertex
    if progress.nodes == 0:
        search.nodes[0].parent = _NONE
        search.nodes[0].distance = 0.0
        progress.nodes = 1
    while progress.node != _NONE or _open_next(search):
        ending = EMPTY if progress.is_empty else dual_simplex.solve(vertex, progress.cutoff, allowed)
        if ending == PAUSED:
            return True
        progress.has_failed |= ending == FAILED
        _learn(search, search.nodes[progress.node], vertex.tally[0].objective if ending == SOLVED else progress.cutoff)
        if ending == SOLVED:
            _divide(search)
        else:
            progress.node = _NONE
    return False


@step
def _open_next(search: Search) -> bool:
    """Return whether a node was left."""
    progress = search.progress[0]
    while progress.open and search.nodes[search.open[progress.open - 1]].bound >= progress.cutoff:
        progress.open -= 1
    if not progress.open:
        return False
    best = progress.open - 1
    progress.backtracks += 1
    if progress.backtracks % _BACKTRACKS == 0:
        for p in range(progress.open):
            if search.nodes[search.open[p]].bound < search.nodes[search.open[best]].bound:
                best = p
    progress.nodes = search.open[progress.open - 1] + 1  # no open node descends from a later one
    progress.node = search.open[best]
    progress.open -= 1
    for p in range(best, progress.open):
        search.open[p] = search.open[p + 1]
    _load(search, progress.node)
    return True


@step
def _load(search: Search, number: int) -> None:
    domains.widen(search.domains)
    while search.nodes[number].parent != _NONE:
        _narrow(search, search.nodes[number])
        number = search.nodes[number].parent
    _enter(search)


@step
def _enter(search: Search) -> None:
    """Give the simplex the integers' bounds, as the rows narrow them."""
    search.progress[0].is_empty = not domains.propagate(search.domains)
    if search.progress[0].is_empty:
        return
    for p in range(len(search.integers)):
        j = search.integers[p].column
        bounds = search.vertex.constraints[j]
        implied = search.domains.columns[j]
        bounds.lower, bounds.upper = implied.lower, implied.upper
    dual_simplex.take_new_bounds(search.vertex)


@step
def _narrow(search: Search, node: Record) -> None:
    domains.narrow(search.domains, search.integers[node.integer].column, node.lower, node.upper)


@step
def _learn(search: Search, node: Record, objective: float) -> None:
    """An infeasible child counts as twice the usual rise."""
    progress = search.progress[0]
    if node.distance == 0:
        return
    integer = search.integers[node.integer]
    rise = max(objective - node.objective, 0.0) / abs(node.distance) if objective < INF else 2 * _usual_rise(progress)
    if node.distance > 0:
        integer.up += rise
        integer.ups += 1
    else:
        integer.down += rise
        integer.downs += 1
    progress.rises += rise
    progress.trials += 1
    node.distance = 0.0


@step
def _usual_rise(progress: Record) -> float:
    return (progress.rises + _WHOLE) / (progress.trials + 1)


@step
def _divide(search: Search) -> None:
    """Branch at the vertex, or keep it if it is whole."""
    progress = search.progress[0]
    vertex = search.vertex
    p, down, up = _choose(search)
    if p == _NONE:
        if dual_simplex.is_accurate(vertex):
            _keep(search)
        elif vertex.tally[0].restarts > 1:
            progress.node = _NONE
            progress.has_failed = True
        return
    if progress.nodes + len(search.integers) + 2 > len(search.nodes):
        progress.node = _NONE
        progress.open = 0
        progress.has_failed = True
        return
    _price_out(search)
    value = vertex.constraints[search.integers[p].column].value
    objective = vertex.tally[0].objective
    below = np.floor(value)
    first = _add_node(search, p, -INF, below, objective + down, below - value)
    second = _add_node(search, p, below + 1, INF, objective + up, below + 1 - value)
    goes_up = value - below > (_UP_FROM if search.integers[p].is_switch else 0.5)
    if (goes_up or objective + down >= progress.cutoff) and objective + up < progress.cutoff:
        first, second = second, first
    search.open[progress.open] = second
    progress.open += 1
    progress.node = first
    _narrow(search, search.nodes[first])
    _enter(search)


@step
def _keep(search: Search) -> None:
    progress = search.progress[0]
    vertex = search.vertex
    point = search.points[progress.found % len(search.points)]
    objective = vertex.tally[0].objective
    for j in range(len(point)):
        point[j] = vertex.constraints[j].value
    progress.found += 1
    progress.node = _NONE
    progress.cutoff = objective - progress.gap * abs(objective)


@step
def _add_node(search: Search, p: int, lower: float, upper: float, bound: float, distance: float) -> int:
    progress = search.progress[0]
    node = search.nodes[progress.nodes]
    progress.nodes += 1
    node.parent = progress.node
    node.integer = p
    node.lower = lower
    node.upper = upper
    node.objective = search.vertex.tally[0].objective
    node.bound = bound
    node.distance = distance
    return progress.nodes - 1


@step
def _choose(search: Search) -> tuple[int, float, float]:
    """The integer to branch on, and how much each child's objective is certain to rise."""
    progress = search.progress[0]
    vertex = search.vertex
    usual = _usual_rise(progress)
    best = -1.0
    chosen = (signed(_NONE), 0.0, 0.0)
    for p in range(len(search.integers)):
        integer = search.integers[p]
        value = vertex.constraints[integer.column].value
        fraction = value - np.floor(value + _WHOLE)
        if fraction > _WHOLE:
            down, up = _least_rises(vertex, integer.column)
            down, up = down * fraction, up * (1 - fraction)
            room = min(progress.cutoff - vertex.tally[0].objective, _SCORE_RANGE * usual)
            likely_down = max(min(down, room), fraction * (integer.down / integer.downs if integer.downs else usual))
            likely_up = max(min(up, room), (1 - fraction) * (integer.up / integer.ups if integer.ups else usual))
            score = (likely_down + usual / _SCORE_RANGE) * (likely_up + usual / _SCORE_RANGE)
            if score > best:
                best = score
                chosen = (p, down, up)
    vertex.tally[0].work += work.PER_SPARSE_ENTRY * 2 * len(search.integers)
    return chosen


@step
def _least_rises(vertex: Vertex, column: int) -> tuple[float, float]:
    """For each unit by which a column is pushed down, and up, in the first pivot (Driebeek, 1966)."""
    down = INF
    up = INF
    slopes = vertex.inverse[column]
    for k in range(len(slopes)):
        slope = vertex.slots[k].side * slopes[k]
        price = abs(vertex.slots[k].multiplier)
        if slope > ZERO and price < up * slope:
            up = price / slope
        if slope < -ZERO and price < -down * slope:
            down = -price / slope
    vertex.tally[0].work += work.PER_SPARSE_ENTRY * len(slopes)
    return down, up


@step
def _price_out(search: Search) -> None:
    """No integer can move further from its bound than its reduced cost allows."""
    progress = search.progress[0]
    vertex = search.vertex
    room = progress.cutoff - vertex.tally[0].objective
    if not room < INF:
        return
    for k in range(len(vertex.slots)):
        slot = vertex.slots[k]
        bounds = vertex.constraints[slot.constraint]
        p = search.places[slot.constraint] if slot.constraint < len(vertex.slots) else _NONE
        if p != _NONE and slot.side * slot.multiplier * (bounds.upper - bounds.lower) > room:
            reach = np.floor(room / abs(slot.multiplier) + _WHOLE)
            progress.node = _add_node(search, p, bounds.value - reach, bounds.value + reach, 0.0, 0.0)
            _narrow(search, search.nodes[progress.node])
