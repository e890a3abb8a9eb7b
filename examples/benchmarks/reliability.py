"""The default method over many seeds, on the batch plant, the extraction and the column."""

from functools import partial
from statistics import median

from examples import batch_plant, extraction, glycol_column
from examples.benchmarks._common import arguments, print_header, print_row, run, target_of

CASES = {  # build, best known value, the relative gap that counts as success, whether to run only 10 seeds, to that gap
    "batch": (batch_plant.build, 285506.5, 1e-4, False),
    "extraction-1": (extraction.build, extraction.CASES[1].optimum, 1e-5, False),
    "extraction-2": (partial(extraction.build, extraction.CASES[2]), extraction.CASES[2].optimum, 1e-5, False),
    "column": (glycol_column.build, glycol_column.BEST_KNOWN, 1e-2, True),
}

if __name__ == "__main__":
    given = arguments(__doc__, 100, list(CASES))
    print_header("Model", "Runs", "Feasible", "Solved", "Best", "Worst", "Median time", "Longest")
    for name in given.only:
        build, optimum, gap, is_slow = CASES[name]
        target, seeds = (target_of(build(), optimum, gap), min(given.seeds, 10)) if is_slow else (None, given.seeds)
        runs = [run(build(), optimum, gap, timelimit=120, target=target, seed=seed) for seed in range(seeds)]
        values = sorted(
            (r.results.solver.objective for r in runs if r.feasible), reverse=runs[0].results.problem.sense < 0
        )
        times = [r.seconds for r in runs]
        ends = (f"{value:.8g}" for value in (values[0], values[-1]))
        print_row(
            name,
            len(runs),
            len(values),
            sum(r.solved for r in runs),
            *ends,
            f"{median(times):.2f} s",
            f"{max(times):.2f} s",
        )
