"""Refinement around black boxes, with few calls: a trust-region method on quadratic models of them.

SQP solves the whole problem with each black box replaced by its model, which costs no calls, and only the answer
is tried on the real thing. The cheap rows therefore hold at every point where a black box is called. Slopes come
from the user's gradient or from forward differences, and curvature from symmetric rank-one updates. Where a
function is not smooth the models fail, the region collapses, and the effort goes back to the simplex.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.search.calls import call_black_box, given_gradient
from pyomo_simpsa.search.context import ChainContext
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.solvers.subproblem import Functions
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.blackbox import Call
from pyomo_simpsa.tape.derivatives import find_gradients
from pyomo_simpsa.tape.graph import Graph, Node
from pyomo_simpsa.tape.jit import Array
from pyomo_simpsa.tape.schedule import depends_on, nodes_with, schedule

_MOST_CURVED_ARGUMENTS = 30
_ITERATIONS = 60
_FIRST_RADIUS, _LEAST_RADIUS = 0.5, 1e-7  # as shares of each variable's region
_DIFFERENCE = 1e-7


@dataclass
class _Model:
    """f + g'd + d'Hd / 2, where d is the offset of the arguments from a centre."""

    call: Call
    needed: int
    arguments: Array
    offsets: Array  # the nodes of d
    result: int
    curvature: Array
    centre: Array | None = None
    slopes: Array | None = None


class Surrogates:
    def __init__(self, context: ChainContext) -> None:
        self._context, problem = context, context.problem
        graph = problem.graph.copy()
        code = problem.tape.code
        places = code["out"][code["op"] == ops.CALL].tolist()  # arguments first, so nested calls are in order
        self._models = [_add_model(graph, place, problem.calls) for place in places]
        nodes, terms = (array.copy() for array in graph.arrays())
        for place, model in zip(places, self._models, strict=True):
            nodes[place], model.result = nodes[model.result], place
            nodes["out"][place] = place
        roots = np.concatenate([[model.needed for model in self._models], problem.rows["node"], [problem.objective]])
        tape = schedule(nodes, terms, roots)[0]
        self.functions = Functions(tape, find_gradients(tape, np.arange(len(problem.variables))), problem.objective)
        self.is_cheap = ~depends_on(problem.tape, nodes_with(problem.tape, ops.CALL))[problem.rows["node"]]
        self._place_of = np.zeros(len(nodes), np.int64)
        self._place_of[tape.code["out"]] = np.arange(len(tape.code))
        self._inputs = np.unique(np.concatenate([self._variables_of(model.arguments) for model in self._models]))

    def minimise(
        self, point: Point, box: Array, free: Array, solve: Callable[[Array, Array], Array]
    ) -> tuple[Point, bool]:
        """Return the best point, and whether the models fitted to the end. `solve(x, box)` minimises `functions`."""
        context = self._context
        if not free.any():
            return point, True
        best, radius, weight, fitted = point, _FIRST_RADIUS, 1 + abs(point.objective), False
        reach = np.full(len(box), math.inf)
        reach[self._inputs] = (box["high"] - box["low"])[self._inputs]
        for model in self._models:
            model.centre, model.curvature[:] = None, 0.0
        for _ in range(_ITERATIONS):
            if not (fitted or self._fit(point.x, box, free)) or radius < _LEAST_RADIUS or context.budget.stopped:
                break
            region = box.copy()
            region["lower"] = np.maximum(box["lower"], point.x - radius * reach)
            region["upper"] = np.minimum(box["upper"], point.x + radius * reach)
            proposal = solve(point.x, region)
            here, promised = self._predict(point.x, box), self._predict(proposal, box)
            if promised[1] < here[1]:  # the weight must make a step toward feasibility a gain
                weight = max(weight, 2 * (promised[0] - here[0]) / (here[1] - promised[1]))
            expected = here[0] - promised[0] + weight * (here[1] - promised[1])
            step = (np.abs(proposal - point.x) / np.maximum(reach, 1e-300)).max()
            if not expected > 1e-10 * (1e-3 + abs(here[0])):
                return best, True
            trial, fitted = context.evaluator.judge(proposal), True
            gain = (
                math.nan
                if trial is None
                else point.objective - trial.objective + weight * (point.excess - trial.excess)
            )
            best = trial if trial is not None and trial.rank < best.rank else best
            if trial is not None and (gain > 1e-3 * expected or self._corrects(trial, point, promised)):
                point, fitted = trial, False
                radius = max(radius, 2 * step) if gain > 0.6 * expected else radius if gain > 0 else 0.5 * radius
            else:
                radius = 0.25 * min(step, radius)
        return best, False

    def _corrects(self, trial: Point, point: Point, promised: tuple[float, float]) -> bool:
        """A step along a curved row gains in objective and leaves a small violation, which the next step removes."""
        return (
            trial.objective < point.objective - 0.5 * abs(point.objective - promised[0])
            and point.is_feasible
            and trial.violation < 0.01
        )

    def _predict(self, x: Array, box: Array) -> tuple[float, float]:
        """The models' objective and sum of violations."""
        rows, values = self._context.problem.rows, self.functions.run(x, box)
        rows = rows[(rows["guard"] < 0) | (x[rows["guard"]] > 0.5)]
        gaps = np.maximum(rows["lower"] - values[rows["node"]], values[rows["node"]] - rows["upper"])
        return float(values[self.functions.objective]), float(np.maximum(gaps, 0).sum())

    def _fit(self, x: Array, box: Array, free: Array) -> bool:
        """Centre every model at x. Return False if some slope cannot be had."""
        for model in self._models:
            values = self.functions.run(x, box)
            centre = values[model.arguments]
            value, slopes = 0.0, np.zeros(len(centre))
            if values[model.needed] > 0.5:
                value = call_black_box(self._context.budget, model.call, centre.tolist())
                slopes = self._slopes(model, centre, value, box, free)
                if not np.isfinite(slopes.sum() + value):
                    return False
                _update_curvature(model, centre, slopes, self._context.problem.sizes.nodes[model.arguments])
            self._write(model, centre, value, slopes)
        return True

    def _slopes(self, model: _Model, centre: Array, value: float, box: Array, free: Array) -> Array:
        given = given_gradient(self._context.budget, model.call, centre.tolist())
        if given is not None:
            return given
        ranges, slopes = self._context.presolved.ranges, np.zeros(len(centre))
        for k, argument in enumerate(model.arguments):
            moving = [j for j in self._variables_of(model.arguments[k : k + 1]) if free[j]]
            if not moving:
                continue
            low, high = ranges.low[argument], ranges.high[argument]
            nudge = _DIFFERENCE * max(
                abs(centre[k]), 0.1 * min(high - low, self._context.problem.sizes.nodes[argument])
            )
            for signed in (nudge, -nudge):  # the other way at a bound, or where the function fails
                if low <= centre[k] + signed <= high:
                    moved = centre.tolist()
                    moved[k] += signed
                    slopes[k] = (call_black_box(self._context.budget, model.call, moved) - value) / (
                        moved[k] - centre[k]
                    )
                    if math.isfinite(slopes[k]):
                        break
        return slopes

    def _write(self, model: _Model, centre: Array, value: float, slopes: Array) -> None:
        code, terms = self.functions.tape.code, self.functions.tape.terms
        code["constant"][self._place_of[model.offsets]] = -centre
        place = self._place_of[model.result]
        code["constant"][place] = value
        rows, columns = np.tril_indices(len(model.curvature))
        products = model.curvature[rows, columns] * np.where(rows == columns, 0.5, 1.0)
        terms["coefficient"][code["first"][place] : code["last"][place]] = np.append(slopes, products)

    def _variables_of(self, nodes: Array) -> Array:
        gradients = self.functions.gradients
        return gradients.columns[gradients.places(nodes)[1]].astype(np.int64)


