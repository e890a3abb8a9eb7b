"""Evaluate every design, when nothing else is left to choose."""

from __future__ import annotations

import math

from pyomo_simpsa.chain.evaluation import Run, evaluate, halted
from pyomo_simpsa.compiled.jit import Array, kernel
from pyomo_simpsa.presolve.regions import random_point
from pyomo_simpsa.search.move import Coverage, Move, Start, Steps, Turn, View
from pyomo_simpsa.search.traits import Traits


class Enumeration(Move):
    name = "enumeration"
    switch = "memory"
    takes_black_boxes = True

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.is_sweepable and traits.trusts_each_value

    def turn(self, view: View) -> Steps:
        evaluator = self.context.evaluator
        discrete = self.context.presolved.elimination.discrete
        x = random_point(self.random, self.variables)
        x[discrete] = self.variables["lower"][discrete]
        evaluator.begin_step()
        is_complete = enumerate_designs(evaluator.run(), x, discrete) and not len(self.continuous)
        is_proof = is_complete and self.variables["discrete"].all() and not evaluator.ranking["doubts"]
        found = evaluator.best_of_step()
        bound = self.context.incumbents.best_merit if is_proof else -math.inf
        if found is not None and not is_complete:
            yield Start(found.x)
        return Turn(
            True,
            found=self.cycle.judge(found.x) if found and is_complete else None,
            coverage=Coverage.EVERY_DESIGN if is_complete else Coverage.NOTHING,
            bound=bound,
        )


@kernel
def enumerate_designs(run: Run, x: Array, discrete: Array) -> bool:
    """Evaluate x and each later design, counting like an odometer. Return whether the last one was reached."""
    while not halted(run):
        evaluate(run, x)
        k = 0
        while k < len(discrete) and x[discrete[k]] >= run.variables[discrete[k]].upper:
            x[discrete[k]] = run.variables[discrete[k]].lower
            k += 1
        if k == len(discrete):
            return True
        x[discrete[k]] += 1
    return False
