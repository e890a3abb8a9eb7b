"""The answer must not depend on the units in which a model is written."""

import itertools
import math
import random
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

import pyomo_simpsa
from examples.benchmarks._common import presolve
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.nlp.refiner import Refiner, RefinerSettings
from pyomo_simpsa.presolve.sizes import estimate_sizes
from pyomo_simpsa.solve.checking import Checker
from pyomo_simpsa.translate.model import translate

PRESETS = pytest.mark.parametrize("preset", ["default", "paper"])


@pytest.fixture
def solved(solve):
    def solved(model, **options):
        results = solve(model, **options)
        assert pyo.check_optimal_termination(results), results.solver.message
        return results.solver.objective

    return solved


# Rows whose terms are all tiny


def test_a_sparingly_soluble_salt_with_a_common_ion(m, solved):
    m.silver, m.iodide = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.product = pyo.Constraint(expr=m.silver * m.iodide == 8.5e-17)
    m.charge = pyo.Constraint(expr=m.iodide == m.silver + 0.02)
    solved(m)
    assert m.silver.value == pytest.approx(8.5e-17 / 0.02, rel=1e-6, abs=0)


@pytest.mark.parametrize("start", [None, 0.5])
def test_a_diprotic_acid(m, solved, start):
    first, second, water, total = 4.3e-7, 4.7e-11, 1e-14, 1e-3
    m.c = pyo.Var(["H", "OH", "H2A", "HA", "A"], domain=pyo.NonNegativeReals, initialize=start)
    h, oh, acid, half, base = m.c.values()
    m.rows = pyo.ConstraintList()
    for row in (h * oh == water, h * half == first * acid, h * base == second * half):
        m.rows.add(row)
    m.rows.add(acid + half + base == total)
    m.rows.add(h == oh + half + 2 * base)
    solved(m)

    def charge(p):
        h = 10**-p
        return h - water / h - total * (first * h + 2 * first * second) / (h * h + first * h + first * second)

    assert -math.log10(h.value) == pytest.approx(brentq(charge, 0, 14), abs=1e-5)
    assert base.value == pytest.approx(second * half.value / h.value, rel=1e-5, abs=0)


@PRESETS
def test_a_limit_in_parts_per_trillion(m, solved, preset):
    m.time = pyo.Var(bounds=(0, 100))
    m.outlet = pyo.Constraint(expr=3e-7 * pyo.exp(-0.4 * m.time) <= 2e-12)
    m.cost = pyo.Objective(expr=m.time)
    assert solved(m, preset=preset) == pytest.approx(math.log(3e-7 / 2e-12) / 0.4, rel=1e-5)


def test_a_tiny_limit_on_a_black_box(m, solved):
    m.time, m.outlet = pyo.Var(bounds=(0, 20)), pyo.ExternalFunction(lambda time: 3e-9 / (1 + time))
    m.limit = pyo.Constraint(expr=m.outlet(m.time) <= 5e-10)
    m.cost = pyo.Objective(expr=m.time)
    assert solved(m) == pytest.approx(5, rel=1e-4)


def test_a_failure_gives_the_violation_in_the_rows_own_unit(m, solve):
    m.x = pyo.Var(bounds=(0, 7))
    m.trace = pyo.Constraint(expr=1e-9 * (pyo.sin(m.x) + pyo.cos(m.x)) >= 1.9e-9)
    assert "'trace' by 4.86e-10" in solve(m).solver.message


# Large limits, and limits near one


@pytest.mark.parametrize("big", [1e6, 1e9, 1e11])
def test_a_big_m_hides_nothing(m, solved, big):
    m.level, m.high = pyo.Var(bounds=(0, 10)), pyo.Var(domain=pyo.Binary)
    m.at_least = pyo.Constraint(expr=m.level - big * m.high >= 7 - big)
    m.at_most = pyo.Constraint(expr=m.level - big * m.high <= 2)
    m.cost = pyo.Objective(expr=(m.level - 5) ** 2)
    assert solved(m) == pytest.approx(4, rel=1e-3)


