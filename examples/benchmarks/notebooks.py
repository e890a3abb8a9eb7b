"""Run Jupyter notebooks unedited under `as_ipopt()`, each in a process of its own.

    python -m examples.benchmarks.notebooks NOTEBOOK.ipynb ...

Those of `idaes-examples` whose names end in `_test` also assert the values that Ipopt finds.
"""

import argparse
import contextlib
import io
import json
import logging
import multiprocessing
import os
import shutil
import sys
import time
import types
from pathlib import Path

import pyomo_simpsa
from examples.benchmarks._common import print_header, print_row


def code_cells(path):
    """Without IPython's magic commands."""
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            yield "".join(line for line in cell["source"] if not line.startswith(("%", "!")))


def run(path):
    """Return what went wrong, or nothing."""
    os.environ["MPLBACKEND"] = "Agg"
    os.chdir(path.parent)
    sys.path.insert(0, str(path.parent))
    logging.disable(logging.CRITICAL)
    names = vars(sys.modules.setdefault("notebook", types.ModuleType("notebook")))  # IDAES adds classes to it
    names["display"] = print
    with pyomo_simpsa.as_ipopt(), contextlib.redirect_stdout(io.StringIO()):
        for number, code in enumerate(code_cells(path), 1):
            try:
                exec(code, names)
            except Exception as error:
                return f"Code cell {number}: {error!r}"[:200]
    return ""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("notebooks", type=Path, nargs="+")
    parser.add_argument("--seconds", type=float, default=300)
    given = parser.parse_args()
    if shutil.which("ipopt"):
        parser.error("Ipopt is on the path, and a notebook might run it")
    print_header("Notebook", "Time", "Fault")
    for notebook in given.notebooks:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            began = time.perf_counter()
            try:
                fault = pool.apply_async(run, [notebook.resolve()]).get(given.seconds)
            except multiprocessing.TimeoutError:
                fault = "It took too long"
        print_row(notebook.stem, f"{time.perf_counter() - began:.0f} s", fault)
