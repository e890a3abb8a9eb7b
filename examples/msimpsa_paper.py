"""Examples 1 to 11 of Cardoso, Salcedo, Feyo de Azevedo and Barbosa (1997), with their equalities left in."""

import pyomo.environ as pyo

from examples import batch_plant
from examples._show import solve_and_show


def one():
    """A nonconvex constraint that makes a local optimum at y = 0 (Kocis and Grossmann, 1988)."""
    m = pyo.ConcreteModel("example 1")
    m.x = pyo.Var(bounds=(0, 1.6))
    m.y = pyo.Var(domain=pyo.Binary)
    m.curve = pyo.Constraint(expr=m.x**2 + m.y >= 1.25)
    m.limit = pyo.Constraint(expr=m.x + m.y <= 1.6)
    m.cost = pyo.Objective(expr=2 * m.x + m.y)
    return m


def two():
    """A nonlinear equality (Kocis and Grossmann, 1987)."""
    m = pyo.ConcreteModel("example 2")
    m.x1 = pyo.Var(bounds=(0.5, 1.4))
    m.x2 = pyo.Var()
    m.y = pyo.Var(domain=pyo.Binary)
    m.link = pyo.Constraint(expr=m.x1 == 2 * pyo.exp(-m.x2))
    m.limit = pyo.Constraint(expr=m.x2 + m.y <= m.x1)
    m.cost = pyo.Objective(expr=2 * m.x1 + m.x2 - m.y)
    return m


def three():
    """A small feasible region behind a nonconvex constraint (Floudas, 1995)."""
    m = pyo.ConcreteModel("example 3")
    m.x1 = pyo.Var(bounds=(0.2, 1))
    m.x2 = pyo.Var(bounds=(-2.22554, -1))
    m.y = pyo.Var(domain=pyo.Binary)
    m.curve = pyo.Constraint(expr=pyo.exp(m.x1 - 0.2) + m.x2 >= 0)
    m.x2_limit = pyo.Constraint(expr=m.x2 + 1.1 * m.y <= -1)
    m.x1_limit = pyo.Constraint(expr=m.x1 - 1.2 * m.y <= 0.2)
    m.cost = pyo.Objective(expr=5 * (m.x1 - 0.5) ** 2 - 0.7 * m.y + 0.8)
    return m


def four():
    """Two equalities leave only the binaries free (Kocis and Grossmann, 1988)."""
    m = pyo.ConcreteModel("example 4")
    m.x = x = pyo.Var([1, 2], domain=pyo.NonNegativeReals)
    m.y = y = pyo.Var([1, 2, 3], domain=pyo.Binary)
    m.first = pyo.Constraint(expr=x[1] ** 2 + y[1] == 1.25)
    m.second = pyo.Constraint(expr=x[2] ** 1.5 + 1.5 * y[2] == 3)
    m.first_limit = pyo.Constraint(expr=x[1] + y[1] <= 1.6)
    m.second_limit = pyo.Constraint(expr=1.333 * x[2] + y[2] <= 3)
    m.third_needs_another = pyo.Constraint(expr=y[3] <= y[1] + y[2])
    m.cost = pyo.Objective(expr=2 * x[1] + 3 * x[2] + 1.5 * y[1] + 2 * y[2] - 0.5 * y[3])
    return m


def five():
    """Which of two reactors makes 10 units of product more cheaply? (Kocis and Grossmann, 1989)."""
    best_yield, rate = {1: 0.9, 2: 0.8}, {1: 0.5, 2: 0.4}
    fixed_cost, volume_cost = {1: 7.5, 2: 5.5}, {1: 7, 2: 6}
    m = pyo.ConcreteModel("example 5")
    m.reactors = pyo.Set(initialize=[1, 2])
    m.built = pyo.Var(m.reactors, domain=pyo.Binary)
    m.volume = pyo.Var(m.reactors, domain=pyo.NonNegativeReals)
    m.feed = pyo.Var(m.reactors, domain=pyo.NonNegativeReals)
    m.product = pyo.Var(m.reactors, domain=pyo.NonNegativeReals)
    m.raw_material = pyo.Var(domain=pyo.NonNegativeReals)

    @m.Constraint(m.reactors)
    def conversion(m, r):
        return m.product[r] == best_yield[r] * (1 - pyo.exp(-rate[r] * m.volume[r])) * m.feed[r]

    m.choose_one = pyo.Constraint(expr=sum(m.built.values()) == 1)
    m.split = pyo.Constraint(expr=sum(m.feed.values()) == m.raw_material)
    m.demand = pyo.Constraint(expr=sum(m.product.values()) == 10)
    m.volume_if_built = pyo.Constraint(m.reactors, rule=lambda m, r: m.volume[r] <= 10 * m.built[r])
    m.feed_if_built = pyo.Constraint(m.reactors, rule=lambda m, r: m.feed[r] <= 20 * m.built[r])
    investment = sum(fixed_cost[r] * m.built[r] + volume_cost[r] * m.volume[r] for r in m.reactors)
    m.cost = pyo.Objective(expr=investment + 5 * m.raw_material)
    return m


