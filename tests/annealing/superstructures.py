"""Generated superstructures, in the forms that modellers write."""

import random

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from examples import water_network


def water(seed):
    return water_network.build(users=2 + seed % 3, seed=seed)


def pipelines(seed, form="sizes", nodes=5):
    """One well feeds several towns. The forms differ only in how a pipe is switched and sized."""
    draw = random.Random(seed)
    places = [complex(draw.random(), draw.random()) for _ in range(nodes)]
    length = {(a, b): abs(places[a] - places[b]) for a in range(nodes) for b in range(1, nodes) if a != b}
    demand = {town: draw.uniform(1, 9) for town in range(1, nodes)}
    m = pyo.ConcreteModel()
    m.pipes = pyo.Set(initialize=list(length))
    m.flow = pyo.Var(m.pipes, bounds=(0, sum(demand.values())))
    m.width = pyo.Var(m.pipes, bounds=(0, 9))
    m.price = pyo.Var(m.pipes, domain=pyo.NonNegativeReals)

    @m.Constraint(list(demand))
    def balance(m, town):
        return sum(m.flow[a, b] * ((b == town) - (a == town)) for a, b in m.pipes if town in (a, b)) == demand[town]

    m.rows = pyo.ConstraintList()
    if form == "disjunctions":
        m.state = Disjunct(m.pipes, ["laid", "absent"])
        m.either = Disjunction(m.pipes, rule=lambda m, a, b: [m.state[a, b, "laid"], m.state[a, b, "absent"]])
    else:
        m.binary = pyo.Var(m.pipes, domain=pyo.Binary)
    for pipe in m.pipes:
        flow, width, price = m.flow[pipe], m.width[pipe], m.price[pipe]
        if form == "disjunctions":
            laid, absent = m.state[(*pipe, "laid")], m.state[(*pipe, "absent")]
            laid.size = pyo.Constraint(expr=flow == 4 * width**2.5)
            laid.cost = pyo.Constraint(expr=price == length[pipe] * (3 + 2 * width**1.3))
            absent.empty = pyo.Constraint(expr=flow == 0)
            absent.free = pyo.Constraint(expr=price == 0)
            continue
        is_laid = 1 - m.binary[pipe] if form == "inverted" else m.binary[pipe]
        m.rows.add(flow <= 99 * is_laid)
        m.rows.add(flow == 4 * width**2.5 if form == "equalities" else flow <= 4 * width**2.5)
        m.rows.add(price >= length[pipe] * (3 * is_laid + 2 * width**1.3))
    m.cost = pyo.Objective(expr=sum(m.price.values()))
    return m


def transport(seed):
    """Supplies and demands are limits, so that no equality shows the network."""
    draw = random.Random(seed)
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(range(3), range(4), domain=pyo.NonNegativeReals)
    m.used = pyo.Var(range(3), range(4), domain=pyo.Binary)
    m.supply = pyo.Constraint(range(3), rule=lambda m, i: sum(m.flow[i, :]) <= draw.uniform(13, 20))
    m.demand = pyo.Constraint(range(4), rule=lambda m, j: sum(m.flow[:, j]) >= draw.uniform(3, 9))
    m.only_if_used = pyo.Constraint(range(3), range(4), rule=lambda m, i, j: m.flow[i, j] <= 20 * m.used[i, j])
    m.cost = pyo.Objective(expr=sum(draw.uniform(1, 3) * (m.used[k] + pyo.sqrt(m.flow[k])) for k in m.flow))
    return m
