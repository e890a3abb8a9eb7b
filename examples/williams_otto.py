"""The Williams-Otto plant (1960): a stirred reactor, a decanter, a column, a purge and a recycle.

    A + B -> C,    C + B -> P + E,    P + C -> G

The decanter takes all of the waste G. The column's top gives the product P, but its bottoms keep P at a tenth of
the flow of E. Flows are in lb/h. The objective is the return on investment, in percent.
"""

import pyomo.environ as pyo

from examples._show import solve_and_show

OPTIMUM = 121.534226
PRODUCTION = 4763
KINETICS = {"AB": (5.9755e9, 12000), "BC": (2.5962e12, 15000), "PC": (9.6283e15, 20000)}  # 1/h and Rankine
MADE = {  # lb of each component per lb of reaction
    "A": {"AB": -1},
    "B": {"AB": -1, "BC": -1},
    "C": {"AB": 2, "BC": -2, "PC": -1},
    "E": {"BC": 2},
    "P": {"BC": 1, "PC": -0.5},
    "G": {"PC": 1.5},
}


def build():
    m = pyo.ConcreteModel("Williams-Otto")
    m.temperature = pyo.Var(bounds=(580, 680))
    m.holdup = pyo.Var(bounds=(100, 10_000), doc="lb")
    m.purge_fraction = pyo.Var(bounds=(0, 1))
    m.feed = pyo.Var(["A", "B"], bounds=(0, 100_000))
    m.effluent = pyo.Var(list(MADE), bounds=(0, 500_000))
    m.rate = pyo.Var(list(KINETICS), domain=pyo.NonNegativeReals)
    total = sum(m.effluent.values())
    bottoms = {c: m.effluent[c] for c in "ABCE"} | {"P": 0.1 * m.effluent["E"], "G": 0}

    @m.Constraint(list(KINETICS))
    def kinetics(m, reaction):
        factor, activation = KINETICS[reaction]
        fractions = pyo.prod(m.effluent[c] / total for c in reaction)
        return m.rate[reaction] == factor * pyo.exp(-activation / m.temperature) * fractions * m.holdup

    @m.Constraint(list(MADE))
    def reactor_balance(m, c):
        entering = (m.feed[c] if c in "AB" else 0) + (1 - m.purge_fraction) * bottoms[c]
        return m.effluent[c] == entering + sum(share * m.rate[reaction] for reaction, share in MADE[c].items())

    m.production = pyo.Constraint(expr=m.effluent["P"] - bottoms["P"] == PRODUCTION)
    sales = 2207.52 * PRODUCTION + 50.04 * m.purge_fraction * sum(bottoms.values())
    costs = 168 * m.feed["A"] + 252 * m.feed["B"] + 84 * m.effluent["G"] + 2.22 * total + 60 * m.holdup
    m.return_on_investment = pyo.Objective(expr=(sales - costs) / (6 * m.holdup), sense=pyo.maximize)
    return m


if __name__ == "__main__":
    solve_and_show(build(), "temperature", "holdup", "purge_fraction", "feed", "effluent")
