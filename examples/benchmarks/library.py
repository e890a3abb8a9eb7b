"""Run Pyomo solvers side by side on a folder of MINLPLib's Pyomo files, against the values in its `.solu` file.

    python -m examples.benchmarks.library FOLDER FOLDER/minlplib.solu --set fresh --solvers msimpsa scip_direct bonmin

A solver is a Pyomo name, with options after a colon: msimpsa:milp=False. msimpsa:without=flip leaves out one of
the parts that `WITHOUT` lists.
Each run is a process of its own, forked after a warm-up. Its time covers building the model and solving it, with one
thread and without starting values.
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
from pyomo.contrib.solver.solvers.scip import base as scip_interface
from pyomo.core.expr import AbsExpression, UnaryFunctionExpression

from examples import msimpsa_paper
from examples.benchmarks._common import objective_of, print_header, print_row, target_of
from pyomo_simpsa.relaxation.milp.tree.solve import TreeSizes
from pyomo_simpsa.search.acceptance import Temperature
from pyomo_simpsa.search.parameters import Parameters

SETS = Path(__file__).with_name("models.json")
FEASIBILITY, GAP = 1e-6, 1e-4  # both relative
GRACE = 5  # seconds past the limit, after which a run is ended
OPTION_NAMES = {  # of the seed, the target, the number of threads and the gap, by the start of a solver's name
    "msimpsa": ("seed", "target", "threads", "gap"),
    "scip": ("randomization/randomseedshift", "limits/primal", "lp/threads", "limits/gap"),
    "gurobi": ("Seed", "BestObjStop", "Threads", "MIPGap"),
}
BONMIN = {"bonmin.algorithm": "B-BB", "bonmin.nlp_failure_behavior": "fathom", "bound_relax_factor": 1e-9}
BONMIN_OVERRUN = 3  # seconds past its limit, after which it is killed and has no point
FAMILIES = {
    "dives": ("dive", "partial dive", "probe"),
    "neighbourhoods": ("neighbourhood", "elastic", "undercover", "tangent"),
    "kick": ("kick",),
    "horizon": ("horizon",),
    "contraction": ("contraction",),
    "outer approximation": ("outer approximation",),
    "redraws": ("shake", "window", "magnitudes"),
    "flip": ("flip",),
    "anneal": ("anneal",),
    "reroute": ("reroute",),
    "coordinates": ("coordinates",),
    "simplex": ("simplex",),
    "equations": ("flat", "equations", "steer"),
}
WITHOUT = {family: {"parameters": Parameters().without(*names)} for family, names in FAMILIES.items()} | {
    "tree": {"parameters": Parameters(tree=TreeSizes(0, 0))},
    "library": {"local_solver": "barrier"},
    "metropolis": {"parameters": Parameters(temperature=Temperature(share=0.0))},
}

# SCIP takes absolute values, but Pyomo's interface to it overlooks their class. That must not count against SCIP.
scip_interface._operator_map.setdefault(AbsExpression, scip_interface._operator_map[UnaryFunctionExpression])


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


def start_in_the_middle(model):
    """Bonmin needs a start, and many models are undefined at its own, which is zero."""
    for variable in model.component_data_objects(pyo.Var):
        lower = -math.inf if variable.lb is None else variable.lb
        upper = math.inf if variable.ub is None else variable.ub
        if not variable.fixed:
            middle = (lower + upper) / 2 if math.isfinite(lower + upper) else min(max(1, lower), upper)
            variable.set_value(middle, skip_validation=True)


def solve(model, solver, seconds, seed=0, target=None, gap=None):
    name, _, given = solver.partition(":")
    names = next((names for start, names in OPTION_NAMES.items() if name.startswith(start)), ())
    options = {key: value for key, value in zip(names, (seed, target, 1, gap), strict=False) if value is not None}
    options |= dict(pair.split("=", 1) for pair in given.split(",") if pair)
    if name == "bonmin":
        options = BONMIN | {"bonmin.time_limit": seconds} | options
        seconds += BONMIN_OVERRUN
        start_in_the_middle(model)
    if "without" in options:
        options |= WITHOUT[options.pop("without")]
    results = pyo.SolverFactory(name).solve(model, timelimit=seconds, options=options, load_solutions=False)
    if len(results.solution):
        results.solver.status = pyo.SolverStatus.ok
        model.solutions.load_from(results)
    return results


def warm_up(solver):
    """Imports and compiling stay out of the timings. A first solve leaves some kernels to the second."""
    for build_example in (msimpsa_paper.five, msimpsa_paper.seven):
        solve(build_example(), solver, 3)


def proven_gap(model, results):
    """Between the point and the solver's own bound, relative to the larger. So it is at most 2."""
    objective, problem = objective_of(model), results.problem
    bound, value = problem.lower_bound if objective.sense == 1 else problem.upper_bound, objective(exception=False)
    if results.solver.termination_condition == "optimal":
        return 0.0
    if bound is None or value is None or not abs(bound) < 1e19:
        return 2.0
    return abs(value - bound) / max(abs(value), abs(bound), 1e-300)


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
    began, record = time.perf_counter(), {}
    model = build(code)
    target = None if given.own_end or given.prove else target_of(model, best, 0.9 * GAP)
    try:
        results = solve(model, solver, given.seconds, seed, target, GAP if given.prove else None)
        record = {"seconds": time.perf_counter() - began, "gap": gap_of(model, best)}
        if solver.startswith("msimpsa"):
            record["moves"], record["engines"] = results.solver.moves, results.solver.engines
        if given.prove and record["gap"] is not None:
            record["proven_gap"] = proven_gap(model, results)
    except Exception as exception:
        record["error"] = repr(exception)[:200]
    pipe.send(record)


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
                run = {"name": path.stem, "solver": solver, "seed": seed, "seconds": given.seconds}
                run |= {"gap": None, "proven_gap": 2.0, "error": None}
                try:
                    run |= reader.recv() if reader in ready else {"error": "overran"}
                except EOFError:
                    run["error"] = "crashed"
                process.kill()
                process.join()
                del running[reader]
                yield run | {"solved": run["gap"] is not None and run["gap"] <= GAP}


