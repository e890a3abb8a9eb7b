"""A cycle: optimise the continuous variables for one design, by refinement or by the simplex."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain import penalties
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.evaluation import Run
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.rays import has_run_far
from pyomo_simpsa.nlp.refiner import PLAIN, Approach, Refined, Refiner
from pyomo_simpsa.nlp.verdicts import verdict_on_model
from pyomo_simpsa.presolve.horizon import discrete_in_time
from pyomo_simpsa.presolve.regions import centre, given_point, random_point
from pyomo_simpsa.relaxation.milp.tree.solve import TreeSizes
from pyomo_simpsa.relaxation.proof.prover import Prover
from pyomo_simpsa.relaxation.relaxer import Relaxer
from pyomo_simpsa.search.designs import Designs
from pyomo_simpsa.search.settings import Settings
from pyomo_simpsa.search.switchboard import EMPTY, Switchboard
from pyomo_simpsa.simpsa.cooling import new_schedule
from pyomo_simpsa.simpsa.simplex import CLIP, Simplex
from pyomo_simpsa.simpsa.simpsa import simpsa
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.schedule import depends_on, nodes_with

if TYPE_CHECKING:
    from pyomo_simpsa.nlp.equations.flowsheet import FlowsheetSolver

SMALLEST_SUBSPACE, USUAL_SUBSPACE, LARGEST_SUBSPACE = 3, 12, 24  # the simplex slows down badly in more dimensions
_QUENCH_SHARE, _QUENCH_MOVES = 0.3, 60  # of each interval, and per variable
_COOLING, _SIMPLEX_TOLERANCE = 0.3, 1e-10  # delta, and the error criterion
_MOVES_PER_TEMPERATURE, _MOVES_PER_GROUP = 5, 20  # per variable
_STIFFNESS_DECADES = 2  # the penalty's stiffness is drawn from this many, since no one value suits all models
_SPREAD_SAMPLES = 9
_ORDINARY_STARTS = 6  # of rays, where the best point has run far out and got stuck


class Cycle:
    """It also holds the engines, which the moves share."""

    can_relax = True  # whether a point between designs means anything
    trusts_each_value = True
    refines_given_points = True
    least_gain = 1e-6  # relative; a smaller one is no reason to go on

    def __init__(self, context: ChainContext, settings: Settings, refiner: Refiner, tree: TreeSizes) -> None:
        self._tree = tree
        self.context = context
        self.refiner = refiner
        self._settings = settings
        problem = context.problem
        self.designs = Designs(context.presolved, context.variables, context.budget, settings.repair, settings.memory)
        self.evaluation_work = work.typical_evaluation(refiner.functions.cost, len(problem.calls))
        moving = np.zeros(len(problem.tape.values), bool)
        moving[problem.variable_nodes[context.presolved.continuous]] = True
        self.has_kinks = bool((depends_on(problem.tape, moving) & nodes_with(problem.tape, *ops.KINKS)).any())

    @cached_property
    def relaxer(self) -> Relaxer:
        return Relaxer(self.context.presolved, self.context.budget, self._tree)

    @cached_property
    def switchboard(self) -> Switchboard:
        self.context.budget.spend(work.finding_switches(len(self.context.problem.rows)))
        return Switchboard(self.context.presolved)

    @cached_property
    def discrete_in_time(self) -> Array | None:
        self.context.budget.spend(work.network(self.refiner.functions.cost) / 2)
        return discrete_in_time(self.context.presolved)

    @cached_property
    def prover(self) -> Prover:
        return Prover(self.relaxer, self.context.incumbents, self._settings.closing_gap)

    @cached_property
    def flowsheet(self) -> FlowsheetSolver:
        from pyomo_simpsa.nlp.equations.flowsheet import FlowsheetSolver  # with SciPy's graphs, which load slowly

        return FlowsheetSolver(self.context, self.refiner)

    def get_ready(self, starts: list[Array]) -> list[Array]:
        """Before the first move. Return the points to begin with."""
        return starts

    def completed(self, x: Array) -> Array:
        """x with its auxiliary switches set to suit the user's variables."""
        variables = self.context.variables
        switches = np.flatnonzero(np.isnan(x) | variables["auxiliary"])
        x = np.clip(np.where(np.isnan(x), variables["low"], x), variables["lower"], variables["upper"])
        if len(switches):
            box = variables.copy()
            known = np.setdiff1d(np.arange(len(x)), switches)
            box["lower"][known] = box["upper"][known] = x[known]
            narrowed = self.refiner.narrowed(box)
            if narrowed is not None and self.designs.fix(narrowed, switches, x):
                x[switches] = narrowed["lower"][switches]
        return x

    def untried_neighbours_of_best(self) -> list[Array]:
        """Designs that are one step from it. A black box is spared those calls."""
        best = self.context.incumbents.best
        return self.designs.untried_neighbours(best.x) if best is not None and self.can_relax else []

    def last_verdict(self) -> Stop:
        """Whether the objective is unbounded after all.

        Local solves diverge on an unbounded flowsheet, and may leave only a point on a degenerate branch, from which
        no ray leads on. So rays are also tried from points that merely meet the equations.
        """
        context = self.context
        confirmer = self.refiner.confirmer
        verdict = verdict_on_model(context, confirmer, context.incumbents.best)
        for k in range(_ORDINARY_STARTS):
            best = context.incumbents.best
            if verdict or context.budget.poll() or best is None or not (self.can_relax and has_run_far(context, best)):
                break
            region = context.presolved.variables  # as it was before it grew
            x = given_point(
                context.problem.start, region, random_point(context.random, region) if k else centre(region)
            )
            x[context.presolved.discrete] = best.x[context.presolved.discrete]
            if (box := self.refiner.box_of(x)) is not None:
                point = context.evaluator.judge(self.flowsheet.solve(x, box)[0])
                if point is not None and point.is_feasible:
                    verdict = verdict_on_model(context, confirmer, point)
        return verdict

    def judge(self, x: Array) -> Point | None:
        """x as it stands."""
        point = self.refiner.confirmer.judge(x)
        self._tidy(point)
        return point

    def run(self, x: Array, approach: Approach = PLAIN) -> Refined:
        """NaN in x stands for a random value."""
        context = self.context
        if not len(context.presolved.continuous):
            context.budget.spend(work.MOVE)
            return Refined(self.judge(x))
        if (box := self.refiner.box_of(x, approach)) is None:
            return Refined(None)
        x = np.clip(np.where(np.isnan(x), random_point(context.random, box), x), box["lower"], box["upper"])
        refined = self._improve(x, box, approach)
        self._tidy(refined.point)
        if refined.point is not None and refined.point.merit <= context.incumbents.best_merit:
            return refined._replace(point=self.without_idle_units(refined.point))
        return refined

    def without_idle_units(self, point: Point) -> Point:
        presolved = self.context.presolved
        if not (point.is_feasible and self.can_relax and len(presolved.continuous)):
            return point
        is_empty = np.abs(point.x) < EMPTY * presolved.problem.variable_sizes
        if not (len(presolved.discrete) and is_empty[presolved.continuous].any()):
            return point
        return self.switchboard.without_idle_units(point, self.refiner.confirmer.judge)

    def polish(self, points: list[Point]) -> None:
        """The points that will be reported, once the search has ended by itself."""
        ranges = self.context.presolved.ranges
        objective = self.context.problem.objective
        if self._settings.refinement and ranges.low[objective] < ranges.high[objective]:
            for point in points:
                self.refiner.polish(point)

    def perfect(self, points: list[Point]) -> None:
        for point in points:
            self.refiner.confirmer.perfect(point)

    def _tidy(self, point: Point | None) -> None:
        if point is not None and point.is_feasible:
            self.refiner.confirmer.zero_dust(point)

    def _improve(self, x: Array, box: Array, approach: Approach) -> Refined:
        refined = self.refiner.refine(x, box, approach) if self._settings.refinement else Refined(None)
        if not self._needs_simplex(refined):
            return refined
        rough = self.simplex(x if refined.point is None else refined.point.x, box, _QUENCH_SHARE, 0.0, _QUENCH_MOVES)
        points = (point for point in (refined.point, rough) if point is not None)
        return Refined(min(points, key=lambda point: point.rank, default=None), refined.converged, is_minimum=True)

    def _needs_simplex(self, refined: Refined) -> bool:
        return self.has_kinks or not self._settings.refinement

    def simplex(self, x: Array, box: Array, share: float, temperature: float, moves: int) -> Point | None:
        """SIMPSA from x for about `moves` moves per variable. Past a few dozen variables, in a random subspace."""
        context = self.context
        free = self.context.presolved.elimination.free
        free = free[box["high"][free] > box["low"][free]]
        if len(free) > LARGEST_SUBSPACE:
            free = context.random.choice(
                free, context.random.integers(SMALLEST_SUBSPACE, USUAL_SUBSPACE), replace=False
            )
        x = np.clip(x, box["lower"], box["upper"])
        run = self.priced_run(box)
        context.evaluator.begin_step(2 * (moves * len(free) + 1) * self.evaluation_work)
        context.evaluator.cost(run, x)
        if len(free):
            schedule = new_schedule(
                _COOLING if temperature else 0.0, _SIMPLEX_TOLERANCE, _MOVES_PER_GROUP * len(free), temperature
            )
            schedule["share"] = share
            with context.budget.metered("simplex"):
                simpsa(run, Simplex.allocate(x, free, CLIP), schedule, _MOVES_PER_TEMPERATURE * len(free), True)
        context.budget.spend(work.KERNEL_SEARCH)
        best = context.evaluator.best_of_step()
        return None if best is None else self.refiner.confirmer.judge(best.x)

    def priced_run(self, box: Array | None = None) -> Run:
        """A run whose penalty prices each row at what it would cost the objective to repair it, roughly."""
        context = self.context
        run = context.evaluator.run(box)
        ranking = context.evaluator.ranking
        objective_spread, row_spreads = self.spreads
        run.program.checks["weight"] = 1 / row_spreads[run.program.checks["source"]]
        ranking["penalty"] = penalties.WEIGHTED if self._settings.penalty is None else self._settings.penalty
        weighted = ranking["penalty"] == penalties.WEIGHTED
        ranking["stiffness"] = (
            objective_spread * 10 ** context.random.uniform(0, _STIFFNESS_DECADES) if weighted else 1.0
        )
        return run

    @cached_property
    def spreads(self) -> tuple[float, Array]:
        """How much the objective and each row typically vary over the search region."""
        context = self.context
        functions = self.refiner.functions
        nodes = np.append(context.problem.rows["node"], functions.objective)
        variables = context.variables
        samples = [
            functions.run(random_point(context.random, variables), variables)[nodes] for _ in range(_SPREAD_SAMPLES)
        ]
        changes = np.sort(np.abs(np.diff(samples, axis=0)), axis=0)  # NaN sorts last
        median = changes[len(changes) // 2 - 1]
        spreads = np.where(median > 0, median, np.fmax.reduce(changes, axis=0))
        spreads = np.where(spreads > 0, spreads, 1.0)
        return float(spreads[-1]), spreads[:-1]
