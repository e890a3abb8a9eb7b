"""Fit Arrhenius constants for A -> B -> C to concentrations of B, with no first guess.

The data are synthetic: the model at TRUE_VALUES, rounded to three decimals.
"""

import math

import pyomo.environ as pyo

from examples._show import solve_and_show

TRUE_VALUES = {1: (0.5, 6000), 2: (0.12, 9000)}  # rate constant at 340 K in 1/h, and E/R in K


def concentration(constants, temperature, hours, exp):
    k1, k2 = (k * exp(-energy * (1 / temperature - 1 / 340)) for k, energy in constants.values())
    return k1 / (k2 - k1) * (exp(-k1 * hours) - exp(-k2 * hours))


DATA = {
    (t, h): round(concentration(TRUE_VALUES, t, h, math.exp), 3) for t in (320, 340, 360) for h in (0.5, 1, 2, 4, 8)
}


def build():
    m = pyo.ConcreteModel("kinetic fit")
    m.rate_constant = pyo.Var([1, 2], bounds=(0.001, 10))
    m.activation = pyo.Var([1, 2], bounds=(1000, 20_000))
    constants = {step: (m.rate_constant[step], m.activation[step]) for step in (1, 2)}
    m.squares = pyo.Objective(expr=sum((concentration(constants, *run, pyo.exp) - b) ** 2 for run, b in DATA.items()))
    return m


if __name__ == "__main__":
    solve_and_show(build(), "rate_constant", "activation")
