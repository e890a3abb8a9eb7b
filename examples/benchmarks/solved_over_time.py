"""Plot models solved against time. The file holds the runs that `library --out` wrote."""

import argparse
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

LIMIT = 10

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlim=(0.005, LIMIT), xlabel="Seconds", ylabel="Models solved")
    all_runs = [json.loads(line) for line in parser.parse_args().file.read_text().splitlines()]
    for solver in dict.fromkeys(run["solver"] for run in all_runs):
        runs = [run for run in all_runs if run["solver"] == solver]
        models = len({run["name"] for run in runs})
        times = sorted(min(run["seconds"], LIMIT) for run in runs if run["solved"])
        solved = np.append(np.arange(len(times) + 1), len(times)) * models / len(runs)
        axes.step([1e-3, *times, LIMIT], solved, where="post", label=solver)
    axes.set_ylim(0, models)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    figure.savefig("docs/images/solved.png", dpi=110)
