"""A cycle: optimise the continuous variables for one design, by refinement or by the simplex."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.blackbox.answers import Answers
from pyomo_simpsa.blackbox.evolution import Evolution, Laboratory
from pyomo_simpsa.blackbox.fitting import Fit
from pyomo_simpsa.blackbox.noise import Noise, measure_noise
from pyomo_simpsa.chain import penalties
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.evaluation import Run, evaluate
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.confirmation import STRICT
from pyomo_simpsa.nlp.refiner import Refiner
from pyomo_simpsa.presolve.regions import random_point
from pyomo_simpsa.relaxation.prover import Prover
from pyomo_simpsa.relaxation.relaxer import Relaxer
from pyomo_simpsa.search.designs import Designs
from pyomo_simpsa.search.settings import Settings
from pyomo_simpsa.simpsa.cooling import new_schedule
from pyomo_simpsa.simpsa.simplex import CLIP, Simplex
from pyomo_simpsa.simpsa.simpsa import simpsa
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.schedule import depends_on, nodes_with

SMALLEST_SUBSPACE, USUAL_SUBSPACE, LARGEST_SUBSPACE = 3, 12, 24  # the simplex slows down badly in more dimensions
_QUENCH_SHARE, _QUENCH_MOVES = 0.3, 60  # of each interval, and per variable
_COOLING, _SIMPLEX_TOLERANCE = 0.3, 1e-10  # delta, and the error criterion
_MOVES_PER_TEMPERATURE, _MOVES_PER_GROUP = 5, 20  # per variable
_STIFFNESS_DECADES = 2  # the penalty's stiffness is drawn from this many, since no one value suits all models
_SPREAD_SAMPLES = 9
_MOST_REGRESSED = 10  # continuous inputs
_INEXACT_SHARE = 0.1  # of each region: the first deviations of a cycle that evolves


class Cycle:
    def __init__(self, context: ChainContext, designs: Designs, settings: Settings) -> None:
        self._context, self._penalty, problem = context, settings.penalty, context.problem
        self.refiner, self.refines = Refiner(context, settings.refiner), settings.refinement
        self._designs, self._gap, self._effort = designs, settings.closing_gap, settings.effort
        self.evolves = bool(problem.calls) and settings.evolution and self.refines
        self.noise = Noise()
        if self.refines and not problem.calls:
            context.evaluator.ranking["strictness"] = STRICT
        self.evaluation_cost = work.typical_evaluation(self.refiner.functions.cost, len(problem.calls))
        self.has_disjuncts = bool((problem.rows["guard"] >= 0).any())
        moving = np.zeros(len(problem.tape.values), bool)
        moving[problem.variable_nodes[context.presolved.continuous]] = True
        self.has_kinks = bool((depends_on(problem.tape, moving) & nodes_with(problem.tape, *ops.KINKS)).any())

    @cached_property
    def relaxer(self) -> Relaxer:
        return Relaxer(self._context.presolved, self._context.budget)

    @cached_property
    def prover(self) -> Prover:
        return Prover(self.relaxer, self._context.incumbents, self._gap)

    @cached_property
    def laboratory(self) -> Laboratory:
        context, refiner = self._context, self.refiner
        assert refiner.surrogates is not None
        fit, answers = Fit(refiner.surrogates, refiner.sampler), Answers(context, refiner.sampler, self.noise)
        return Laboratory(context, refiner.sampler, fit, answers, self._minimise_models, self.mended, self._effort)

    @property
    def prefers_differences(self) -> bool:
        """Whether slopes cost far fewer calls than a regression does."""
        boxes, inputs = self._context.problem.black_boxes, self.refiner.sampler.inputs
        is_wide = int(np.count_nonzero(~self._context.variables["discrete"][inputs])) > _MOST_REGRESSED
        return self.noise.is_exact and (is_wide or all(box.has_gradient for box in boxes))

    def measure_noise(self, x: Array) -> None:
        self.noise, samples = measure_noise(self._context, self.refiner.sampler, self.mended(x), self.mended)
        for sample in samples:
            self.laboratory.answers.see(sample)

    def with_inputs(self, x: Array, other: Array) -> Array:
        """x, with the variables that the black boxes read taken from another point."""
        mixed, inputs = x.copy(), self.refiner.sampler.inputs
        mixed[inputs] = other[inputs]
        return mixed

    def _minimise_models(self, x: Array, region: Array) -> Array:
        self.refiner.narrowed(self._context.variables)  # the last cycle's design would hide rows
        return self.refiner.minimise_models(x, region)

    def mended(self, x: Array) -> Array:
        x = self._designs.repaired(x)
        box = self.refiner.box_of(x)
        return x if box is None else self.refiner.onto_cheap_rows(np.clip(x, box["lower"], box["upper"]), box)

    def run(self, x: Array) -> Point | None:
        """NaN in x stands for a random value."""
        context = self._context
        if not len(context.presolved.continuous):
            context.budget.spend(work.OPERATOR)
            return self.refiner.confirmer.judge(x) if self.noise.is_repeatable else self.laboratory.answers.at(x)
        box = self.refiner.box_of(x)
        if box is None:
            return None
        x = np.clip(np.where(np.isnan(x), random_point(context.random, box), x), box["lower"], box["upper"])
        if not self.noise.is_exact:
            return Evolution(self.laboratory, self.refiner.onto_cheap_rows(x, box), box, _INEXACT_SHARE).run()
        point = self.refiner.refine(x, box) if self.refines else None
        if not self.refines or ((self.has_kinks or self.refiner.found_rough) and not self.evolves):
            x = x if point is None else point.x
            rough = self.simplex(x, box, _QUENCH_SHARE, 0.0, _QUENCH_MOVES)
            point = min((found for found in (point, rough) if found is not None), key=lambda p: p.rank, default=None)
        return point

    def simplex(self, x: Array, box: Array, share: float, temperature: float, moves: int) -> Point | None:
        """SIMPSA from x for about `moves` moves per variable. Past a few dozen variables, in a random subspace."""
        context, free = self._context, self._context.presolved.elimination.free
        free = free[box["high"][free] > box["low"][free]]
        if len(free) > LARGEST_SUBSPACE:
            free = context.random.choice(
                free, context.random.integers(SMALLEST_SUBSPACE, USUAL_SUBSPACE), replace=False
            )
        x, run = np.clip(x, box["lower"], box["upper"]), self.priced_run(box)
        context.evaluator.begin_step(2 * (moves * len(free) + 1) * self.evaluation_cost)
        evaluate(run, x)
        if len(free):
            schedule = new_schedule(
                _COOLING if temperature else 0.0, _SIMPLEX_TOLERANCE, _MOVES_PER_GROUP * len(free), temperature
            )
            schedule["share"] = share
            simpsa(run, Simplex.allocate(x, free, CLIP), schedule, _MOVES_PER_TEMPERATURE * len(free), True)
        context.budget.spend(work.KERNEL_SEARCH)
        best = context.evaluator.best_of_step()
        return None if best is None else self.refiner.confirmer.judge(best.x)

    def priced_run(self, box: Array | None = None) -> Run:
        """A run whose penalty prices each row at what it would cost the objective to mend it, roughly."""
        context = self._context
        run, ranking, (objective_spread, row_spreads) = (
            context.evaluator.run(box),
            context.evaluator.ranking,
            self.spreads,
        )
        run.program.checks["weight"] = 1 / row_spreads[run.program.checks["source"]]
        ranking["penalty"] = penalties.WEIGHTED if self._penalty is None else self._penalty
        weighted = ranking["penalty"] == penalties.WEIGHTED
        ranking["stiffness"] = (
            objective_spread * 10 ** context.random.uniform(0, _STIFFNESS_DECADES) if weighted else 1.0
        )
        return run

    @cached_property
    def spreads(self) -> tuple[float, Array]:
        """How much the objective and each row typically vary over the search region."""
        context, functions = self._context, self.refiner.functions
        nodes, variables = np.append(context.problem.rows["node"], functions.objective), context.variables
        samples = [
            functions.run(random_point(context.random, variables), variables)[nodes] for _ in range(_SPREAD_SAMPLES)
        ]
        changes = np.sort(np.abs(np.diff(samples, axis=0)), axis=0)  # NaN sorts last
        median = changes[len(changes) // 2 - 1]
        spreads = np.where(median > 0, median, np.fmax.reduce(changes, axis=0))
        spreads = np.where(spreads > 0, spreads, 1.0)
        if context.problem.calls and context.incumbents.best is not None:
            spreads[-1] = 1 + abs(context.incumbents.best.objective)
        return float(spreads[-1]), spreads[:-1]
