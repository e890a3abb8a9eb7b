"""Make C from B, which can be bought or made from A in either of two units (Kocis and Grossmann, 1987).

Written with disjunctions and solved as written: no big-M, and no bounds on most flows.
"""

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from examples._show import solve_and_show

OPTIMUM = 1.923099
FIXED_COST = {"finisher": 3.5, "small": 1.0, "large": 1.5}
PERFORMANCE = {
    "finisher": lambda inlet: 0.9 * inlet,
    "small": lambda inlet: pyo.log(1 + inlet),
    "large": lambda inlet: 1.2 * pyo.log(1 + inlet),
}


def build():
    m = pyo.ConcreteModel("three processes")
    m.inlet, m.outlet, m.charge = (pyo.Var(list(FIXED_COST), domain=pyo.NonNegativeReals) for _ in range(3))
    m.bought = pyo.Var(domain=pyo.NonNegativeReals)
    m.present, m.absent = Disjunct(list(FIXED_COST)), Disjunct(list(FIXED_COST))
    for unit, cost in FIXED_COST.items():
        m.present[unit].converts = pyo.Constraint(expr=m.outlet[unit] == PERFORMANCE[unit](m.inlet[unit]))
        m.present[unit].costs = pyo.Constraint(expr=m.charge[unit] == cost)
        m.absent[unit].idle = pyo.Constraint(expr=m.inlet[unit] + m.outlet[unit] + m.charge[unit] == 0)
    m.choice = Disjunction(list(FIXED_COST), rule=lambda m, unit: [m.present[unit], m.absent[unit]])
    m.one_maker = pyo.LogicalConstraint(expr=pyo.atmost(1, *(m.present[u].indicator_var for u in ("small", "large"))))

    m.b_balance = pyo.Constraint(expr=m.inlet["finisher"] == m.bought + m.outlet["small"] + m.outlet["large"])
    m.market = pyo.Constraint(expr=m.outlet["finisher"] <= 1)
    materials = 7 * m.bought + 1.8 * (m.inlet["small"] + m.inlet["large"])
    operation = m.outlet["small"] + 1.2 * m.outlet["large"]
    profit = 11 * m.outlet["finisher"] - materials - operation - sum(m.charge.values())
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    solve_and_show(model, "inlet", "outlet", "bought")
    print("built:", [unit for unit in FIXED_COST if model.present[unit].indicator_var.value])