@PRESETS
def test_whole_numbers_get_no_slack(m, solved, preset):
    m.trucks = pyo.Var(domain=pyo.Integers, bounds=(0, 50))
    m.cargo = pyo.Constraint(expr=4_000_000 * m.trucks >= 28_000_001)
    m.cost = pyo.Objective(expr=m.trucks)
    assert solved(m, preset=preset) == 8


def test_a_recovery_of_seven_nines_through_continuous_balances(m, solved):
    m.stages = pyo.Var(domain=pyo.Integers, bounds=(1, 40))
    m.feed, m.product, m.loss = pyo.Var(bounds=(50, 100)), pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100))
    m.slip = pyo.Constraint(expr=m.loss == m.feed * 0.5**m.stages)
    m.balance = pyo.Constraint(expr=m.feed == m.product + m.loss)
    m.recovery = pyo.Constraint(expr=m.product >= 0.9999999 * m.feed)
    m.cost = pyo.Objective(expr=m.stages)
    assert solved(m) == 24


# Rounded data


def test_fractions_that_sum_to_nearly_one_do_not_shut_the_plant(m, solved):
    m.total, m.part = pyo.Var(bounds=(0, 3)), pyo.Var(range(3), bounds=(0, 3))
    m.split = pyo.Constraint(range(3), rule=lambda m, i: m.part[i] == 0.3333333 * m.total)
    m.balance = pyo.Constraint(expr=sum(m.part.values()) == m.total)
    m.profit = pyo.Objective(expr=4 * m.total - m.total**2, sense=pyo.maximize)
    assert solved(m) == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_a_redundant_balance_that_is_off_in_the_seventh_digit(m, solved, unit):
    m.x = pyo.Var(range(3), bounds=(0, unit))
    m.a = pyo.Constraint(expr=m.x[0] + m.x[1] == 0.3333333 * unit)
    m.b = pyo.Constraint(expr=m.x[1] + m.x[2] == 0.6666666 * unit)
    m.both = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] + m.x[2] == unit)
    m.cost = pyo.Objective(expr=(m.x[1] / unit - 0.2) ** 2 + 1)
    assert solved(m) == pytest.approx(1, abs=1e-8)


def test_limits_that_cross_in_the_seventh_digit(m, solved):
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.above, m.below = pyo.Constraint(expr=m.x + m.y >= 2 / 3), pyo.Constraint(expr=m.x + m.y <= 0.6666665)
    m.cost = pyo.Objective(expr=m.x**2 + m.y**2)
    assert solved(m) == pytest.approx(2 / 9, rel=1e-5)


def test_a_trace_below_a_bound_that_stands_for_zero(m, solved):
    m.flow, m.fraction = pyo.Var(bounds=(1, 5)), pyo.Var(bounds=(1e-20, 1), initialize=1e-20)
    m.balance = pyo.Constraint(expr=m.flow * m.fraction == 1e-28)
    m.cost = pyo.Objective(expr=(m.flow - 2) ** 2 + 1)
    assert solved(m) == pytest.approx(1)
    assert m.fraction.value == 1e-20


def test_a_bound_that_stands_for_itself_is_kept(m, solve):
    m.flow, m.fraction = pyo.Var(bounds=(1, 5)), pyo.Var(bounds=(1e-20, 1e-18))
    m.balance = pyo.Constraint(expr=m.flow * m.fraction == 1e-28)
    assert "proved the model infeasible" in solve(m).solver.message


def test_fixed_values_may_be_rounded_but_not_wrong(m, solve):
    m.x, m.y = pyo.Var(range(3)), pyo.Var(bounds=(0, 1))
    m.x.fix(0.3333333e-9)
    m.total = pyo.Constraint(expr=sum(m.x.values()) - 1e-9 == 0)
    m.cost = pyo.Objective(expr=m.y)
    pyo.assert_optimal_termination(solve(m))
    m.x.fix(0.3e-9)
    assert "'total'" in solve(m).solver.message


def test_constants_that_cancel_leave_no_limit_behind(m, solved):
    m.p, m.on = (
        pyo.Param(range(3), initialize=dict(enumerate([0.1, 0.2, 0.3])), mutable=True),
        pyo.Var(domain=pyo.Binary),
    )
    m.row = pyo.Constraint(expr=m.on + m.p[0] + m.p[1] - m.p[2] <= 0)
    assert solved(m) is None and m.on.value == 0


