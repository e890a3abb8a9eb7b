"""All that a model demands, one limit or value at a time, and the problems in which some of it is relaxed."""

from __future__ import annotations

import dataclasses
import enum
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import BooleanVar, Constraint, LogicalConstraint, SOSConstraint
from pyomo.core.expr import RangedExpression, is_potentially_variable

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.sizes import sized
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import value_of
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.schedule import depends_on, nodes_with
from pyomo_simpsa.tools.variants import Variant, opened
from pyomo_simpsa.translate.components import collect
from pyomo_simpsa.translate.expressions import constant_leaf
from pyomo_simpsa.translate.model import translate_contents
from pyomo_simpsa.translate.statements import Condition, Statement, limits_and_body
from pyomo_simpsa.translate.verify import violations_of_data

INF = math.inf
_NOMINAL = 1e-6  # of its typical size: a smaller limit stands for zero
_PROPERTY_DATA = {"PhysicalParameterBlock", "ReactionParameterBlock"}  # IDAES fixes constants of nature on these


class Kind(enum.Enum):
    LIMIT = "limit"
    BOUND = "bound"
    FIXED = "fixed value"
    EQUATION = "right-hand side"
    LOGIC = "logic"
    OBJECTIVE = "objective"  # it must have a value. That can take part in a conflict, but no repair gives it up


class Demand(NamedTuple):
    kind: Kind
    component: Any
    place: int  # its row, or its variable
    side: int  # 1 for an upper limit, -1 for a lower one, and 0 where it may move both ways
    old: float
    size: float  # by which a change is measured
    is_sign: bool = False  # whether it only keeps a variable from changing sign

    @property
    def is_on_variable(self) -> bool:
        return self.kind in (Kind.BOUND, Kind.FIXED)

    @property
    def is_specification(self) -> bool:
        return self.kind in (Kind.LIMIT, Kind.BOUND, Kind.FIXED) and not self.is_sign

    @property
    def key(self) -> tuple[Kind, int, int]:
        """Pyomo's components cannot be compared."""
        return self.kind, self.place, self.side


