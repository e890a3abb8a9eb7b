"""The problem with the rows of all liftings. Its nodes and variables keep their numbers."""

from __future__ import annotations

import dataclasses

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.bounds import Infeasible
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.relaxation.lifting.coefficients import coefficients
from pyomo_simpsa.relaxation.lifting.cones import cones, switched_squares
from pyomo_simpsa.relaxation.lifting.forms import Forms, Lift
from pyomo_simpsa.relaxation.lifting.logarithms import logarithms
from pyomo_simpsa.relaxation.lifting.row_products import row_products
from pyomo_simpsa.relaxation.relaxer import Relaxer
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import join
from pyomo_simpsa.tape.problem import Problem, Sizes

_MOST_TERMS = 100_000  # a larger relaxation is too slow to be made larger still


def lifted(relaxer: Relaxer) -> Relaxer:
    """A relaxer of the lifted problem, or this one if nothing is found."""
    terms = len(relaxer.presolved.problem.tape.terms)
    if terms > _MOST_TERMS:
        return relaxer
    relaxer.budget.spend(work.lifting(terms))
    forms = Forms(relaxer.structure)
    liftings = [coefficients, switched_squares]
    if len(forms.structure.nonconvex):
        liftings += cones, logarithms, row_products
    lifts = [lift for lifting in liftings if (lift := lifting(forms)).rows or lift.objective is not None]
    if not lifts:
        return relaxer
    try:
        return Relaxer(Presolved(_restated(forms, lifts), 0.0, False, False), relaxer.budget)
    except Infeasible:  # perhaps by rounding, so it proves nothing
        return relaxer


def _restated(forms: Forms, lifts: list[Lift]) -> Problem:
    problem = forms.structure.problem
    graph = forms.graph
    added = [row for lift in lifts for row in lift.rows]
    objective = next((graph.node(lift.objective) for lift in lifts if lift.objective is not None), problem.objective)
    rows = np.array([(graph.node(body), guard, lower, upper) for lower, body, upper, guard in added], ops.ROW)
    kept = np.setdiff1d(np.arange(len(problem.rows)), [r for lift in lifts for r in lift.replaced])
    sizes = problem.sizes
    own = forms.structure.presolved.rows[kept]

    def by_row(values: Array, filler: float) -> Array:
        return np.append(values[kept], np.full(len(added), filler, values.dtype))

    return dataclasses.replace(
        problem,
        graph=graph,
        objective=objective,
        rows=join(own, rows),
        variables=forms.structure.presolved.variables,
        row_names=[""] * (len(kept) + len(added)),
        row_factors=by_row(problem.row_factors, np.nan),
        units=problem.units._replace(rows=by_row(problem.units.rows, 1.0)),
        sizes=Sizes(
            np.append(sizes.nodes, np.ones(len(graph.nodes) - len(sizes.nodes))),
            by_row(sizes.rows, 1.0),
            by_row(sizes.is_exact, False),
            by_row(sizes.residues, 0.0),
            sizes.objective,
        ),
    )
