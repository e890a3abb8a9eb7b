"""Run the barrier method on a request."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.barrier import method
from pyomo_simpsa.nlp.barrier.iterate import Iterate
from pyomo_simpsa.nlp.requests import Iteration, Request, Result, Status
from pyomo_simpsa.tape.functions import Functions

_NAME = "the barrier method"
_MOST_ITERATIONS = 200  # after which it seldom converges
_LARGEST_SHARED = 60  # variables; up to here, an ordering for the relaxation serves fixed designs as well
# A warm start chooses its barrier parameter by the error that the old multipliers leave.
_WARM_SHARE, _WARMEST, _MUCH_MORE = 1e-3, 1e-4, 30.0
_ROUNDING = 1e-15
_PRICE_MARGIN = 10.0  # times the largest multiplier
_STATUSES = {
    method.CONVERGED: Status.CONVERGED, method.SLOWED: Status.SLOWED, method.AT_TARGET: Status.AT_TARGET,
    method.DOMINATED: Status.DOMINATED, method.INFEASIBLE: Status.INFEASIBLE, method.SADDLE: Status.SADDLE,
}  # fmt: skip


class Barrier:
    """The layout of its factorisation is worked out once, and serves every design."""

    def __init__(self, functions: Functions, candidates: Array, discrete: Array) -> None:
        self._functions = functions
        self._candidates = candidates
        self._discrete = discrete
        self._iterates: dict[tuple[bool, float], Iterate | None] = {}
        self.most_multiplications = 0.0  # in a factorisation so far; an upper limit, if it was too dense to count
        self.fill = 0.0  # multiplications for each unknown, in the last factorisation

    def solve(self, request: Request, budget: Budget) -> Result | None:
        if (iterate := self._iterate_for(request)) is None:
            return None
        slots, multiplications = self._begin(iterate, request, budget)
        if slots >= 0 and request.duals is not None:
            error = float(iterate.progress["error"][0])
            if not error < request.most_error:
                return None
            if (mu := min(_WARM_SHARE * error, _WARMEST)) > _MUCH_MORE * request.mu:
                slots, multiplications = self._begin(iterate, request._replace(mu=mu), budget)
        if slots < 0:
            return Result(iterate.x.copy(), evaluations=1, method=_NAME)
        self.most_multiplications = max(self.most_multiplications, multiplications)
        self.fill = multiplications / max(iterate.progress["size"].item(), 1)
        shape = self._functions.cost, len(iterate.products), slots, multiplications
        batch = math.ceil(work.POLL_INTERVAL / work.barrier(*shape, 1, 1))
        if request.on_iteration is not None:
            batch = 1
        last = min(request.iterations, _MOST_ITERATIONS)
        done = 0
        while True:
            done = min(done + batch, last)
            code, iterations, evaluations, factorisations = method.iterate_until(iterate, done)
            if request.on_iteration is not None and iterations == done > 0:
                request.on_iteration(_iteration(iterate))
            if code != method.RUNNING or done == last or budget.poll():
                break
        budget.spend(work.barrier(*shape, iterations, factorisations))
        status = _STATUSES.get(code, Status.FAILED)
        if code == method.RUNNING and iterations == request.iterations:
            status = Status.AT_LIMIT
        x = np.minimum(np.maximum(iterate.x, iterate.box["lower"]), iterate.box["upper"])
        result = Result(x, status, iterations, evaluations, method=_NAME)
        return result._replace(duals=_duals(iterate, request.live)) if result.converged or request.as_ipopt else result

    def set_out(self, request: Request, budget: Budget) -> None:
        """The first step of a solve alone, so that its kernel can be compiled apart."""
        if (iterate := self._iterate_for(request)) is not None:
            self._begin(iterate, request, budget)

    def _iterate_for(self, request: Request) -> Iterate | None:
        is_relaxed = len(request.x) <= _LARGEST_SHARED or bool(request.scales[self._discrete].any())
        key = is_relaxed, request.most_multiplications
        if key not in self._iterates:
            candidates = self._candidates.copy()
            candidates[self._discrete] = is_relaxed
            nodes = request.rows["node"]
            iterate = Iterate.prepare(self._functions, nodes, candidates, request.box, request.most_multiplications)
            if self._functions.hessian is not None and (iterate is None or not iterate.is_exact):
                self.most_multiplications = (len(request.x) + len(request.rows)) ** 3 / 6
            self._iterates[key] = iterate
        return self._iterates[key]

    def _begin(self, iterate: Iterate, request: Request, budget: Budget) -> tuple[int, float]:
        iterate.x[:] = request.x
        iterate.system.scales[: len(request.x)] = request.scales
        iterate.box["lower"] = request.box["lower"]
        iterate.box["upper"] = request.box["upper"]
        iterate.progress.view(np.uint8).fill(0)
        iterate.progress["tests_curvature"] = request.tests_curvature and iterate.is_exact
        iterate.system.matrix.hook[:] = budget.ledger["hook"]
        reals = request.mu, request.tolerance, request.target, request.weight, request.cutoff, request.most_push
        slots, multiplications = method.set_out(
            iterate, int(self._functions.objective), request.rows, request.live, int(request.evaluations),
            *map(float, reals),
        )  # fmt: skip
        if slots >= 0 and request.duals is not None:
            _take_duals(iterate, request.duals[request.live])
        return slots, multiplications


def _take_duals(iterate: Iterate, duals: Array) -> None:
    """What these leave of the Lagrangian's gradient must be the bounds' multipliers."""
    progress = iterate.progress[0]
    rows = iterate.rows[: progress["rows"]]
    slots = iterate.slots[: progress["slots"]]
    is_own = np.arange(len(slots)) >= progress["variables"]  # the slacks and the elastic variables
    rows["dual"] = -duals * progress["weight"] / iterate.system.scales[rows["unknown"]]
    progress["price"] = max(progress["price"], _PRICE_MARGIN * np.abs(rows["dual"]).max(initial=0.0))
    slots["cost"][is_own & (slots["cost"] > 0)] = progress["price"]
    method.iterate_until(iterate, 0)
    for name, side, sign in (("lower_dual", "lower", 1), ("upper_dual", "upper", -1)):
        multipliers = sign * slots["pull"]
        is_held = multipliers > np.abs(slots["value"] - slots[side])
        slots[name][is_held] = multipliers[is_held]
        is_moved = is_held & is_own
        room = np.maximum(progress["mu"] / multipliers, _ROUNDING * np.abs(slots[side]))
        is_moved &= (slots["cost"] > 0) | (np.abs(slots["value"] - slots[side]) <= 2 * progress["mu"])
        is_moved &= room < (slots["upper"] - slots["lower"]) / 2
        slots["value"][is_moved] = slots["trial"][is_moved] = (slots[side] + sign * room)[is_moved]
    method.iterate_until(iterate, 0)


def _iteration(iterate: Iterate) -> Iteration:
    return Iteration(*(float(iterate.progress[name][0]) for name in Iteration._fields))


def _duals(iterate: Iterate, live: Array) -> Array:
    """A row that is slack has none."""
    progress = iterate.progress[0]
    rows = iterate.rows[: progress["rows"]]
    is_slack = np.minimum(rows["body"] - rows["lower"], rows["upper"] - rows["body"]) > np.abs(rows["dual"])
    duals = np.zeros(len(live))
    duals[live] = -rows["dual"] * ~is_slack * iterate.system.scales[rows["unknown"]] / (progress["weight"] or 1.0)
    return duals
