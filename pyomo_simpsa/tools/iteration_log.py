"""The log of a local solve. It has Ipopt's columns and summary lines, which Pyomo and IDAES parse."""

from __future__ import annotations

import math

from pyomo_simpsa.nlp.requests import Iteration
from pyomo_simpsa.solve.log import Log


class IterationLog:
    def __init__(self, log: Log, objective_factor: float) -> None:
        self._log = log
        self._objective_factor = objective_factor
        self._count = 0

    def begin(self, objective: float, violation: float) -> None:
        self._log.write("", "iter       objective   inf_pr   inf_du lg(mu)  ||d|| lg(rg)")
        self._write(Iteration(objective, violation, math.nan, math.nan, 0.0))

    def __call__(self, iteration: Iteration) -> None:
        self._count += 1
        self._write(iteration)

    def end(self, iterations: int, seconds: float) -> None:
        self._log.write(
            "",
            f"Number of Iterations....: {iterations}",
            "",
            f"Total CPU secs in IPOPT (w/o function evaluations)   = {seconds:10.3f}",
            f"Total CPU secs in NLP function evaluations           = {0:10.3f}",  # they are compiled in with the rest
        )

    def _write(self, iteration: Iteration) -> None:
        objective, violation, error, mu, shift = iteration
        cells = f"{self._objective_factor * objective:15.7e}", f"{violation:8.2e}", _shown(error, "8.2e")
        powers = [_shown(math.log10(value) if value > 0 else math.nan, "6.1f") for value in (mu, math.nan, shift)]
        self._log.write(" ".join([f"{self._count:4d}", *cells, *powers]))


def _shown(number: float, form: str) -> str:
    return "-".rjust(len(format(0.0, form))) if math.isnan(number) else format(number, form)
