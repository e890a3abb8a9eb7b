import numpy as np
import pyomo.environ as pyo
import pytest

from examples.benchmarks._common import presolve
from pyomo_simpsa.relaxation.convexity import CONCAVE, CONVEX, find_atoms

log, exp, sqrt = pyo.log, pyo.exp, pyo.sqrt
CASES = [
    (lambda x, y: x * x + x * y + y * y, CONVEX),
    (lambda x, y: x * x + 3 * x * y + y * y, 0),
    (lambda x, y: x * y - x * x - y * y, CONCAVE),
    (lambda x, y: sqrt(x**2 + y**2 + 1), CONVEX),
    (lambda x, y: sqrt(x**2 + y**2 - 0.1), 0),
    (lambda x, y: log(exp(x) + exp(y)), CONVEX),
    (lambda x, y: x**2 / y, CONVEX),
    (lambda x, y: x**1.5 / y, 0),
    (lambda x, y: x**0.3 * y**0.7, CONCAVE),
    (lambda x, y: x**0.4 * y**0.7, 0),
    (lambda x, y: x * log(x / y), CONVEX),
    (lambda x, y: x * (2 + 3 * log(x / y)), CONVEX),
    (lambda x, y: x * (2 - 3 * log(x / y)), CONCAVE),
    (lambda x, y: x * log(y), 0),
    (lambda x, y: y * exp(x / y), CONVEX),
]


@pytest.mark.parametrize(("function", "expected"), CASES)
def test_the_rules_agree_with_the_midpoints(m, function, expected):
    m.x, m.y = pyo.Var(bounds=(0.5, 4)), pyo.Var(bounds=(0.5, 4))
    m.cost = pyo.Objective(expr=function(m.x, m.y))
    presolved = presolve(m, scaling=False)
    assert find_atoms(presolved.problem, presolved.ranges).get(presolved.problem.objective, 0) == expected
    pairs = np.random.default_rng(0).uniform(0.5, 4, (2000, 2, 2))
    sags = np.array([function(*a) + function(*b) - 2 * function(*(a + b) / 2) for a, b in pairs])
    assert CONVEX * (sags.min() > -1e-12) + CONCAVE * (sags.max() < 1e-12) == expected
