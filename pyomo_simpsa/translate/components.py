"""Find all that a model demands. Every active component is honoured, or refused by name."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import (
    Block,
    BooleanVar,
    Constraint,
    LogicalConstraint,
    Objective,
    Piecewise,
    SortComponents,
    SOSConstraint,
    Suffix,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.gdp import Disjunct, Disjunction

from pyomo_simpsa.errors import ModelError
from pyomo_simpsa.translate.grey_boxes import condition_of
from pyomo_simpsa.translate.statements import INF, Condition, Statement, complementarity
from pyomo_simpsa.translate.suffixes import Suffixes

_STATEMENTS = (Constraint, LogicalConstraint, SOSConstraint, Disjunct, Disjunction)
_GREY_BOX = "ExternalGreyBoxBlock"
_DISCRETISE = "Discretise the model first, with TransformationFactory('dae.collocation') or 'dae.finite_difference'."
_REMEDIES = {  # by name, because some of their packages are slow to import
    "Arc": "Expand it first, with TransformationFactory('network.expand_arcs').",
    "DerivativeVar": _DISCRETISE,
    "Integral": _DISCRETISE,
}
# `mpec.nl` and `mpec.standard_form` leave a complementarity as a mark on a row, which then means nothing by itself.
_COMPLEMENTARITY_MARKS = ("_complementarity", "_complementarity_type")


@dataclass
class Contents:
    objective: Any = None
    statements: list[Statement] = field(default_factory=list)
    scaling_factors: dict[int, float] = field(default_factory=dict)
    booleans: list[Any] = field(default_factory=list)  # those whose binary Pyomo does not keep in step
    dormant: dict[int, Any] = field(default_factory=dict)  # disjuncts without rows, by the id of their free indicator


def collect(model: Any, has_objective: bool = True) -> Contents:
    """Without `has_objective`, the model's objectives are passed over."""
    _check_kind(model)
    return _Collector(model, has_objective).collect()


def statement_names(model: Any) -> list[str]:
    """What a checkpoint knows a model by. A component counts once for each way in which it can be reached."""
    names = []
    pending = [model]
    for block in pending:
        for component in block.component_objects(active=True, descend_into=False):
            if component.ctype in _STATEMENTS:
                names += [member.name for member in _active(component)]
            if _is_block(component.ctype) or component.ctype is Disjunct:
                pending += _active(component)
    return names


