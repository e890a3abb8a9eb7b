"""The suffixes that mean something to this solver. Any other is a hint for another solver or for a transformation."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pyomo.core import Var

from pyomo_simpsa.errors import ModelError
from pyomo_simpsa.translate.statements import Statement, SuffixSOS

# In AMPL's format these state special ordered sets too, in a form that only AMPL itself writes.
_REFUSED = ("sos", "sosref")


class Suffixes:
    def __init__(self) -> None:
        self.scaling_factors: dict[int, float] = {}
        self._set_numbers: dict[int, tuple[Any, Any, Any, Any]] = {}  # variable, number, suffix, disjunct
        self._weights: dict[int, float] = {}

    def take(self, suffix: Any, disjunct: Any) -> None:
        name = suffix.local_name
        if name == "scaling_factor":
            for member, factor in _entries(suffix):
                if not 0 < abs(factor) < math.inf:
                    raise ModelError(
                        f"The scaling_factor of '{member.name}' is {factor}. Give it a finite nonzero number."
                    )
                self.scaling_factors[id(member)] = abs(factor)
        elif not suffix.export_enabled():
            return
        elif name == "sosno":
            self._set_numbers |= {id(member): (member, number, suffix, disjunct) for member, number in _entries(suffix)}
        elif name == "ref":
            self._weights |= {id(member): weight for member, weight in _entries(suffix)}
        elif name in _REFUSED and len(suffix):
            raise ModelError(f"Suffix '{suffix.name}' is not supported. Use an SOSConstraint, or 'sosno' and 'ref'.")

    def special_ordered_sets(self) -> Iterator[Statement]:
        """A positive `sosno` names a set of type 1, and a negative one a set of type 2."""
        sets = defaultdict(list)
        for member, number, suffix, disjunct in self._set_numbers.values():
            if member.ctype is not Var:
                raise ModelError(f"Suffix '{suffix.name}' names '{member.name}', which is not a variable.")
            if number < 0 and id(member) not in self._weights:
                raise ModelError(f"Suffix '{suffix.name}' puts '{member.name}' in an SOS2. Give it a 'ref' as well.")
            if number:
                sets[number, id(disjunct)].append((member, suffix, disjunct))
        for (number, _), members in sets.items():
            items = [(member, self._weights.get(id(member), 0.0)) for member, _, _ in members]
            _, suffix, disjunct = members[0]
            yield Statement(SuffixSOS(f"{suffix.name} {number:g}", 1 if number > 0 else 2, items), disjunct)


def _entries(suffix: Any) -> Iterator[tuple[Any, Any]]:
    """A value for a single member overrides one for its whole component."""
    given = [(component, value) for component, value in suffix.items() if component is not None and value is not None]
    for component, value in sorted(given, key=lambda entry: not entry[0].is_indexed()):
        for member in component.values() if component.is_indexed() else [component]:
            yield member, value
