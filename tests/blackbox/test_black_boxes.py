import itertools
import math
import shutil
import subprocess

import pyomo.environ as pyo
import pytest

from examples import reactor_black_box
from pyomo_simpsa import BlackBoxError

PRESETS = pytest.mark.parametrize("preset", ["default", "paper"])


def recording(function):
    def recorded(*arguments):
        recorded.calls.append(arguments)
        return function(*arguments)

    recorded.calls = []
    return recorded


@pytest.mark.parametrize("local_solver", ["auto", "slsqp"])
def test_in_objective_inequality_and_equality(m, solve, local_solver):
    m.x, m.y, m.z = (pyo.Var(bounds=(0, 3)) for _ in range(3))
    m.product, m.squares = pyo.ExternalFunction(lambda a, b: a * b), pyo.ExternalFunction(lambda a, b: a * a + b * b)
    m.circle = pyo.Constraint(expr=m.squares(m.x, m.y) <= 2)
    m.root = pyo.Constraint(expr=m.product(m.z, m.z) == 1 + m.x)
    m.area = pyo.Objective(expr=m.product(m.x, m.y), sense=pyo.maximize)
    solve(m, local_solver=local_solver, effort=0.2)
    assert (m.x.value, m.y.value, m.z.value) == pytest.approx((1, 1, math.sqrt(2)), abs=1e-3)


def test_strings_params_and_nested_calls(m, solve):
    m.x, m.shift = pyo.Var(bounds=(0, 9)), pyo.Param(initialize=2, mutable=True)
    m.f = pyo.ExternalFunction(lambda kind, a, b: {"gap": a - b, "square": a * a + b}[kind])
    m.objective = pyo.Objective(expr=m.f("square", m.f("gap", m.x, m.shift), 5))
    assert solve(m).solver.objective == pytest.approx(5)
    assert m.x.value == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("style", ["gradient", "fgh"])
def test_the_users_gradient_replaces_differences(m, solve, style):
    value, slopes = (
        recording(lambda *x: sum((v - 1) ** 2 for v in x)),
        recording(lambda x, fixed: [2 * (v - 1) for v in x]),
    )
    fgh = {"fgh": lambda x, order, fixed: (value(*x) if order == 0 else 0, slopes(x, fixed) if order else None, None)}
    m.f = pyo.ExternalFunction(**(fgh if style == "fgh" else {"function": value, "gradient": slopes}))
    m.x = pyo.Var(range(12), bounds=(-5, 5))
    m.objective = pyo.Objective(expr=m.f(*m.x.values()))
    assert solve(m, target=1e-8).solver.objective <= 1e-8
    assert slopes.calls
    assert len(value.calls) < 30


@PRESETS
def test_calls_respect_bounds_cheap_rows_and_never_repeat(m, solve, preset):
    function = recording(lambda x, y, n: (x - 2) ** 2 + (y - 2) ** 2 + (n - 1.3) ** 2)
    m.x, m.y, m.n = pyo.Var(bounds=(0, 0.6)), pyo.Var(bounds=(0, 3)), pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    m.f = pyo.ExternalFunction(function)
    m.cheap = pyo.Constraint(expr=m.x**2 + m.y**2 <= 1)
    m.objective = pyo.Objective(expr=m.f(m.x, m.y, m.n))
    results = solve(m, preset=preset, max_evaluations=30_000)
    assert (m.x.value, m.y.value, m.n.value) == pytest.approx((0.6, 0.8, 1), abs=0.02 if preset == "paper" else 1e-6)
    assert results.solver.black_box_calls == len(function.calls)
    assert all(0 <= x <= 0.6 and 0 <= y <= 3 and n in (0, 1, 2, 3) for x, y, n in function.calls)
    assert max(x * x + y * y for x, y, _ in function.calls) <= 1 + 1e-6
    assert all(one != next_one for one, next_one in itertools.pairwise(function.calls))


