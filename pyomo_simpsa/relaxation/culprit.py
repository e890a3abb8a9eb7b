"""Say why a problem has no finite bound."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.relaxation.structure import Structure
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.schedule import depends_on, feeds

_NAMES = {code: f"'{name}'" for name, code in ops.FUNCTIONS.items()}
_NAMES |= {
    ops.MUL: "a product",
    ops.DIV: "a quotient",
    ops.IF: "a condition",
    ops.MIN: "a minimum",
    ops.MAX: "a maximum",
}


def open_term(presolved: Presolved) -> str | None:
    """A term that has neither an envelope nor a finite interval, with its place; the objective's own come first."""
    problem, ranges, structure = presolved.problem, presolved.ranges, Structure(presolved)
    is_open, in_objective = np.zeros((2, len(ranges.low)), bool)
    is_open[structure.nonconvex] = np.isinf(ranges.high - ranges.low)[structure.nonconvex]
    in_objective[problem.objective] = True
    own = is_open & feeds(problem.tape, in_objective)
    candidates = [node for node in problem.tape.code["out"].tolist() if (own if own.any() else is_open)[node]]
    if not candidates:
        return None
    node = min(candidates, key=lambda node: problem.graph.nodes[node].op != ops.CALL)
    entry, readers = problem.graph.nodes[node], depends_on(problem.tape, np.arange(len(is_open)) == node)
    place = problem.objective_name if own.any() else problem.row_names[int(readers[problem.rows["node"]].argmax())]
    if entry.op == ops.CALL:
        return f"the black box '{problem.calls[int(entry.constant)].box.name}' in '{place}' has no envelope"
    variables = presolved.gradients.columns[presolved.gradients.places(np.array([node]))[1]]
    loose = variables[np.isinf(presolved.variables["upper"] - presolved.variables["lower"])[variables]]
    cause = (
        f"since '{problem.variable_names[int(loose[0])]}' lacks a bound" if len(loose) else "over its arguments' ranges"
    )
    return f"{_NAMES.get(entry.op, 'a power')} in '{place}' has no envelope {cause}"
