"""The moves, in the order in which they are first tried."""

from __future__ import annotations

from pyomo_simpsa.search.move import Move
from pyomo_simpsa.search.moves.continuous.equations import Equations
from pyomo_simpsa.search.moves.continuous.flat import Flat
from pyomo_simpsa.search.moves.continuous.magnitudes import Magnitudes
from pyomo_simpsa.search.moves.continuous.shake import Shake
from pyomo_simpsa.search.moves.continuous.simplex import Simplex
from pyomo_simpsa.search.moves.continuous.steer import Steer
from pyomo_simpsa.search.moves.continuous.window import Window
from pyomo_simpsa.search.moves.coordinates import Coordinates
from pyomo_simpsa.search.moves.discrete.anneal import Anneal
from pyomo_simpsa.search.moves.discrete.dive import Dive
from pyomo_simpsa.search.moves.discrete.flip import Flip
from pyomo_simpsa.search.moves.discrete.probe import Probe
from pyomo_simpsa.search.moves.discrete.sweep import Sweep
from pyomo_simpsa.search.moves.evolve import Evolve
from pyomo_simpsa.search.moves.milp.neighbourhood import Neighbourhood
from pyomo_simpsa.search.moves.milp.outer_approximation import OuterApproximation
from pyomo_simpsa.search.moves.milp.superstructure import Superstructure
from pyomo_simpsa.search.moves.milp.tangent import Tangent
from pyomo_simpsa.search.moves.milp.topology import Topology
from pyomo_simpsa.search.moves.milp.undercover import Undercover
from pyomo_simpsa.search.moves.scatter import Scatter

MOVES: list[type[Move]] = [
    Sweep,
    Anneal,
    Flat,
    Equations,
    Steer,
    Superstructure,
    Dive,
    Probe,
    OuterApproximation,
    Topology,
    Window,
    Scatter,
    Flip,
    Shake,
    Coordinates,
    Simplex,
    Magnitudes,
    Neighbourhood,
    Undercover,
    Tangent,
]
# A black box may not be called between integers, and has no envelope.
BLACK_BOX_MOVES: list[type[Move]] = [Sweep, Evolve, Scatter, Flip, Shake, Coordinates, Simplex, Magnitudes]