def test_a_branch_not_taken_is_not_called(m, solve):
    function = recording(math.sqrt)
    m.x, m.f = pyo.Var(bounds=(-2, 2)), pyo.ExternalFunction(function)
    m.shared = pyo.Expression(expr=m.f(m.x))
    m.objective = pyo.Objective(expr=pyo.Expr_if(m.x >= 1, -m.shared, pyo.Expr_if(m.x >= 0.5, m.shared, 3)))
    assert solve(m).solver.objective == pytest.approx(-math.sqrt(2))
    assert min(function.calls)[0] >= 0.5 - 1e-6


@pytest.mark.parametrize("failure", [lambda: 1 / 0, lambda: math.nan, lambda: None])
def test_a_failing_call_rejects_its_point(m, solve, failure):
    m.x = pyo.Var(bounds=(0, 10))
    m.f = pyo.ExternalFunction(lambda x: failure() if x > 4 else (x - 3) ** 2)
    m.objective = pyo.Objective(expr=m.f(m.x))
    solver = solve(m).solver
    assert m.x.value == pytest.approx(3, abs=1e-4)
    assert 0 < solver.black_box_failures < solver.black_box_calls
    assert "Traceback" in solver.first_failure


def test_when_every_call_fails_the_cause_is_raised(m, solve):
    m.x, m.simulator = pyo.Var(bounds=(0, 1), initialize=0.5), pyo.ExternalFunction(lambda x: {}["licence"])
    m.objective = pyo.Objective(expr=m.simulator(m.x))
    with pytest.raises(BlackBoxError, match="'simulator'") as raised:
        solve(m, effort=0.2)
    assert isinstance(raised.value.__cause__, KeyError)
    assert m.x.value == 0.5


def test_ctrl_c_inside_a_call(m, solve):
    @recording
    def function(x):
        if len(function.calls) == 5:
            raise KeyboardInterrupt
        return (x - 3) ** 4

    m.x, m.f = pyo.Var(bounds=(0, 10)), pyo.ExternalFunction(function)
    m.objective = pyo.Objective(expr=m.f(m.x))
    assert solve(m).solver.termination_condition == "userInterrupt"
    assert len(function.calls) == 5
    assert (m.x.value,) in function.calls


def test_a_rough_function(m, solve):
    m.x, m.y = pyo.Var(bounds=(-5, 5)), pyo.Var(bounds=(-5, 5))
    m.f = pyo.ExternalFunction(lambda x, y: round(abs(x - 1) + 2 * abs(x + y), 4))
    m.objective = pyo.Objective(expr=m.f(m.x, m.y))
    assert solve(m, effort=0.2).solver.objective <= 1e-3


def test_the_integrated_reactor_matches_its_closed_form(solve):
    def closed_form(temperature, hours):
        k1, k2 = reactor_black_box.rate_constants(temperature, pyo.exp)
        return k1 / (k2 - k1) * (pyo.exp(-k1 * hours) - pyo.exp(-k2 * hours))

    expected = solve(reactor_black_box.build(closed_form)).solver.objective
    assert solve(reactor_black_box.build()).solver.objective == pytest.approx(expected, rel=1e-6)


AMPL_LIBRARY = """
typedef struct { int n, nr, *at; double *ra; const char **sa; double *derivs, *hes; } Arguments;
typedef struct Exports { void *err; void (*add)(const char *, void *, int, int, void *, struct Exports *); } Exports;

static double bowl(Arguments *a) {
    double x = a->ra[0] - 1, y = a->ra[1] - 2;
    if (a->derivs) { a->derivs[0] = 2 * x; a->derivs[1] = 2 * y; }
    return x * x + y * y;
}

void funcadd_ASL(Exports *exports) { exports->add("bowl", bowl, 0, 2, 0, exports); }
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_an_ampl_shared_library(m, solve, tmp_path):
    library = tmp_path / "bowl.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=AMPL_LIBRARY, text=True, check=True)
    m.x, m.y = pyo.Var(bounds=(-5, 5)), pyo.Var(bounds=(-5, 5))
    m.bowl = pyo.ExternalFunction(library=str(library), function="bowl")
    m.row = pyo.Constraint(expr=m.x + m.y <= 1)
    m.objective = pyo.Objective(expr=m.bowl(m.x, m.y))
    solve(m, chains=2)
    assert (m.x.value, m.y.value) == pytest.approx((0, 1), abs=1e-5)