def test_a_smaller_tolerance_is_stricter(m, solve):
    m.x = pyo.Var()
    m.a, m.b = pyo.Constraint(expr=m.x == 1 / 3), pyo.Constraint(expr=m.x == 0.33333)
    endings = [solve(m, feasibility_tolerance=t).solver.termination_condition for t in (1e-4, 1e-6)]
    assert endings == ["optimal", "infeasible"]


# Rows whose terms are all large


def test_radiation_in_watts(m, solved):
    m.wall = pyo.Var(bounds=(300, 2000))
    m.balance = pyo.Constraint(expr=5.67e-8 * 4e4 * (1800**4 - m.wall**4) - 9e6 * (m.wall - 320) == 0)
    solved(m)
    right = brentq(lambda t: 5.67e-8 * 4e4 * (1800**4 - t**4) - 9e6 * (t - 320), 300, 2000)
    assert m.wall.value == pytest.approx(right, rel=1e-12)


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
def test_a_conflict_of_rounding_is_left_to_the_rows_that_can_bear_it(m, solved, unit):
    """The capacity is the yield at full feed, rounded, so more rows are tight than there are variables."""
    m.feed, m.made, m.sold, m.built = pyo.Var(bounds=(0, None)), pyo.Var(), pyo.Var(), pyo.Var(domain=pyo.Binary)
    m.supply = pyo.Constraint(expr=m.feed <= 7 * m.built)
    m.conversion = pyo.Constraint(expr=m.made <= 1.3 * pyo.log(1 + m.feed))
    m.capacity = pyo.Constraint(expr=m.made <= 2.70327400418 * m.built)
    m.balance = pyo.Constraint(expr=unit * m.sold == unit * m.made)
    m.contract = pyo.Constraint(expr=m.sold >= 2.70327400419 * m.built)
    m.profit = pyo.Objective(expr=10 * m.sold - m.feed - 3 * m.built, sense=pyo.maximize)
    assert solved(m) == pytest.approx(13 * math.log(8) - 10)


