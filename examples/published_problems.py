"""The test problems of the papers behind the other methods. Each entry of PROBLEMS is (build, optimum)."""

import itertools
import math
from functools import partial

import pyomo.environ as pyo

from examples import alkylation, chemical_equilibrium, extraction, williams_otto
from pyomo_simpsa import minimum

FREE = (None, None)


def model(bounds, objective, rows=lambda *x: (), sense=pyo.minimize, start=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(len(bounds)), bounds=dict(enumerate(bounds)), initialize=dict(enumerate(start)) if start else None
    )
    m.rows = pyo.ConstraintList()
    for row in rows(*m.x.values()):
        m.rows.add(row)
    m.objective = pyo.Objective(expr=objective(*m.x.values()), sense=sense)
    return m


def rosenbrock(n, reach=10, start=None):
    def valley(*x):
        return sum(100 * (a**2 - b) ** 2 + (1 - a) ** 2 for a, b in itertools.pairwise(x))

    return model([(-reach, reach)] * n, valley, start=start)


def colville():
    def saddle(a, b, c, d):
        valleys = 100 * (a**2 - b) ** 2 + (a - 1) ** 2 + (c - 1) ** 2 + 90 * (c**2 - d) ** 2
        return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)

    return model([FREE] * 4, saddle, start=[-3, -1, -3, -1])


def dixon():
    def chain(*x):
        return (1 - x[0]) ** 2 + (1 - x[-1]) ** 2 + sum((a**2 - b) ** 2 for a, b in itertools.pairwise(x))

    return model([FREE] * 10, chain, start=[-2] * 10)


def meyer_roth():
    data = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]

    def squares(a, b, c):
        return sum((a * pyo.exp(b / (c + 50 + 5 * k)) - y) ** 2 for k, y in enumerate(data))

    return model([(0, 0.04), (0, 8000), (0, 500)], squares, start=[0.02, 4000, 250])


def triple_exponential():
    def decay(p, t):
        return sum(p[k] * pyo.exp(-p[k + 1] * t) for k in (0, 2, 4))

    def squares(*p):
        return sum((decay(p, k / 20) - decay([0.0951, 1, 0.8607, 3, 1.5567, 5], k / 20)) ** 2 for k in range(24))

    return model([(0, 10)] * 6, squares, start=[1, 1, 1, 2, 1, 3])


def four_maxima():
    def rows(a, b, c):
        yield 4 * (a - 0.5) ** 2 + 2 * (b - 0.2) ** 2 + c**2 + 0.1 * a * b + 0.2 * b * c <= 16
        yield 2 * a**2 + b**2 - 2 * c**2 >= 2

    return model([(-2.3, 2.7)] * 3, lambda a, b, c: a**2 + b**2 + c**2, rows, pyo.maximize, [1.044, 2.48909, 1.78541])


def fuel_allocation():
    def oil(p, q, share_p, share_q):
        return share_p * (1.4609 + 0.15186 * p + 0.00145 * p**2) + share_q * (0.8008 + 0.2031 * q + 0.000916 * q**2)

    def rows(p, q, share_p, share_q):
        yield p + q == 50
        gas_p, gas_q = 1.5742 + 0.1631 * p + 0.001358 * p**2, 0.7266 + 0.2256 * q + 0.000778 * q**2
        yield (1 - share_p) * gas_p + (1 - share_q) * gas_q <= 10

    return model([(18, 30), (14, 25), (0, 1), (0, 1)], oil, rows, start=[25, 25, 1, 1])


def rosen_suzuki():
    def rows(a, b, c, d):
        yield a**2 + b**2 + c**2 + d**2 + a - b + c - d <= 8
        yield a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d <= 10
        yield 2 * a**2 + b**2 + c**2 + 2 * a - b - d <= 5

    return model([FREE] * 4, lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, rows)


def dryer():
    def drying_time(air, bed):
        r = bed / air**0.41
        slow, fast = 1 - pyo.exp(-5.39 * r), 1 - pyo.exp(-107.9 * r)
        return 0.036 / fast + 0.095 - 9.27e-4 / r * pyo.log(slow / fast)

    def rows(air, bed):
        yield 4.62e-10 * air**2.85 * bed + 1.055e-4 * air <= 0.2
        yield 8.2e-7 * air**1.85 * bed <= 7 / 48
        yield 109.6 * bed / air**0.41 * drying_time(air, bed) <= 2

    return model([(100, 2000), (0.05, 2)], lambda air, bed: 0.033 * air / drying_time(air, bed), rows, pyo.maximize)


def hundred_stages():
    """Optimal control with three inputs at each of 100 stages (Luus, 1998)."""

    def cost(*u):
        x1, x2, x3, first, second = 2, 5, 7, [], []
        for u1, u2, u3 in zip(u[0::3], u[1::3], u[2::3], strict=True):
            first.append(x1**2 + x2**2 + 2 * u3**2)
            second.append(x3**2 + 2 * u1**2 + 2 * u2**2)
            x1 = x1 / (1 + 0.01 * u1 * (3 + u2))
            x2, x3 = (x2 + u1 * x1) / (1 + u1 * (1 + u2)), x3 / (1 + 0.01 * u2 * (1 + u3))
        return x1**2 + x2**2 + x3**2 + pyo.sqrt(sum(first) * sum(second))

    return model([(0, 4), (0, 4), (0, 0.5)] * 100, cost, start=[2, 2, 0.25] * 100)