def six():
    """Quadratic capital budgeting (Kocis and Grossmann, 1988)."""
    m = pyo.ConcreteModel("example 6")
    m.y = y = pyo.Var([1, 2, 3, 4], domain=pyo.Binary)
    m.enough = pyo.Constraint(expr=y[1] + 2 * y[2] + y[3] + 3 * y[4] >= 4)
    m.cost = pyo.Objective(expr=(y[1] + 2 * y[2] + 3 * y[3] - y[4]) * (2 * y[1] + 5 * y[2] + 3 * y[3] - 6 * y[4]))
    return m


def seven():
    """Nonlinear in both kinds of variable (Yuan et al., 1989)."""
    m = pyo.ConcreteModel("example 7")
    m.x = x = pyo.Var([1, 2, 3], domain=pyo.NonNegativeReals)
    m.y = y = pyo.Var([1, 2, 3, 4], domain=pyo.Binary)
    m.limits = pyo.ConstraintList()
    m.limits.add(y[1] + y[2] + y[3] + x[1] + x[2] + x[3] <= 5)
    m.limits.add(y[3] ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2 <= 5.5)
    for j, i, limit in [(1, 1, 1.2), (2, 2, 1.8), (3, 3, 2.5), (4, 1, 1.2)]:
        m.limits.add(y[j] + x[i] <= limit)
    for j, i, limit in [(2, 2, 1.64), (3, 3, 4.25), (2, 3, 4.64)]:
        m.limits.add(y[j] ** 2 + x[i] ** 2 <= limit)
    discrete_part = (y[1] - 1) ** 2 + (y[2] - 2) ** 2 + (y[3] - 1) ** 2 - pyo.log(y[4] + 1)
    m.cost = pyo.Objective(expr=discrete_part + sum((x[i] - i) ** 2 for i in x))
    return m


def eight():
    """The most reliable system of three modules in series, each of parts in parallel (Berman and Ashrafi, 1993)."""
    failure = {1: 0.1, 2: 0.2, 3: 0.15, 4: 0.05, 5: 0.2, 6: 0.15, 7: 0.02, 8: 0.06}
    price = {1: 3, 2: 1, 3: 2, 4: 3, 5: 2, 6: 1, 7: 3, 8: 2}
    parts = {"first": [1, 2, 3], "second": [4, 5, 6], "third": [7, 8]}
    m = pyo.ConcreteModel("example 8")
    m.fitted = pyo.Var(list(failure), domain=pyo.Binary)
    m.works = pyo.Var(list(parts), bounds=(0, 1))

    @m.Constraint(list(parts))
    def module_reliability(m, module):
        return m.works[module] == 1 - pyo.prod(failure[k] ** m.fitted[k] for k in parts[module])

    m.some_part = pyo.Constraint(list(parts), rule=lambda m, module: sum(m.fitted[k] for k in parts[module]) >= 1)
    m.budget = pyo.Constraint(expr=sum(price[k] * m.fitted[k] for k in price) <= 10)
    m.reliability = pyo.Objective(expr=pyo.prod(m.works.values()), sense=pyo.maximize)
    return m


def nine():
    """Himmelblau's process model with two integers (Wong, 1990)."""
    m = pyo.ConcreteModel("example 9")
    m.x = x = pyo.Var([1, 2, 3], bounds=(27, 45))
    m.y = y = pyo.Var([1, 2], domain=pyo.Integers, bounds={1: (78, 102), 2: (33, 45)})
    m.s = s = pyo.Var([1, 2, 3], bounds={1: (None, 92), 2: (None, 20), 3: (None, 5)})
    m.responses = pyo.ConstraintList()
    m.responses.add(s[1] == 85.334407 + 0.0056858 * y[2] * x[3] + 0.0006262 * y[1] * x[2] - 0.0022053 * x[1] * x[3])
    m.responses.add(s[2] == 80.51249 + 0.0071317 * y[2] * x[3] + 0.0029955 * y[1] * y[2] + 0.0021813 * x[1] ** 2 - 90)
    m.responses.add(s[3] == 9.300961 + 0.0047026 * x[1] * x[3] + 0.0012547 * y[1] * x[1] + 0.0019085 * x[1] * x[2] - 20)
    profit = 40792.141 - 5.357854 * x[1] ** 2 - 0.835689 * y[1] * x[3] - 37.29329 * y[1]
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def ten():
    return batch_plant.build(batch_plant.SMALL)


def eleven():
    return batch_plant.build(batch_plant.LARGE)


# By number: the model and its optimum. Example 8's is that of the printed data, not the printed 0.93634.
EXAMPLES = {
    1: (one, 2.0),
    2: (two, 2.124468),
    3: (three, 1.076543),
    4: (four, 7.66718),
    5: (five, 99.23963),
    6: (six, -6.0),
    7: (seven, 4.579582),
    8: (eight, 0.9434705),
    9: (nine, 32217.43),
    10: (ten, 38499.46),
    11: (eleven, 285506.5),
}

if __name__ == "__main__":
    for build, _ in EXAMPLES.values():
        solve_and_show(build())