def summarise_proofs(runs, given):
    """A proof counts only if its point is as good as the best known."""
    gaps = {(run["solver"], run["name"], run["seed"]): run["proven_gap"] for run in runs}
    cases = {key[1:] for key in gaps}
    unproven = [case for case in cases if all(gaps[(solver, *case)] > GAP for solver in given.solvers)]
    print_header("Solver", "Proven", "False proofs", f"Smallest gap, of the {len(unproven)} that none proves")
    for solver in given.solvers:
        claims = [run["gap"] <= 2 * GAP for run in runs if run["solver"] == solver and run["proven_gap"] <= GAP]
        others = [other for other in given.solvers if other != solver]
        wins = sum(all(gaps[(solver, *case)] < gaps[(other, *case)] for other in others) for case in unproven)
        print_row(solver, sum(claims), len(claims) - sum(claims), wins)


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


def read_arguments(arguments=None, description=__doc__):
    sets = json.loads(SETS.read_text())["sets"]
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("solu", type=Path)
    parser.add_argument(
        "--set", choices=sets, nargs="+", help=f"the models of these sets in {SETS.name}; by default, all in the folder"
    )
    parser.add_argument("--solvers", nargs="+", default=["msimpsa", "scip_direct"])
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--own-end", action="store_true", help="do not tell the solvers the best known value")
    parser.add_argument("--prove", action="store_true", help="ask for a gap of 1e-4, and count the proofs")
    parser.add_argument("--out", type=Path, help="write each run as a line of JSON")
    given = parser.parse_args(arguments)
    best = best_known(given.solu)
    named = [given.folder / f"{name}.py" for chosen in given.set or [] for name in sets[chosen]]
    paths = named or sorted(given.folder.glob("*.py"))
    if missing := [path.stem for path in paths if not path.is_file() or path.stem not in best]:
        parser.error(f"no model file, or no best known value, for: {', '.join(missing)}")
    if not paths:
        parser.error(f"there are no .py files in {given.folder}")
    return given, {path: best[path.stem] for path in paths}


def main(arguments=None):
    given, models = read_arguments(arguments)
    for solver in given.solvers:
        warm_up(solver)
    tasks = [
        (*model, solver, seed) for model in models.items() for seed in range(given.seeds) for solver in given.solvers
    ]
    runs = []
    with open(given.out or os.devnull, "w") as out:
        for run in run_all(tasks, given):
            runs.append(run)
            print(json.dumps(run), file=out, flush=True)
    (summarise_proofs if given.prove else summarise)(runs, given)


if __name__ == "__main__":
    main()
