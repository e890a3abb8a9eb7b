"""Say why a problem has no finite bound, or only a useless one."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.relaxation.relaxer import Relaxer, continuous
from pyomo_simpsa.relaxation.structure import Structure
from pyomo_simpsa.tape import elementary, ops
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.schedule import depends_on, feeds

_NAMES = {code: f"'{name}'" for name, code in elementary.CODES.items()}
_NAMES |= {
    ops.MUL: "a product",
    ops.DIV: "a quotient",
    ops.IF: "a condition",
    ops.MIN: "a minimum",
    ops.MAX: "a maximum",
}
_MOST_NAMED, _NOTABLE = 3, 0.1  # terms; and the share of the first one's weight that the others must have
_OPEN = 1e20  # in place of an infinite width
_SECONDS = 0.1  # for the linear program that weighs them


def open_term(presolved: Presolved) -> str | None:
    """A term that has neither an envelope nor a finite interval, with its place; the objective's own come first."""
    problem = presolved.problem
    ranges = presolved.ranges
    structure = Structure(presolved)
    is_open, in_objective = np.zeros((2, len(ranges.low)), bool)
    is_open[structure.nonconvex] = np.isinf(ranges.high - ranges.low)[structure.nonconvex]
    in_objective[problem.objective] = True
    own = is_open & feeds(problem.tape, in_objective)
    candidates = [node for node in problem.tape.code["out"].tolist() if (own if own.any() else is_open)[node]]
    if not candidates:
        return None
    node = min(candidates, key=lambda node: problem.graph.nodes[node].op != ops.CALL)
    entry = problem.graph.nodes[node]
    place = _place(problem, node)
    if entry.op == ops.CALL:
        return f"the black box '{problem.calls[int(entry.constant)].box.name}' in '{place}' has no envelope"
    j = _widest_variable(presolved, node)
    lacks_bound = j is not None and np.isinf(presolved.variables["upper"][j] - presolved.variables["lower"][j])
    cause = f"since '{problem.variable_names[j or 0]}' lacks a bound" if lacks_bound else "over its arguments' ranges"
    return f"{_NAMES.get(entry.op, 'a power')} in '{place}' has no envelope {cause}"


def loosest_terms(presolved: Presolved) -> list[str]:
    """Those that take most from the bound, each with its place and with the range that is most to blame."""
    problem = presolved.problem
    budget = Budget()
    budget.watch(Clock(_SECONDS), None)
    relaxer = Relaxer(presolved, budget)
    nodes = relaxer.structure.nonconvex
    weights = _weights(relaxer)
    found = dict[str, None]()
    for k in np.argsort(-weights, kind="stable")[:_MOST_NAMED]:
        node = int(nodes[k])
        if weights[k] >= _NOTABLE * weights.max() and (j := _widest_variable(presolved, node)) is not None:
            low, high = (presolved.variables[side][j] * problem.units.variables[j] for side in ("lower", "upper"))
            span = "lacks a bound" if np.isinf(high - low) else f"runs from {low:.3g} to {high:.3g}"
            name = _NAMES.get(problem.graph.nodes[node].op, "a power")
            found[f"{name} in '{_place(problem, node)}', where '{problem.variable_names[j]}' {span}"] = None
    return list(found)


def _weights(relaxer: Relaxer) -> Array:
    """By nonconvex node: its error in the linear program, times its price there. Failing that, its width."""
    presolved = relaxer.presolved
    nodes = relaxer.structure.nonconvex
    widths = np.minimum((presolved.ranges.high - presolved.ranges.low) / presolved.problem.sizes.nodes, _OPEN)[nodes]
    if relaxer.budget.poll() or (relaxation := relaxer.relax(presolved.variables.copy())) is None:
        return widths
    with relaxer.model(program := continuous(relaxation.program)) as model:
        answer = relaxer.solve(model)
    if answer.duals is None:
        return widths
    forces = np.abs(program.rows.entries * answer.duals[program.rows.owners])
    prices = np.abs(program.cost) + np.bincount(program.rows.columns, forces, len(program.cost))
    exact = relaxer.functions.run(relaxation.variables_at(answer.points[0]), presolved.variables)
    weights = np.nan_to_num(np.abs(exact[nodes] - answer.points[0][nodes]) * prices[nodes])
    return weights if weights.any() else widths


def _place(problem: Problem, node: int) -> str | None:
    readers = depends_on(problem.tape, np.arange(len(problem.tape.values)) == node)
    if readers[problem.objective]:
        return problem.objective_name
    return problem.row_names[int(readers[problem.rows["node"]].argmax())]


def _widest_variable(presolved: Presolved, node: int) -> int | None:
    """Of those that the node reads, for its size."""
    read = presolved.gradients.columns[presolved.gradients.places(np.array([node]))[1]]
    widths = (presolved.variables["upper"] - presolved.variables["lower"]) / presolved.problem.variable_sizes
    return int(read[widths[read].argmax()]) if len(read) else None
