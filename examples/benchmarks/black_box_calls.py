"""Examples 1 to 10 with their nonlinear functions hidden: calls to reach the optimum, beside differential evolution.

Each nonlinear row or objective becomes one black box. A call is one point: the count is that of the busiest box.
"""

import math
from statistics import median

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from scipy.optimize import NonlinearConstraint, differential_evolution

from examples.benchmarks._common import arguments, objective_of, percent, print_header, print_row, run, target_of
from examples.benchmarks.paper_preset import PAPER_EVALUATIONS
from examples.msimpsa_paper import EXAMPLES

MOST_CALLS = 20_000


class Hidden:
    """An expression as a plain function of numbers, which counts its calls."""

    def __init__(self, expression):
        self.variables, self.calls = list(identify_variables(expression)), 0
        self._function = compiled(expression, self.variables)

    def __call__(self, *values):
        self.calls += 1
        return self._function(*values)


def compiled(expression, variables):
    import sympy
    from pyomo.core.expr.sympy_tools import sympyify_expression

    symbols, formula = sympyify_expression(expression)
    return sympy.lambdify([symbols.getSympySymbol(variable) for variable in variables], formula, "math")


def hide(model):
    boxes = []

    def hidden(expression):
        if expression.polynomial_degree() == 1:
            return expression
        boxes.append(Hidden(expression))
        model.add_component(f"box_{len(boxes)}", external := pyo.ExternalFunction(boxes[-1]))
        return external(*boxes[-1].variables)

    for row in list(model.component_data_objects(pyo.Constraint)):
        body = hidden(row.body)
        row.set_value(body == row.lb if row.equality else (row.lb, body, row.ub))
    objective_of(model).expr = hidden(objective_of(model).expr)
    return boxes


def this_solver(build, optimum, seed):
    model = build()
    boxes = hide(model)
    solved = run(model, optimum, target=target_of(model, optimum), max_evaluations=MOST_CALLS, seed=seed).solved
    return max(box.calls for box in boxes) if solved else math.inf


def evolution(build, optimum, seed):
    """With SciPy's defaults, and bounds of 20 where the model has none. It too sees linear rows for nothing."""
    model = build()
    variables, goal = list(model.component_data_objects(pyo.Var)), objective_of(model)
    rows = list(model.component_data_objects(pyo.Constraint))
    bodies, cost = [compiled(row.body, variables) for row in rows], compiled(int(goal.sense) * goal.expr, variables)
    lower = np.array([-np.inf if row.lb is None else row.lb - 1e-6 * max(1, abs(row.lb)) for row in rows])
    upper = np.array([np.inf if row.ub is None else row.ub + 1e-6 * max(1, abs(row.ub)) for row in rows])
    linear = np.array([row.body.polynomial_degree() == 1 for row in rows])
    target, dear_points, calls = goal.sense * target_of(model, optimum), set(), [math.inf]

    def constraints(x):
        values = np.array([body(*x) for body in bodies], float)
        holds = (lower <= values) & (values <= upper)
        if holds[linear].all():
            dear_points.add(x.tobytes())
        if holds.all() and cost(*x) <= target:
            calls[0] = min(calls[0], len(dear_points))
        return values

    differential_evolution(
        lambda x: cost(*x),
        [(-20 if v.lb is None else v.lb, 20 if v.ub is None else v.ub) for v in variables],
        constraints=NonlinearConstraint(constraints, lower, upper),
        integrality=[v.is_integer() for v in variables],
        callback=lambda intermediate_result: calls[0] < math.inf,
        maxiter=MOST_CALLS // (15 * len(variables)),
        tol=0,
        polish=False,
        seed=seed,
    )
    return calls[0]


if __name__ == "__main__":
    seeds = arguments(__doc__, 11).seeds
    print_header("Example", "Median calls", "Solved %", "Paper's evaluations", "Differential evolution", "Solved %")
    for number in range(1, 11):
        cells = []
        for solver in (this_solver, evolution):
            calls = [solver(*EXAMPLES[number], seed) for seed in range(seeds)]
            cells += [f"{median(calls):,.0f}".replace("inf", "not reached"), percent(c < math.inf for c in calls)]
        print_row(number, *cells[:2], f"{PAPER_EVALUATIONS[number - 1]:,}", *cells[2:])
