"""The Newton direction. Equation numbers are those of Waechter and Biegler (2006), the paper behind Ipopt."""

from __future__ import annotations

from pyomo_simpsa.compiled.jit import step
from pyomo_simpsa.linalg.ldl import factorise, solve
from pyomo_simpsa.nlp.barrier.iterate import Iterate, barrier_slope
from pyomo_simpsa.nlp.barrier.system import fill_in, tamed
from pyomo_simpsa.tape.derivatives import second_order

# Always on the diagonal, so that no order of elimination meets a zero pivot.
_PRIMAL_REGULARISATION, _DUAL_REGULARISATION = 1e-9, 1e-9
_FIRST_SHIFT = 1e-2
_LEAST_SHIFT = 1e-7
_MOST_SHIFT = 1e8
_LEAST_CURVATURE = 1e-2
_FLAT = 1e-5  # of the curvature along each variable
_INACCURATE = 1e-4  # relative residual of the linear system


@step
def find_direction(iterate: Iterate) -> bool:
    """Equation 13, with the Hessian shifted until the inertia is right (their algorithm IC)."""
    progress = iterate.progress[0]
    _assemble(iterate)
    for i in range(progress.rows):
        iterate.rows[i].corrected = iterate.rows[i].residual
    # After a shifted iteration an unshifted one is rarely right, so it is tried only every third time.
    shift = progress.shift / 4 if progress.shift > _LEAST_SHIFT and progress.iterations % 3 else 0.0
    while shift < _MOST_SHIFT:
        _set_diagonal(iterate, shift)
        progress.factorisations += 1
        if factorise(iterate.system.matrix, progress.size) == progress.rows and solve_for_change(iterate) < _INACCURATE:
            progress.shift = shift
            if shift > 0:
                progress.last_shift = shift
            return True
        if shift == 0:
            shift = max(progress.last_shift / 4, _LEAST_SHIFT) if progress.last_shift > 0 else _FIRST_SHIFT
        else:
            shift *= 4 if progress.last_shift > 0 and shift < 1 else 20
    return False


@step
def is_saddle(iterate: Iterate) -> bool:
    """Whether the inertia is wrong even with a slight shift, which forgives a direction that is merely flat."""
    progress = iterate.progress[0]
    _assemble(iterate)
    _set_diagonal(iterate, _FLAT)
    progress.factorisations += 1
    return factorise(iterate.system.matrix, progress.size) > progress.rows


@step
def _assemble(iterate: Iterate) -> None:
    progress = iterate.progress[0]
    _compute_hessian(iterate)
    fill_in(iterate.system, progress.size, iterate.gradients.entries, iterate.hessian)
    for k in range(progress.slots):
        slot = iterate.slots[k]
        slot.stiffness = slot.lower_dual / (slot.value - slot.lower) + slot.upper_dual / (slot.upper - slot.value)
    _measure_curvature(iterate)


@step
def _compute_hessian(iterate: Iterate) -> None:
    progress = iterate.progress[0]
    if len(iterate.hessian):
        for t in range(len(iterate.hessian)):
            iterate.hessian[t] = 0.0
        iterate.adjoints[progress.objective_node] += progress.weight
        for i in range(progress.rows):
            iterate.adjoints[iterate.rows[i].node] += (
                iterate.rows[i].dual * iterate.system.scales[iterate.rows[i].unknown]
            )
        tape = iterate.tape
        gradients = iterate.gradients
        second_order(tape, gradients, iterate.adjoints, iterate.products, iterate.hessian, iterate.longest, False)


@step
def _measure_curvature(iterate: Iterate) -> None:
    """Each variable is shifted by its own row of the Hessian, or one root near zero would stall the rest."""
    progress = iterate.progress[0]
    system = iterate.system
    matrix = iterate.system.matrix
    sums = iterate.solution
    for k in range(progress.size):
        sums[k] = 0.0
        for t in range(matrix.starts[k], matrix.starts[k + 1]):
            if system.live_sources[t] < 0:
                sums[k] += abs(matrix.entries[t])
                sums[matrix.rows[t]] += abs(matrix.entries[t])
    for k in range(progress.variables):
        j = iterate.slots[k].owner
        own = max(-tamed(iterate.hessian[system.curvatures[j]]), 0.0) if system.curvatures[j] >= 0 else 0.0
        iterate.slots[k].curvature = (
            own * system.scales[j] * system.scales[j] + sums[system.places[j]] + _LEAST_CURVATURE
        )


@step
def _set_diagonal(iterate: Iterate, shift: float) -> None:
    """Slacks and elastic variables are eliminated, which leaves their compliance in the row's place."""
    progress = iterate.progress[0]
    system = iterate.system
    slots = iterate.slots
    for k in range(progress.variables):
        j = slots[k].owner
        curvature = tamed(iterate.hessian[system.curvatures[j]]) if system.curvatures[j] >= 0 else 0.0
        barrier = slots[k].stiffness + shift * slots[k].curvature + progress.least_shift + _PRIMAL_REGULARISATION
        system.matrix.diagonal[system.places[j]] = curvature * system.scales[j] * system.scales[j] + barrier
    for i in range(progress.rows):
        row = iterate.rows[i]
        compliance = _DUAL_REGULARISATION
        for k in range(row.first_slot, row.last_slot):
            compliance += 1 / slots[k].stiffness
        system.matrix.diagonal[system.places[row.unknown]] = -compliance


@step
def solve_for_change(iterate: Iterate) -> float:
    """With the factors at hand, and the rows' `corrected` residuals. Return the error of the solve."""
    progress = iterate.progress[0]
    places = iterate.system.places
    slots = iterate.slots
    for k in range(progress.slots):
        slots[k].change = -slots[k].pull - barrier_slope(slots[k], progress.mu)
    for k in range(progress.variables):
        iterate.right[places[slots[k].owner]] = slots[k].change
    for i in range(progress.rows):
        row = iterate.rows[i]
        iterate.right[places[row.unknown]] = -row.corrected
        for k in range(row.first_slot, row.last_slot):
            iterate.right[places[row.unknown]] -= slots[k].sign * slots[k].change / slots[k].stiffness
    error = solve(iterate.system.matrix, progress.size, iterate.right, iterate.solution)
    for k in range(progress.variables):
        slots[k].change = iterate.solution[places[slots[k].owner]]
    for i in range(progress.rows):
        row = iterate.rows[i]
        row.dual_change = iterate.solution[places[row.unknown]]
        for k in range(row.first_slot, row.last_slot):
            slots[k].change = (slots[k].change - slots[k].sign * row.dual_change) / slots[k].stiffness
    return error