def regression():
    data = [7.31, 7.55, 7.80, 8.05, 8.31, 8.57, 8.84, 9.12, 9.40, 9.69, 9.99, 10.30]

    def squares(a, b, c, d):
        return sum((a * x**c + b * x**d - y) ** 2 for x, y in enumerate(data, 12))

    return model([(0, 1), (1, 8), (1, 5), (0, 1)], squares)


def damped_waves(n):
    def waves(*x):
        return sum(0.940249612 + pyo.exp(-0.1 * v**2) * pyo.sin(10 * v) * pyo.cos(8 * v) for v in x)

    return model([(-10, 10)] * n, waves)


def branin():
    def height(a, b):
        return (
            (b - 5.1 * a**2 / (4 * math.pi**2) + 5 * a / math.pi - 6) ** 2
            + 10 * (1 - 1 / (8 * math.pi)) * pyo.cos(a)
            + 10
        )

    return model([(-5, 10), (0, 15)], height)


def twelve_optima():
    return model([(-5, 5)] * 2, lambda a, b: pyo.cos(a) ** 2 + pyo.sin(b) ** 2)


def camelback():
    def humps(a, b):
        return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b - 4 * (1 - b**2) * b**2

    return model([(-2, 2)] * 2, humps, lambda a, b: [a**2 + (b - 1) ** 2 <= 4])


def n_dt(n):
    return model([(-5, 5)] * n, lambda *x: sum(v**4 - 16 * v**2 + 5 * v for v in x) / 2)


def sines(n):
    return model([(3, 13)] * n, lambda *x: sum(pyo.sin(v) + pyo.sin(2 * v / 3) for v in x))


def g04():
    def rows(a, b, c, d, e):
        yield 0, 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e, 92
        yield 90, 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2, 110
        yield 20, 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d, 25

    def cost(a, b, c, d, e):
        return 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141

    return model([(78, 102), (33, 45)] + [(27, 45)] * 3, cost, rows)


def g06():
    def rows(a, b):
        return (a - 5) ** 2 + (b - 5) ** 2 >= 100, (a - 6) ** 2 + (b - 5) ** 2 <= 82.81

    return model([(13, 100), (0, 100)], lambda a, b: (a - 10) ** 3 + (b - 20) ** 3, rows)


def g08():
    def ripples(a, b):
        return -(pyo.sin(2 * math.pi * a) ** 3) * pyo.sin(2 * math.pi * b) / (a**3 * (a + b))

    return model([(0, 10)] * 2, ripples, lambda a, b: (a**2 - b <= -1, (b - 4) ** 2 - a <= -1))


def g09():
    def cost(a, b, c, d, e, f, g):
        first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2
        return first + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g

    def rows(a, b, c, d, e, f, g):
        yield 2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e <= 127
        yield 7 * a + 3 * b + 10 * c**2 + d - e <= 282
        yield 23 * a + b**2 + 6 * f**2 - 8 * g <= 196
        yield 4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g <= 0

    return model([(-10, 10)] * 7, cost, rows)


def g12():
    def in_one_of_729_balls(*x):
        yield sum(minimum((v - centre) ** 2 for centre in range(1, 10)) for v in x) <= 0.0625

    return model([(0, 10)] * 3, lambda *x: 1 - sum((v - 5) ** 2 for v in x) / 100, in_one_of_729_balls, pyo.maximize)


def g18():
    def rows(a, b, c, d, e, f, g, h, i):
        sides = [
            (c, d),
            (i, 0),
            (e, f),
            (a, b - i),
            (a - e, b - f),
            (a - g, b - h),
            (c - e, d - f),
            (c - g, d - h),
            (g, h - i),
        ]
        yield from (dx**2 + dy**2 <= 1 for dx, dy in sides)
        yield from (area <= 0 for area in (b * c - a * d, -c * i, e * i, f * g - e * h))

    def cost(a, b, c, d, e, f, g, h, i):
        return -0.5 * (a * d - b * c + c * i - e * i + e * h - f * g)

    return model([(-10, 10)] * 8 + [(0, 20)], cost, rows)


PROBLEMS = {
    "Rosenbrock 2": (partial(rosenbrock, 2, start=[-1.2, 1]), 0),
    "Rosenbrock 4": (partial(rosenbrock, 4, start=[-1.2, 1] * 2), 0),
    "Colville": (colville, 0),
    "Dixon": (dixon, 0),
    "Meyer-Roth": (meyer_roth, 87.94586),
    "triple exponential": (triple_exponential, 0),
    "four maxima": (four_maxima, 11.67664),
    "fuel allocation": (fuel_allocation, 3.052078),
    "extraction 1": (extraction.build, extraction.CASES[1].optimum),
    "extraction 2": (partial(extraction.build, extraction.CASES[2]), extraction.CASES[2].optimum),
    "Rosen-Suzuki": (rosen_suzuki, -44),
    "equilibrium": (chemical_equilibrium.build, chemical_equilibrium.OPTIMUM),
    "alkylation": (alkylation.build, alkylation.OPTIMUM),
    "dryer": (dryer, 172.487),
    "Williams-Otto": (williams_otto.build, williams_otto.OPTIMUM),
    "hundred stages": (hundred_stages, 258.339218),
    "regression": (regression, 2.981e-5),
    "Branin": (branin, 0.397887),
    "g04": (g04, -30665.539),
    "g06": (g06, -6961.814),
    "g08": (g08, -0.09582504),
    "g09": (g09, 680.6301),
    "g12": (g12, 1),
    "g18": (g18, -0.8660254),
}
