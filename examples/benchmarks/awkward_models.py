"""Generated models of the kinds that tempt a solver into a false claim. Each one minimises, and knows its optimum."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo


class Case(NamedTuple):
    model: pyo.ConcreteModel
    reached: float  # by a feasible point. Infinite if none is known, and minus infinity if the model is unbounded
    least: float  # no feasible point is better. Infinite if there is none


def exactly(model, optimum):
    return Case(model, optimum, optimum)


def dot(numbers, terms):
    return sum(number * term for number, term in zip(numbers, terms, strict=True))


def penalised_slacks(draw):
    """Buy units to meet demands, each of which may be missed at a high price."""
    count, price = draw.randint(4, 8), 10.0 ** draw.randint(3, 12)
    sizes, costs = [draw.randint(20, 99) for _ in range(count)], [draw.randint(30, 99) / 100 for _ in range(count)]
    demands = [round(sum(sizes) * draw.uniform(0.2, 0.7)) for _ in range(draw.choice([1, 3, 50]))]
    wish, m = draw.uniform(0, 2) * (draw.random() < 0.5), pyo.ConcreteModel()
    m.buy, m.short = pyo.Var(range(count), domain=pyo.Binary), pyo.Var(range(len(demands)), bounds=(0, None))
    m.meet = pyo.Constraint(
        m.short.index_set(), rule=lambda m, t: dot(sizes, m.buy.values()) + m.short[t] >= demands[t]
    )
    m.trim = pyo.Var(bounds=(0, 1))
    running = (m.trim - wish) ** 2 if wish else 0
    m.objective = pyo.Objective(expr=dot(costs, m.buy.values()) + running + price * sum(m.short.values()))
    designs = itertools.product((0, 1), repeat=count)
    return exactly(m, min(dot(costs, d) for d in designs if dot(sizes, d) >= max(demands)) + max(wish - 1, 0) ** 2)


def big_m(draw):
    """Place units on a line, near where each is wanted, with no overlap."""
    count, large, m = draw.randint(3, 4), 10.0 ** draw.randint(3, 9), pyo.ConcreteModel()
    wishes, weights, widths = ([draw.randint(1, most) for _ in range(count)] for most in (9, 6, 6))
    reach, pairs = draw.choice([None, large / 4]), list(itertools.combinations(range(count), 2))
    m.x, m.after = pyo.Var(range(count), bounds=(reach and -reach, reach)), pyo.Var(pairs, domain=pyo.Binary)
    m.apart = pyo.ConstraintList()
    for i, j in pairs:
        m.apart.add(m.x[i] + widths[i] <= m.x[j] + large * m.after[i, j])
        m.apart.add(m.x[j] + widths[j] <= m.x[i] + large * (1 - m.after[i, j]))
    m.objective = pyo.Objective(expr=10 + dot(weights, [(m.x[i] - wishes[i]) ** 2 for i in range(count)]))

    def cost(order):
        """By the max-min formula of isotonic regression."""
        w = np.array([weights[i] for i in order])
        y = np.array([wishes[i] - sum(widths[k] for k in order[:place]) for place, i in enumerate(order)])
        fit = [
            max(min(np.average(y[a:b], weights=w[a:b]) for b in range(k + 1, count + 1)) for a in range(k + 1))
            for k in range(count)
        ]
        return float(w @ (fit - y) ** 2)

    return exactly(m, 10 + min(map(cost, itertools.permutations(range(count)))))


def forbidden_choices(draw):
    """Serve towns from sites. A route that may not be used has a high price."""
    sites, towns, price, m = range(3), range(6), 10.0 ** draw.randint(5, 12), pyo.ConcreteModel()
    needs, rents = [draw.randint(10, 50) for _ in towns], [draw.randint(80, 140) for _ in sites]
    rooms = [sum(needs[i::3]) + draw.randint(0, 90) for i in sites]
    fares = [
        [price if draw.random() < 0.5 and i != j % 3 else draw.randint(2000, 2100) / 99 for j in towns] for i in sites
    ]
    m.y, m.x = pyo.Var(sites, domain=pyo.Binary), pyo.Var(sites, towns, domain=pyo.Binary)
    m.served = pyo.Constraint(towns, rule=lambda m, j: sum(m.x[:, j]) == 1)
    m.room = pyo.Constraint(sites, rule=lambda m, i: dot(needs, m.x[i, :]) <= rooms[i] * m.y[i])
    m.objective = pyo.Objective(expr=dot(rents, m.y.values()) + sum(dot(fares[i], m.x[i, :]) for i in sites))
    plans = [
        plan
        for plan in itertools.product(sites, repeat=len(towns))
        if all(dot(needs, [site == i for site in plan]) <= rooms[i] for i in sites)
    ]
    return exactly(m, min(sum(rents[i] for i in set(p)) + sum(fares[i][j] for j, i in enumerate(p)) for p in plans))


def wide_integers(draw):
    m, kind, reach = pyo.ConcreteModel(), draw.randrange(4), 10 ** draw.randint(3, 12)
    m.n, m.k = pyo.Var(domain=pyo.Integers), pyo.Var(domain=pyo.Integers)
    if kind == 0:  # large, with few values
        m.n.bounds, wish = (reach, reach + 10), reach + draw.randint(0, 10)
        m.objective = pyo.Objective(expr=(m.n - wish) ** 2 + 1)
        return exactly(m, 1)
    if kind == 1:  # an optimum of zero among large values
        m.n.bounds = m.k.bounds = 1000, 2000
        m.objective = pyo.Objective(expr=(m.n * m.k - draw.randint(1000, 2000) * draw.randint(1000, 2000)) ** 2)
        return exactly(m, 0)
    m.n.bounds, m.k.bounds, slope = (-reach, reach), (0, 5), draw.uniform(0.1, 1) / reach
    if kind == 2:  # a faint slope over a long way
        m.link = pyo.Constraint(expr=m.n <= reach * (m.k - 2) / 2)
        m.objective = pyo.Objective(expr=3 + 0.2 * m.k - slope * m.n)
        return exactly(m, min(3 + 0.2 * k - slope * min(reach, reach * (k - 2) / 2) for k in range(6)))
    needle = draw.randint(-reach, -reach // 2)
    m.objective = pyo.Objective(expr=m.k + slope * m.n**3 / (m.n - 0.5) ** 2 - pyo.Expr_if(m.n == needle, 5, 0))
    return exactly(m, slope * needle**3 / (needle - 0.5) ** 2 - 5)


def steps(draw):
    """Integers under steps, where the last bit decides. Pyomo's own arithmetic is the reference."""
    m, share, shift = pyo.ConcreteModel(), draw.choice([0.1, 0.2, 0.3, 0.7, 1.1]), draw.randint(1, 9)
    first = 10 * draw.randint(1, 30) - shift
    m.n = pyo.Var(domain=pyo.Integers, bounds=(first - draw.randint(0, 2), first + draw.randint(0, 5)))
    m.k = pyo.Var(domain=pyo.Integers, bounds=(1, 3))
    level = draw.choice(
        [
            share * (m.n + shift),
            (share * m.k) * (m.n + shift),
            (m.n + shift) / 10 + share * m.k - share,
            share * (m.n * m.k),
        ]
    )
    m.n.value, m.k.value = first, 1
    edge = pyo.value(level)
    step = draw.choice(
        [pyo.ceil(level), pyo.floor(level), pyo.Expr_if(level <= edge, 1, 2), pyo.Expr_if(level == edge, 0, 3)]
    )
    m.row = pyo.Constraint(expr=draw.choice([step <= pyo.value(step), step >= pyo.value(step)]))
    m.objective = pyo.Objective(expr=draw.choice([1, -1]) * m.n + m.k + draw.choice([step, 0, pyo.sqrt(edge - level)]))
    objectives = []
    for values in itertools.product(range(m.n.lb, m.n.ub + 1), (1, 2, 3)):
        m.n.value, m.k.value = values
        if m.row.slack() >= 0 and (pyo.value(level) <= edge or "sqrt" not in str(m.objective.expr)):
            objectives.append(pyo.value(m.objective))
    m.n.value = m.k.value = None
    return exactly(m, min(objectives))


