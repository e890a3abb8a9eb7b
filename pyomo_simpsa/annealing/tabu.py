"""Tabu search with weighted rows, where the discrete variables decide everything.

It follows Morris's breakout method (1993), with the tight moves of Lin, Zou and Cai (2024). The objective is one more
row, which asks for less than the best so far. Each step moves one variable just far enough to mend a broken row. Slopes
predict what that does to the other rows, which is exact for products of distinct variables.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain import draws
from pyomo_simpsa.chain.evaluation import Run, evaluate, halted
from pyomo_simpsa.chain.point import NEGLIGIBLE
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, Record, kernel, signed, step, table
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.tape.derivatives import Gradients, compute_gradients, find_gradients

INF = math.inf
_BAN_PER_VARIABLE, _LONGEST_BAN = 0.35, 12  # steps. Longer bans lock a small model up, and shorter ones let it cycle
_OBJECTIVE_RISE = 3.0  # of its weight when the walk is stuck, against 1 for a row's. Cutting-stock models gain from it
_MOST_TRIED = 100  # moves of one row, and in one step before no further row is begun
_MET = 1e-9  # of a row's size
_TIE = 1e-3  # the noise on a score. True scores differ by _PARTLY or more
_LEAST_GAIN = 1e-6  # relative
_PARTLY = 0.5  # of a row's weight, for a move that changes its gap but leaves it broken

_ROW = table(node="i8", lower="f8", upper="f8", slack="f8", value="f8", gap="f8", weight="f8")
_USE = table(row="i8", place="i8")  # a variable's entry in a row's gradient
_BAN = table(down="i8", up="i8")  # the last steps in which a variable may not move that way
_COURSE = table(longest_ban="i8", steps="i8", broken="i8", variable="i8", change="f8", score="f8", scored="i8")


@dataclass(frozen=True)
class Walk(Bundle):
    """A search that can be resumed."""

    x: Array
    gradients: Gradients
    rows: Array  # the objective's is the last
    broken: Array  # the numbers of rows
    uses: Array  # by variable, then by row
    first_uses: Array
    bans: Array
    course: Array  # one element; it holds the best move of the step

    @classmethod
    def allocate(cls, presolved: Presolved, x: Array) -> Walk:
        rows = _rows_to_hold(presolved)
        gradients = find_gradients(presolved.elimination.program.tape, np.arange(len(x)), rows["node"])
        owners, places = gradients.places(rows["node"])
        columns = gradients.columns[places]
        order, uses = np.argsort(columns, kind="stable"), np.zeros(len(places), _USE)
        uses["row"], uses["place"] = owners[order], places[order]
        first_uses = np.searchsorted(columns[order], np.arange(len(x) + 1))
        course = np.zeros(1, _COURSE)
        course["longest_ban"] = min(max(_BAN_PER_VARIABLE * len(presolved.discrete), 2), _LONGEST_BAN)
        return cls(x, gradients, rows, np.zeros(len(rows), np.int64), uses, first_uses, np.zeros(len(x), _BAN), course)


def _rows_to_hold(presolved: Presolved) -> Array:
    """A row that computes a variable holds as long as the formula stays within that variable's bounds."""
    problem, definitions = presolved.problem, presolved.elimination.definitions
    rows = np.zeros(len(problem.rows) + 1, _ROW)
    for name in ("node", "lower", "upper"):
        rows[name][:-1] = problem.rows[name]
    rows["slack"][:-1], rows["weight"] = _MET * problem.sizes.rows, 1.0
    rows[-1]["node"], rows[-1]["lower"] = problem.objective, -INF
    for definition in definitions:
        row, variable = rows[definition.row], presolved.variables[definition.variable]
        row["node"], row["lower"], row["upper"] = definition.node, variable["lower"], variable["upper"]
        row["slack"] = _MET * problem.variable_sizes[definition.variable]
    return rows


@kernel
def walk_on(run: Run, walk: Walk) -> None:
    """Until the run pauses."""
    course, x = walk.course[0], walk.x
    while not halted(run):
        evaluate(run, x)
        if not _measure_rows(run, walk):
            _retreat(run, walk)
            continue
        compute_gradients(run.program.tape, walk.gradients)
        course.steps, course.scored = course.steps + 1, 0
        _find_gain(run, walk)
        if course.change == 0:
            _raise_weights(walk)
            _find_escape(run, walk)
        _move(run.stream[0], walk, course.variable, course.change)
        run.ledger[0].work += work.GRADIENTS * run.program.layout[0].cost + work.PER_SCORED_ROW * course.scored