class _Collector:
    def __init__(self, model: Any, has_objective: bool) -> None:
        self._has_objective = has_objective
        self._model = model
        self._contents = Contents()
        self._suffixes = Suffixes()
        self._pending: list[tuple[Any, Any]] = [(model, None)]
        self._places: dict[int, list[Any]] = defaultdict(list, {id(model): [None]})  # the disjuncts that a member is in
        self._references: list[tuple[Any, Any, Any]] = []
        self._switched_off: list[Any] = []  # deactivated blocks and disjuncts
        self._unvisited_disjuncts: list[Statement] = []

    def collect(self) -> Contents:
        """Own components come first, so that a Reference adds only what would be missed without it."""
        while self._pending or self._references or self._unvisited_disjuncts:
            if self._pending:
                blocks = self._pending
                self._pending = []
                for block, disjunct in blocks:
                    self._visit(block, disjunct)
            elif self._references:
                references = self._references
                self._references = []
                for reference in references:
                    self._take_reference(*reference)
            else:
                self._take_listed_disjunct(*self._unvisited_disjuncts.pop())
        self._survey_switched_off()
        self._contents.statements += [*self._nestings(), *self._suffixes.special_ordered_sets()]
        self._contents.scaling_factors = self._suffixes.scaling_factors
        return self._contents

    def _visit(self, block: Any, disjunct: Any) -> None:
        for component in block.component_objects(descend_into=False):
            kind = component.ctype
            if kind is Objective and not self._has_objective:
                continue
            if kind is BooleanVar:
                self._take_booleans(component)
            elif kind is Suffix:
                if component.active:
                    self._suffixes.take(component, disjunct)
            elif _is_block(kind) or kind in _STATEMENTS or kind is Objective or kind.__name__ == "Complementarity":
                self._take_members(component, disjunct)
            elif kind.__name__ in _REMEDIES or isinstance(component, ActiveComponent):
                _refuse(component)

    def _take_members(self, component: Any, disjunct: Any) -> None:
        if isinstance(component, BlockData) and not isinstance(component, Block):  # as IDAES's initialisers list them
            if component.active:
                self._take(component, disjunct)
            return
        members = _active(component) if component.active else []
        if component.is_reference():
            self._references += [(component, member, disjunct) for member in members]
            return
        if component.ctype is Disjunct or _is_block(component.ctype):
            self._switched_off += [member for member in component.values() if not (member.active and component.active)]
        if component.ctype is Constraint and any(hasattr(component, mark) for mark in _COMPLEMENTARITY_MARKS):
            members = [_owner_of_mark(member) for member in members]
            self._contents.statements += [Statement(complementarity(pair), disjunct) for pair in members]
            return
        for member in members:
            self._take(member, disjunct)

    def _take(self, member: Any, disjunct: Any) -> None:
        places = self._places[id(member)]
        kind = member.ctype
        if any(place is disjunct for place in places):
            return
        places.append(disjunct)
        if kind is Objective:
            _take_objective(self._contents, member, disjunct)
        elif kind in _STATEMENTS:
            self._contents.statements.append(Statement(member, disjunct))
            if kind is Disjunct:
                self._pending.append((member, member))
            elif kind is Disjunction:
                self._unvisited_disjuncts += [Statement(d, disjunct) for d in member.disjuncts]
        elif _is_block(kind):
            self._pending.append((member, disjunct))
            if kind.__name__ == _GREY_BOX:
                self._contents.statements.append(Statement(condition_of(member), disjunct))
        else:
            self._contents.statements.append(Statement(complementarity(member), disjunct))

    def _take_reference(self, reference: Any, member: Any, disjunct: Any) -> None:
        home = self._disjunct_around(member)
        if disjunct is None and home is not None:
            return  # a second name does not take a row out of its disjunct
        if disjunct is not None and any(place is None for place in self._places.get(id(member), ())):
            raise ModelError(
                f"Reference '{reference.name}' puts '{member.name}' in a Disjunct, but it is also active outside. "
                "Move it into the Disjunct, or delete the Reference."
            )
        self._take(member, disjunct)

    def _take_listed_disjunct(self, disjunct: Any, parent: Any) -> None:
        """An active disjunction lists it. As in Pyomo's transformations, it counts wherever it stands."""
        if id(disjunct) in self._places or disjunct.ctype is not Disjunct or disjunct.transformation_block is not None:
            return
        if disjunct.active:
            self._take(disjunct, parent)
        elif disjunct.indicator_var.fixed and disjunct.indicator_var.value:
            raise ModelError(
                f"Disjunct '{disjunct.name}' is deactivated, but fixed to True. Activate it, or fix it to False."
            )
        else:
            self._rule_out(disjunct)

    def _rule_out(self, disjunct: Any) -> None:
        self._places[id(disjunct)] = []
        self._contents.dormant.pop(id(disjunct.binary_indicator_var), None)
        self._contents.statements.append(
            Statement(Condition(disjunct, [(-INF, disjunct.binary_indicator_var, 0.0)]), None)
        )

    def _survey_switched_off(self) -> None:
        """The indicators of disjuncts whose rows are not enforced must not become a free choice."""
        for block in self._switched_off:
            is_unchosen = (
                block.ctype is Disjunct and block.transformation_block is None and id(block) not in self._places
            )
            inside = [] if id(block) in self._places and self._places[id(block)] else list(_blocks_in(block))
            for part in inside:
                for booleans in part.component_objects(BooleanVar, descend_into=False):
                    self._take_booleans(booleans)
                if part.ctype is not Disjunct or part.transformation_block is not None or id(part) in self._places:
                    continue
                if part is not block and (is_unchosen or self._places.get(id(block)) == []):
                    self._rule_out(part)
                elif not part.indicator_var.fixed:
                    self._contents.dormant[id(part.binary_indicator_var)] = part

    def _nestings(self) -> Iterator[Statement]:
        """A disjunction inside a disjunct makes its choices depend on that disjunct, wherever they are declared."""
        parents = defaultdict(list)
        for component, parent in self._contents.statements:
            if component.ctype is Disjunction:
                for disjunct in component.disjuncts:
                    parents[id(disjunct)].append((disjunct, parent))
        for block in self._switched_off:
            if block.ctype is not Disjunct or block.transformation_block is not None:
                continue
            for choice in block.component_data_objects(Disjunction, descend_into=(Block, Disjunct)):
                for disjunct in choice.disjuncts:
                    parents[id(disjunct)].append((disjunct, block))
        for (disjunct, parent), *others in parents.values():
            if parent is not None and not others and self._disjunct_around(disjunct) is not parent:
                if not parent.active:
                    self._contents.dormant.pop(id(disjunct.binary_indicator_var), None)
                excess = disjunct.binary_indicator_var - parent.binary_indicator_var
                yield Statement(Condition(disjunct, [(-INF, excess, 0.0)]), None)

    def _take_booleans(self, component: Any) -> None:
        for boolean in component.values():
            binary = boolean._associated_binary
            # Before `core.logical_to_linear` has made a binary, asking for it would make one.
            if type(binary).__name__ == "ReferenceType" and binary() is not None:
                is_indicator = getattr(binary(), "get_associated_boolean", lambda: None)() is boolean
                if not is_indicator:
                    self._contents.booleans.append(boolean)

    def _disjunct_around(self, member: Any) -> Any:
        block = member.parent_block()
        innermost = None
        while block is not None and block is not self._model:
            if innermost is None and block.ctype is Disjunct:
                innermost = block
            block = block.parent_block()
        return None if block is None else innermost


