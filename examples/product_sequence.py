"""In which order should one line make 30 grades of a polymer?

A changeover takes longer the more the grades differ in melt index and in density, and going down takes twice as long.
Its off-specification product grows faster than its length. Each grade also has a cost for every slot that it waits.
"""

import itertools
import random

import pyomo.environ as pyo

import pyomo_simpsa


def grades(count):
    """Melt index and density, in hours of changeover; and the cost of waiting for one slot."""
    draw = random.Random(0)
    return [(draw.uniform(0, 4), draw.uniform(0, 3), draw.uniform(0, 0.1)) for _ in range(count)]


def cost(slots, larger=max):
    """From the three figures of the grade in each slot."""
    steps = [[b - a for a, b in zip(g[:2], h[:2], strict=True)] for g, h in itertools.pairwise(slots)]
    hours = [sum(larger(step, -2 * step) for step in both) for both in steps]
    return sum(length**1.3 for length in hours) + sum(s * grade[2] for s, grade in enumerate(slots))


def build(count=30):
    m, data = pyo.ConcreteModel("product sequence"), grades(count)
    m.grades, m.slots = pyo.RangeSet(0, count - 1), pyo.RangeSet(0, count - 1)
    m.made = made = pyo.Var(m.grades, m.slots, domain=pyo.Binary)
    m.once = pyo.Constraint(m.grades, rule=lambda m, g: sum(made[g, :]) == 1)
    m.one_at_a_time = pyo.Constraint(m.slots, rule=lambda m, s: sum(made[:, s]) == 1)
    in_slots = [[sum(data[g][k] * made[g, s] for g in m.grades) for k in range(3)] for s in m.slots]
    m.cost = pyo.Objective(expr=cost(in_slots, pyomo_simpsa.maximum))
    return m


if __name__ == "__main__":
    model = build()
    pyo.SolverFactory("msimpsa").solve(model, tee=True, timelimit=10)
    print([g for s in model.slots for g in model.grades if model.made[g, s].value])
