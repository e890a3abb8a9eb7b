"""From what the chains say to what the user is told: check each point on the model, and decide the ending."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.gaps import relative_gap
from pyomo_simpsa.chain.incumbents import is_refuted
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.bounds import shut_exactly
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.results import Solution
from pyomo_simpsa.solve.chains import refining, wanted_gap
from pyomo_simpsa.solve.checking import Checker
from pyomo_simpsa.solve.searching import Finding
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.translate.model import by_component


class Answer(NamedTuple):
    stop: Stop
    bound: float  # on the user's objective: from below, or from above if it is maximised
    solutions: Sequence[Solution] = ()  # best first
    points: Sequence[Point] = ()  # the same, as the search knows them
    gap: float = math.inf
    is_gap_closed: bool = False  # to what was asked for, or else to the default


def answer(check: Checker, presolved: Presolved, finding: Finding, options: Options) -> Answer:
    """The problem may have been derived from the checked one: it then has more variables, and its own objective."""
    problem = presolved.problem
    if finding.stop in (Stop.UNBOUNDED, Stop.INFEASIBLE):
        return Answer(finding.stop, -problem.sense * math.inf)
    kept = [pair for point in finding.points if (pair := _checked(check, presolved, point, options)) is not None]
    if not kept:
        bound = max((report.bound for report in finding.reports), default=-math.inf)
        stop = Stop.CONVERGED if finding.stop in (Stop.OPTIMAL, Stop.TARGET) else finding.stop
        return Answer(stop, problem.objective_factor * bound)
    kept[1:] = sorted(kept[1:], key=lambda pair: pair[0].objective)
    points, solutions = zip(*kept, strict=True)
    return _with_proof(Answer(finding.stop, -math.inf, solutions, points), check, presolved, finding, options)


def _checked(check: Checker, presolved: Presolved, point: Point, options: Options) -> tuple[Point, Solution] | None:
    problem = presolved.problem
    translation = check.translation
    has_objective = translation.contents.objective is not None
    for x, may_lose in _versions(presolved, point.x, options):
        values = problem.decode(x + 0.0)[: len(translation.sources)]  # no minus zero
        verdict = check(values)
        objective = verdict.objective if has_objective else problem.objective_factor * point.objective
        loss = objective / problem.objective_factor - point.objective
        if verdict.is_feasible and (may_lose or loss <= options.feasibility_tolerance * abs(point.objective)):
            return point._replace(x=x), Solution(by_component(translation, values), objective, verdict.worst)
    return None


def with_idle_units_shut(presolved: Presolved, x: Array) -> Array | None:
    """None if that changes nothing."""
    if presolved.problem.calls:
        return None
    shut = shut_exactly(presolved.problem, presolved.rows, presolved.variables, x)
    return None if np.array_equal(shut, x) else shut


def _versions(presolved: Presolved, x: Array, options: Options) -> Iterator[tuple[Array, bool]]:
    """The point with its idle units shut exactly; as it was found; and, since Pyomo may round to the other side of a
    domain's edge, projected. With each, whether it will do even if its objective is worse.
    """
    if (shut := with_idle_units_shut(presolved, x)) is not None:
        yield shut, False
    yield x, True
    with refining(presolved, options, Clock(None)) as refiner:
        projected = refiner.confirmer.projected(x, snap=False, exactly=True)
    yield projected, True


def _with_proof(found: Answer, check: Checker, presolved: Presolved, finding: Finding, options: Options) -> Answer:
    """The word optimal is given here alone, and on the objective as the user's model computes it."""
    problem = presolved.problem
    unit = problem.units.objective
    objective = problem.sense * found.solutions[0].objective
    bounds = [r.bound for r in finding.reports if not is_refuted(r.bound, objective / unit, problem.sizes.objective)]
    bound = float(min(unit * max(bounds, default=-math.inf), objective))
    wanted = wanted_gap(options)
    rounding = 0.0
    if bound > -math.inf and not wanted.is_closed(objective, bound, 0.0):
        rounding = check.rounding_of_objective(problem.decode(found.points[0].x)[: len(check.translation.sources)])
    is_closed = wanted.is_closed(objective, bound, rounding)
    stop: Stop = Stop.CONVERGED if found.stop is Stop.OPTIMAL else found.stop
    is_pool_cut_short = stop.is_cut_short and options.pool_size > 1
    if is_closed and stop in (Stop.CONVERGED, Stop.TIME, Stop.EVALUATIONS) and not is_pool_cut_short:
        stop = Stop.OPTIMAL
    gap = 0.0 if objective - bound <= rounding else relative_gap(objective, bound)
    return found._replace(stop=stop, bound=problem.sense * bound, gap=gap, is_gap_closed=is_closed)
