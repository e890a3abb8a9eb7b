"""What a published method must provide: a search of the continuous variables, for one design."""

from __future__ import annotations

from typing import ClassVar

from pyomo_simpsa.chain import penalties
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.evaluation import Run
from pyomo_simpsa.compiled.jit import Array, kernel
from pyomo_simpsa.simpsa.space import Space, cost_at


class InnerSearch:
    """Base of frozen dataclasses whose fields are the method's parameters, with the paper's values as defaults."""

    penalty: ClassVar[int] = penalties.FEASIBLE_FIRST
    finds_all_minima: ClassVar[bool] = False  # such a method ends in a local search, as in its paper

    def search(self, context: ChainContext, space: Space) -> list[Array]:
        """Start from `space.x`. Return the free variables' values at each point that the method ends on."""
        raise NotImplementedError


@kernel
def cost_of(run: Run, space: Space, point: Array) -> float:
    """`cost_at`, for Python."""
    return cost_at(run, space, point)
