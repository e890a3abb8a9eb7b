"""The bilinear balances that give compositions once the flows are known.

At a mixer, flow out times composition out equals the sum of flow in times composition in. With the flows given, such
rows are linear, and those that recycles tie together form one small system.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

from pyomo_simpsa.annealing.flows.balances import CONSTANT, Form
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.tape import ops

_LARGEST_SYSTEM = 64  # compositions. It is solved as a dense matrix

Mixer = dict[tuple[int, int], float]  # by flow and composition, either of which may be CONSTANT. The sum is zero


class Mixing(NamedTuple):
    systems: list[dict[int, Mixer]]  # by the composition that each gives, whose own terms are positive
    rows: list[int]


def find_mixers(presolved: Presolved, rows: list[int], flows: set[int], forms: dict[int, Form]) -> Mixing:
    """Among these equalities."""
    reader = _MixerReader(presolved, flows, forms)
    mixers = {r: mixer for r in rows if (mixer := reader.mixer(r)) is not None}
    choices = {r: _outlets(mixer) for r, mixer in mixers.items()}
    given_by: dict[int, int] = {}
    signed: dict[int, Mixer] = {}
    for r in sorted(choices, key=lambda r: len(choices[r])):
        for outlet, sign in choices[r]:
            if outlet not in given_by:
                given_by[outlet] = r
                signed[outlet] = {key: sign * coefficient for key, coefficient in mixers[r].items()}
                break
    systems = [
        {outlet: signed[outlet] for outlet in part}
        for part in _connected(signed)
        if len(part) <= _LARGEST_SYSTEM and all(outlet in signed for outlet in part)
    ]
    return Mixing(systems, [given_by[outlet] for system in systems for outlet in system])


def _outlets(mixer: Mixer) -> list[tuple[int, float]]:
    """The compositions that stand alone on their side of the equation, with that side."""
    found = []
    for sign in (1.0, -1.0):
        side = {state for (_, state), coefficient in mixer.items() if state != CONSTANT and sign * coefficient > 0}
        if len(side) == 1:
            found.append((side.pop(), sign))
    return found


def _connected(mixers: dict[int, Mixer]) -> list[list[int]]:
    neighbours = defaultdict(set)
    for outlet, mixer in mixers.items():
        for _, state in mixer:
            if state != CONSTANT:
                neighbours[outlet].add(state)
                neighbours[state].add(outlet)
    seen: set[int] = set()
    parts = []
    for first in mixers:
        if first not in seen:
            seen.add(first)
            part = [first]
            for state in part:  # which grows
                more = sorted(neighbours[state] - seen)
                seen.update(more)
                part += more
            parts.append(part)
    return parts


class _MixerReader:
    def __init__(self, presolved: Presolved, flows: set[int], forms: dict[int, Form]) -> None:
        self._nodes = presolved.problem.graph.nodes
        self._rows = presolved.problem.rows
        self._flows = flows
        self._forms = forms
        self._continuous = set(presolved.continuous.tolist())
        self._discrete = set(presolved.discrete.tolist())
        self._lower = presolved.variables["lower"].tolist()

    def mixer(self, row: int) -> Mixer | None:
        mixer = self._expand(int(self._rows["node"][row]), may_multiply=True)
        if mixer is None or not any(CONSTANT not in key for key in mixer):
            return None
        mixer[CONSTANT, CONSTANT] = mixer.get((CONSTANT, CONSTANT), 0.0) - float(self._rows["lower"][row])
        return {key: coefficient for key, coefficient in mixer.items() if coefficient}

    def _expand(self, number: int, may_multiply: bool) -> Mixer | None:
        node = self._nodes[number]
        if node.op == ops.VAR:
            return self._variable(int(node.constant))
        if node.op == ops.MUL and may_multiply:
            left, right = (self._expand(argument, False) for argument in node.arguments)
            return None if left is None or right is None else _product(left, right)
        if node.op != ops.LINEAR:
            return None
        total = defaultdict(float, {(CONSTANT, CONSTANT): node.constant})
        for argument, factor in zip(node.arguments, node.coefficients, strict=True):
            if (part := self._expand(argument, may_multiply)) is None:
                return None
            for key, coefficient in part.items():
                total[key] += factor * coefficient
        return {key: coefficient for key, coefficient in total.items() if coefficient}

    def _variable(self, j: int) -> Mixer | None:
        if j in self._discrete:
            return None
        form = self._forms.get(j, {j: 1.0}) if j in self._continuous else {CONSTANT: self._lower[j]}
        return {(k, CONSTANT) if k in self._flows else (CONSTANT, k): factor for k, factor in form.items() if factor}


def _product(left: Mixer, right: Mixer) -> Mixer | None:
    """None if it multiplies two flows, or two compositions."""
    product: Mixer = defaultdict(float)
    for (flow, state), first in left.items():
        for (other_flow, other_state), second in right.items():
            if CONSTANT not in (flow, other_flow) or CONSTANT not in (state, other_state):
                return None
            product[max(flow, other_flow), max(state, other_state)] += first * second
    return product
