"""How an infeasible point is ranked. Equation numbers are those of the M-SIMPSA and multilocal papers."""

from __future__ import annotations

import math

from pyomo_simpsa.compiled.jit import Array, Record, step

# FEASIBLE_FIRST rejects like REJECT, but ranks the rejected points, so that a search can start among them.
MSIMPSA, REJECT, FEASIBLE_FIRST, WEIGHTED, L_HALF, EXPONENTIAL, HYPERBOLIC = range(7)
BY_NAME = {"msimpsa": MSIMPSA, "none": REJECT, "l1/2": L_HALF, "l2-exponential": EXPONENTIAL, "hyperbolic": HYPERBOLIC}

INFEASIBLE = 1e100  # the "very large value" of the unpenalised variant
_EXPONENTIAL_WEIGHT = 100.0  # nu_1 and nu_2


@step
def msimpsa_penalty(objective: float, violation: float) -> float:
    """Equations 6 and 7, where the violation is the worst above a limit plus the worst below one."""
    size = abs(objective)
    return (size if size >= violation else 1 + size) * violation


@step
def multilocal_penalty(ranking: Record, checks: Array, values: Array, x: Array) -> float:
    """Equations 12, 14 and 15, with mu (or mu_2) in `ranking.stiffness` and mu_1 in each row's weight."""
    mu = ranking.stiffness
    total = 0.0
    worst = 0.0
    for i in range(len(checks)):
        check = checks[i]
        if check.guard >= 0 and x[check.guard] < 0.5:
            continue
        g = max(check.lower - values[check.node], values[check.node] - check.upper)
        worst = max(worst, g)
        if ranking.penalty == L_HALF and g > 0:
            total += mu * (g if g <= 0.1 else g * g)
        elif ranking.penalty == HYPERBOLIC and g > -math.inf:
            root = math.sqrt((check.weight * g) ** 2 + mu * mu)
            total += check.weight * g + root if g >= 0 else mu * mu / (root - check.weight * g)  # free of cancellation
    if ranking.penalty != EXPONENTIAL:
        return total
    # Past e^100 the curve goes on as a line, so that distant points can still be compared.
    growth = math.exp(mu * worst) - 1 if mu * worst < 100 else math.exp(100.0) * (mu * worst - 99)
    return _EXPONENTIAL_WEIGHT * (growth / mu + 0.5 * growth * growth)
