"""The most profitable operation of an alkylation plant with an isobutane recycle.

The regression model of Sauer, Colville and Burwick (1964), in the form of Luus and Jaakola (1973).
Flows are in barrels a day and acid in thousands of pounds a day.
"""

import pyomo.environ as pyo

from examples._show import solve_and_show

OPTIMUM = 1162.027  # dollars a day


def build():
    m = pyo.ConcreteModel("alkylation")
    m.olefin = pyo.Var(bounds=(0.01, 2000))
    m.recycle = pyo.Var(bounds=(0.01, 16000))
    m.acid = pyo.Var(bounds=(0.01, 120))
    m.alkylate = pyo.Var(bounds=(0.01, 5000))
    m.makeup = pyo.Var(bounds=(0.01, 2000))
    m.acid_strength = pyo.Var(bounds=(85, 93))
    m.octane = pyo.Var(bounds=(90, 95))
    m.ratio = pyo.Var(bounds=(3, 12), doc="isobutane to olefin")
    m.dilution = pyo.Var(bounds=(1.2, 4))
    m.performance = pyo.Var(bounds=(145, 162))

    m.reactor_yield = pyo.Constraint(expr=m.alkylate == m.olefin * (1.12 + 0.13167 * m.ratio - 0.006667 * m.ratio**2))
    m.volume_balance = pyo.Constraint(expr=m.olefin + m.makeup == 1.22 * m.alkylate)
    m.isobutane_balance = pyo.Constraint(expr=m.recycle + m.makeup == m.ratio * m.olefin)
    m.acid_balance = pyo.Constraint(
        expr=1000 * m.acid == m.alkylate * m.dilution * m.acid_strength / (98 - m.acid_strength)
    )
    m.octane_fit = pyo.Constraint(
        expr=m.octane == 86.35 + 1.098 * m.ratio - 0.038 * m.ratio**2 + 0.325 * (m.acid_strength - 89)
    )
    m.performance_fit = pyo.Constraint(expr=m.performance == 3 * m.octane - 133)
    m.dilution_fit = pyo.Constraint(expr=m.dilution == 35.82 - 0.222 * m.performance)

    costs = 5.04 * m.olefin + 0.035 * m.recycle + 10 * m.acid + 3.36 * m.makeup
    m.profit = pyo.Objective(expr=0.063 * m.alkylate * m.octane - costs, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    solve_and_show(build(), "olefin", "recycle", "acid", "alkylate", "octane")
