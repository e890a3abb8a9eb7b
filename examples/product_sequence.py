"""In which order should one line make 30 grades, so that the changeovers of a whole cycle take least time?

A changeover takes longer the more the grades differ in melt index and in density, and going down takes twice as long.
"""

import random

import pyomo.environ as pyo

import pyomo_simpsa  # noqa: F401


def changeovers(count, seed=0):
    draw = random.Random(seed)
    grades = [(draw.uniform(0, 4), draw.uniform(0, 3)) for _ in range(count)]
    return [[sum(max(b - a, 2 * (a - b)) for a, b in zip(g, h, strict=True)) for h in grades] for g in grades]


def build(count=30):
    m, hours = pyo.ConcreteModel("product sequence"), changeovers(count)
    m.grades, m.slots = pyo.RangeSet(0, count - 1), pyo.RangeSet(0, count - 1)
    m.made = made = pyo.Var(m.grades, m.slots, domain=pyo.Binary)
    m.once = pyo.Constraint(m.grades, rule=lambda m, g: sum(made[g, :]) == 1)
    m.one_at_a_time = pyo.Constraint(m.slots, rule=lambda m, s: sum(made[:, s]) == 1)
    pairs = [(g, h) for g in m.grades for h in m.grades if g != h]
    m.hours = pyo.Objective(
        expr=sum(hours[g][h] * made[g, s] * made[h, (s + 1) % count] for g, h in pairs for s in m.slots)
    )
    return m


if __name__ == "__main__":
    model = build()
    pyo.SolverFactory("msimpsa").solve(model, tee=True, timelimit=10)
    print([g for s in model.slots for g in model.grades if model.made[g, s].value])
