"""Make B from A, which can also go on to the waste C. Choose a reactor and a separator, and size the recycle.

    feed --> mixer --> stirred tank or tube --> flash or column --> product
               ^                                      |
               +------------- recycle <---- purge ----+

The data are made up. Flows are in kmol/h, and costs in thousands of dollars a year.
"""

import pyomo.environ as pyo

from examples._show import solve_and_show

K1, K2 = 0.4, 0.05  # 1/h, for A -> B and B -> C
DENSITY = 10  # kmol/m3
REACTORS = {"tank": (20, 6), "tube": (45, 9)}  # fixed cost, and cost per (m3)^0.7
SEPARATORS = {"flash": (10, 0.1), "column": (60, 0.5)}  # fixed cost, and cost per kmol/h
OVERHEAD = {"flash": {"A": 0.85, "B": 0.2, "C": 0.05}, "column": {"A": 0.99, "B": 0.01, "C": 0.0}}


def build():
    m = pyo.ConcreteModel("recycle superstructure")
    m.built = pyo.Var([*REACTORS, *SEPARATORS], domain=pyo.Binary)
    m.feed = pyo.Var(bounds=(0, 200))
    m.purge = pyo.Var(bounds=(0.02, 1))
    m.residence = pyo.Var(bounds=(0.1, 20))
    m.inlet, m.outlet, m.overhead, m.product = (pyo.Var(list("ABC"), bounds=(0, 1000)) for _ in range(4))
    m.one_reactor = pyo.Constraint(expr=sum(m.built[r] for r in REACTORS) == 1)
    m.one_separator = pyo.Constraint(expr=sum(m.built[s] for s in SEPARATORS) == 1)

    def surviving(k):
        return m.built["tank"] / (1 + k * m.residence) + m.built["tube"] * pyo.exp(-k * m.residence)

    made = K1 / (K1 - K2) * (surviving(K2) - surviving(K1))  # of B per A, in either reactor
    throughput = sum(m.inlet.values())
    m.reactor_a = pyo.Constraint(expr=m.outlet["A"] == surviving(K1) * m.inlet["A"])
    m.reactor_b = pyo.Constraint(expr=m.outlet["B"] == surviving(K2) * m.inlet["B"] + made * m.inlet["A"])
    m.reactor_total = pyo.Constraint(expr=sum(m.outlet.values()) == throughput)

    @m.Constraint(list("ABC"))
    def mixer(m, c):
        return m.inlet[c] == (m.feed if c == "A" else 0) + (1 - m.purge) * m.overhead[c]

    @m.Constraint(list("ABC"))
    def separation(m, c):
        return m.overhead[c] == sum(OVERHEAD[s][c] * m.built[s] for s in SEPARATORS) * m.outlet[c]

    m.bottoms = pyo.Constraint(list("ABC"), rule=lambda m, c: m.product[c] == m.outlet[c] - m.overhead[c])
    m.demand = pyo.Constraint(expr=m.product["B"] == 50)
    m.purity = pyo.Constraint(expr=m.product["B"] >= 0.8 * sum(m.product.values()))

    volume = throughput * m.residence / DENSITY
    reactor = sum(m.built[r] * (fixed + price * volume**0.7) for r, (fixed, price) in REACTORS.items())
    separator = sum(m.built[s] * (fixed + price * throughput) for s, (fixed, price) in SEPARATORS.items())
    m.cost = pyo.Objective(expr=8 * m.feed + reactor + separator)
    return m


if __name__ == "__main__":
    solve_and_show(build(), "built", "feed", "residence", "purge", "product")
