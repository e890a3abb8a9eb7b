"""A total water network after Karuppiah and Grossmann (2006), with made-up data, for one or many scenarios.

Each user picks up contaminants, and each treatment unit removes one. The pipes and their sizes are chosen once, and the
flows are set for each scenario. Flows are in t/h, and concentrations in ppm.
"""

import random

import pyomo.environ as pyo

from examples._show import solve_and_show

TREATMENTS = {"stripper": (16_800, 8000), "settler": (12_600, 55)}  # capital and running cost; one for each contaminant
REMOVED = 0.95
PERMIT = 10


def build(users=3, scenarios=1, seed=0):
    draw = random.Random(seed)
    demand = {f"user {k}": draw.randrange(30, 70, 5) for k in range(users)}
    loads = {(user, j): draw.uniform(500, 1500) for user in demand for j in TREATMENTS}  # g/h
    nodes = [*demand, *TREATMENTS]
    most = 2 * sum(demand.values())
    m = pyo.ConcreteModel("water network")
    m.pipes = pyo.Set(
        initialize=[("fresh", user) for user in demand] + [(a, b) for a in nodes for b in [*nodes, "drain"] if a != b]
    )
    m.built = pyo.Var(m.pipes, domain=pyo.Binary)
    m.capacity = pyo.Var(m.pipes, bounds=(0, most))
    m.size = pyo.Var(list(TREATMENTS), bounds=(0, most))
    m.only_if_built = pyo.Constraint(m.pipes, rule=lambda m, a, b: m.capacity[a, b] <= most * m.built[a, b])

    @m.Block(range(scenarios))
    def scenario(s, _):
        s.flow = pyo.Var(m.pipes, bounds=(0, most))
        s.leaving = pyo.Var(nodes, list(TREATMENTS), bounds=(0, 300))
        s.rows = pyo.ConstraintList()
        into = {b: sum(s.flow[pipe] for pipe in m.pipes if pipe[1] == b) for b in [*nodes, "drain"]}
        for node in nodes:
            s.rows.add(into[node] == sum(s.flow[pipe] for pipe in m.pipes if pipe[0] == node))
            s.rows.add(into[node] == demand[node] if node in demand else into[node] <= m.size[node])
        for j in TREATMENTS:
            carried = {b: sum(s.flow[a, b] * s.leaving[a, j] for a in nodes if a != b) for b in into}
            s.rows.add(carried["drain"] <= PERMIT * into["drain"])
            for k, user in enumerate(demand):
                s.rows.add(demand[user] * s.leaving[user, j] == carried[user] + loads[user, j] * draw.uniform(0.8, 1.2))
                s.rows.add(carried[user] <= (5 + 20 * k) * demand[user])
            for unit in TREATMENTS:
                s.rows.add(into[unit] * s.leaving[unit, j] == (1 - REMOVED * (unit == j)) * carried[unit])
        s.fits = pyo.Constraint(m.pipes, rule=lambda s, a, b: s.flow[a, b] <= m.capacity[a, b])
        s.running = pyo.Expression(
            expr=8000 * sum(s.flow["fresh", user] for user in demand)
            + sum(running * into[unit] for unit, (_, running) in TREATMENTS.items())
            + 50 * sum(s.flow.values())
        )

    capital = sum(price * m.size[unit] ** 0.7 for unit, (price, _) in TREATMENTS.items())
    capital += sum(10_000 * m.built[pipe] + 1000 * m.capacity[pipe] ** 0.6 for pipe in m.pipes)
    m.cost = pyo.Objective(expr=0.1 * capital + sum(s.running for s in m.scenario.values()) / scenarios)
    return m


if __name__ == "__main__":
    solve_and_show(build(), "size")
