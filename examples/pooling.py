"""A pooling network of any size. Each pool blends four nearby feeds, and serves four nearby products.

A pool has ten variables: eight flows and two qualities. The data are made up.
"""

import random

import pyomo.environ as pyo

from examples._show import solve_and_show

QUALITIES, LINKS = range(2), 4


def build(pools=10):
    draw, sites, m = random.Random(0), range(pools), pyo.ConcreteModel("pooling")
    quality = {(i, k): draw.uniform(1, 4) for i in sites for k in QUALITIES}
    limit = {(j, k): draw.uniform(2, 3.2) for j in sites for k in QUALITIES}
    cost = [20 - 2.5 * sum(quality[i, k] for k in QUALITIES) + draw.random() for i in sites]
    price = [23 - 2.5 * sum(limit[j, k] for k in QUALITIES) + draw.random() for j in sites]
    ahead = {p: [(p + step) % pools for step in range(LINKS)] for p in sites}
    behind = {j: [(j - step) % pools for step in range(LINKS)] for j in sites}
    links = [(p, site) for p in sites for site in ahead[p]]
    m.fed, m.sent = pyo.Var(links, bounds=(0, 100)), pyo.Var(links, bounds=(0, 100))
    m.quality = pyo.Var(sites, QUALITIES, bounds=(1, 4))
    m.rows = pyo.ConstraintList()
    for p in sites:
        throughput = sum(m.sent[p, j] for j in ahead[p])
        m.rows.add(sum(m.fed[p, i] for i in ahead[p]) == throughput)
        m.rows.add(sum(m.fed[other, p] for other in behind[p]) <= 120)
        m.rows.add(sum(m.sent[other, p] for other in behind[p]) <= 100)
        for k in QUALITIES:
            m.rows.add(sum(quality[i, k] * m.fed[p, i] for i in ahead[p]) == m.quality[p, k] * throughput)
            m.rows.add(sum((m.quality[other, k] - limit[p, k]) * m.sent[other, p] for other in behind[p]) <= 0)
    m.profit = pyo.Objective(
        expr=sum(price[j] * m.sent[p, j] - cost[j] * m.fed[p, j] for p, j in links), sense=pyo.maximize
    )
    return m


if __name__ == "__main__":
    solve_and_show(build(), "quality")
