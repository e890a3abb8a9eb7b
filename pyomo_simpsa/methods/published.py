"""A chain that runs a method as published: M-SIMPSA itself, or its outer loop around another inner search."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pyomo_simpsa.methods import cooling
from pyomo_simpsa.methods.annealing import Annealing
from pyomo_simpsa.methods.asa import AdaptiveAnnealing
from pyomo_simpsa.methods.confirmation import Confirmer
from pyomo_simpsa.methods.finishing import runs_away
from pyomo_simpsa.methods.inner import InnerSearch
from pyomo_simpsa.methods.luus_jaakola import LuusJaakola
from pyomo_simpsa.methods.msimpsa import anneal_design, msimpsa
from pyomo_simpsa.methods.multilocal import MultilocalBranchAndBound, StretchedAnnealing
from pyomo_simpsa.methods.penalty_loop import search_under_penalty
from pyomo_simpsa.methods.population import ControlledRandomSearch, ParallelSimplexAnnealing, SimplexAnnealing
from pyomo_simpsa.methods.random_walk import RandomWalk
from pyomo_simpsa.methods.refinement import Refiner
from pyomo_simpsa.methods.simplex import CLIP_WHEN_COMPRESSED, Simplex
from pyomo_simpsa.methods.simplex_methods import NelderMead, NeSimpsa, Simpsa, quench
from pyomo_simpsa.methods.simpsa import MOVES_PER_VARIABLE
from pyomo_simpsa.methods.space import Space, given_point, random_point
from pyomo_simpsa.options import Options, parse
from pyomo_simpsa.presolve.encoding import expand
from pyomo_simpsa.search import gate, penalties
from pyomo_simpsa.search.point import Point, has_gained
from pyomo_simpsa.search.session import Session
from pyomo_simpsa.tape.jit import Array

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


def inner_search(options: Options) -> InnerSearch:
    return parse(INNER_SEARCHES[options.method], options.method_options or {}, f"'{options.method}' method option")


class PublishedChain:
    def __init__(self, session: Session) -> None:
        options = session.options
        self.session, self._inner = session, inner_search(options)
        wants_minima = self._inner.finds_all_minima or (options.pool_size > 1 and not len(session.design))
        refines = wants_minima if options.refinement is None else options.refinement
        self._refiner = Refiner(session) if refines else None
        self._runs = self._idle_runs = 0
        self._resume_from: Array | None = None

    @cached_property
    def _confirmer(self) -> Confirmer:
        return (self._refiner or Refiner(self.session)).confirmer

    def share(self, points: list[Array]) -> None:
        """A published method has no way to take in other chains' points, except as its start."""
        if points and self._runs == 0:
            self._resume_from = points[0]

    def advance(self, work: float) -> None:
        """One whole run, however much work that is."""
        session = self.session
        x = self._resume_from if self._resume_from is not None else random_point(session)
        if self._runs == 0 and session.chain == 0 and self._resume_from is None:
            x = given_point(session, x)
        before = session.solutions()
        x = np.where(np.isnan(x), session.variables["low"], x)
        session.judge(x)
        session.begin_step()
        self._run(np.clip(x, session.variables["low"], session.variables["high"]))
        session.champion()
        self._runs += 1
        self._idle_runs = 0 if has_gained(before, session.solutions()) else self._idle_runs + 1
        reached = session.best or session.closest
        pressed = reached is not None and self._idle_runs < 3 and gate.grow_regions(session.variables, reached.x)
        self._resume_from = reached.x.copy() if reached is not None and pressed else None
        if self._refiner is not None and session.best is not None:
            self._refiner.polish(session.best)
        if runs_away(session):
            session.stop(gate.UNBOUNDED)
        elif not (pressed or self._wants_another_run()):
            session.stop(gate.CONVERGED)

    def _wants_another_run(self) -> bool:
        session, options = self.session, self.session.options
        if options.target is not None:
            return self._runs < _MOST_RUNS or session.clock.limit < math.inf or options.max_evaluations is not None
        fills_pool = options.pool_size > 1 and not self._inner.finds_all_minima
        return (fills_pool or options.is_on("restarts")) and self._idle_runs < _IDLE_RUNS * options.effort

    def _run(self, x: Array) -> None:
        session, inner, state = self.session, self._inner, self.session.state
        elimination = session.presolved.elimination
        space, bits = Space(x, elimination.free), expand(session.variables, elimination.discrete, x)
        is_msimpsa = session.options.method == "msimpsa" or (type(inner) is Simpsa and len(bits) > 0)
        usual = penalties.REJECT if not len(space.free) else penalties.MSIMPSA if is_msimpsa else inner.penalty
        state["penalty"], state["stiffness"] = penalties.BY_NAME.get(session.options.penalty, usual), 1.0
        if not len(space.free):
            gate.evaluate(session.run(), x)
            self._anneal_design(x, bits, MOVES_PER_VARIABLE, delegate=False)
            self._refine(session.champion())
        elif not len(bits):
            self._search_design(space)
        elif isinstance(inner, Simpsa) and is_msimpsa and state["penalty"] < penalties.L_HALF:
            self._msimpsa(space, bits, inner)
        else:
            self._delegate(space, bits)

    def _msimpsa(self, space: Space, bits: Array, parameters: Simpsa) -> None:
        session, p = self.session, len(space.free)
        n = p + len(bits)
        schedule = cooling.new_schedule(parameters.delta or 0.01, parameters.tolerance or 1e-8, 5 * n)
        simplex, accepted = Simplex.allocate(space.x, space.free, CLIP_WHEN_COMPRESSED), space.x[space.free]
        msimpsa(session.run(), simplex, bits, schedule, max(MOVES_PER_VARIABLE * p * p // n, 1), accepted)
        space.x[space.free] = accepted
        champion = session.champion()
        for x in [space.x] + ([] if champion is None else [champion.x]):
            self._refine(self._settle(Space(x, space.free)))

    def _delegate(self, space: Space, bits: Array) -> None:
        """Anneal over the designs, searching each once. Metropolis compares them under equations 6 and 7."""
        costs: dict[bytes, float] = {}
        self._search_design(Space(space.x.copy(), space.free))

        def cost_of_design() -> float:
            key = space.x[self.session.presolved.elimination.discrete].tobytes()
            if key not in costs:
                point = self._search_design(Space(space.x.copy(), space.free))
                undefined = point is None or math.isnan(point.objective)
                costs[key] = (
                    math.inf
                    if point is None or undefined
                    else point.objective + penalties.msimpsa_penalty(point.objective, point.excess)
                )
            return costs[key]

        self.session.inner_search = cost_of_design
        self._anneal_design(space.x, bits, MOVES_PER_VARIABLE // 10, delegate=True)

    def _anneal_design(self, x: Array, bits: Array, moves_per_bit: int, delegate: bool) -> None:
        given = self._inner if isinstance(self._inner, Simpsa) and not delegate else Simpsa()
        moves = moves_per_bit * len(bits)
        if moves:
            schedule = cooling.new_schedule(given.delta or 10.0, given.tolerance or 1e-3, moves // 2)
            anneal_design(self.session.run(), x, bits, schedule, moves, delegate)

    def _search_design(self, space: Space) -> Point | None:
        """Run the inner search on one design, and return the best point."""
        session = self.session
        session.begin_step()
        ends = search_under_penalty(session, self._inner, space)
        found = [] if self._inner.finds_all_minima else [session.champion()]
        for end in ends if self._inner.finds_all_minima or session.state["penalty"] == penalties.MSIMPSA else []:
            space.x[space.free] = end
            settles = session.state["penalty"] == penalties.MSIMPSA
            found.append(self._settle(space) if settles else session.judge(space.x, eliminate=True))
        points = [point for point in found if point is not None]
        if not self._inner.finds_all_minima:
            points = sorted(points, key=lambda point: point.rank)[:1]
        return min((self._refine(point) or point for point in points), key=lambda point: point.rank, default=None)

    def _settle(self, space: Space) -> Point | None:
        """Equations 6 and 7 are not exact, so the search can end outside. Quench under ever stiffer exact penalties."""
        session, state = self.session, self.session.state
        session.begin_step()
        gate.evaluate(session.run(), space.x)
        penalty, size = state["penalty"], 1 + abs(np.nan_to_num(state["objective"]))
        for stiffness in 10.0 ** np.arange(7):
            state["penalty"], state["stiffness"] = penalties.WEIGHTED, stiffness * size
            space.x[space.free] = quench(session.run(), space, 0.01, 1e-10)
            gate.evaluate(session.run(), space.x)
            if stiffness > 1 and state["violation"] <= 0.01 * state["tolerance"]:
                break
        state["penalty"], state["stiffness"] = penalty, 1.0
        return session.champion()

    def _refine(self, point: Point | None) -> Point | None:
        if point is not None and point.merit < self.session.best_merit:  # it passed the screen, but not the full test
            point = self._confirmer.judge(point.x)
        if point is not None and self._refiner is not None:
            point = self._refiner.polish(point)
        self.session.keep_minimum(point)
        return point