def test_duals_come_in_the_users_units(m, solved):
    m.pressure, m.dual = pyo.Var(bounds=(1e5, 9e6)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.need = pyo.Constraint(expr=m.pressure**2 >= 4e12)
    m.cost = pyo.Objective(expr=3e-12 * m.pressure)
    solved(m)
    assert m.dual[m.need] == pytest.approx(3e-12 / 4e6, rel=1e-5, abs=0)


# Large objectives, and rays


@PRESETS
@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_an_objective_of_any_size_has_its_optimum(m, solved, preset, factor):
    m.x = pyo.Var(bounds=(0, None))
    m.gain = pyo.Objective(expr=factor * m.x / (1 - m.x + m.x * m.x), sense=pyo.maximize)
    assert solved(m, preset=preset) == pytest.approx(factor, rel=1e-6, abs=0)


@pytest.mark.parametrize(("bounds", "gain"), [((0, None), pyo.exp), ((0, 1), lambda x: 1 / x)])
def test_an_exponential_and_a_pole_are_unbounded(m, solve, bounds, gain):
    m.x = pyo.Var(bounds=bounds)
    m.gain = pyo.Objective(expr=gain(m.x), sense=pyo.maximize)
    assert solve(m).solver.termination_condition == "unbounded"


def test_a_huge_exponential_in_a_box_is_not(m, solved):
    m.x = pyo.Var(bounds=(0, 200))
    m.gain = pyo.Objective(expr=pyo.exp(m.x) / (1 - m.x + m.x * m.x), sense=pyo.maximize)
    solved(m)
    assert m.x.value == pytest.approx(200)


# Orders of magnitude


def test_an_arrhenius_fit(m, solved):
    m.factor, m.energy = pyo.Var(bounds=(1, 1e20)), pyo.Var(bounds=(1e3, 1e6))
    rates = {t: 2e11 * math.exp(-9e4 / (8.314 * t)) for t in (320, 350, 380, 410)}
    m.misfit = pyo.Objective(
        expr=sum((m.factor * pyo.exp(-m.energy / (8.314 * t)) / k - 1) ** 2 for t, k in rates.items())
    )
    solved(m)
    assert (m.factor.value, m.energy.value) == pytest.approx((2e11, 9e4), rel=1e-3)


@pytest.mark.parametrize("decade", [-9, -4, 8])
def test_an_optimum_that_no_constant_points_to(m, solved, decade):
    m.k = pyo.Var(bounds=(1e-12, 1e12))
    m.dip = pyo.Objective(expr=-pyo.exp(-((pyo.log10(m.k) - decade) ** 2)))
    solved(m)
    assert math.log10(m.k.value) == pytest.approx(decade, abs=1e-3)


# Rounding noise, and edges


@pytest.mark.parametrize("seed", range(3))
def test_noise_at_zero_over_zero_is_not_mined(m, solved, seed):
    m.x = pyo.Var(bounds=(0, 2))
    m.effectiveness = pyo.Objective(expr=(1 - pyo.exp(-m.x)) / m.x, sense=pyo.maximize)
    assert solved(m, seed=seed) == pytest.approx(1, abs=1e-5)
    assert pyo.value(m.effectiveness) <= 1 + 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_a_log_mean_in_a_row_lies_between_its_ends(m, solved, seed):
    m.hot, m.cold, m.area = pyo.Var(bounds=(5, 25)), pyo.Var(bounds=(5, 25)), pyo.Var(bounds=(0, 1e3))
    m.duty = pyo.Constraint(expr=m.area * (m.hot - m.cold) / pyo.log(m.hot / m.cold) >= 500)
    m.cost = pyo.Objective(expr=m.area)
    assert solved(m, seed=seed) == pytest.approx(20, rel=1e-4)


@pytest.mark.parametrize("exponent", [0.5, 1.5, 2.5])
def test_an_optimum_on_the_edge_of_a_power(m, solved, exponent):
    m.p = pyo.Var(range(4), bounds=(0, 9))
    losses = sum((m.p[i] - 1.1 * m.p[i + 1] + 0.3) ** exponent for i in range(3))
    m.cost = pyo.Objective(expr=losses + sum((m.p[i] - 1 - 2 * i) ** 2 for i in range(4)))
    slopes, offsets = 1.1 ** -np.arange(4.0), 3 * (1 - 1.1 ** -np.arange(4.0))
    misfit = np.linalg.lstsq(slopes[:, None], 1 + 2 * np.arange(4) - offsets)[1][0]
    assert solved(m) == pytest.approx(misfit, rel=1e-6)


@pytest.mark.parametrize("trace", [0.0, 1e-49])
def test_a_root_at_infinity_is_not_feasible(m, trace):
    m.liquid, m.vapour = pyo.Var(initialize=-1e56), pyo.Var(initialize=1e56)
    m.x, m.y = (
        pyo.Var([0, 1], bounds=(0, 1), initialize=trace),
        pyo.Var([0, 1], bounds=(0, 1), initialize=trace + 1e-56),
    )
    m.total = pyo.Constraint(expr=m.liquid + m.vapour == 2)
    m.balance = pyo.Constraint([0, 1], rule=lambda m, k: m.liquid * m.x[k] + m.vapour * m.y[k] == 1)
    m.equilibrium = pyo.Constraint([0, 1], rule=lambda m, k: m.y[k] == (2.0, 0.5)[k] * m.x[k])
    m.summation = pyo.Constraint(expr=sum(m.x.values()) == sum(m.y.values()))
    given = translate(m)
    values = [variable.value for variable in given.variables.values()]
    assert "equilibrium[0]" in [broken.component.name for broken in Checker(given, 1e-6)(values).broken]


def test_a_bound_of_minus_zero(m, solved):
    m.shut, m.x, m.y = pyo.Var(bounds=(0, -0.0)), pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, 3))
    m.a = pyo.Constraint(expr=m.x + m.x * m.y + m.y**2 + m.y * m.shut == 7)
    m.b = pyo.Constraint(expr=m.x**2 + m.y + m.x * pyo.exp(m.y - 2) == 4)
    solved(m)
    assert (m.x.value, m.y.value) == pytest.approx((1, 2))


