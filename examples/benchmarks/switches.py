"""Switches that matter little on small smooth models, each on and off where it does matter. One case needs IDAES."""

from statistics import median

import pyomo.environ as pyo

from examples import batch_plant, williams_otto
from examples.benchmarks import simulators
from examples.benchmarks._common import arguments, print_header, print_row, run, target_of
from examples.msimpsa_paper import EXAMPLES


def large_batch_plant():
    return batch_plant.build(batch_plant.made_up(60, 40))


def rounded_reactor():
    return simulators.build(lambda **x: round(simulators.profit(**x), 3))


def cold_column():
    from examples import idaes_flowsheet

    m = idaes_flowsheet.column()
    m.nothing = pyo.Objective(expr=0)
    return m


def rate_constants():
    """A local optimum in every decade or so, of twelve."""
    m = pyo.ConcreteModel()
    m.k = pyo.Var(range(4), bounds=(1e-12, 1))
    misses = [pyo.log10(k) + 2.3 * (j + 1) for j, k in m.k.items()]
    m.misfit = pyo.Objective(expr=sum(miss**2 / 20 + 1 - pyo.cos(4 * miss) for miss in misses))
    return m


def cases():
    """Switch, label, build, best known value, the gap that counts as success, seconds to reach it, other options."""
    otto, unrefined = (williams_otto.build, 121.534226, 1e-4, 1), {"refinement": False}
    reactor = rounded_reactor, simulators.solve(simulators.profit)[0], 1e-3, 2
    return [
        ("relaxation", "Batch plant of 200 variables, to 1%", large_batch_plant, 2356928, 1e-2, 3, {}),
        ("equations", "IDAES column, cold", cold_column, 0, 1e-4, 3, {}),
        ("magnitudes", "Rate constants that range over twelve decades", rate_constants, 0, 1e-4, 2, {}),
        ("evolution", "Rounded reactor, in 100 calls", *reactor, {"max_evaluations": 100}),
        ("elimination", "Williams-Otto, `refinement=False`", *otto, unrefined),
        ("recycles", "The same", *otto, unrefined),
        ("simplex", "The same", *otto, unrefined),
        ("memory", "Example 6, to the search's own end", *EXAMPLES[6], 1e-4, None, {}),
    ]


if __name__ == "__main__":
    seeds = arguments(__doc__, 10).seeds
    print_header("Switch", "Model", "Solved, median time", "With the switch off")
    for switch, label, build, optimum, gap, limit, options in cases():
        cells, target = [], limit and target_of(build(), optimum, gap)
        for setting in (True, False):
            settings = {switch: setting, "target": target, **options}
            runs = [run(build(), optimum, gap, limit, seed=seed, **settings) for seed in range(seeds)]
            cells.append(f"{sum(r.solved for r in runs)} of {seeds}, {median(r.seconds for r in runs):.3f} s")
        print_row(f"`{switch}`", label, *cells)
