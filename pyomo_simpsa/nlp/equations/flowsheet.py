"""Solve a model's equalities in blocks, from the values that it holds. Each block gets ever stronger methods."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.equations.blocks import Block, Incidence
from pyomo_simpsa.nlp.equations.guesses import Guesses
from pyomo_simpsa.nlp.equations.newton import Newton
from pyomo_simpsa.nlp.refiner import Approach, Refiner
from pyomo_simpsa.presolve.regions import scattered_point
from pyomo_simpsa.tape.rows import is_enforced

_WARM_STEPS = 8
_STEPS = 40
_CORRECTOR_STEPS = 5
_LARGEST_UNTORN = 10
_FIRST_STRIDE = 0.1
_LEAST_STRIDE = 1e-3
_MOST_STRIDES = 40
_WEAKEST_PIVOT = 1e-8
_HOLDING_COST = 30.0  # of computing a variable that looks like a decision; a pivot costs minus its logarithm
_MET, _INITIALISED = 1e-6, 0.8  # of a row's size; the share of rows that an initialised model meets
_RANDOM_STARTS = 6
_MOST_FAILURES = 3  # blocks, after which the rest only get Newton's method


class FlowsheetSolver:
    def __init__(self, context: ChainContext, refiner: Refiner) -> None:
        self._context = context
        self._refiner = refiner
        self._problem = context.problem
        self._guesses = Guesses(context.problem, context.random)
        self._attempts = 0

    def close_at_once(self, x: Array, box: Array) -> bool:
        """A few Newton steps on all equations together. They change x only if they succeed."""
        whole = self._pair(x, box)
        moved = x.copy()
        is_closed = not len(whole.rows) or self._newton(whole).solve(moved, _WARM_STEPS)
        x[:] = moved if is_closed else x
        return is_closed

    def is_initialised(self, x: Array, box: Array) -> bool:
        """Whether x already meets most equations, as after a pass through the units."""
        rows = self._equalities(box)
        values = self._refiner.functions.run(x, box, forgiving=True)[self._problem.rows["node"][rows]]
        is_met = np.abs(values - self._problem.rows["lower"][rows]) < _MET * self._problem.sizes.rows[rows]
        return bool(is_met.mean() > _INITIALISED)

    def solve(self, start: Array, box: Array) -> tuple[Array, str]:
        """The box fixes the design. Where there is freedom, the variables that look most like decisions are held.

        Also return a complaint about the first block that would not close.
        """
        self._attempts += 1
        whole = self._pair(start, box)
        x = start.copy()
        is_known = np.ones(len(start), bool)
        failures = 0
        is_known[whole.variables] = False
        complaint = ""
        if not len(whole.rows):
            return x, complaint
        for block in self._incidence.ordered(whole):
            newton = self._newton(block)
            if not self._close(newton, x, is_known, failures < _MOST_FAILURES):
                if not failures:
                    complaint = self._describe(newton, x)
                failures += 1
            is_known[block.variables] = True
            if self._context.budget.poll():
                break
        return x, complaint

    def decisions(self, x: Array, box: Array) -> Array:
        """Variables that the equalities leave free at x."""
        self._attempts += 1
        return np.setdiff1d(self._context.presolved.continuous, self._pair(x, box).variables)

    def _equalities(self, box: Array) -> Array:
        rows = self._problem.rows
        return np.flatnonzero(is_enforced(rows, box["lower"]) & (rows["lower"] == rows["upper"]))

    def _pair(self, x: Array, box: Array) -> Block:
        # Propagated bounds would hem Newton's steps in, and would hide which row computes a variable.
        self._box = self._problem.variables.copy()
        self._box[box["discrete"]] = box[box["discrete"]]
        self._incidence = self._weigh(x)
        return self._incidence.pairing(self._equalities(box))

    def _weigh(self, x: Array) -> Incidence:
        """A pivot is good if its variable moves the row more than the others do."""
        problem = self._problem
        functions = self._refiner.functions
        functions.run(x, self._box, forgiving=True)
        rows, places = functions.gradients.places(problem.rows["node"])
        variables = functions.gradients.columns[places]
        is_free = (self._box["lower"] < self._box["upper"])[variables]
        rows = rows[is_free]
        places = places[is_free]
        variables = variables[is_free]
        pivots = (
            np.abs(np.nan_to_num(functions.differentiate()[places]))
            * (np.abs(x) + 0.1 * problem.variable_sizes)[variables]
        )
        largest = np.full(len(problem.rows), 1e-300)
        np.maximum.at(largest, rows, pivots)
        costs = 1 - np.log(np.clip(pivots / largest[rows], _WEAKEST_PIVOT, 1))
        holding = self._guesses.decision_likeness() + (self._attempts > 2) * 0.3 * self._context.random.random(len(x))
        self._context.budget.spend(work.block_ordering(len(costs)))
        # Whole numbers: SciPy's matching can cycle on rounding errors.
        return Incidence(
            rows, variables, np.round(10 * (costs + _HOLDING_COST * holding[variables])), (len(largest), len(x))
        )

    def _newton(self, block: Block) -> Newton:
        context = self._context
        return Newton(
            self._problem, self._refiner.functions, block, self._box, context.budget, context.evaluator.tolerance
        )

    def _close(self, newton: Newton, x: Array, is_known: Array, persists: bool) -> bool:
        """Leave in x a root of the block or, failing that, the nearest point to one."""
        variables = newton.block.variables
        sizes = self._problem.sizes.rows[newton.block.rows]
        nearest = x[variables]
        least = np.inf
        for start, method in self._ladder(newton, x.copy(), is_known):
            x[variables] = start[variables]
            if method(newton, x):
                return True
            if (error := np.abs(newton.residuals(x) / sizes).sum()) < least:
                nearest = x[variables]
                least = error
            if not persists or self._context.budget.poll():
                break
        x[variables] = nearest
        return False

    def _ladder(
        self, newton: Newton, given: Array, is_known: Array
    ) -> Iterator[tuple[Array, Callable[[Newton, Array], bool]]]:
        if self._attempts == 1:
            yield given, _by_newton
        copied = self._guesses.from_like_variables(
            given, newton.block.variables, newton.inputs, is_known, self._attempts > 1
        )
        starts = [given] if np.array_equal(copied, given) else [copied, given]
        if len(starts) > 1 or self._attempts > 1:
            yield starts[0], _by_newton
        for start in starts:
            if len(newton.block.rows) > _LARGEST_UNTORN:
                yield start, self._by_barrier
                yield start, self._by_tearing
            yield start, _by_homotopy
            yield start, _by_least_squares
        yield from self._random_starts(newton, starts[0])

    def _random_starts(self, newton: Newton, start: Array) -> Iterator[tuple[Array, Callable[[Newton, Array], bool]]]:
        """Draws over the block's own variables, in regions that close in on the start."""
        for k in range(_RANDOM_STARTS):
            drawn = start + 0.5**k * (scattered_point(self._context.random, self._context.variables) - start)
            yield drawn, self._by_barrier if len(newton.block.rows) > _LARGEST_UNTORN else _by_newton

    def _by_barrier(self, newton: Newton, x: Array) -> bool:
        """Minimise the violations from well inside the bounds, where smoothed kinks are far from their corners."""
        box = self._context.variables.copy()
        live = np.zeros(len(self._problem.rows), bool)
        variables = newton.block.variables
        box["lower"] = box["upper"] = x
        box["lower"][variables], box["upper"][variables] = self._box["lower"][variables], self._box["upper"][variables]
        live[newton.block.rows] = True
        mu = 1e-2 if self._attempts == 1 else None
        x[variables] = self._refiner.solve(x, box, Approach(mu, weight=0.0), live).x[variables]
        return newton.solve(x, _WARM_STEPS)

    def _by_tearing(self, newton: Newton, x: Array) -> bool:
        """One pass through the recycle makes all else agree with the tears. Newton's method then closes it."""
        for part in self._incidence.torn(newton.block, _LARGEST_UNTORN)[0]:
            before = x[part.variables]
            if not self._newton(part).solve(x, _STEPS // 2):
                x[part.variables] = before
        return newton.solve(x, _STEPS)

    def _describe(self, newton: Newton, x: Array) -> str:
        rows = newton.block.rows
        names = self._problem.row_names
        errors = np.nan_to_num(np.abs(newton.residuals(x)) / self._problem.sizes.rows[rows], nan=np.inf)
        worst = [names[r] for r in rows[np.argsort(-errors)[:3]].tolist()]
        paths = [re.findall(r"(?:\[.*?\]|[^.])+", name)[:-1] for name in worst]  # an index may hold a dot
        unit = [
            parts[0] for parts in itertools.takewhile(lambda parts: len(set(parts)) == 1, zip(*paths, strict=False))
        ]
        if len(unit) <= 1:
            unit = paths[0]
        what = (
            f"The equation '{worst[0]}'"
            if len(rows) == 1
            else f"The block of {len(rows)} equations around '{worst[0]}'"
        )
        place = f", in '{'.'.join(unit)}'," if unit else ""
        return f"{what}{place} would not close."


def _by_newton(newton: Newton, x: Array) -> bool:
    return newton.solve(x, _STEPS)


def _by_least_squares(newton: Newton, x: Array) -> bool:
    return newton.solve(x, _STEPS, least_squares=True)


def _by_homotopy(newton: Newton, x: Array) -> bool:
    """Newton's homotopy: the start solves the block with its own residuals as limits, which then shrink to nothing."""
    targets = newton.targets
    offsets = newton.residuals(x)
    left = 1.0
    stride = _FIRST_STRIDE
    for _ in range(_MOST_STRIDES):
        before = x[newton.block.variables]
        newton.targets = targets + max(left - stride, 0.0) * offsets
        if newton.solve(x, _CORRECTOR_STEPS):
            left -= stride
            stride = 2 * stride
        else:
            x[newton.block.variables] = before
            stride = stride / 4
        if left <= 0 or stride < _LEAST_STRIDE:
            break
    newton.targets = targets
    return left <= 0
