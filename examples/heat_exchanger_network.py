"""The cheapest network for two hot and two cold streams, on the stage-wise superstructure of Yee and Grossmann (1990).

Temperatures are in K and duties in kW. Every film coefficient is 1 kW/m2/K, except steam's.
"""

import pyomo.environ as pyo

from examples._show import solve_and_show

OPTIMUM = 154_995.5  # dollars a year
HOT = {"H1": (650, 370, 10), "H2": (590, 370, 20)}  # supply, target, heat capacity flow
COLD = {"C1": (410, 650, 15), "C2": (350, 500, 13)}
STREAMS = HOT | COLD
STEAM, WATER_IN, WATER_OUT = 680, 300, 320
LEAST_APPROACH, WIDEST_GAP = 10, 300
STAGES = [0, 1]  # stage k lies between locations k and k + 1; location 0 is the hot end


def load(stream):
    supply, target, capacity = STREAMS[stream]
    return capacity * abs(supply - target)


def exchanger_cost(exists, duty, resistance, one_end, other_end):
    mean_difference = (one_end * other_end * (one_end + other_end) / 2) ** (1 / 3)  # Chen's approximation
    return 5500 * exists + 150 * resistance * duty / mean_difference


def build():
    m = pyo.ConcreteModel("heat exchanger network")
    m.steam_price = pyo.Param(initialize=80, mutable=True)  # dollars a year for each kW
    m.matches = pyo.Set(initialize=[(h, c, k) for h in HOT for c in COLD for k in STAGES])
    m.temperature = t = pyo.Var(list(STREAMS), [0, 1, 2], bounds=lambda _, s, k: tuple(sorted(STREAMS[s][:2])))
    m.duty = pyo.Var(m.matches, domain=pyo.NonNegativeReals)
    m.exists = pyo.Var(m.matches, domain=pyo.Binary)
    m.approach = pyo.Var(list(HOT), list(COLD), [0, 1, 2], bounds=(LEAST_APPROACH, WIDEST_GAP))
    m.utility = pyo.Var(list(STREAMS), domain=pyo.NonNegativeReals)
    m.has_utility = pyo.Var(list(STREAMS), domain=pyo.Binary)
    for s, (supply, _, _) in STREAMS.items():
        t[s, 0 if s in HOT else 2].fix(supply)

    @m.Constraint(list(STREAMS), STAGES)
    def stage_balance(m, s, k):
        exchanged = sum(m.duty[match] for match in m.matches if s in match and match[2] == k)
        return STREAMS[s][2] * (t[s, k] - t[s, k + 1]) == exchanged

    @m.Constraint(list(STREAMS))
    def utility_balance(m, s):
        _, target, capacity = STREAMS[s]
        return m.utility[s] == capacity * (t[s, 2] - target if s in HOT else target - t[s, 0])

    @m.Constraint(m.matches, [0, 1])
    def driving_force(m, h, c, k, end):
        return m.approach[h, c, k + end] <= t[h, k + end] - t[c, k + end] + WIDEST_GAP * (1 - m.exists[h, c, k])

    @m.Constraint(m.matches)
    def duty_if_exists(m, h, c, k):
        return m.duty[h, c, k] <= min(load(h), load(c)) * m.exists[h, c, k]

    m.utility_if_exists = pyo.Constraint(list(STREAMS), rule=lambda m, s: m.utility[s] <= load(s) * m.has_utility[s])

    exchangers = sum(
        exchanger_cost(m.exists[h, c, k], m.duty[h, c, k], 2, m.approach[h, c, k], m.approach[h, c, k + 1])
        for h, c, k in m.matches
    )
    coolers = sum(
        15 * m.utility[h] + exchanger_cost(m.has_utility[h], m.utility[h], 2, t[h, 2] - WATER_OUT, HOT[h][1] - WATER_IN)
        for h in HOT
    )
    heaters = sum(
        m.steam_price * m.utility[c]
        + exchanger_cost(m.has_utility[c], m.utility[c], 1.2, STEAM - t[c, 0], STEAM - COLD[c][1])
        for c in COLD
    )
    m.cost = pyo.Objective(expr=exchangers + coolers + heaters)
    return m


if __name__ == "__main__":
    solve_and_show(build(), "duty", "utility")