class Demands:
    """The model is translated with its fixed variables as variables, so that they can be let go."""

    def __init__(self, model: Any, tolerance: float, named: Collection[int] = ()) -> None:
        """`named` are the ids of components that may change, whatever they are."""
        contents = collect(model)
        contents.statements = [side for statement in contents.statements for side in _sides(statement)]
        translation = translate_contents(model, contents, False, lambda leaf: id(leaf) in named or _is_a_decision(leaf))
        constant_rows = violations_of_data(translation)[1]
        problem = translation.problem.without_rows([r for r, row in constant_rows.items() if row.is_within(tolerance)])
        self.variable_count = len(problem.variables)
        self._widest = problem.variables.copy()
        held = problem.variables.copy()
        for j, variable in translation.variables.items():
            if variable.fixed:
                held["lower"][j] = held["upper"][j] = problem.start[j]
        self._problem = sized(problem.with_data(variables=held))
        self.translation = dataclasses.replace(translation, problem=self._problem)
        self.all = [*self._of_rows(), *self._of_variables()]
        self.of_objective = list(self._of_objective())

    def elastic(self, relaxed: Sequence[Demand]) -> Problem:
        """Minimise the sum of the changes of these demands, each in its own size. The slacks follow the variables."""
        builder = Variant(self._problem, self._box(relaxed))
        rows = builder.rows
        graph = builder.graph
        for demand in relaxed:
            sides = (demand.side,) if demand.side else (1, -1)
            slack = graph.combine((side * demand.size, builder.add_variable(0.0, INF)) for side in sides)
            if demand.is_on_variable:
                node = value_of(int(self._problem.variable_nodes[demand.place]))
                lower, upper = demand.old if demand.side <= 0 else -INF, demand.old if demand.side >= 0 else INF
                builder.add_row(graph.node(graph.subtract(node, slack)), lower, upper)
            else:
                body = opened(graph, int(rows["node"][demand.place]))
                rows["node"][demand.place] = graph.node(graph.subtract(body, slack))
        return builder.finish(graph.node(graph.total(builder.variables)))

    def pushing(self, demand: Demand) -> Problem:
        """Come as near to one limit as the others allow. Without a slack, the model keeps its structure."""
        builder = Variant(self._problem, self._box([demand]))
        if not demand.is_on_variable:
            builder.rows["upper" if demand.side > 0 else "lower"][demand.place] = demand.side * INF
        body = opened(builder.graph, self.node_of(demand))
        return builder.finish(builder.graph.node(builder.graph.multiply(float(demand.side), body)))

    def can_push(self, demand: Demand) -> bool:
        return demand.side != 0 and (demand.is_on_variable or self._problem.rows["guard"][demand.place] < 0)

    def without(self, dropped: Sequence[Demand]) -> Problem:
        """Any point will do."""
        builder = Variant(self._problem, self._box(dropped))
        is_kept = np.ones(len(builder.rows) + 1, bool)  # the last row is the objective's
        is_kept[-1] = bool(self.of_objective)
        is_kept[[demand.place for demand in dropped if not demand.is_on_variable]] = False
        return builder.finish(builder.graph.node(0.0), is_kept)

    def moved(self, demands: Sequence[Demand], values: Sequence[float]) -> Problem:
        """With these in place of the demands' limits and values. Any point will do."""
        builder = Variant(self._problem, self._box(demands))
        for demand, value in zip(demands, values, strict=True):
            place = builder.box[demand.place] if demand.is_on_variable else builder.rows[demand.place]
            if demand.kind is Kind.LOGIC:
                place["lower"], place["upper"] = -INF, INF
                continue
            if demand.side <= 0:
                place["lower"] = max(value, place["lower"]) if demand.is_on_variable else value
            if demand.side >= 0:
                place["upper"] = min(value, place["upper"]) if demand.is_on_variable else value
        return builder.finish(builder.graph.node(0.0))

    def node_of(self, demand: Demand) -> int:
        problem = self._problem
        return int((problem.variable_nodes if demand.is_on_variable else problem.rows["node"])[demand.place])

    def _box(self, relaxed: Sequence[Demand]) -> Array:
        box = self._widest.copy()
        keys = {demand.key for demand in relaxed}
        for kind, j, side, old in ((*d.key, d.old) for d in self.all if d.is_on_variable and d.key not in keys):
            if kind is Kind.FIXED or side < 0:
                box["lower"][j] = max(box["lower"][j], old)
            if kind is Kind.FIXED or side > 0:
                box["upper"][j] = min(box["upper"][j], old)
        return box

    def _of_rows(self) -> Iterator[Demand]:
        rows = self._problem.rows.tolist()
        sizes = self._problem.sizes.rows.tolist()
        for r, ((_, _, lower, upper), source) in enumerate(zip(rows, self.translation.row_sources, strict=True)):
            component = source.source if source.ctype is Condition else source
            if component.ctype is Constraint and lower == upper:
                yield Demand(Kind.EQUATION, component, r, 0, lower, _size(lower, sizes[r]))
            elif component.ctype is Constraint:
                for side, limit in ((-1, lower), (1, upper)):
                    if math.isfinite(limit):
                        yield Demand(Kind.LIMIT, component, r, side, limit, _size(limit, sizes[r]))
            elif source.ctype in (LogicalConstraint, SOSConstraint, Condition) or hasattr(source, "disjuncts"):
                yield Demand(Kind.LOGIC, component, r, 0, 0.0, sizes[r])

    def _of_objective(self) -> Iterator[Demand]:
        """No black box is called for the objective's sake."""
        problem = self._problem
        objective = self.translation.contents.objective
        if (
            objective is not None
            and not depends_on(problem.tape, nodes_with(problem.tape, ops.CALL))[problem.objective]
        ):
            yield Demand(Kind.OBJECTIVE, objective, len(problem.rows), 0, 0.0, 1.0)

    def _of_variables(self) -> Iterator[Demand]:
        """This also widens the bounds to the domain's, which are never relaxed."""
        problem = self._problem
        sizes = self._problem.variable_sizes.tolist()
        for j, variable in self.translation.variables.items():
            if variable.fixed:
                yield Demand(Kind.FIXED, variable, j, 0, problem.start[j], _size(problem.start[j], sizes[j]))
            if variable.ctype is BooleanVar or not (variable.is_continuous() or variable.is_integer()):
                continue
            for side, name, widest in zip((-1, 1), ("lower", "upper"), variable.domain.bounds(), strict=True):
                bound = float(self._widest[name][j])
                if widest is None:
                    widest = side * INF
                if bound != widest:
                    size = _size(bound, sizes[j])
                    self._widest[name][j] = widest
                    yield Demand(Kind.BOUND, variable, j, side, bound, size, size != abs(bound))


def _sides(statement: Statement) -> list[Statement]:
    """A range as its two sides, since its limits may cross, or follow a fixed variable that a repair moves."""
    constraint = statement.component
    if constraint.ctype is not Constraint or not isinstance(getattr(constraint, "_expr", None), RangedExpression):
        return [statement]
    lower, _, upper = limits_and_body(constraint)
    below, body, above = constraint.expr.args
    if lower == upper and not (is_potentially_variable(below) or is_potentially_variable(above)):
        return [statement]
    rows = []
    if math.isfinite(lower):
        rows.append((lower, body - below + lower if is_potentially_variable(below) else body, INF))
    if math.isfinite(upper):
        rows.append((-INF, body - above + upper if is_potentially_variable(above) else body, upper))
    return [Statement(Condition(constraint, [row]), statement.disjunct) for row in rows]


def _is_a_decision(leaf: Any) -> bool:
    if not leaf.is_variable_type() or (leaf.ctype is BooleanVar and leaf.get_associated_binary() is not None):
        return False
    value = constant_leaf(leaf)
    block = leaf.parent_block()
    if leaf.ctype is not BooleanVar and not (leaf.is_continuous() or (leaf.is_integer() and value == round(value))):
        return False
    while block is not None and _PROPERTY_DATA.isdisjoint(kind.__name__ for kind in type(block).__mro__):
        block = block.parent_block()
    return block is None


def _size(limit: float, typical: float) -> float:
    return abs(limit) if abs(limit) > _NOMINAL * typical else typical
