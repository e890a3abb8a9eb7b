"""Check sweeps, fronts and diagnoses of generated integer models against enumeration."""

import itertools
import random
import re

import pyomo.environ as pyo

import pyomo_simpsa
from examples.benchmarks._common import arguments, print_header, print_row


class Generated:
    """A few small integers, and functions of them that work on numbers and on Pyomo's variables alike."""

    def __init__(self, seed):
        self.random = draw = random.Random(seed)
        self.tops = [draw.choice([1, 1, 2, 4]) for _ in range(draw.randint(3, 6))]
        self.points = list(itertools.product(*(range(top + 1) for top in self.tops)))
        self.model = m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.tops)), domain=pyo.Integers, bounds=lambda m, j: (0, self.tops[j]))
        m.links = pyo.ConstraintList()
        m.named = pyo.VarList()
        self.x = list(m.x.values())
        self._is_mixed = draw.random() < 0.3

    def function(self, least=-9):
        draw, count = self.random, len(self.tops)
        weights = [draw.randint(least, 30) for _ in range(count)]
        pairs = [(draw.randint(-5, 5), draw.randrange(count), draw.randrange(count)) for _ in range(draw.randint(0, 2))]
        return lambda x: sum(w * v for w, v in zip(weights, x, strict=True)) + sum(c * x[i] * x[j] for c, i, j in pairs)

    def expression(self, function):
        """In some models it goes through a continuous variable, so that the designs are not simply enumerated."""
        if not self._is_mixed:
            return function(self.x)
        named = self.model.named.add()
        self.model.links.add(named == function(self.x))
        return named


def wrong_rows(seed):
    case = Generated(seed)
    m, weight, worth, extra = case.model, case.function(1), case.function(), case.function()
    m.limit = pyo.Param(initialize=0, mutable=True)
    price = case.random.choice([0, 0.01, -0.02])
    m.fits = pyo.Constraint(expr=case.expression(weight) <= m.limit)
    m.worth = pyo.Objective(expr=case.expression(worth) + price * m.limit * extra(case.x), sense=pyo.maximize)
    limits = sorted(case.random.sample(range(-3, max(map(weight, case.points)) + 12), 12))
    table = pyomo_simpsa.sweep(m, [(m.limit, limits)], seed=seed)
    wrong = []
    for limit, found, status in zip(limits, table.to_dataframe()["objective"], table.statuses, strict=True):
        best = max((worth(x) + price * limit * extra(x) for x in case.points if weight(x) <= limit), default=None)
        is_right = status in ("infeasible", "no point found") if best is None else abs(found - best) < 1e-4
        if not is_right:
            wrong.append((limit, found, best))
    return wrong


def wrong_points(seed):
    """Those that are missing, dominated or listed twice."""
    case = Generated(seed)
    m, draw, weight = case.model, case.random, case.function(1)
    limit = draw.uniform(0.4, 1) * max(map(weight, case.points))
    m.fits = pyo.Constraint(expr=weight(case.x) <= limit)
    functions = [case.function() for _ in range(draw.choice([2, 2, 3]))]
    senses = [1, -1, draw.choice([1, -1])][: len(functions)]
    constants = [draw.choice([0, 0, 1e4, -1e7]) for _ in functions]
    m.goal = pyo.Objective(
        range(len(functions)),
        rule=lambda m, k: case.expression(lambda x: functions[k](x) + constants[k]),
        sense=lambda m, k: senses[k],
    )
    costs = {tuple(s * f(x) for s, f in zip(senses, functions, strict=True)) for x in case.points if weight(x) <= limit}
    best = {a for a in costs if not any(b != a and all(map(int.__le__, b, a)) for b in costs)}
    front = pyomo_simpsa.pareto(m, m.goal, points=max(len(best) + draw.choice([0, 5]), 3), seed=seed)
    found = [tuple(round(v) for v in senses * (row - constants)) for row in front.to_dataframe().to_numpy()]
    repeated = [point for point in found if found.count(point) > 1]
    return [*best.symmetric_difference(found), *repeated] if front.is_complete else ["incomplete"]


def wrong_repairs(seed):
    """Those that do not work as they are printed; and the conflict, if it is none."""
    case = Generated(seed)
    m, draw = case.model, case.random
    functions = [case.function(1) for _ in range(3)]
    scales = [draw.choice([1, 1 / 3, 0.0137, 1e3 / 7]) for _ in functions]
    m.base = pyo.Var(initialize=draw.uniform(0, 3))
    m.base.fix()
    most = draw.uniform(0.1, 0.5) * scales[0] * max(map(functions[0], case.points))
    allowed = [x for x in case.points if scales[0] * functions[0](x) <= most]
    least = scales[1] * (max(map(functions[1], allowed)) + draw.uniform(0.1, 9)) + m.base.value
    m.most = pyo.Constraint(expr=scales[0] * case.expression(functions[0]) <= most)
    m.least = pyo.Constraint(expr=scales[1] * functions[1](case.x) + m.base >= least)
    m.other = pyo.Constraint(expr=scales[2] * functions[2](case.x) >= -1e6)
    found = pyomo_simpsa.diagnose(m, seed=seed)

    def is_feasible(data, tops):
        for x in itertools.product(*(range(int(top[0]), int(top[1]) + 1) for top in tops)):
            first, second = scales[0] * functions[0](x), scales[1] * functions[1](x) + data["base"]
            if first <= data["most"] + 1e-12 * abs(first) and second >= data["least"] - 1e-12 * abs(second):
                return True
        return False

    wrong = [] if found.repairs else ["no repair"]
    for repair in found.repairs:
        data = {"most": most, "least": least, "base": m.base.value}
        tops = [[0, top] for top in case.tops]
        for name, way, number in re.findall(r"'(\S+)': (raise|lower) the [a-z ]+ from \S+ to ([^;\s]+)", str(repair)):
            if name in data:
                data[name] = float(number)
            else:
                tops[int(name[2:-1])][way == "raise"] = float(number)
        if not is_feasible(data, tops):
            wrong.append(str(repair))
    names = {component.name for component in found.conflict}
    data = {"most": most if "most" in names else 1e99, "least": least if "least" in names else -1e99}
    tops = [(0, top) if f"x[{j}]" in names else (-1, top + 1) for j, top in enumerate(case.tops)]
    if is_feasible(data | {"base": m.base.value if "base" in names else 1e50}, tops):
        wrong.append(f"no conflict: {sorted(names)}")
    return wrong


if __name__ == "__main__":
    count = arguments(__doc__, 100).seeds
    print_header("Tool", "Models", "With a fault")
    for tool, check, models in (
        ("sweep", wrong_rows, 2 * count),
        ("pareto", wrong_points, count),
        ("diagnose", wrong_repairs, count),
    ):
        faults = {seed: wrong for seed in range(models) if (wrong := check(seed))}
        print_row(tool, models, faults or 0)