@step
def _measure_rows(run: Run, walk: Walk) -> bool:
    """List the broken rows, or the objective's if there is no other. Return whether all are defined."""
    course, wanted = walk.course[0], run.pool.standards[0].admission
    walk.rows[-1].upper = wanted - _LEAST_GAIN * max(abs(wanted), NEGLIGIBLE) if wanted < INF else INF
    course.broken = 0
    for r in range(len(walk.rows)):
        row = walk.rows[r]
        row.value = run.program.tape.values[row.node]
        if math.isnan(row.value):
            return False
        row.gap = _gap(row, row.value)
        if row.gap > 0 or (r == len(walk.rows) - 1 and not course.broken):
            walk.broken[course.broken], course.broken = r, course.broken + 1
    return True


@step
def _gap(row: Record, value: float) -> float:
    return max(max(row.lower - value, value - row.upper) - row.slack, 0.0)


@step
def _retreat(run: Run, walk: Walk) -> None:
    """From an undefined point: take the last move back, or else redraw a variable."""
    course, stream = walk.course[0], run.stream[0]
    if course.change != 0:
        _move(stream, walk, course.variable, -course.change)
        course.change = 0.0
        return
    j = draws.below(stream, len(walk.x))
    variable = run.variables[j]
    if variable.discrete:
        walk.x[j] = min(np.floor(draws.between(stream, variable.low, variable.high + 1)), variable.high)


@step
def _find_gain(run: Run, walk: Walk) -> None:
    """The best move for any broken row, if it lowers their weighted count."""
    course, first = walk.course[0], draws.below(run.stream[0], walk.course[0].broken)
    course.change, course.score, tried = 0.0, _TIE, 0
    for k in range(course.broken):
        if tried < _MOST_TRIED:
            tried += _try_row(run, walk, walk.rows[walk.broken[(first + k) % course.broken]], False)


@step
def _find_escape(run: Run, walk: Walk) -> None:
    """The least bad move for one broken row."""
    course, stream = walk.course[0], run.stream[0]
    course.score = -INF
    _try_row(run, walk, walk.rows[walk.broken[draws.below(stream, course.broken)]], True)


@step
def _try_row(run: Run, walk: Walk, row: Record, is_stuck: bool) -> int:
    """Keep the best of the row's moves that are not banned. Return how many it has tried."""
    course, stream, gradients = walk.course[0], run.stream[0], walk.gradients
    start = signed(gradients.start[row.node])
    count = signed(gradients.stop[row.node]) - start
    offset = draws.below(stream, count) if count > _MOST_TRIED else 0
    for k in range(min(count, _MOST_TRIED)):
        place = start + (offset + k) % count
        j, slope = signed(gradients.columns[place]), gradients.entries[place]
        variable, here = run.variables[j], walk.x[j]
        if slope != 0 and abs(slope) < INF:
            change = _tight_change(row, slope)
        elif is_stuck:  # one of two factors that are both zero has to go first
            change = 1.0 if here <= variable.low or draws.uniform(stream) < 0.5 else -1.0
        else:
            continue
        change = min(max(change, variable.low - here), variable.high - here)
        is_banned = (walk.bans[j].up if change > 0 else walk.bans[j].down) >= course.steps
        if change != 0 and variable.discrete and not is_banned:
            score = _score(walk, j, change) + _TIE * draws.uniform(stream)
            if score > course.score:
                course.variable, course.change, course.score = j, change, score
    return min(count, _MOST_TRIED)


@step
def _tight_change(row: Record, slope: float) -> float:
    """The least whole change that mends the row."""
    length = max(np.ceil(row.gap / abs(slope)), 1.0)
    return length if (row.value < row.lower) == (slope > 0) else -length


@step
def _score(walk: Walk, j: int, change: float) -> float:
    """The weight of the rows that the move would mend, less that of those it would break."""
    score = 0.0
    for u in range(walk.first_uses[j], walk.first_uses[j + 1]):
        row = walk.rows[walk.uses[u].row]
        gap = _gap(row, row.value + change * walk.gradients.entries[walk.uses[u].place])
        if gap != row.gap:
            share = _PARTLY if gap > 0 and row.gap > 0 else 1.0
            score += row.weight * (share if gap < row.gap else -share)
    walk.course[0].scored += walk.first_uses[j + 1] - walk.first_uses[j] + 4
    return score


@step
def _raise_weights(walk: Walk) -> None:
    for r in walk.broken[: walk.course[0].broken]:
        walk.rows[r].weight += _OBJECTIVE_RISE if r == len(walk.rows) - 1 else 1.0


@step
def _move(stream: Record, walk: Walk, j: int, change: float) -> None:
    course = walk.course[0]
    walk.x[j], until = walk.x[j] + change, course.steps + draws.below(stream, course.longest_ban)
    if change > 0:
        walk.bans[j].down = until
    elif change < 0:
        walk.bans[j].up = until
