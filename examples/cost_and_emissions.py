"""What does a tonne of CO2 cost? A site's steam supply, chosen from boilers, a heat pump and a capture plant.

The data are made up. Duties are in MW, costs in million dollars a year, and emissions in kilotonnes a year.
"""

import pyomo.environ as pyo

import pyomo_simpsa

DEMAND = 40
UNITS = {  # fixed cost, capital cost of 1 MW, running cost and emissions for each MW, largest duty
    "coal": (0.6, 0.20, 0.10, 3.0, 50),
    "gas": (0.3, 0.10, 0.22, 1.7, 50),
    "biomass": (0.9, 0.35, 0.26, 0.2, 18),
    "heat pump": (0.5, 0.55, 0.20, 0.5, 15),
}
SMALLEST, STEAM_FOR_CAPTURE = 3, 0.12  # MW; MW for each kilotonne a year


def build():
    m = pyo.ConcreteModel("steam supply")
    m.built, m.duty = pyo.Var(list(UNITS), domain=pyo.Binary), pyo.Var(list(UNITS), bounds=(0, 50))
    m.has_capture, m.captured = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 150))
    m.largest = pyo.Constraint(list(UNITS), rule=lambda m, u: m.duty[u] <= UNITS[u][4] * m.built[u])
    m.smallest = pyo.Constraint(list(UNITS), rule=lambda m, u: m.duty[u] >= SMALLEST * m.built[u])
    m.steam = pyo.Constraint(expr=sum(m.duty.values()) == DEMAND + STEAM_FOR_CAPTURE * m.captured)
    m.flue_gas = pyo.Constraint(expr=m.captured <= 0.9 * sum(UNITS[u][3] * m.duty[u] for u in ("coal", "gas")))
    m.capture_plant = pyo.Constraint(expr=m.captured <= 150 * m.has_capture)
    units = sum(a * m.built[u] + b * m.duty[u] ** 0.7 + c * m.duty[u] for u, (a, b, c, _, _) in UNITS.items())
    m.cost = pyo.Objective(expr=units + 1.5 * m.has_capture + 0.3 * m.captured**0.7)
    m.emissions = pyo.Objective(expr=sum(UNITS[u][3] * m.duty[u] for u in UNITS) - m.captured)
    return m


if __name__ == "__main__":
    model = build()
    front = pyomo_simpsa.pareto(model, [model.emissions, model.cost], outputs=[model.duty, model.captured])
    print(front)
    front.plot().savefig("cost_and_emissions.png", dpi=110)
