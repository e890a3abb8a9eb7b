"""Solve an example and print the variables of interest."""

import pyomo.environ as pyo

import pyomo_simpsa  # noqa: F401


def solve_and_show(model, *names, **options):
    results = pyo.SolverFactory("msimpsa").solve(model, tee=True, options=options)
    for name in names:
        values = model.component(name).extract_values()
        shown = (f"{value:.6g}" if key is None else f"{key}: {value:.6g}" for key, value in values.items())
        print(f"{name:>16}  {', '.join(shown)}")
    return results