def test_explain_names_what_is_badly_scaled(m):
    m.pressure, m.trace, m.fine = pyo.Var(bounds=(1e6, 9e6)), pyo.Var(bounds=(0, 1e-9)), pyo.Var(bounds=(0, 5))
    m.pipe, m.plain = pyo.Constraint(expr=m.pressure**2 >= 4e12), pyo.Constraint(expr=m.fine + 1e9 * m.trace <= 3)
    report = str(pyomo_simpsa.explain(m)).partition("Badly scaled")[2]
    assert "trace: about 1e-09" in report and "pipe: about" in report
    assert "fine" not in report and "plain" not in report


# Generated models


class Generated:
    """A polynomial model around a known feasible point. It can be built in any units, and judged exactly."""

    def __init__(self, seed):
        draw = random.Random(seed)
        self.integers, size = draw.randint(0, 2), draw.randint(3, 5)
        point = [draw.randint(1, 4) if j < self.integers else draw.uniform(0.5, 4.5) for j in range(size)]

        def polynomial(count):
            return [(draw.uniform(-3, 3), draw.sample(range(size), draw.randint(1, 2))) for _ in range(count)]

        self.size, self.objective, self.rows = size, polynomial(size + 1), []
        for k in range(draw.randint(2, 3)):
            terms = [*polynomial(2), (1.0, [size - 1 - k])]
            is_equality = k == 0 and draw.random() < 0.6
            self.rows.append((terms, self.value(terms, point) + (0 if is_equality else draw.random()), is_equality))

    @staticmethod
    def value(terms, x, number=float):
        return sum(number(factor) * math.prod(x[j] for j in members) for factor, members in terms)

    def build(self, seed=None, decades=0):
        """Return the model, its variables in their first units, and the unit of its objective."""
        draw, m = random.Random(seed), pyo.ConcreteModel()

        def unit():
            return 10 ** draw.uniform(-decades, decades)

        units = [1 if j < self.integers else unit() for j in range(self.size)]
        m.x = pyo.Var(
            range(self.size),
            domain=lambda _, j: pyo.Integers if j < self.integers else pyo.Reals,
            bounds=lambda _, j: (0, 5 * units[j]),
        )
        x, m.rows = [m.x[j] / units[j] for j in range(self.size)], pyo.ConstraintList()
        for terms, limit, is_equality in self.rows:
            factor, moved = unit(), 0 if seed is None else draw.choice([0, -limit, 1e5])
            left, right = factor * (self.value(terms, x) + moved), factor * (limit + moved)
            m.rows.add(left == right if is_equality else left <= right)
        factor = unit()
        m.cost = pyo.Objective(expr=factor * self.value(self.objective, x))
        return m, x, factor

    def worst_violation(self, x):
        x = [Fraction(pyo.value(value, exception=False) or 0) for value in x]
        gaps = [
            (self.value(terms, x, Fraction) - Fraction(limit), is_equality) for terms, limit, is_equality in self.rows
        ]
        return max(abs(gap) if is_equality else gap for gap, is_equality in gaps)


@pytest.mark.parametrize("seed", range(25))
def test_a_restated_model_has_the_same_optimum(solved, seed):
    generated = Generated(seed)
    optimum = solved(generated.build()[0], effort=3)
    for restatement in range(2):
        model, x, unit = generated.build(100 * seed + restatement, decades=9)
        assert solved(model, effort=3) / unit == pytest.approx(optimum, rel=1e-6, abs=1e-6)
        assert generated.worst_violation(x) < 1e-8


@pytest.mark.parametrize("seed", range(15))
def test_a_narrowly_infeasible_model_is_never_called_feasible(solve, seed):
    generated = Generated(seed)
    optimum = solve(generated.build()[0], effort=3).solver.objective
    generated.rows.append((generated.objective, optimum - 1e-3, False))
    model, x, _ = generated.build(seed, decades=9)
    assert solve(model).solver.objective is None or generated.worst_violation(x) < 1e-8


@pytest.mark.parametrize(("seed", "restatement"), list(itertools.product(range(4), range(2))))
def test_presolve_hands_down_the_same_sizes_in_any_units(seed, restatement):
    generated = Generated(seed)
    plain, restated = (presolve(generated.build(restatement, decades)[0]) for decades in (0, 9))
    assert np.log2(restated.problem.variables["upper"] / plain.problem.variables["upper"]) == pytest.approx(0, abs=2)


