"""M-SIMPSA as published, beside the paper's figures for examples 1 to 11."""

from statistics import mean

from examples.benchmarks._common import arguments, percent, print_header, print_row, run
from examples.msimpsa_paper import EXAMPLES

PAPER_SUCCESS = [100, 100, 100, 100, 100, 100, 97, 100, 95, 91.9, 2.6]
PAPER_EVALUATIONS = [16_282, 14_440, 38_042, 577, 42_295, 4477, 63_751, 15_462, 33_956, 257_536, 831_149]

if __name__ == "__main__":
    given = arguments(__doc__, 100, [str(number) for number in EXAMPLES])
    print_header("Example", "Success %", "Paper", "Feasible %", "Mean evaluations", "Paper", "Ratio")
    for number in map(int, given.only):
        build, optimum = EXAMPLES[number]
        runs = [run(build(), optimum, preset="paper", seed=seed) for seed in range(given.seeds)]
        evaluations, theirs = mean(r.evaluations for r in runs), PAPER_EVALUATIONS[number - 1]
        success, feasible = percent(r.solved for r in runs), percent(r.feasible for r in runs)
        ratio = f"{evaluations / theirs:.1f}"
        print_row(number, success, PAPER_SUCCESS[number - 1], feasible, f"{evaluations:,.0f}", f"{theirs:,}", ratio)
