"""Choose each pipe of a branched water network from a catalogue, so that every outlet has enough head.

The data are made up. Head losses follow Hazen and Williams.
"""

import pyomo.environ as pyo

from examples._show import solve_and_show

DIAMETERS = [0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5]  # m
PIPES = {"main": (1200, 0.2), "north": (800, 0.12), "south": (1500, 0.08), "mill": (600, 0.05), "farm": (900, 0.07)}
ROUTES = {"south": ["main", "south"], "mill": ["main", "north", "mill"], "farm": ["main", "north", "farm"]}
AVAILABLE_HEAD = 25  # m


def head_loss(pipe, diameter):
    length, flow = PIPES[pipe]
    return 10.67 * length * (flow / 130) ** 1.852 / diameter**4.87


def pipe_cost(pipe, diameter):
    return 900 * PIPES[pipe][0] * diameter**1.5


def build():
    m = pyo.ConcreteModel("pipe sizing")
    m.catalogue = pyo.Set(initialize=DIAMETERS)
    m.diameter = pyo.Var(list(PIPES), domain=m.catalogue)

    @m.Constraint(list(ROUTES))
    def enough_head(m, outlet):
        return sum(head_loss(pipe, m.diameter[pipe]) for pipe in ROUTES[outlet]) <= AVAILABLE_HEAD

    m.cost = pyo.Objective(expr=sum(pipe_cost(pipe, m.diameter[pipe]) for pipe in PIPES))
    return m


if __name__ == "__main__":
    solve_and_show(build(), "diameter")
