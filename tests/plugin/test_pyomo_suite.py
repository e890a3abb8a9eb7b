"""Pyomo's own tests of solvers, run on this one. docs/pyomo.md lists those that do not apply."""

import inspect

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.tests.solvers import test_solvers as suite

SOLVER = type(SolverFactory("msimpsa"))
NOT_APPLICABLE = ("test_node_limit", "test_presolve_with_zero_coef")


def pyomo_tests():
    """Each test, as it was before Pyomo made a copy for each of its own solvers."""
    found = {}
    for case in (suite.TestDualSignConvention, suite.TestSolvers, suite.TestLegacySolverInterface):
        for copy in vars(case).values():
            original = inspect.getclosurevars(copy).nonlocals.get("func") if inspect.isfunction(copy) else None
            if original is not None and original.__name__ not in NOT_APPLICABLE:
                found[f"{case.__name__}.{original.__name__}"] = case, original
    return found


@pytest.mark.parametrize(("case", "test"), pyomo_tests().values(), ids=pyomo_tests())
def test_pyomo_suite(case, test, monkeypatch):
    monkeypatch.setattr(suite, "dual_solvers", [*suite.dual_solvers, ("msimpsa", SOLVER)])
    monkeypatch.setitem(
        pyo.SolverFactory._cls, "msimpsa_v2", pyo.SolverFactory.get_class("msimpsa")
    )  # their name for it
    test(case(), *("msimpsa", SOLVER, None)[: len(inspect.signature(test).parameters) - 1])


def test_pyomos_tests_are_found():
    assert len(pyomo_tests()) >= 30
