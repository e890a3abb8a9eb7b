"""Hydrazine burnt in oxygen at 3500 K and 750 psi: the mixture of least Gibbs energy (White et al., 1958)."""

import pyomo.environ as pyo

from examples._show import solve_and_show

OPTIMUM = -47.76109
ATOMS = {"H": 2, "N": 1, "O": 1}
SPECIES = {  # atoms, and the molar Gibbs energy over RT at this pressure
    "H": ("H", -6.089),
    "H2": ("HH", -17.164),
    "H2O": ("HHO", -34.054),
    "N": ("N", -5.914),
    "N2": ("NN", -24.721),
    "NH": ("NH", -14.986),
    "NO": ("NO", -24.1),
    "O": ("O", -10.708),
    "O2": ("OO", -26.662),
    "OH": ("OH", -22.179),
}


def build():
    m = pyo.ConcreteModel("chemical equilibrium")
    m.moles = pyo.Var(list(SPECIES), domain=pyo.NonNegativeReals)
    m.total = pyo.Var(domain=pyo.NonNegativeReals)
    m.sum = pyo.Constraint(expr=m.total == sum(m.moles.values()))

    @m.Constraint(list(ATOMS))
    def atom_balance(m, atom):
        return sum(atoms.count(atom) * m.moles[s] for s, (atoms, _) in SPECIES.items()) == ATOMS[atom]

    m.gibbs = pyo.Objective(expr=sum(m.moles[s] * (g + pyo.log(m.moles[s] / m.total)) for s, (_, g) in SPECIES.items()))
    return m


if __name__ == "__main__":
    solve_and_show(build(), "moles")
