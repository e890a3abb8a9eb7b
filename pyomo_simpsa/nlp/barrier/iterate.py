"""The iterate of the interior-point method, and the functions at it.

Row i reads c_i(x) - s_i - p_i + n_i = 0. The slack s_i keeps within the row's limits, and the elastic variables p_i and
n_i are positive and cost `price` each. So every subproblem has an interior and independent rows, however degenerate or
infeasible the model (Thierry and Biegler, 2020). All of x, s, p and n are `slots`, with bounds and a barrier.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, Record, signed, step, table
from pyomo_simpsa.nlp.barrier.system import System, lay_out, tamed
from pyomo_simpsa.tape.derivatives import Gradients, compute_gradients, find_hessian
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.schedule import Tape
from pyomo_simpsa.tape.values import FORGIVING, run_tape

INF = math.inf
FILTER_SIZE = 32
_LONG_SUM = 100  # variables
_DAMPING = 1e-4  # keeps the barrier from driving a variable with one bound to infinity

# `owner` is a variable, or for the others a live row. `pull` is the Lagrangian's gradient without the barrier.
SLOT = table(
    owner="i8", sign="f8", lower="f8", upper="f8", value="f8", trial="f8", change="f8",
    lower_dual="f8", upper_dual="f8", cost="f8", pull="f8", stiffness="f8", curvature="f8",
)  # fmt: skip
# `level` is the limit of an equality, which has no slack.
LIVE_ROW = table(
    unknown="i8", node="i8", first_slot="i8", last_slot="i8", level="f8", lower="f8", upper="f8",
    body="f8", residual="f8", corrected="f8", uncorrected="f8", dual="f8", dual_change="f8",
)  # fmt: skip
PROGRESS = table(
    variables="i8", slots="i8", rows="i8", size="i8", objective_node="i8", multiplications="f8",
    weight="f8", price="f8", mu="f8", tolerance="f8", target="f8", cutoff="f8", shift="f8", last_shift="f8",
    objective="f8", infeasibility="f8", merit="f8", violation="f8", filtered="i8", least_infeasibility="f8",
    status="i8", iterations="i8", evaluations="i8", most_evaluations="i8", factorisations="i8", setbacks="i8",
    least_shift="f8", stage_began="i8", last_violation="f8", watched_violation="f8", watched_since="i8",
    tiny_steps="i8", jams="i8", error="f8", is_assessed="?", tests_curvature="?",
)  # fmt: skip


@dataclass(frozen=True)
class Iterate(Bundle):
    tape: Tape
    gradients: Gradients
    adjoints: Array
    products: Array  # the Hessian's `slots`
    hessian: Array
    longest: int  # as in `Hessian`
    system: System
    x: Array
    box: Array
    slot_of: Array  # by variable, or -1
    slots: Array
    rows: Array
    right: Array
    solution: Array
    filter: Array
    progress: Array  # one element

    @property
    def is_exact(self) -> bool:
        return self.longest != _LONG_SUM

    @classmethod
    def prepare(cls, functions: Functions, nodes: Array, candidates: Array, box: Array, most: float) -> Iterate | None:
        """With the arguments of `lay_out`, and None likewise.

        One function of a long sum makes the Hessian dense. If the factors are then too large, such curvature is left
        out, which slows the convergence but does not move the optimum.
        """
        tape = functions.tape
        gradients = functions.gradients
        hessian = functions.hessian
        system = None if hessian is None else lay_out(gradients, hessian, nodes, candidates, most)
        if system is None and (partial := find_hessian(tape, gradients, _LONG_SUM)) is not None:
            is_sparser = hessian is None or len(partial.slots) < len(hessian.slots)
            hessian = partial
            system = lay_out(gradients, partial, nodes, candidates, most) if is_sparser else None
        if hessian is None or system is None:
            return None
        size = len(system.order)
        count = len(box)
        return cls(
            tape, gradients, hessian.adjoints, hessian.slots, np.zeros(len(hessian.rows)), hessian.longest, system,
            np.zeros(count), box.copy(), np.zeros(count, np.int64), np.zeros(3 * size, SLOT),
            np.zeros(size - count, LIVE_ROW), np.zeros(size), np.zeros(size), np.zeros((FILTER_SIZE, 2)),
            np.zeros(1, PROGRESS),
        )  # fmt: skip


@step
def evaluate_trial(iterate: Iterate) -> bool:
    """Run the tape at the slots' trial values, and set the rows' residuals. Return whether all is defined."""
    progress = iterate.progress[0]
    slots = iterate.slots
    scales = iterate.system.scales
    for k in range(progress.variables):
        iterate.x[slots[k].owner] = slots[k].trial * scales[slots[k].owner]
    run_tape(iterate.tape, iterate.x, iterate.box, signed(0), len(iterate.tape.code), signed(FORGIVING))
    progress.evaluations += 1
    total = progress.objective = iterate.tape.values[progress.objective_node]
    for i in range(progress.rows):
        row = iterate.rows[i]
        row.body = iterate.tape.values[row.node] * scales[row.unknown]
        total += row.body
    measure_trial(iterate)
    return abs(total) < INF


@step
def measure_trial(iterate: Iterate) -> None:
    """The filter's two measures, and the worst violation of the model's own rows."""
    progress = iterate.progress[0]
    slots = iterate.slots
    progress.infeasibility = progress.violation = 0.0
    for i in range(progress.rows):
        row = iterate.rows[i]
        row.residual = row.body - row.level
        for k in range(row.first_slot, row.last_slot):
            row.residual += slots[k].sign * slots[k].trial
        progress.infeasibility += abs(row.residual)
        progress.violation = max(progress.violation, row.lower - row.body, row.body - row.upper)
    merit = progress.weight * progress.objective
    logarithms = 0.0
    product = 1.0
    for k in range(progress.slots):
        slot = slots[k]
        below, above = slot.trial - slot.lower, slot.upper - slot.trial
        product *= (below if below < INF else 1.0) * (above if above < INF else 1.0)
        if not 1e-150 < product < 1e150:  # a logarithm for each slot would cost as much as the model
            logarithms += math.log(product)
            product = 1.0
        merit += (progress.mu * _drift(slot) + (slot.cost if k >= progress.variables else 0.0)) * slot.trial
    progress.merit = merit - progress.mu * (logarithms + math.log(product))


@step
def _drift(slot: Record) -> float:
    return _DAMPING * (1.0 * (slot.upper == INF) - 1.0 * (slot.lower == -INF))


@step
def barrier_slope(slot: Record, mu: float) -> float:
    return mu * (1 / (slot.upper - slot.value) - 1 / (slot.value - slot.lower) + _drift(slot))


@step
def differentiate(iterate: Iterate) -> None:
    """After the tape has run at the current point: each slot's cost and pull."""
    progress = iterate.progress[0]
    slots = iterate.slots
    compute_gradients(iterate.tape, iterate.gradients)
    for k in range(progress.variables):
        slots[k].pull = 0.0
    _add_pull(iterate, progress.objective_node, progress.weight)
    for k in range(progress.variables):
        slots[k].cost = slots[k].pull
    for i in range(progress.rows):
        row = iterate.rows[i]
        _add_pull(iterate, row.node, row.dual * iterate.system.scales[row.unknown])
        for k in range(row.first_slot, row.last_slot):
            slots[k].pull = slots[k].cost + slots[k].sign * row.dual


@step
def _add_pull(iterate: Iterate, node: int, weight: float) -> None:
    gradients = iterate.gradients
    for t in range(gradients.start[node], gradients.stop[node]):
        j = gradients.columns[t]
        if iterate.slot_of[j] >= 0:
            iterate.slots[iterate.slot_of[j]].pull += weight * tamed(gradients.entries[t]) * iterate.system.scales[j]
