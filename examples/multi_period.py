"""Size a plant that must meet a changing demand over any number of periods. The data are made up.

Three reactors in parallel, each built or not, feed one separator that returns unconverted material. A store carries
product from one period to the next. Each period adds ten variables.
"""

import math

import pyomo.environ as pyo

from examples._show import solve_and_show

REACTORS = {"small": (1.6, 20, 9), "medium": (1.2, 35, 6), "large": (0.9, 60, 4)}  # rate, fixed cost, size cost
RECOVERY = 0.9


def build(periods=12):
    m = pyo.ConcreteModel("multi-period flowsheet")
    m.periods = pyo.RangeSet(periods)
    m.built = pyo.Var(list(REACTORS), domain=pyo.Binary)
    m.volume = pyo.Var(list(REACTORS), bounds=(0, 40))
    m.inlet, m.made = (pyo.Var(m.periods, list(REACTORS), bounds=(0, 100)) for _ in range(2))
    m.fresh, m.recycle, m.product, m.stock = (pyo.Var(m.periods, bounds=(0, 200)) for _ in range(4))

    @m.Constraint(m.periods, list(REACTORS))
    def stirred_tank(m, t, r):
        capacity = REACTORS[r][0] * m.volume[r]
        return m.made[t, r] * (m.inlet[t, r] + capacity) == capacity * m.inlet[t, r]

    @m.Constraint(m.periods)
    def separator(m, t):
        return m.recycle[t] == RECOVERY * sum(m.inlet[t, r] - m.made[t, r] for r in REACTORS)

    @m.Constraint(m.periods)
    def store(m, t):
        demand = 30 + 12 * math.sin(2 * math.pi * t / 12) + 4 * math.sin(t)
        return m.stock[t] == (m.stock[t - 1] if t > 1 else 10) + m.product[t] - demand

    m.mixer = pyo.Constraint(
        m.periods, rule=lambda m, t: m.fresh[t] + m.recycle[t] == sum(m.inlet[t, r] for r in REACTORS)
    )
    m.output = pyo.Constraint(m.periods, rule=lambda m, t: m.product[t] == sum(m.made[t, r] for r in REACTORS))
    m.volume_if_built = pyo.Constraint(list(REACTORS), rule=lambda m, r: m.volume[r] <= 40 * m.built[r])
    m.inlet_if_built = pyo.Constraint(m.periods, list(REACTORS), rule=lambda m, t, r: m.inlet[t, r] <= 100 * m.built[r])
    m.made_from_inlet = pyo.Constraint(m.periods, list(REACTORS), rule=lambda m, t, r: m.made[t, r] <= m.inlet[t, r])

    investment = sum(fixed * m.built[r] + price * (1 + m.volume[r]) ** 0.7 for r, (_, fixed, price) in REACTORS.items())
    operation = sum(5 * m.fresh[t] + 1.5 * m.recycle[t] + 0.2 * m.stock[t] for t in m.periods) / periods
    m.cost = pyo.Objective(expr=investment + operation)
    return m


if __name__ == "__main__":
    solve_and_show(build(), "built", "volume")