def test_a_generous_bound_on_every_flow_does_not_outvote_the_feeds(m):
    units = range(4)
    m.flow = pyo.Var(units, units, bounds=(0, 1e6))
    m.total, m.salt = (pyo.Var(units, bounds=(0, 1e6)) for _ in range(2))
    m.feed = pyo.Constraint(units, rule=lambda m, k: sum(m.flow[k, :]) == 20)
    m.mixer = pyo.Constraint(units, rule=lambda m, k: sum(m.flow[:, k]) == m.total[k])
    m.salt_balance = pyo.Constraint(
        units, rule=lambda m, k: sum(10 * (1 + j) * m.flow[j, k] for j in units) == m.salt[k] * m.total[k]
    )
    problem = translate(m).problem
    assert estimate_sizes(problem).nodes[problem.variable_nodes].max() < 2 * 20


def test_the_answer_gives_back_what_it_owes_to_its_allowance(m):
    m.used, m.slack, m.cost = pyo.Var(bounds=(0.1, 1)), pyo.Var(domain=pyo.NonNegativeReals), pyo.Var()
    m.soft = pyo.Constraint(range(1, 9), rule=lambda m, k: 100 * k * m.used <= 1000 + m.slack)
    m.definition = pyo.Constraint(expr=m.cost == m.used + 1000 * m.slack)
    m.objective = pyo.Objective(expr=m.cost)
    context = ChainContext(presolve(m), 1e-6)
    problem = context.problem
    values = {"used": 0.1, "slack": 0.0, "cost": 0.1 - 9e-7}
    with context.running(Clock(None)):
        point = context.evaluator.judge(problem.encode([values[name] for name in problem.variable_names]))
        assert point.is_feasible
        Refiner(context, RefinerSettings()).confirmer.perfect(point)
    assert context.incumbents.best.objective * problem.objective_factor == pytest.approx(0.1, rel=1e-9)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.NonNegativeReals])
def test_a_start_of_rounding_noise_sets_no_size(m, solved, domain):
    m.inflow, m.outflow = pyo.Var(initialize=3e7), pyo.Var(initialize=3e7)
    m.duty = pyo.Var(domain=domain, initialize=1e-40)
    m.feed = pyo.Constraint(expr=m.inflow == 3e7)
    m.product = pyo.Constraint(expr=m.outflow**2 == 16e14)
    m.balance = pyo.Constraint(expr=m.outflow == m.inflow + m.duty)
    problem = translate(m).problem
    assert estimate_sizes(problem).nodes[problem.variable_nodes].min() > 1e3
    solved(m)
    assert m.duty.value == pytest.approx(1e7)


def test_an_arrhenius_factor_does_not_shrink_a_reactor_that_can_be_switched_off(m):
    m.on, m.volume, m.temperature = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(300, 500))
    m.fraction, m.extent = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 50))
    m.switch = pyo.Constraint(expr=m.volume <= 10 * m.on)
    m.rate = pyo.Constraint(expr=m.extent == m.volume * 1e13 * pyo.exp(-9500 / m.temperature) * m.fraction)
    m.balance = pyo.Constraint(expr=30 * (1 - m.fraction) == m.extent)
    problem = translate(m).problem
    assert estimate_sizes(problem).nodes[problem.variable_nodes].min() > 0.01


def test_a_root_is_recognised_however_wrong_the_sizes(m):
    m.fraction, m.log_amount = pyo.Var(bounds=(1e-30, 1), initialize=1e-25), pyo.Var(initialize=-50)
    m.definition = pyo.Constraint(expr=pyo.exp(m.log_amount) == 5e4 * m.fraction)
    context = ChainContext(presolve(m), 1e-6)
    values = {"fraction": 0.3, "log_amount": math.log(1.5e4 * (1 + 1e-13))}
    with context.running(Clock(None)):
        context.evaluator.judge(context.problem.encode([values[name] for name in context.problem.variable_names]))
    assert context.incumbents.best is not None
