"""Cross-current extraction in three stages with wash recycle: function 8 of the SIMPSA paper, after Luus (1975).

The equilibrium curve is two cubics that meet in a kink. The feed enters stage 3 and leaves stage 1, and a share
of the wash leaving stages 1 and 2 goes on to the next.
"""

from typing import NamedTuple

import pyomo.environ as pyo

from examples._show import solve_and_show


class Case(NamedTuple):
    flow: float
    feed_fraction: float
    most_wash: float
    recycle_cost: float
    wash_cost: float
    optimum: float


CASES = {1: Case(1.0, 0.2, 1.2, 0.015, 0.05, 0.1114302), 2: Case(2.6, 0.6, 2.4, 0.03846, 0.17308, 0.7880472)}


def equilibrium(x):
    return pyo.Expr_if(x <= 0.1, 2.5 * x + 3.7 * x**2 - 113 * x**3, 3.94 * x - 29.6 * x**2 + 74 * x**3)


def build(case=CASES[1]):
    m = pyo.ConcreteModel("cross-current extraction")
    m.solute = pyo.Var([1, 2, 3], bounds=(0, case.feed_fraction))
    m.wash = pyo.Var([1, 2, 3], domain=pyo.NonNegativeReals)
    m.recycled = pyo.Var([1, 2], bounds=(0, 1))
    carried = {1: 0, 2: m.recycled[1] * m.wash[1], 3: m.recycled[2] * (m.wash[2] + m.recycled[1] * m.wash[1])}

    @m.Constraint([1, 2, 3])
    def stage_balance(m, k):
        entering = m.solute[k + 1] if k < 3 else case.feed_fraction
        carried_in = carried[k] * equilibrium(m.solute[k - 1]) if k > 1 else 0
        return case.flow * (entering - m.solute[k]) == (m.wash[k] + carried[k]) * equilibrium(m.solute[k]) - carried_in

    m.wash_limit = pyo.Constraint(expr=sum(m.wash.values()) <= case.most_wash)
    costs = case.wash_cost * sum(m.wash.values()) + case.recycle_cost * sum(carried.values())
    m.profit = pyo.Objective(expr=case.flow * (case.feed_fraction - m.solute[1]) - costs, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    for case in CASES.values():
        solve_and_show(build(case), "solute", "wash", "recycled")