def _is_block(kind: Any) -> bool:
    return kind in (Block, Piecewise) or kind.__name__ in ("PiecewiseLinearFunction", _GREY_BOX)


def _blocks_in(block: Any) -> Iterator[Any]:
    yield block
    yield from block.component_data_objects((Block, Disjunct), descend_into=(Block, Disjunct))


def _active(component: Any) -> list[Any]:
    """An unordered index is sorted, or the order of the rows would change from one process to the next."""
    members = component.values() if isinstance(component, Mapping) else component.values(SortComponents.ORDERED_INDICES)
    return [member for member in members if member.active]


def _owner_of_mark(constraint: Any) -> Any:
    if not hasattr(constraint.parent_block(), "_canonical_expression"):
        raise ModelError(f"Constraint '{constraint.name}' is marked as complementary. State it as a Complementarity.")
    return constraint.parent_block()


def _check_kind(model: Any) -> None:
    if type(model).__module__.startswith("pyomo.core.kernel") or hasattr(model, "preorder_traversal"):
        raise ModelError("A pyomo.kernel model is not supported. Build it as a pyomo.environ.ConcreteModel.")
    if isinstance(model, Block) and model.is_indexed():
        raise ModelError(f"Block '{model.name}' is indexed. Solve one of its members, or the model that holds it.")
    if not isinstance(model, BlockData):
        raise ModelError(f"Expected a ConcreteModel or a Block, but got a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract. Solve the result of its create_instance().")


def _take_objective(contents: Contents, objective: Any, disjunct: Any) -> None:
    if disjunct is not None:
        raise ModelError(f"Objective '{objective.name}' stands in a Disjunct. Move it to the model.")
    if contents.objective is not None:
        raise ModelError(
            f"Objectives '{contents.objective.name}' and '{objective.name}' are both active. "
            "Deactivate all but one, or combine them."
        )
    contents.objective = objective


def _refuse(component: Any) -> None:
    kind = component.ctype.__name__
    if kind == "Integral" and component.is_fully_discretized():  # it was declared afterwards, and is a plain sum
        return
    if not component.active or (
        isinstance(component, ActiveComponent) and hasattr(component, "values") and not _active(component)
    ):
        return
    remedy = _REMEDIES.get(kind, "Transform it into constraints, or deactivate it.")
    raise ModelError(f"{kind} '{component.name}' is not supported as it stands. {remedy}")
