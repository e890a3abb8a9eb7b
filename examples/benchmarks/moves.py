"""What each move costs and earns. It takes the arguments of `library`, and reruns each model without each move it used.

python -m examples.benchmarks.moves FOLDER FOLDER/minlplib.solu --set untuned --seconds 10 --seeds 1
"""

import statistics

from examples import msimpsa_paper
from examples.benchmarks import library
from examples.benchmarks._common import print_header, print_row
from pyomo_simpsa.search.catalogue import MOVES


def seconds(run, limit):
    return run["seconds"] if run["solved"] else limit


if __name__ == "__main__":
    given, models = library.read_arguments(description=__doc__)
    library.solve(msimpsa_paper.five(), "msimpsa", 3)
    paths = {path.stem: (path, best) for path, best in models.items()}
    tasks = [(*model, "msimpsa", seed) for model in models.items() for seed in range(given.seeds)]
    whole = list(library.run_all(tasks, given))
    for run in (run for run in whole if "branch and bound" in run.get("engines", {})):
        run["moves"]["tree"] = run["engines"]["branch and bound"]
    print_header(
        "Move", "Runs that used it", "Its share there", "New best points", "Solved", "Without it", "Time without it"
    )
    names = [move.name for move in MOVES if move.name != "scatter"]  # a search needs one move that always applies
    for name in [*names, "tree"]:
        users = [run for run in whole if name in run.get("moves", {})]
        if not users:
            print_row(name, 0, *[""] * 5)
            continue
        tasks = [(*paths[run["name"]], f"msimpsa:without={name}", run["seed"]) for run in users]
        others = list(library.run_all(tasks, given))
        times = [statistics.geometric_mean(seconds(run, given.seconds) for run in runs) for runs in (users, others)]
        print_row(
            name,
            len(users),
            f"{statistics.mean(run['moves'][name]['share'] for run in users):.0%}",
            sum(run["moves"][name].get("gains", 0) for run in users),
            *(sum(run["solved"] for run in runs) for runs in (users, others)),
            f"{times[1] / times[0]:.2f}",
        )
