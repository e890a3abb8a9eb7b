import itertools

import pyomo.environ as pyo
import pytest
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.core.base.range import NumericRange

from examples import pipe_sizing
from pyomo_simpsa import maximum, minimum

PRESETS = pytest.mark.parametrize("preset", ["default", "paper"])


@PRESETS
@pytest.mark.parametrize(
    ("objective", "least"),
    [
        (lambda x, y: abs(x - 1) + abs(x + y) + 1, 1),
        (lambda x, y: (pyo.floor(x) - 2.2) ** 2 + (pyo.ceil(y) + 3) ** 2, 0.04),
        (lambda x, y: maximum(x, y, 3 - x - y), 1),
        (lambda x, y: -minimum([x, 2 * y, 4 - x - y]), -1.6),
        (lambda x, y: pyo.Expr_if(x > 0, x - pyo.log(x), 5) + y**2, 1),
        (lambda x, y: pyo.Expr_if(pyo.land(x >= 1, pyo.lnot(y >= -2)), x - y, 9), 3),
        (lambda x, y: pyo.Expr_if(pyo.lor(x <= -4, pyo.inequality(2, x, 3)), x**2, 99) + abs(y), 4),
    ],
)
def test_kinks_and_steps(m, solve, preset, objective, least):
    m.x, m.y = pyo.Var(bounds=(-5, 5)), pyo.Var(bounds=(-5, 5))
    m.objective = pyo.Objective(expr=objective(m.x, m.y))
    assert solve(m, preset=preset).solver.objective == pytest.approx(least, abs=1e-4)


def test_maximum_and_minimum_of_numbers():
    assert (maximum(1, 5, 2), minimum(k for k in (4, 3))) == (5, 3)


@pytest.mark.parametrize("representation", ["SOS2", "INC", "DCC", "CC", "MC", "LOG"])
def test_piecewise(m, solve, representation):
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(-10, 10))
    m.curve = pyo.Piecewise(
        m.y, m.x, pw_pts=[0, 1, 2, 3, 4], f_rule=[2, 0, 3, -1, 4], pw_constr_type="EQ", pw_repn=representation
    )
    m.objective = pyo.Objective(expr=m.y + 5 * (m.x - 2.1) ** 2)
    solve(m)
    assert (m.x.value, m.y.value) == pytest.approx((2.5, 1), abs=1e-5)


def test_piecewise_linear_function(m, solve):
    m.x, m.y = pyo.Var(bounds=(-1, 5)), pyo.Var(bounds=(0, 2))
    m.line = PiecewiseLinearFunction(tabular_data={0: 2, 1: 0, 2: 3, 3: -1, 4: 4})
    grid = list(itertools.product([0, 1, 2, 3, 4], [0, 1, 2]))
    m.surface = PiecewiseLinearFunction(points=grid, function=lambda a, b: (a - 3) ** 2 + (b - 1.2) ** 2)
    m.objective = pyo.Objective(expr=m.line(m.x) + m.surface(m.x, m.y))
    assert solve(m).solver.objective == pytest.approx(-0.96, abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"memory": False}, {"preset": "paper"}])
def test_a_catalogue_against_enumeration(solve, options):
    def cost(sizes):
        losses = (sum(pipe_sizing.head_loss(p, sizes[p]) for p in route) for route in pipe_sizing.ROUTES.values())
        return (
            sum(map(pipe_sizing.pipe_cost, sizes, sizes.values()))
            if max(losses) <= pipe_sizing.AVAILABLE_HEAD
            else 1e99
        )

    designs = itertools.product(pipe_sizing.DIAMETERS, repeat=5)
    best = min((dict(zip(pipe_sizing.PIPES, design, strict=True)) for design in designs), key=cost)
    model = pipe_sizing.build()
    solve(model, options=options)
    assert model.diameter.extract_values() == best


@PRESETS
@pytest.mark.parametrize(
    ("ranges", "wanted", "nearest"),
    [
        ([(5, 50, 5)], 23, 25),
        ([(10, None, 7)], 1000, 997),
        ([(0, 0, 0), (10, 30, 0)], 4, 0),
        ([(0, 0, 0), (10, 30, 0)], 6, 10),
        ([(0, 0, 0), (10, 30, 0)], 17.5, 17.5),
        ([(0, 0, 0), (10, None, 0)], 70.5, 70.5),
        ([(1, 9, 4), (20, 40, 10)], 16, 20),
    ],
)
def test_stepped_ranges_and_unions(m, solve, preset, ranges, wanted, nearest):
    m.allowed = pyo.RangeSet(ranges=[NumericRange(*part) for part in ranges])
    m.x = pyo.Var(domain=m.allowed)
    m.objective = pyo.Objective(expr=(m.x - wanted) ** 2)
    solve(m, preset=preset)
    assert m.x.value == pytest.approx(nearest, abs=1e-3 if nearest == wanted else 1e-6)


def test_a_union_of_sets_and_a_fractional_step(m, solve):
    m.off, m.on = pyo.Set(initialize=[0]), pyo.RangeSet(10, 30, 0)
    m.x, m.y = pyo.Var(domain=m.off | m.on), pyo.Var(domain=pyo.RangeSet(0, 1, 0.25))
    m.objective = pyo.Objective(expr=(m.x - 3) ** 2 + (m.y - 0.6) ** 2)
    solve(m)
    assert (m.x.value, m.y.value) == (0, 0.5)


@pytest.mark.parametrize(("level", "expected"), [(1, [0, 0, 0, 4]), (2, [0, 0, 2, 4])])
@pytest.mark.parametrize("bounds", [(None, None), (0, 9)])
def test_special_ordered_sets(m, solve, level, expected, bounds):
    wanted = [3, 1, 2, 4]
    m.x = pyo.Var(range(4), bounds=bounds)
    m.sos = pyo.SOSConstraint(var=m.x, sos=level)
    m.objective = pyo.Objective(expr=sum((m.x[i] - wanted[i]) ** 2 for i in m.x))
    solve(m)
    assert [x.value for x in m.x.values()] == pytest.approx(expected, abs=1e-6)
