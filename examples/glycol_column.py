"""A reactive distillation column for ethylene glycol: a RECONSTRUCTION of example 12 of the M-SIMPSA paper.

The paper takes the model from Ciric and Gu (1994). These equations and data were recalled, not checked against
that source, and the cost basis was fitted to the paper's costs. So its optimum cannot be compared with theirs.

    EO + W -> EG,    EO + EG -> DEG

Tray 1 is the bottom. All vapour is condensed and returned, so the bottoms are the only product. Vapour and liquid
pass unchanged through the positions above the top tray. Flows are in kmol/h, hold-ups in m3, the size in feet.
"""

import pyomo.environ as pyo

from examples._show import solve_and_show

BEST_KNOWN = 15.138e6  # dollars a year, for this reconstruction
MOST_TRAYS = 20
VOLATILITY = {  # K = a exp(b (T - c) / (T - d))
    "EO": (71.9, 5.72, 469, 35.9),
    "W": (221.2, 6.31, 647, 52.9),
    "EG": (77, 9.94, 645, 71.4),
    "DEG": (47, 10.42, 681, 80.6),
}
REACTIONS = {  # the partner of EO, the product, the rate factor in kmol/m3/s, and the heat released in MJ/kmol
    "main": ("W", "EG", 3.15e12, 80.0),
    "side": ("EG", "DEG", 6.3e12, 13.1),
}
PRICE = {"EO": 43.7, "W": 21.9}  # dollars per kmol
LATENT_HEAT = 40  # MJ/kmol


def k_value(component, temperature):
    a, b, c, d = VOLATILITY[component]
    return a * pyo.exp(b * (temperature - c) / (temperature - d))


def build():
    m = pyo.ConcreteModel("glycol column (a reconstruction)")
    m.positions = pyo.RangeSet(MOST_TRAYS)
    m.trays = pyo.Var(domain=pyo.Integers, bounds=(1, MOST_TRAYS))
    m.exists = pyo.Var(m.positions, domain=pyo.Binary)
    m.boilup = pyo.Var(bounds=(0.5, 0.999), doc="share of the bottom tray's liquid")
    m.diameter = pyo.Var(bounds=(1, 20))
    m.feed = pyo.Var(m.positions, list(PRICE), bounds=(0, 50))
    m.holdup = pyo.Var(m.positions, bounds=(0, 10))
    m.extent = pyo.Var(m.positions, list(REACTIONS), bounds=(0, 50))
    m.temperature = pyo.Var(m.positions, bounds=(300, 500))
    m.liquid, m.vapour = (pyo.Var(m.positions, bounds=(1, 5000)) for _ in range(2))
    m.x, m.y = (pyo.Var(m.positions, list(VOLATILITY), bounds=(0, 1)) for _ in range(2))
    boiled, top = m.boilup * m.liquid[1], m.vapour[MOST_TRAYS]

    def from_below(k, c):
        return (m.vapour[k - 1], m.y[k - 1, c]) if k > 1 else (boiled, m.x[1, c])

    def from_above(k, c):
        return m.liquid[k + 1] * m.x[k + 1, c] if k < MOST_TRAYS else top * m.y[k, c]

    m.count = pyo.Constraint(expr=m.trays == sum(m.exists.values()))
    m.stacked = pyo.Constraint(range(2, MOST_TRAYS + 1), rule=lambda m, k: m.exists[k] <= m.exists[k - 1])
    m.feed_on_tray = pyo.Constraint(m.positions, list(PRICE), rule=lambda m, k, c: m.feed[k, c] <= 50 * m.exists[k])
    m.holdup_on_tray = pyo.Constraint(m.positions, rule=lambda m, k: m.holdup[k] <= 10 * m.exists[k])
    m.liquid_sum = pyo.Constraint(m.positions, rule=lambda m, k: sum(m.x[k, c] for c in VOLATILITY) == 1)

    @m.Constraint(m.positions)
    def bubble_point(m, k):
        return sum(k_value(c, m.temperature[k]) * m.x[k, c] for c in VOLATILITY) == 1

    @m.Constraint(m.positions, list(VOLATILITY))
    def vapour_composition(m, k, c):
        at_equilibrium = k_value(c, m.temperature[k]) * m.x[k, c]
        return m.y[k, c] == m.exists[k] * at_equilibrium + (1 - m.exists[k]) * from_below(k, c)[1]

    @m.Constraint(m.positions, list(REACTIONS))
    def kinetics(m, k, reaction):
        partner, _, factor, _ = REACTIONS[reaction]
        rate = 3600 * factor * pyo.exp(-9547 / m.temperature[k]) * m.x[k, "EO"] * m.x[k, partner]
        return m.extent[k, reaction] == m.holdup[k] * rate

    @m.Constraint(m.positions, list(VOLATILITY))
    def mass_balance(m, k, c):
        made = sum(m.extent[k, r] * ((c == new) - (c in ("EO", used))) for r, (used, new, _, _) in REACTIONS.items())
        entering = (m.feed[k, c] if c in PRICE else 0) + pyo.prod(from_below(k, c)) + from_above(k, c)
        return entering + made == m.liquid[k] * m.x[k, c] + m.vapour[k] * m.y[k, c]

    @m.Constraint(m.positions)
    def heat_balance(m, k):
        released = sum(heat * m.extent[k, r] for r, (_, _, _, heat) in REACTIONS.items())
        return LATENT_HEAT * (m.vapour[k] - from_below(k, "W")[0]) == released

    m.production = pyo.Constraint(expr=(1 - m.boilup) * m.liquid[1] * m.x[1, "EG"] == 25)
    m.flooding = pyo.Constraint(expr=m.diameter**4 == 0.01331 * (boiled / 3.6) ** 2)

    height = 2 * m.trays + 1.27 * 35.315 * sum(m.holdup.values()) / m.diameter**2
    materials = 8760 * sum(PRICE[c] * m.feed[k, c] for k, c in m.feed)
    utilities = 0.1 * LATENT_HEAT / 3.6 * (146.8 * boiled + 24.5 * top)
    column = 15.7 * m.diameter**1.55 * height + 222 * m.diameter * (10 + height) ** 0.802
    m.cost = pyo.Objective(expr=1e4 + materials + utilities + column)
    return m


if __name__ == "__main__":
    solve_and_show(build(), "trays", "boilup", "diameter", "holdup")
