"""How time, memory and quality grow with the model. Each size runs in a process of its own, for at most a minute."""

import multiprocessing
import resource

from examples import batch_plant, multi_period
from examples.benchmarks._common import arguments, print_header, print_row, run

SIZES = {"batch": [(10, 10), (25, 20), (60, 40)], "periods": [(10,), (100,), (500,)]}


def measure(family, size):
    model = multi_period.build(*size) if family == "periods" else batch_plant.build(batch_plant.made_up(*size))
    gains = []
    solved = run(model, 0, timelimit=60, callback=lambda best: gains.append((best.seconds, best.objective)))
    best = solved.results.solver.objective
    near = next((seconds for seconds, objective in gains if objective <= 1.01 * best), None)
    print_row(
        f"{size[0]} periods" if family == "periods" else f"{size[0]} products, {size[1]} stages",
        f"{model.nvariables():,}",
        f"{model.nconstraints():,}",
        *((f"{gains[0][0]:.2f} s", f"{near:.2f} s", f"{best:.7g}") if gains else ("never", "-", "-")),
        f"{solved.seconds:.0f} s",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB",
    )


if __name__ == "__main__":
    given = arguments(__doc__, 1, list(SIZES))
    print_header("Model", "Variables", "Rows", "First feasible", "Within 1% of final", "Final cost", "Ended", "Memory")
    for family in given.only:
        for size in SIZES[family]:
            process = multiprocessing.get_context("spawn").Process(target=measure, args=(family, size))
            process.start()
            process.join()
