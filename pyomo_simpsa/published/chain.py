"""A chain that runs a method as published: M-SIMPSA itself, or its outer loop around another inner search."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.chain import penalties
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point, has_gained
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.errors import ModelError
from pyomo_simpsa.nlp.black_boxes import make_refiner
from pyomo_simpsa.nlp.confirmation import Confirmer
from pyomo_simpsa.nlp.refiner import RefinerSettings
from pyomo_simpsa.nlp.verdicts import verdict_on_model
from pyomo_simpsa.presolve.regions import given_point, grow_regions, random_point
from pyomo_simpsa.published.annealing import Annealing
from pyomo_simpsa.published.asa import AdaptiveAnnealing
from pyomo_simpsa.published.inner import InnerSearch
from pyomo_simpsa.published.luus_jaakola import LuusJaakola
from pyomo_simpsa.published.multilocal import MultilocalBranchAndBound, StretchedAnnealing
from pyomo_simpsa.published.penalty_loop import search_under_penalty
from pyomo_simpsa.published.population import ControlledRandomSearch, ParallelSimplexAnnealing, SimplexAnnealing
from pyomo_simpsa.published.random_walk import RandomWalk
from pyomo_simpsa.published.simplex_methods import NelderMead, NeSimpsa, Simpsa, quench
from pyomo_simpsa.simpsa import cooling
from pyomo_simpsa.simpsa.expansion import expand
from pyomo_simpsa.simpsa.msimpsa import anneal_design, msimpsa
from pyomo_simpsa.simpsa.simplex import CLIP_WHEN_COMPRESSED, Simplex
from pyomo_simpsa.simpsa.simpsa import MOVES_PER_VARIABLE
from pyomo_simpsa.simpsa.space import Space
from pyomo_simpsa.stop import Stop

INNER_SEARCHES: dict[str, type[InnerSearch]] = {
    "msimpsa": Simpsa,
    "simpsa": Simpsa,
    "ne-simpsa": NeSimpsa,
    "nelder-mead": NelderMead,
    "annealing": Annealing,
    "random-walk": RandomWalk,
    "luus-jaakola": LuusJaakola,
    "crs": ControlledRandomSearch,
    "ssa": SimplexAnnealing,
    "pssa": ParallelSimplexAnnealing,
    "asa": AdaptiveAnnealing,
    "stretched-sa": StretchedAnnealing,
    "multilocal-bb": MultilocalBranchAndBound,
}
LARGEST_SIMPLEX = 2000
_MOST_RUNS = 200  # in pursuit of a target, when no limit is set
_IDLE_RUNS = 10  # in pursuit of a fuller pool, or with restarts


class PublishedSettings(NamedTuple):
    inner: InnerSearch
    is_msimpsa: bool
    refiner: RefinerSettings
    effort: float
    penalty: int | None  # None for the method's own
    refinement: bool | None  # None for only where minima are wanted
    restarts: bool


class PublishedChain:
    def __init__(self, context: ChainContext, settings: PublishedSettings) -> None:
        size = len(context.presolved.elimination.free)
        if size > LARGEST_SIMPLEX:
            raise ModelError(
                f"The published methods take at most {LARGEST_SIMPLEX:,} free continuous variables, and this model has "
                f"{size:,}. Use the default method and preset."
            )
        self.context = context
        self._settings = settings
        self._inner = settings.inner
        wants_minima = self._inner.finds_all_minima or (
            context.incumbents.size > 1 and not len(context.presolved.design)
        )
        refines = wants_minima if settings.refinement is None else settings.refinement
        self._refiner = make_refiner(context, settings.refiner) if refines else None
        self._runs = self._idle_runs = 0
        self._resume_from: Array | None = None

    @cached_property
    def _confirmer(self) -> Confirmer:
        return (self._refiner or make_refiner(self.context, self._settings.refiner)).confirmer

    def share(self, points: list[Array]) -> None:
        """A published method has no way to take in other chains' points, except as its start."""
        if points and self._runs == 0:
            self._resume_from = points[0]

    def advance(self, mark: float) -> str:
        """One whole run, however much work that is."""
        context = self.context
        x = self._resume_from if self._resume_from is not None else random_point(context.random, context.variables)
        if self._runs == 0 and context.number == 0 and self._resume_from is None:
            x = given_point(context.problem.start, context.variables, x)
        before = context.incumbents.solutions()
        x = np.where(np.isnan(x), context.variables["low"], x)
        context.evaluator.judge(x)
        context.evaluator.begin_step()
        self._run(np.clip(x, context.variables["low"], context.variables["high"]))
        context.evaluator.best_of_step()
        self._runs += 1
        self._idle_runs = 0 if has_gained(before, context.incumbents.solutions()) else self._idle_runs + 1
        reached = context.incumbents.best or context.evaluator.closest
        pressed = reached is not None and self._idle_runs < 3 and grow_regions(context.variables, reached.x)
        self._resume_from = reached.x.copy() if reached is not None and pressed else None
        if self._refiner is not None and context.incumbents.best is not None:
            self._refiner.polish(context.incumbents.best)
        context.budget.stop(verdict_on_model(context))
        if not (pressed or self._wants_another_run()):
            context.budget.stop(Stop.CONVERGED)
        return ""

    def _wants_another_run(self) -> bool:
        incumbents = self.context.incumbents
        if incumbents.has_target:
            return self._runs < _MOST_RUNS or self.context.budget.is_limited
        fills_pool = incumbents.size > 1 and not self._inner.finds_all_minima
        return (fills_pool or self._settings.restarts) and self._idle_runs < _IDLE_RUNS * self._settings.effort

    def _run(self, x: Array) -> None:
        context = self.context
        inner = self._inner
        ranking = self.context.evaluator.ranking
        elimination = context.presolved.elimination
        space = Space(x, elimination.free)
        bits = expand(context.variables, elimination.discrete, x)
        is_msimpsa = self._settings.is_msimpsa or (type(inner) is Simpsa and len(bits) > 0)
        if self._settings.penalty is not None:
            ranking["penalty"] = self._settings.penalty
        elif not len(space.free):
            ranking["penalty"] = penalties.REJECT
        elif is_msimpsa:
            ranking["penalty"] = penalties.MSIMPSA
        else:
            ranking["penalty"] = inner.penalty
        ranking["stiffness"] = 1.0
        if not len(space.free):
            context.evaluator.cost(context.evaluator.run(), x)
            self._anneal_design(x, bits, MOVES_PER_VARIABLE, delegate=False)
            self._refine(context.evaluator.best_of_step())
        elif not len(bits):
            self._search_design(space)
        elif isinstance(inner, Simpsa) and is_msimpsa and ranking["penalty"] < penalties.L_HALF:
            self._msimpsa(space, bits, inner)
        else:
            self._delegate(space, bits)

    def _msimpsa(self, space: Space, bits: Array, parameters: Simpsa) -> None:
        context = self.context
        p = len(space.free)
        n = p + len(bits)
        schedule = cooling.new_schedule(parameters.delta or 0.01, parameters.tolerance or 1e-8, 5 * n)
        simplex = Simplex.allocate(space.x, space.free, CLIP_WHEN_COMPRESSED)
        accepted = space.x[space.free]
        msimpsa(context.evaluator.run(), simplex, bits, schedule, max(MOVES_PER_VARIABLE * p * p // n, 1), accepted)
        space.x[space.free] = accepted
        step_best = context.evaluator.best_of_step()
        self._refine(self._settle(space))
        if step_best is not None:
            self._refine(self._settle(Space(step_best.x, space.free)))

    def _delegate(self, space: Space, bits: Array) -> None:
        """Anneal over the designs, searching each once. Metropolis compares them under equations 6 and 7."""
        costs: dict[bytes, float] = {}
        self._search_design(Space(space.x.copy(), space.free))

        def cost_of_design() -> float:
            key = space.x[self.context.presolved.elimination.discrete].tobytes()
            if key not in costs:
                point = self._search_design(Space(space.x.copy(), space.free))
                if point is None or math.isnan(point.objective):
                    costs[key] = math.inf
                else:
                    costs[key] = point.objective + penalties.msimpsa_penalty(point.objective, point.excess)
            return costs[key]

        self.context.evaluator.inner_search = cost_of_design
        self._anneal_design(space.x, bits, MOVES_PER_VARIABLE // 10, delegate=True)

    def _anneal_design(self, x: Array, bits: Array, moves_per_bit: int, delegate: bool) -> None:
        given = self._inner if isinstance(self._inner, Simpsa) and not delegate else Simpsa()
        moves = moves_per_bit * len(bits)
        if moves:
            schedule = cooling.new_schedule(given.delta or 10.0, given.tolerance or 1e-3, moves // 2)
            anneal_design(self.context.evaluator.run(), x, bits, schedule, moves, delegate)

    def _search_design(self, space: Space) -> Point | None:
        """Run the inner search on one design, and return the best point."""
        context = self.context
        context.evaluator.begin_step()
        ends = search_under_penalty(context, self._inner, space)
        found = [] if self._inner.finds_all_minima else [context.evaluator.best_of_step()]
        settles = context.evaluator.ranking["penalty"] == penalties.MSIMPSA
        if self._inner.finds_all_minima or settles:
            for end in ends:
                space.x[space.free] = end
                found.append(self._settle(space) if settles else context.evaluator.judge(space.x, eliminate=True))
        points = [point for point in found if point is not None]
        if not self._inner.finds_all_minima:
            points = sorted(points, key=lambda point: point.rank)[:1]
        return min((self._refine(point) or point for point in points), key=lambda point: point.rank, default=None)

    def _settle(self, space: Space) -> Point | None:
        """Equations 6 and 7 are not exact, so the search can end outside. Quench under ever stiffer exact penalties."""
        context = self.context
        ranking = self.context.evaluator.ranking
        context.evaluator.begin_step()
        context.evaluator.cost(context.evaluator.run(), space.x)
        penalty = ranking["penalty"]
        size = 1 + abs(np.nan_to_num(ranking["objective"]))
        for stiffness in 10.0 ** np.arange(7):
            ranking["penalty"] = penalties.WEIGHTED
            ranking["stiffness"] = stiffness * size
            space.x[space.free] = quench(context.evaluator.run(), space, 0.01, 1e-10)
            context.evaluator.cost(context.evaluator.run(), space.x)
            if stiffness > 1 and ranking["violation"] <= 0.01 * ranking["tolerance"]:
                break
        ranking["penalty"] = penalty
        ranking["stiffness"] = 1.0
        return context.evaluator.best_of_step()

    def _refine(self, point: Point | None) -> Point | None:
        # A point that beats the best one and has not been kept has passed the screen, but not the full test.
        if point is not None and point.merit < self.context.incumbents.best_merit:
            point = self._confirmer.judge(point.x)
        if point is not None and self._refiner is not None:
            point = self._refiner.polish(point)
        self.context.incumbents.keep_minimum(point)
        return point
