"""The five cheapest designs of the small batch plant, from one solve."""

import pyomo.environ as pyo

from examples import batch_plant


def best_designs(model, count=5):
    results = pyo.SolverFactory("msimpsa").solve(model, load_solutions=False, options={"pool_size": count})
    model.solutions.load_from(results)
    for k in range(len(model.solutions)):
        model.solutions.select(k)
        yield [round(units.value) for units in model.units.values()], pyo.value(model.cost)


if __name__ == "__main__":
    for units, cost in best_designs(batch_plant.build(batch_plant.SMALL)):
        print(f"units {units}  cost {cost:,.0f}")
