"""Get a problem ready to be searched."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.options import Options
from pyomo_simpsa.presolve.aliases import merged
from pyomo_simpsa.presolve.bounds import Infeasible, below_epsilon_bounds
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.scaling import has_extreme_sizes, scale
from pyomo_simpsa.presolve.sizes import sized
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.schedule import Tape, depends_on
from pyomo_simpsa.translate.model import Translation
from pyomo_simpsa.translate.verify import violations_of_data


class Prepared(NamedTuple):
    """A problem with what presolve has learnt of it."""

    problem: Problem  # in the units in which it was given, and with its sizes
    presolved: Presolved

    def scaled(self, x: Array) -> Array:
        problem = self.presolved.problem
        x = x / problem.units.variables
        x[problem.aliases["variable"]] = 0.0
        return x

    def unscaled(self, x: Array) -> Array:
        return self.problem.encode(self.presolved.problem.decode(x + 0.0))  # no minus zero


class UndefinedData(Infeasible):
    """The model's numbers leave a term without a value, whatever the variables are."""


def prepare(problem: Problem, options: Options, merges: bool = True) -> Prepared:
    """Raise `Infeasible` only for a conflict that neither rounding residue nor an epsilon for zero explains."""
    tolerance = options.feasibility_tolerance
    eliminates = options.is_on("elimination")
    steps = eliminates, eliminates and options.is_on("recycles")
    given = sized(problem)
    if merges and eliminates and not options.is_published and (smaller := merged(problem)) is not None:
        with contextlib.suppress(Infeasible):  # a proof is given in the user's own rows and bounds
            return Prepared(given, Presolved(_scaled(sized(smaller), options), tolerance, *steps))
    scaled = _scaled(given, options)
    with contextlib.suppress(Infeasible):
        return Prepared(given, Presolved(scaled, tolerance, *steps))
    with contextlib.suppress(Infeasible):
        return Prepared(given, Presolved(below_epsilon_bounds(scaled, tolerance), tolerance, *steps))
    given = sized(problem, doubts_data=True)
    return Prepared(given, Presolved(_scaled(given, options), tolerance, *steps))


def _scaled(problem: Problem, options: Options) -> Problem:
    """The papers' penalties add the objective to violations as they stand, so their methods get a model as written."""
    if options.is_on("scaling") and (not options.is_published or has_extreme_sizes(problem)):
        return scale(problem)
    return problem


def with_settled_data(translation: Translation, tolerance: float) -> Problem:
    """The problem without its rows that have no variable and hold. Raise `Infeasible` if the data rule it out."""
    misplaced, constant_rows = violations_of_data(translation)
    for violation in misplaced:
        if not violation.is_within(tolerance):
            variable = violation.component
            raise Infeasible(f"variable '{variable.name}' is fixed at {variable.value}, outside its bounds or domain")
    _refuse_undefined_data(translation.problem)
    return translation.problem.without_rows([r for r, row in constant_rows.items() if row.is_within(tolerance)])


def _refuse_undefined_data(problem: Problem) -> None:
    """A branch or a disjunct may be undefined, since it need not be taken."""
    tape = problem.tape
    if np.isfinite(tape.code["constant"]).all() and np.isfinite(tape.terms["coefficient"]).all():
        return
    readers, terms = tape.arguments()
    is_undefined = np.zeros(len(tape.values), bool)
    is_undefined[tape.code["out"][~np.isfinite(tape.code["constant"])]] = True
    is_undefined[readers["out"][~np.isfinite(terms["coefficient"])]] = True
    code = tape.code.copy()
    is_conditional = np.isin(code["op"], (ops.IF, ops.CALL))
    code["last"][is_conditional] = code["first"][is_conditional] + 1
    is_undefined = depends_on(Tape(code, tape.terms, tape.values), is_undefined)
    rows = np.flatnonzero(is_undefined[problem.rows["node"]] & (problem.rows["guard"] < 0)).tolist()
    if rows or is_undefined[problem.objective]:
        name = problem.row_names[rows[0]] if rows else problem.objective_name
        raise UndefinedData(
            f"its data leave '{name}' undefined, whatever the variables are. Look for a Param or a fixed variable "
            "that makes a quotient, logarithm or root out of range"
        )
