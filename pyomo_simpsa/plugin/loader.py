"""Solutions in the form that `pyomo.contrib.solver` hands out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core import Suffix

from pyomo_simpsa.results import SUFFIXES, Outcome


class Loader(SolutionLoader):
    """Solution 0 is the best."""

    def __init__(self, model: Any, outcome: Outcome) -> None:
        self._pyomo_model = model
        self._outcome = outcome
        self._chosen: int | None = None

    def get_number_of_solutions(self) -> int:
        return len(self._outcome.solutions)

    def get_solution_ids(self) -> list[int]:
        return list(range(self.get_number_of_solutions()))

    def _set_solution_id(self, solution_id: int | None) -> int | None:
        if solution_id is not None and solution_id not in self.get_solution_ids():
            raise ValueError(f"There is no solution {solution_id!r}; the ids are {self.get_solution_ids()}.")
        previous = self._chosen
        self._chosen = solution_id
        return previous

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if not self._outcome.solutions:
            raise NoSolutionError
        return _subset(self._outcome.solutions[self._chosen or 0].values, vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        multipliers = self._outcome.multipliers(self._chosen or 0)
        if multipliers is None:
            raise NoDualsError
        return dict(_subset(multipliers.duals, cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        multipliers = self._outcome.multipliers(self._chosen or 0)
        if multipliers is None:
            raise NoReducedCostsError
        return _subset(multipliers.reduced_costs, vars_to_load)

    def load_import_suffixes(self) -> None:
        """Fill those that hold multipliers. Where there are none, that is no reason to fail."""
        suffixes = import_suffixes(self._pyomo_model)
        for suffix in suffixes:
            suffix.clear()
        for name in SUFFIXES:
            suffix = next((suffix for suffix in suffixes if suffix.local_name == name), None)
            if suffix is not None and (multipliers := self._outcome.multipliers(self._chosen or 0)) is not None:
                suffix.update(multipliers.by_suffix(name))


def import_suffixes(model: Any) -> list[Any]:
    return [suffix for suffix in model.component_objects(Suffix, active=True) if suffix.import_enabled()]


def _subset(pairs: list[tuple[Any, float]], wanted: Sequence[Any] | None) -> ComponentMap:
    values = ComponentMap(pairs)
    return values if wanted is None else ComponentMap((key, values[key]) for key in wanted if key in values)
