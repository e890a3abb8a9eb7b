"""Will a liquid split? It will if the tangent plane distance has a negative minimum.

Every local minimum is a guess at a new phase, so all of them are wanted. The activity model is NRTL, and the
mixtures are those of Pereira, Ferreira, Pinho and Fernandes (2013).
"""

import math

import pyomo.environ as pyo

import pyomo_simpsa  # noqa: F401

# By pair: tau_ij, tau_ji and alpha.
WATER_BUTYL_GLYCOL = {(0, 1): (1.2005955, 1.4859846, 0.121345)}
PROPANOL_BUTANOL_WATER = {
    (0, 1): (-0.61259, 0.7164, 0.3),
    (0, 2): (-0.07149, 2.7425, 0.3),
    (1, 2): (0.90047, 3.51307, 0.48),
}
CASES = [  # mixture, feed, and the value of each local minimum
    (WATER_BUTYL_GLYCOL, (0.25, 0.75), (-0.092025, 0.0)),
    (WATER_BUTYL_GLYCOL, (0.5, 0.5), (-0.034091, -0.027355)),
    (PROPANOL_BUTANOL_WATER, (0.12, 0.08, 0.8), (-7.4818e-4, -3.0693e-6)),
    (PROPANOL_BUTANOL_WATER, (0.13, 0.07, 0.8), (-3.2762e-4, -8.6268e-7)),
]


def log_activities(mixture, x, log):
    parts = range(len(x))
    tau, g = [[0.0] * len(x) for _ in x], [[1.0] * len(x) for _ in x]
    for (i, j), (forward, backward, alpha) in mixture.items():
        tau[i][j], tau[j][i] = forward, backward
        g[i][j], g[j][i] = math.exp(-alpha * forward), math.exp(-alpha * backward)
    weight = [sum(g[k][j] * x[k] for k in parts) for j in parts]
    mean_tau = [sum(tau[k][j] * g[k][j] * x[k] for k in parts) / weight[j] for j in parts]
    return [
        log(x[i]) + mean_tau[i] + sum(x[j] * g[i][j] / weight[j] * (tau[i][j] - mean_tau[j]) for j in parts)
        for i in parts
    ]


def build(mixture, feed):
    m = pyo.ConcreteModel("phase stability")
    m.x = pyo.Var(range(len(feed)), bounds=(0, 1))
    x = list(m.x.values())
    m.sum = pyo.Constraint(expr=sum(x) == 1)
    trial, given = log_activities(mixture, x, pyo.log), log_activities(mixture, feed, math.log)
    m.distance = pyo.Objective(expr=sum(x[i] * (trial[i] - given[i]) for i in m.x))
    return m


def minima(model, **options):
    results = pyo.SolverFactory("msimpsa").solve(model, load_solutions=False, options={"pool_size": 10, **options})
    model.solutions.load_from(results)
    for k in range(len(model.solutions)):
        model.solutions.select(k)
        yield pyo.value(model.distance), [round(x.value, 5) for x in model.x.values()]


if __name__ == "__main__":
    for mixture, feed, _ in CASES:
        print("feed", feed)
        for distance, composition in minima(build(mixture, feed)):
            print(f"  {distance:12.5g} at {composition}")