def ratios_near_zero(draw):
    """A recovery is best where both flows may vanish."""
    m, share, most = pyo.ConcreteModel(), draw.uniform(0.3, 1), 10.0 ** draw.randint(-2, 4)
    m.flow, m.waste = pyo.Var(range(draw.randint(2, 4)), bounds=(0, most)), pyo.Var(bounds=(0, most))
    (feed, *later), m.rows = m.flow.values(), pyo.ConstraintList()
    m.rows.add(later[0] <= share * feed if draw.random() < 0.5 else later[0] + m.waste == share * feed)
    for before, after in itertools.pairwise(later):
        m.rows.add(after <= before)
    recovery = later[-1] / feed
    if draw.random() < 0.4:
        m.recovery = pyo.Var()
        m.rows.add(m.recovery == recovery)
        recovery = m.recovery
    m.objective = pyo.Objective(expr=-recovery + draw.choice([0, 0.1]) * feed / most)
    return exactly(m, -share)


def missing_bounds(draw):
    """Models that are bounded far out, contradictory, or unbounded along a curve."""
    m, kind, c = pyo.ConcreteModel(), draw.randrange(4), draw.uniform(1, 12)
    m.x, m.y, m.rows = pyo.Var(bounds=(1, None)), pyo.Var(), pyo.ConstraintList()
    m.objective = pyo.Objective(expr=-m.x)
    if kind == 0:
        m.rows.add(m.x <= m.y)
        m.rows.add(m.y <= m.x + c - pyo.log(m.x))
        return exactly(m, -math.exp(c))
    if kind == 1:
        curve, shift = draw.choice([m.x * m.x, m.x**1.5, m.x * pyo.log(m.x)]), draw.choice([0, 5])
        m.rows.add(curve <= m.y + shift)
        m.rows.add(curve >= m.y + shift + c)
        return exactly(m, math.inf)
    if kind == 2:
        price = 10.0 ** -draw.randint(1, 5)
        m.rows.add(m.y <= c * pyo.sqrt(m.x))
        m.objective.expr = price * m.x - m.y
        return exactly(m, -c * c / (4 * price))
    curve = draw.choice([pyo.sqrt(m.x), m.x**0.3, pyo.log(m.x), m.x**2]) + draw.choice([0, c])
    m.rows.add(draw.choice([m.y <= curve, m.y == curve]))
    m.objective.expr = -m.y
    return exactly(m, -math.inf)


KINDS = [penalised_slacks, big_m, forbidden_choices, wide_integers, steps, ratios_near_zero, missing_bounds]
