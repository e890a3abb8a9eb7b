"""What each family of moves earns. It takes the arguments of `library`, and reruns the models without each family.

python -m examples.benchmarks.moves FOLDER FOLDER/minlplib.solu --set fresh --seconds 3 --seeds 3
"""

import statistics

from examples.benchmarks import library
from examples.benchmarks._common import print_header, print_row


def has_used(run, part):
    if part in library.FAMILIES:
        return any(name in run.get("moves", {}) for name in library.FAMILIES[part])
    return part != "tree" or "branch and bound" in run.get("engines", {})


def report(title, runs, given):
    by_seed = [[run for run in runs if run["seed"] == seed] for seed in range(given.seeds)]
    solved = [sum(run["solved"] for run in own) for own in by_seed]
    seconds = statistics.geometric_mean(run["seconds"] if run["solved"] else given.seconds for run in runs)
    print_row(title, f"{statistics.mean(solved):.1f}", f"{min(solved)} to {max(solved)}", f"{seconds:.3f} s")


if __name__ == "__main__":
    given, models = library.read_arguments(description=__doc__)
    library.warm_up("msimpsa")
    paths = {path.stem: (path, best) for path, best in models.items()}
    tasks = [(*model, "msimpsa", seed) for model in models.items() for seed in range(given.seeds)]
    whole = list(library.run_all(tasks, given))
    within_reach = {run["name"] for run in whole if run["solved"]}
    whole = [run for run in whole if run["name"] in within_reach]
    print_header("Left out", "Solved", "By seed", "Geometric mean time")
    report("nothing", whole, given)
    for part in library.WITHOUT:
        users = [run for run in whole if has_used(run, part)]
        tasks = [(*paths[run["name"]], f"msimpsa:without={part}", run["seed"]) for run in users]
        report(part, [*library.run_all(tasks, given), *(run for run in whole if run not in users)], given)
