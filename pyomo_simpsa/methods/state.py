"""Where the default search stands: the accepted point, the designs tried, and the cycle that a start goes through."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_simpsa.methods.confirmation import STRICT
from pyomo_simpsa.methods.cooling import new_schedule
from pyomo_simpsa.methods.linearisation import Curvature
from pyomo_simpsa.methods.refinement import Refiner
from pyomo_simpsa.methods.repair import Repairer, fix_in_order
from pyomo_simpsa.methods.simplex import CLIP, Simplex
from pyomo_simpsa.methods.simpsa import simpsa
from pyomo_simpsa.methods.space import random_point
from pyomo_simpsa.presolve.linear import linear_rows
from pyomo_simpsa.search import gate, penalties
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.search.session import CALL_WORK, Session
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.jit import Array
from pyomo_simpsa.tape.schedule import depends_on, nodes_with

LARGEST_SUBSPACE = 24


class State:
    def __init__(self, session: Session) -> None:
        self.session, self.presolved, self.random = session, session.presolved, session.random
        self.refiner = Refiner(session)
        self.current: Point | None = None
        self.visits: dict[bytes, int] = {}
        self.relaxations: list[Array] = []  # solutions of the continuous relaxation
        self.refines = session.options.is_on("refinement")
        if self.refines and not session.problem.calls:
            session.state["strictness"] = STRICT
        tape = session.problem.tape
        self.evaluation_cost = 100 + self.refiner.functions.cost + CALL_WORK * len(session.problem.calls)
        moving = np.zeros(len(tape.values), bool)
        moving[session.problem.variable_nodes[self.presolved.continuous]] = True
        self.has_kinks = bool((depends_on(tape, moving) & nodes_with(tape, *ops.KINKS)).any())

    @cached_property
    def repairer(self) -> Repairer:
        linear = linear_rows(self.session.problem, self.presolved.gradients, self.presolved.rows[:-1])
        return Repairer.allocate(linear, len(self.session.variables))

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(self.session, self.refiner.functions)

    def times_tried(self, x: Array) -> int:
        return self.visits.get(self._design_key(x), 0)

    def _design_key(self, x: Array) -> bytes:
        return (x[self.presolved.discrete] + 0.0).tobytes()

    def fix(self, box: Array, order: Array, wanted: Array) -> bool:
        """Fix discrete variables in the box, in this order. Return False if the linear rows forbid it."""
        if not self.session.options.is_on("repair"):
            box["lower"][order] = box["upper"][order] = np.clip(
                np.round(wanted[order]), box["lower"][order], box["upper"][order]
            )
            return True
        counts = self.repairer.counts
        counts[2] = 0
        fixed = fix_in_order(self.repairer, box, order, wanted)
        self.session.spend(3e4 + 15.0 * counts[2])
        return fixed

    def rounded(self, wanted: Array, order: Array) -> Array | None:
        """The wanted point with its design repaired."""
        if not len(order):
            return wanted
        box = self.session.variables.copy()
        if not self.fix(box, order, wanted):
            return None
        x = wanted.copy()
        x[self.presolved.discrete] = box["lower"][self.presolved.discrete]
        return x

    def repaired(self, x: Array) -> Array:
        """x with its design repaired, or as it is where that fails."""
        repaired = self.rounded(x, self.presolved.discrete)
        return x if repaired is None else repaired

    def completed(self, x: Array) -> Array:
        """x with its auxiliary switches set to suit the user's variables."""
        variables, switches = self.session.variables, np.flatnonzero(np.isnan(x) | self.session.variables["auxiliary"])
        x = np.clip(np.where(np.isnan(x), variables["low"], x), variables["lower"], variables["upper"])
        if len(switches):
            box = variables.copy()
            known = np.setdiff1d(np.arange(len(x)), switches)
            box["lower"][known] = box["upper"][known] = x[known]
            narrowed = self.refiner.narrowed(box)
            if narrowed is not None and self.fix(narrowed, switches, x):
                x[switches] = narrowed["lower"][switches]
        return x

    def is_all_design(self) -> bool:
        """Whether the equalities leave no continuous variable to search. The count spares most models the test."""
        rows = self.session.problem.rows
        enough = np.count_nonzero(rows["lower"] == rows["upper"]) >= len(self.presolved.continuous)
        return bool(enough) and not len(self.presolved.elimination.free)

    def cycle(self, x: Array) -> Point | None:
        """Optimise the continuous variables from x, for its design. NaN in x stands for a random value."""
        session = self.session
        if session.options.is_on("memory"):
            self.visits[self._design_key(x)] = self.times_tried(x) + 1
        if not len(self.presolved.continuous):
            session.spend(5e4)
            return self.refiner.confirmer.judge(x)
        box = self.refiner.box_of(x)
        if box is None:
            return None
        x = np.clip(np.where(np.isnan(x), random_point(session, box), x), box["lower"], box["upper"])
        point = self.refiner.refine(x, box) if self.refines else None
        if not self.refines or self.has_kinks or self.refiner.found_rough:
            rough = self.simplex(x if point is None else point.x, box, share=0.3, temperature=0.0, moves=60)
            point = min(
                (found for found in (point, rough) if found is not None), key=lambda found: found.rank, default=None
            )
        return point

    def simplex(self, x: Array, box: Array, share: float, temperature: float, moves: int) -> Point | None:
        """SIMPSA from x for about `moves` moves per variable. Past a few dozen variables, in a random subspace."""
        session, free = self.session, self.presolved.elimination.free
        free = free[box["high"][free] > box["low"][free]]
        if len(free) > LARGEST_SUBSPACE:
            free = self.random.choice(free, self.random.integers(4, LARGEST_SUBSPACE), replace=False)
        x, run = np.clip(x, box["lower"], box["upper"]), self.priced_run(box)
        session.begin_step(2 * (moves * len(free) + 1) * self.evaluation_cost)
        gate.evaluate(run, x)
        if len(free):
            schedule = new_schedule(0.3 if temperature else 0.0, 1e-10, 20 * len(free), temperature)
            schedule["share"] = share
            simpsa(run, Simplex.allocate(x, free, CLIP), schedule, 5 * len(free), True)
        session.spend(1e5)
        champion = session.champion()
        return None if champion is None else self.refiner.confirmer.judge(champion.x)

    def priced_run(self, box: Array | None = None) -> gate.Run:
        """A run whose penalty prices each row at what it would cost the objective to mend it, roughly."""
        session = self.session
        run = session.run(box)
        objective_spread, row_spreads = self.spreads
        run.program.checks["weight"] = 1 / row_spreads[run.program.checks["source"]]
        session.state["penalty"] = penalties.BY_NAME.get(session.options.penalty, penalties.WEIGHTED)
        weighted = session.state["penalty"] == penalties.WEIGHTED
        session.state["stiffness"] = objective_spread * 10 ** self.random.uniform(0, 2) if weighted else 1.0
        return run

    @cached_property
    def spreads(self) -> tuple[float, Array]:
        """How much the objective and each row typically vary over the search region."""
        session, functions = self.session, self.refiner.functions
        nodes = np.append(session.problem.rows["node"], functions.objective)
        samples = np.array([functions.run(random_point(session), session.variables)[nodes] for _ in range(9)])
        changes = np.sort(np.abs(np.diff(samples, axis=0)), axis=0)  # NaN sorts last
        spreads = np.where(changes[3] > 0, changes[3], np.fmax.reduce(changes, axis=0))
        spreads = np.where(spreads > 0, spreads, 1.0)
        if session.problem.calls and session.best is not None:
            spreads[-1] = 1 + abs(session.best.objective)
        return float(spreads[-1]), spreads[:-1]
