"""Every method on several kinds of problem: how often it finds the optimum, and its median time."""

from functools import partial
from statistics import median

from examples import published_problems as problems
from examples.benchmarks._common import arguments, percent, print_header, print_row, run
from examples.msimpsa_paper import EXAMPLES
from pyomo_simpsa.options import METHODS

CASES = {
    "Valley (Rosenbrock 4)": problems.PROBLEMS["Rosenbrock 4"],
    "Rugged (damped waves 3)": (partial(problems.damped_waves, 3), 0),
    "Constrained (g09)": problems.PROBLEMS["g09"],
    "Equalities (alkylation)": problems.PROBLEMS["alkylation"],
    "Kinks (extraction)": problems.PROBLEMS["extraction 1"],
    "Integers (batch plant)": EXAMPLES[10],
}

if __name__ == "__main__":
    seeds = arguments(__doc__, 10).seeds
    print_header("Method", *CASES)
    variants = {"default": {}, '`preset="paper"`': {"preset": "paper"}} | {f"`{m}`": {"method": m} for m in METHODS[1:]}
    for label, options in variants.items():
        run(EXAMPLES[1][0](), 2, max_evaluations=10_000, **options)  # compiles the method
        cells = []
        for build, optimum in CASES.values():
            runs = [run(build(), optimum, timelimit=1, seed=seed, **options) for seed in range(seeds)]
            cells.append(f"{percent(r.solved for r in runs)}%, {1000 * median(r.seconds for r in runs):.0f} ms")
        print_row(label, *cells)
