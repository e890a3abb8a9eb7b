import signal

import hypothesis
import pyomo.environ as pyo
import pytest

import pyomo_simpsa  # noqa: F401

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(hypothesis.HealthCheck)
)
hypothesis.settings.load_profile("seeded")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with Ctrl-C ignored


@pytest.fixture(scope="session")
def solve():
    def solve(model, **keywords):
        return pyo.SolverFactory("msimpsa").solve(model, **keywords)

    return solve


@pytest.fixture
def m():
    return pyo.ConcreteModel()
