"""The glycol column under SCIP and Bonmin, from no starting values. Needs `pip install pyscipopt casadi`."""

import math
import tempfile
import time

import casadi
import numpy as np

import pyomo_simpsa
from examples import glycol_column

SECONDS = 120


def bonmin():
    """Its default branch and bound, from the middle of the bounds."""
    problem = casadi.NlpBuilder()
    with tempfile.TemporaryDirectory() as folder:
        glycol_column.build().write(f"{folder}/column.nl")
        problem.import_nl(f"{folder}/column.nl")
    settings = {"time_limit": SECONDS, "bb_log_level": 0, "print_level": 0, "nlp_failure_behavior": "fathom"}
    functions = {"x": casadi.vertcat(*problem.x), "f": problem.f, "g": casadi.vertcat(*problem.g)}
    options = {"discrete": problem.discrete, "expand": True, "print_time": False, "bonmin": settings}
    solver = casadi.nlpsol("column", "bonmin", functions, options)
    bounds = zip(problem.x_lb, problem.x_ub, strict=True)
    start = [(low + high) / 2 if math.isfinite(low + high) else min(max(1, low), high) for low, high in bounds]
    began = time.perf_counter()
    result = solver(x0=start, lbx=problem.x_lb, ubx=problem.x_ub, lbg=problem.g_lb, ubg=problem.g_ub)
    rows = casadi.Function("rows", [functions["x"]], [functions["g"]])(result["x"]).full().ravel()
    violation = np.maximum(problem.g_lb - rows, rows - problem.g_ub).max()
    status, seconds = solver.stats()["return_status"], time.perf_counter() - began
    print(f"Bonmin: {status}, cost {float(result['f']):.8g}, violation {violation:.1e}, {seconds:.0f} s")


if __name__ == "__main__":
    print(pyomo_simpsa.compare(glycol_column.build, solvers=["scip_direct"], timelimit=SECONDS), flush=True)
    bonmin()
