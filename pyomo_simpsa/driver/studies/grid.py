"""Solve a model at every point of a grid of parameters."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.driver.searching import settle_data
from pyomo_simpsa.driver.studies.parameters import Parametric, read_grid
from pyomo_simpsa.driver.studies.sharing import Site, Status
from pyomo_simpsa.driver.studies.study import Checked, best_checked, check_options, named_outputs, running
from pyomo_simpsa.driver.studies.tables import Row, Sweep
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.bounds import Infeasible
from pyomo_simpsa.translate.model import Translation

_logger = logging.getLogger("pyomo_simpsa")


def sweep(model: Any, grid: Iterable[Any], outputs: Iterable[Any], options: Options, time_limit: float | None) -> Sweep:
    check_options(options, "sweep")
    clock, (parameters, axes) = Clock(time_limit), read_grid(grid)
    names = [parameter.name for parameter in parameters]
    shown, settings = named_outputs(outputs, [*names, "objective"]), list(itertools.product(*axes))
    parametric, sites = Parametric(model, parameters, settings[0]), _lattice(axes)
    for parameter in parametric.unused:
        _logger.warning("'%s' is swept, but is in no active constraint, bound or objective.", parameter.name)
    known: dict[int, tuple[tuple[float, ...], Translation]] = {}

    def check(site: Site) -> Checked | None:
        setting, translation = known[id(site)]
        with parametric.set_to(setting):
            point = best_checked(translation, site.entries, list(shown.values()), options.feasibility_tolerance)
        return point and point._replace(values=[*zip(parameters, setting, strict=True), *point.values])

    is_complete = False
    with running(parametric.translation, options, clock, "sweep", check) as sharing:
        for site, setting in zip(sites, settings, strict=True):
            if clock.remaining > 0 and not clock.interrupted:
                with parametric.set_to(setting):
                    known[id(site)] = setting, (translation := parametric.current())
                    site.problem = translation.problem if _has_sound_data(translation, options) else None
        clock.reserve(min(clock.elapsed, clock.limit / 4))  # checking the points walks the model as often again
        sharing.solve(sites)
        is_complete = clock.remaining > 0 and not clock.interrupted
    reached = [site for site in sites if id(site) in known and site.status is not Status.NOT_REACHED]
    rows = [_row(known[id(site)][0], site, check(site), len(shown)) for site in reached]
    return Sweep([*names, "objective", *shown], rows, len(names), is_complete)


def _lattice(axes: list[list[float]]) -> list[Site]:
    """Neighbours are next to each other in value, in whatever order the values were given."""
    ranks = [np.argsort(np.argsort(axis, kind="stable")).tolist() for axis in axes]
    numbers = {position: k for k, position in enumerate(itertools.product(*ranks))}
    sites = [Site(None, position) for position in numbers]
    for site, axis, step in itertools.product(sites, range(len(axes)), (-1, 1)):
        beside = tuple(rank + step * (k == axis) for k, rank in enumerate(site.position))
        site.neighbours += [numbers[beside]] if beside in numbers else []
    return sites


def _has_sound_data(translation: Translation, options: Options) -> bool:
    try:
        settle_data(translation, options.feasibility_tolerance)
    except Infeasible:
        return False
    return True


def _row(setting: tuple[float, ...], site: Site, point: Checked | None, outputs: int) -> Row:
    if point is None:
        return Row(
            [*setting, *[math.nan] * (1 + outputs)], (Status.NOTHING_FOUND if site.entries else site.status).value
        )
    return Row([*setting, point.objective, *point.numbers], site.status.value, point.design, point.values)
