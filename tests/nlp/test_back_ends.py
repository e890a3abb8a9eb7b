"""Each back end of the local solver, on requests whose answers are known."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.nlp.given import request_as_given
from pyomo_simpsa.nlp.local import LocalSolver
from pyomo_simpsa.nlp.requests import Status
from pyomo_simpsa.tape.derivatives import find_gradients
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.translate.model import translate

pytestmark = pytest.mark.usefixtures("solve")
every_back_end = pytest.mark.parametrize("choice", ["barrier", "pounce", "slsqp"])


def result_of(m, choice, **changes):
    problem, budget = translate(m).problem, Budget()
    count = len(problem.variables)
    functions = Functions(
        problem.tape, find_gradients(problem.tape, np.arange(count), problem.results), problem.objective
    )
    solver = LocalSolver(functions, choice, np.ones(count, bool), np.zeros(0, np.int64))
    with budget.answering(lambda _: 0.0), np.errstate(all="ignore"):
        result = solver.solve(
            request_as_given(problem, functions, problem.start, 1e-8, 200)._replace(**changes), budget
        )
    assert budget.work > 0
    return result


def schittkowski_71(m):
    m.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.product = pyo.Constraint(expr=math.prod(m.x.values()) >= 25)
    m.sphere = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) == 40)
    m.cost = pyo.Objective(expr=m.x[0] * m.x[3] * (m.x[0] + m.x[1] + m.x[2]) + m.x[2])
    return m


@every_back_end
def test_the_optimum_and_its_multipliers(m, choice):
    result = result_of(schittkowski_71(m), choice)
    assert result.status is Status.CONVERGED
    assert result.x == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-5)
    assert result.duals == pytest.approx([0.5522937, -0.1614686], abs=1e-4)


@every_back_end
def test_the_limit_on_evaluations(m, choice):
    result = result_of(schittkowski_71(m), choice, evaluations=3)
    assert not result.converged and result.evaluations <= 5


@every_back_end
def test_redundant_equations(m, choice):
    schittkowski_71(m)
    m.again = pyo.Constraint(expr=2 * m.sphere.body == 80)
    assert result_of(m, choice).x[1] == pytest.approx(4.7429996, abs=1e-5)


@pytest.mark.parametrize("choice", ["barrier", "pounce"])
def test_rows_that_cannot_be_met(m, choice):
    schittkowski_71(m)
    m.sphere.set_value(m.sphere.body <= 40)
    m.product.set_value(sum(m.x.values()) >= 16)
    assert result_of(m, choice, as_ipopt=True).status is Status.INFEASIBLE


def test_the_barrier_method_stops_at_a_target_a_cutoff_or_its_last_iteration(m):
    whole = result_of(schittkowski_71(m), "barrier")
    for change, status in [
        ({"target": 17.1, "tolerance": 1e-4}, Status.AT_TARGET),
        ({"cutoff": 10}, Status.DOMINATED),
        ({"iterations": 2}, Status.AT_LIMIT),
    ]:
        result = result_of(m, "barrier", **change)
        assert result.status is status and result.iterations < whole.iterations


def test_the_barrier_method_goes_downhill_where_the_curvature_is_negative(m):
    m.x = pyo.Var(bounds=(-1, 3), initialize=0.3)
    m.cost = pyo.Objective(expr=-(m.x**2))
    assert result_of(m, "barrier").x == pytest.approx([3], abs=1e-6)
