import itertools

import pyomo.environ as pyo
import pytest

from examples.benchmarks._common import presolve
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.relaxation.relaxer import Relaxer


@pytest.mark.parametrize("sign", [1, -1])
def test_products_with_small_integers_are_exact(m, sign):
    """The counts differ in their number of bits and their lower bounds, and each is in several products."""
    m.n = pyo.Var(range(3), domain=pyo.Integers, bounds=lambda m, i: [(1, 4), (-2, 1), (3, 15)][i])
    m.x = pyo.Var(range(2), bounds=(-3, 5))
    m.cost = pyo.Objective(expr=sign * (sum(n * x for n in m.n.values() for x in m.x.values()) + m.n[2] * m.n[0]))
    presolved = presolve(m, scaling=False)
    problem, relaxer = presolved.problem, Relaxer(presolved, Budget())
    program = relaxer.relax(presolved.variables.copy()).program
    nodes = dict(zip(problem.variable_names, problem.variable_nodes, strict=True))
    for point in itertools.product((2, 4), (-1, 0), (7, 14), (-1.5, 2.25), (0.5,)):
        for variable, value in zip([*m.n.values(), *m.x.values()], point, strict=True):
            variable.value = program.lower[nodes[variable.name]] = program.upper[nodes[variable.name]] = value
        with relaxer.model(program) as model:
            assert relaxer.solve(model).bound == pytest.approx(pyo.value(m.cost), abs=1e-6)
