"""Run Pyomo solvers side by side on a folder of MINLPLib's Pyomo files, against the values in its `.solu` file.

    python -m examples.benchmarks.library FOLDER FOLDER/minlplib.solu --set small --solvers msimpsa scip_direct

A solver is a Pyomo name, with options after a colon: msimpsa:milp=False. Each run is a process of its own, forked after
a warm-up. Its time covers building the model and solving it, with one thread and without starting values.
"""

import argparse
import json
import math
import multiprocessing
import multiprocessing.connection
import os
import statistics
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pyomo.environ as pyo

from examples import msimpsa_paper
from examples.benchmarks._common import objective_of, print_header, print_row, target_of

SETS = Path(__file__).with_name("models.json")
FEASIBILITY, GAP = 1e-6, 1e-4  # both relative
GRACE = 5  # seconds past the limit, after which a run is ended
OPTION_NAMES = {  # of the seed, the target and the number of threads, by the start of a solver's name
    "msimpsa": ("seed", "target", "threads"),
    "scip": ("randomization/randomseedshift", "limits/primal", "lp/threads"),
    "gurobi": ("Seed", "BestObjStop", "Threads"),
}


def best_known(path):
    """The lines of a `.solu` file are `=opt= name value` or `=best= name value`, among others."""
    lines = (line.split() for line in path.read_text(encoding="utf-8-sig").splitlines())
    return {words[1]: float(words[2]) for words in lines if len(words) == 3 and words[0] in ("=opt=", "=best=")}


def build(code):
    names = {"__name__": "model"}
    exec(code, names)
    model = next(value for value in names.values() if isinstance(value, pyo.ConcreteModel))
    for variable in model.component_data_objects(pyo.Var):
        variable.value = variable.value if variable.fixed else None
    return model


def solve(model, solver, seconds, seed=0, target=None):
    name, _, given = solver.partition(":")
    names = next((names for start, names in OPTION_NAMES.items() if name.startswith(start)), ())
    options = {key: value for key, value in zip(names, (seed, target, 1), strict=False) if value is not None}
    options |= dict(pair.split("=", 1) for pair in given.split(",") if pair)
    results = pyo.SolverFactory(name).solve(model, timelimit=seconds, options=options, load_solutions=False)
    if len(results.solution):
        results.solver.status = pyo.SolverStatus.ok
        model.solutions.load_from(results)


def gap_of(model, best):
    """Judge the model's values by Pyomo's evaluation alone. None unless they are feasible."""
    variables = [v for v in model.component_data_objects(pyo.Var) if v.value is not None]
    try:
        rows = [
            (row.lb, row(exception=False), row.ub) for row in model.component_data_objects(pyo.Constraint, active=True)
        ]
        for lower, value, upper in rows + [(v.lb, v.value, v.ub) for v in variables]:
            for limit, sign in ((lower, 1), (upper, -1)):
                if limit is not None and not sign * (limit - value) <= FEASIBILITY * max(1, abs(limit)):
                    return None
        if any(v.is_integer() and abs(v.value - round(v.value)) > FEASIBILITY for v in variables):
            return None
        return objective_of(model).sense * (objective_of(model)(exception=False) - best) / max(abs(best), 1e-2)
    except (ArithmeticError, TypeError, ValueError):
        return None


def run_one(path, best, solver, seed, given, pipe):
    code = compile(path.read_bytes(), path.name, "exec")
    began, error = time.perf_counter(), None
    model = build(code)
    try:
        solve(model, solver, given.seconds, seed, None if given.own_end else target_of(model, best, 0.9 * GAP))
    except Exception as exception:
        error = repr(exception)[:200]
    seconds = time.perf_counter() - began
    pipe.send((gap_of(model, best), seconds, error))


def run_all(tasks, given):
    context = multiprocessing.get_context("fork" if os.name == "posix" else "spawn")
    running = {}
    while tasks or running:
        while tasks and len(running) < given.jobs:
            task, (reader, writer) = tasks.pop(0), context.Pipe(False)
            process = context.Process(target=run_one, args=(*task, given, writer))
            process.start()
            writer.close()
            running[reader] = process, task, time.perf_counter()
        ready = multiprocessing.connection.wait(list(running), 0.2)
        for reader, (process, (path, _, solver, seed), began) in list(running.items()):
            if reader in ready or time.perf_counter() - began > given.seconds + GRACE:
                try:
                    gap, seconds, error = reader.recv() if reader in ready else (None, given.seconds, "overran")
                except EOFError:
                    gap, seconds, error = None, given.seconds, "crashed"
                process.kill()
                process.join()
                del running[reader]
                solved = gap is not None and gap <= GAP
                yield {
                    "name": path.stem,
                    "solver": solver,
                    "seed": seed,
                    "gap": gap,
                    "seconds": seconds,
                    "solved": solved,
                    "error": error,
                }


def summarise(runs, given):
    print_header("Solver", "Solved", "Within 1%", "Feasible", "Errors", "Geometric mean time")
    for solver in given.solvers:
        own = [run for run in runs if run["solver"] == solver]
        gaps = [math.inf if run["gap"] is None else run["gap"] for run in own]
        counts = [sum(gap <= most for gap in gaps) for most in (GAP, 1e-2, 1e300)] + [
            sum(bool(run["error"]) for run in own)
        ]
        mean = statistics.geometric_mean(run["seconds"] if run["solved"] else given.seconds for run in own)
        print_row(solver, *(f"{count / given.seeds:.4g}" for count in counts), f"{mean:.3f} s")


def main(arguments=None):
    sets = json.loads(SETS.read_text())["sets"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("solu", type=Path)
    parser.add_argument(
        "--set", choices=sets, help=f"the models of one set in {SETS.name}; by default, all in the folder"
    )
    parser.add_argument("--solvers", nargs="+", default=["msimpsa", "scip_direct"])
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--own-end", action="store_true", help="do not tell the solvers the best known value")
    parser.add_argument("--out", type=Path, help="write each run as a line of JSON")
    given = parser.parse_args(arguments)
    best = best_known(given.solu)
    paths = (
        [given.folder / f"{name}.py" for name in sets[given.set]] if given.set else sorted(given.folder.glob("*.py"))
    )
    if missing := [path.stem for path in paths if not path.is_file() or path.stem not in best]:
        parser.error(f"no model file, or no best known value, for: {', '.join(missing)}")
    if not paths:
        parser.error(f"there are no .py files in {given.folder}")
    for solver in given.solvers:  # imports and compiling stay out of the timings
        solve(msimpsa_paper.five(), solver, 3)
    tasks = [
        (path, best[path.stem], solver, seed)
        for path in paths
        for seed in range(given.seeds)
        for solver in given.solvers
    ]
    runs = list(run_all(tasks, given))
    if given.out:
        given.out.write_text("".join(json.dumps(run) + "\n" for run in runs))
    summarise(runs, given)


if __name__ == "__main__":
    main()
