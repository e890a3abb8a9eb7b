"""Find the active components of a model, and refuse by name those that cannot be solved."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo.core import Block, Constraint, LogicalConstraint, Objective, Piecewise, SortComponents, SOSConstraint, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.gdp import Disjunct, Disjunction

from pyomo_simpsa.errors import ModelError

_DISCRETISE = "Discretise the model first, with TransformationFactory('dae.collocation') or 'dae.finite_difference'."
_REMEDIES = {
    "Arc": "Expand it first, with TransformationFactory('network.expand_arcs').",
    "DerivativeVar": _DISCRETISE,
    "Integral": _DISCRETISE,
    "Complementarity": "Transform it first, with TransformationFactory('mpec.simple_disjunction').",
    "Connector": "Expand it first, with TransformationFactory('core.expand_connectors').",
}


class Statement(NamedTuple):
    """A constraint, logical constraint, SOS, disjunct or disjunction, and the disjunct that it stands in."""

    component: Any
    disjunct: Any


@dataclass
class Contents:
    objective: Any = None
    statements: list[Statement] = field(default_factory=list)
    scaling_factors: dict[int, float] = field(default_factory=dict)


def collect(model: Any) -> Contents:
    _check_kind(model)
    contents, pending = Contents(), [(model, None)]
    for block, disjunct in pending:
        for component in block.component_objects(active=True, descend_into=False):
            kind = component.ctype
            if kind in (Block, Piecewise) or kind.__name__ == "PiecewiseLinearFunction":
                pending += [(member, disjunct) for member in _active(component)]
            elif kind in (Constraint, LogicalConstraint, SOSConstraint, Disjunct, Disjunction):
                members = _active(component)
                contents.statements += [Statement(member, disjunct) for member in members]
                pending += [(member, member) for member in members] if kind is Disjunct else []
            elif kind is Objective:
                _take_objective(contents, _active(component), disjunct)
            elif kind is Suffix:
                _take_scaling(contents, component)
            elif kind.__name__ in _REMEDIES or isinstance(component, ActiveComponent):
                _refuse(component)
    return contents


def _active(component: Any) -> list[Any]:
    """An unordered index is sorted, or the order of the rows would change from one process to the next."""
    return [member for member in component.values(SortComponents.ORDERED_INDICES) if member.active]


def _check_kind(model: Any) -> None:
    if type(model).__module__.startswith("pyomo.core.kernel") or hasattr(model, "preorder_traversal"):
        raise ModelError("A pyomo.kernel model is not supported. Build it as a pyomo.environ.ConcreteModel.")
    if isinstance(model, Block) and model.is_indexed():
        raise ModelError(f"Block '{model.name}' is indexed. Solve one of its members, or the model that holds it.")
    if not isinstance(model, BlockData):
        raise ModelError(f"Expected a ConcreteModel or a Block, but got a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract. Solve the result of its create_instance().")


def _take_objective(contents: Contents, objectives: list[Any], disjunct: Any) -> None:
    for objective in objectives:
        if disjunct is not None:
            raise ModelError(f"Objective '{objective.name}' stands in a Disjunct. Move it to the model.")
        if contents.objective is not None:
            raise ModelError(
                f"Objectives '{contents.objective.name}' and '{objective.name}' are both active. "
                "Deactivate all but one, or combine them."
            )
        contents.objective = objective


def _take_scaling(contents: Contents, suffix: Any) -> None:
    if suffix.local_name != "scaling_factor":
        return
    for component, factor in suffix.items():
        if component is None or factor is None:
            continue
        if not 0 < abs(factor) < float("inf"):
            raise ModelError(f"The scaling_factor of '{component.name}' is {factor}. Give it a finite nonzero number.")
        for member in component.values() if component.is_indexed() else [component]:
            contents.scaling_factors[id(member)] = abs(factor)


def _refuse(component: Any) -> None:
    kind = component.ctype.__name__
    if isinstance(component, ActiveComponent) and not _active(component):
        return
    remedy = _REMEDIES.get(kind, "Transform it into constraints, or deactivate it.")
    raise ModelError(f"{kind} '{component.name}' is not supported as it stands. {remedy}")
