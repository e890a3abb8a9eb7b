"""What a construct costs grows with its size, and no faster."""

import itertools
import random

import numpy as np
import pyomo.environ as pyo
import pytest

from examples.benchmarks import limits
from examples.benchmarks._common import presolve
from pyomo_simpsa.tape import derivatives
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.translate.model import translate


def entries(shape, terms):
    gradients = presolve(limits.build(shape, terms)).gradients
    return len(gradients.entries) + len(gradients.sweeps)


@pytest.mark.parametrize("shape", [limits.flat_maximum, limits.logic, limits.deep_nesting])
def test_twice_the_terms_take_about_twice_the_room(shape):
    assert entries(shape, 4000) < 2.3 * entries(shape, 2000)


def test_swept_derivatives_are_those_that_are_kept(monkeypatch):
    m = limits.build(limits.deep_nesting, 300)
    total = 0
    for k, x in m.x.items():  # deep and linear, with a row in the middle
        total = 0.99 * (total + x**2)
        if k in (150, 299):
            m.add_component(f"level{k}", pyo.Constraint(expr=total <= 9))
    problem, x, found = translate(m).problem, np.random.default_rng(0).random(300) / 100, []
    for room in (10**9, 0):
        monkeypatch.setattr(derivatives, "_LEAST_ROOM", room)
        monkeypatch.setattr(derivatives, "_SHALLOW", room)
        gradients = derivatives.find_gradients(problem.tape, np.arange(300), problem.results)
        functions, jacobian = Functions(problem.tape, gradients, problem.objective), np.zeros((4, 300))
        functions.run(x, problem.variables)
        rows, places = gradients.places(problem.results)
        jacobian[rows, gradients.columns[places]] = functions.differentiate()[places]
        found.append((gradients.is_swept.any(), jacobian))
    assert [is_swept for is_swept, _ in found] == [False, True]
    assert found[1][1] == pytest.approx(found[0][1], rel=1e-12)


@pytest.mark.parametrize("count", [41, 64, 100])
def test_all_different_among_many_finds_any_pair(m, count):
    m.n = pyo.Var(range(count), domain=pyo.Integers, bounds=(0, count))
    m.rule = pyo.LogicalConstraint(expr=pyo.all_different(m.n))
    problem, draw = translate(m).problem, random.Random(count)
    functions = Functions(problem.tape, None, problem.objective)
    for i, j in [(0, 0), *draw.sample(list(itertools.combinations(range(count), 2)), 50)]:
        x = np.array(draw.sample(range(count), count), float)
        x[i] = x[j]
        assert functions.run(x, problem.variables)[problem.rows["node"][0]] == (i == j)
