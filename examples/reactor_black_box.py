"""A batch reactor for A -> B -> C, whose yield comes from an ODE integration that the solver cannot see into.

Choose the temperature, the batch time and the number of vessels. The data are made up.
"""

import math

import pyomo.environ as pyo
from scipy.integrate import solve_ivp

from examples._show import solve_and_show


def rate_constants(temperature, exp=math.exp):
    return 4e3 * exp(-2500 / temperature), 6.2e5 * exp(-5000 / temperature)  # 1/h


def simulate(temperature, hours):
    """The yield of B."""
    k1, k2 = rate_constants(temperature)
    run = solve_ivp(lambda _, c: [-k1 * c[0], k1 * c[0] - k2 * c[1]], (0, hours), [1, 0], rtol=1e-9, atol=1e-11)
    return run.y[1, -1]


def build(yield_of=None):
    m = pyo.ConcreteModel("batch reactor")
    m.simulate = pyo.ExternalFunction(simulate)
    m.temperature = pyo.Var(bounds=(298, 398))
    m.hours = pyo.Var(bounds=(0.1, 6))
    m.vessels = pyo.Var(domain=pyo.Integers, bounds=(1, 5))
    m.batch_yield = pyo.Expression(expr=(yield_of or m.simulate)(m.temperature, m.hours))

    batches = 24 * m.vessels / (m.hours + 1)  # a day, with an hour for cleaning
    m.demand = pyo.Constraint(expr=batches * m.batch_yield >= 20)
    m.cost = pyo.Objective(expr=30 * m.vessels + batches * (10 + 0.02 * (m.temperature - 298)))
    return m


if __name__ == "__main__":
    results = solve_and_show(build(), "temperature", "hours", "vessels")
    print(results.solver.black_box_calls, "simulations")