def _add_model(graph: Graph, place: int, calls: list[Call]) -> _Model:
    needed, *arguments = graph.nodes[place].arguments
    offsets = [graph.append(Node(ops.LINEAR, (argument,), (1.0,), 0.0)) for argument in arguments]
    curved = len(offsets) if len(offsets) <= _MOST_CURVED_ARGUMENTS else 0
    products = [graph.add(ops.MUL, (offsets[i], offsets[k])) for i in range(curved) for k in range(i + 1)]
    result = graph.append(Node(ops.LINEAR, (*offsets, *products), (0.0,) * (len(offsets) + len(products)), 0.0))
    call = calls[int(graph.nodes[place].constant)]
    return _Model(
        call, needed, np.array(arguments, np.int64), np.array(offsets, np.int64), result, np.zeros((curved, curved))
    )


def _update_curvature(model: _Model, centre: Array, slopes: Array, sizes: Array) -> None:
    """The symmetric rank-one update, skipped when the step is too short for differences to say anything."""
    if model.centre is not None and model.slopes is not None and len(model.curvature):
        step = centre - model.centre
        surprise = slopes - model.slopes - model.curvature @ step
        alignment = surprise @ step
        long_enough = (np.abs(step) > 100 * _DIFFERENCE * (np.abs(centre) + 0.01 * sizes)).any()
        if long_enough and abs(alignment) > 1e-3 * np.abs(surprise * step).sum() > 0:
            model.curvature += np.outer(surprise, surprise) / alignment
    model.centre, model.slopes = centre, slopes
