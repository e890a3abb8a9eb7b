"""Optimise a cascade of stirred tanks that another program simulates, through an input file and a report.

The program prints five digits, and hangs when its recycle of heat runs away. The search is stopped after 40 runs and
then resumed, and pays for no run twice. The data are made up.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pyomo.environ as pyo

import pyomo_simpsa

PROGRAM = """
import math, sys, time
tanks, temperature, hours = map(float, open(sys.argv[1]).read().split())
while temperature > 385 and hours > 3:
    time.sleep(1)
k1, k2 = 4e3 * math.exp(-2500 / temperature), 6.2e5 * math.exp(-5000 / temperature)
a, b = 1.0, 0.0
for _ in range(int(tanks)):
    a = a / (1 + k1 * hours / tanks)
    b = (b + k1 * a * hours / tanks) / (1 + k2 * hours / tanks)
open(sys.argv[2], "w").write(f"product {b:.5g}\\nwaste {1 - a - b:.5g}\\n")
"""


def build(folder):
    program, log = Path(folder, "cascade.py"), Path(folder, "runs.log")
    program.write_text(PROGRAM)

    def cascade(tanks, temperature, hours):
        case = f"{tanks} {temperature!r} {hours!r}\n"
        with log.open("a") as file:
            file.write(case)
        with tempfile.TemporaryDirectory(dir=folder) as own:  # runs may be side by side, so each has its own files
            Path(own, "case.in").write_text(case)
            subprocess.run([sys.executable, "-S", program, "case.in", "case.out"], cwd=own, check=True)
            return {
                name: float(value) for name, value in map(str.split, Path(own, "case.out").read_text().splitlines())
            }

    m = pyo.ConcreteModel("cascade")
    m.tanks = pyo.Var(domain=pyo.Integers, bounds=(1, 8), initialize=2)
    m.temperature = pyo.Var(bounds=(300, 398), initialize=390)
    m.hours = pyo.Var(bounds=(0.1, 4), initialize=3.5)
    inputs = {"tanks": m.tanks, "temperature": m.temperature, "hours": m.hours}
    m.cascade = pyomo_simpsa.simulator(cascade, inputs, ["product", "waste"])
    m.permit = pyo.Constraint(expr=m.cascade["waste"] <= 0.1)
    m.profit = pyo.Objective(expr=100 * m.cascade["product"] - 2 * m.tanks - 3 * m.hours, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for limit in (40, 150):
            model, options = build(folder), {"call_timeout": 2, "checkpoint": Path(folder, "cascade.json")}
            results = pyo.SolverFactory("msimpsa").solve(model, max_evaluations=limit, **options)
            print(results.solver.message)
            print(f"profit {results.solver.objective:.3f} with {model.tanks.value:.0f} tanks", end=" ")
            print(f"at {model.temperature.value:.1f} K for {model.hours.value:.2f} h")
        runs = Path(folder, "runs.log").read_text().splitlines()
        print(f"{len(runs)} runs of the program, {len(runs) - len(set(runs))} of them repeated")
