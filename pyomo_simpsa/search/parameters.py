"""The steps, the moves and the constants of the default search. The option `parameters` takes another set."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from pyomo_simpsa.relaxation.milp.tree.solve import TreeSizes
from pyomo_simpsa.search.acceptance import Temperature
from pyomo_simpsa.search.move import Move
from pyomo_simpsa.search.moves.anneal import Anneal
from pyomo_simpsa.search.moves.coordinates import Coordinates
from pyomo_simpsa.search.moves.dive import Dive, PartialDive, Probe
from pyomo_simpsa.search.moves.equations import Equations
from pyomo_simpsa.search.moves.evolve import Evolve
from pyomo_simpsa.search.moves.flip import Flip
from pyomo_simpsa.search.moves.milp.contraction import Contraction
from pyomo_simpsa.search.moves.milp.horizon import Horizon
from pyomo_simpsa.search.moves.milp.kick import Kick
from pyomo_simpsa.search.moves.milp.neighbourhood import Elastic, Neighbourhood, Tangent, Undercover
from pyomo_simpsa.search.moves.milp.outer_approximation import OuterApproximation
from pyomo_simpsa.search.moves.milp.topology import Topology
from pyomo_simpsa.search.moves.redraw import Magnitudes, Scatter, Shake, Window
from pyomo_simpsa.search.moves.reroute import Reroute
from pyomo_simpsa.search.moves.simplex import SimplexRun
from pyomo_simpsa.search.moves.steer import Steer
from pyomo_simpsa.search.opening.enumeration import Enumeration
from pyomo_simpsa.search.opening.flat import Flat
from pyomo_simpsa.search.opening.given_values import GivenValues
from pyomo_simpsa.search.opening.one_optimum import OneOptimum
from pyomo_simpsa.search.opening.superstructure import Superstructure
from pyomo_simpsa.search.selection import Division
from pyomo_simpsa.search.stopping import Patience

Kinds = tuple[type[Move], ...]


@dataclass(frozen=True)
class Parameters:
    # In this order.
    opening: Kinds = (
        Contraction, Flat, Reroute, Equations, GivenValues, Enumeration, Superstructure, OneOptimum, Evolve,
    )  # fmt: skip
    moves: Kinds = (
        Reroute, Anneal, Equations, Steer, Dive, Probe, OuterApproximation, Topology, Horizon, Window, Evolve, Scatter,
        Flip, Shake, Coordinates, SimplexRun, Magnitudes, Neighbourhood, Elastic, Undercover, Tangent, Contraction,
        PartialDive, Kick,
    )  # fmt: skip
    division: Division = Division()
    temperature: Temperature = Temperature()
    patience: Patience = Patience()
    tree: TreeSizes = TreeSizes()
    read_time: Callable[[], float] = time.perf_counter

    def without(self, *names: str) -> Parameters:
        """Leave out the steps and moves that have these names."""
        return replace(
            self,
            opening=tuple(kind for kind in self.opening if kind.name not in names),
            moves=tuple(kind for kind in self.moves if kind.name not in names),
        )
