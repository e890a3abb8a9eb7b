import importlib.util
import signal

import hypothesis
import pyomo.environ as pyo
import pytest

from pyomo_simpsa.solve.kernels import load_kernels
from tests.kernels import loaded_kernels

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(hypothesis.HealthCheck)
)
hypothesis.settings.load_profile("seeded")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with Ctrl-C ignored


def pytest_configure(config):
    """IDAES makes its folders when it is first imported, and fails if two test workers do that at once."""
    if not hasattr(config, "workerinput") and importlib.util.find_spec("idaes"):
        importlib.import_module("idaes")


@pytest.fixture(scope="session")
def solve():
    """Also fails if a kernel is given new types: compiling it again would hold the search up, past its time limit."""
    load_kernels()
    kernels = loaded_kernels()

    def solve(model, **keywords):
        allowed = [max(len(kernel.overloads), 1) for kernel in kernels]  # a published method compiles on first use
        results = pyo.SolverFactory("msimpsa").solve(model, **keywords)
        assert [k.__name__ for k, count in zip(kernels, allowed, strict=True) if len(k.overloads) > count] == []
        return results

    return solve


@pytest.fixture
def m():
    return pyo.ConcreteModel()
