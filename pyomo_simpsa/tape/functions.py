"""A tape with its derivatives, as solvers use it."""

from __future__ import annotations

from functools import cached_property

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.tape.derivatives import Gradients, Hessian, compute_gradients, find_hessian
from pyomo_simpsa.tape.schedule import Tape, cost
from pyomo_simpsa.tape.values import FORGIVING, run_tape


class Functions:
    """A tape with its derivatives laid out. Columns are numbered as the variables are."""

    def __init__(self, tape: Tape, gradients: Gradients, objective: int) -> None:
        self.tape = tape
        self.gradients = gradients
        self.objective = objective
        self.cost = cost(tape)

    @cached_property
    def hessian(self) -> Hessian | None:
        return find_hessian(self.tape, self.gradients)

    def run(self, x: Array, variables: Array, forgiving: bool = False) -> Array:
        run_tape(self.tape, x, variables, 0, len(self.tape.code), FORGIVING if forgiving else 0)
        return self.tape.values

    def differentiate(self) -> Array:
        compute_gradients(self.tape, self.gradients)
        return self.gradients.entries
