"""A multiproduct batch plant: how many vessels, of what size, does each stage need?

Examples 10 and 11 of the M-SIMPSA paper, after Grossmann and Sargent (1979) and Kocis and Grossmann (1988).
"""

import random
from typing import NamedTuple

import pyomo.environ as pyo

from examples._show import solve_and_show


class Plant(NamedTuple):
    demand: list  # kg, by product
    size_factor: list  # L/kg, by product and stage
    processing_time: list  # h, by product and stage
    most_units: int
    volumes: tuple  # L, smallest and largest
    horizon: float = 6000  # h


SMALL = Plant([40_000, 20_000], [[2, 3, 4], [4, 6, 3]], [[8, 20, 8], [16, 4, 4]], 3, (250, 2500))
LARGE = Plant(
    demand=[250_000, 150_000, 180_000, 160_000, 120_000],
    size_factor=[
        [7.9, 2.0, 5.2, 4.9, 6.1, 4.2],
        [0.7, 0.8, 0.9, 3.4, 2.1, 2.5],
        [0.7, 2.6, 1.6, 3.6, 3.2, 2.9],
        [4.7, 2.3, 1.6, 2.7, 1.2, 2.5],
        [1.2, 3.6, 2.4, 4.5, 1.6, 2.1],
    ],
    processing_time=[
        [6.4, 4.7, 8.3, 3.9, 2.1, 1.2],
        [6.8, 6.4, 6.5, 4.4, 2.3, 3.2],
        [1.0, 6.3, 5.4, 11.9, 5.7, 6.2],
        [3.2, 3.0, 3.5, 3.3, 2.8, 3.4],
        [2.1, 2.5, 4.2, 3.6, 3.7, 2.2],
    ],
    most_units=4,
    volumes=(300, 3000),
)


def made_up(products, stages):
    """A plant of any size, with data in the ranges of the large one."""
    draw = random.Random(0).uniform
    sizes, times = ([[draw(1, most) for _ in range(stages)] for _ in range(products)] for most in (6, 9))
    return Plant([draw(1e5, 2e5) for _ in range(products)], sizes, times, 4, (300, 3000), 1400 * products)


def build(plant=LARGE):
    m = pyo.ConcreteModel("batch plant")
    m.products = pyo.RangeSet(0, len(plant.demand) - 1)
    m.stages = pyo.RangeSet(0, len(plant.size_factor[0]) - 1)

    def cycle_limits(m, i):
        slowest = max(plant.processing_time[i])
        return slowest / plant.most_units, slowest

    def batch_limits(m, i):
        return plant.demand[i] * cycle_limits(m, i)[0] / plant.horizon, plant.volumes[1] / max(plant.size_factor[i])

    m.units = pyo.Var(m.stages, domain=pyo.Integers, bounds=(1, plant.most_units))
    m.volume = pyo.Var(m.stages, bounds=plant.volumes)
    m.batch = pyo.Var(m.products, bounds=batch_limits)
    m.cycle = pyo.Var(m.products, bounds=cycle_limits)

    @m.Constraint(m.products, m.stages)
    def batch_fits(m, i, j):
        return m.volume[j] >= plant.size_factor[i][j] * m.batch[i]

    @m.Constraint(m.products, m.stages)
    def stage_keeps_up(m, i, j):
        return m.units[j] * m.cycle[i] >= plant.processing_time[i][j]

    m.horizon = pyo.Constraint(expr=sum(plant.demand[i] * m.cycle[i] / m.batch[i] for i in m.products) <= plant.horizon)
    m.cost = pyo.Objective(expr=sum(250 * m.units[j] * m.volume[j] ** 0.6 for j in m.stages))
    return m


if __name__ == "__main__":
    solve_and_show(build(), "units", "volume", "batch", "cycle")
