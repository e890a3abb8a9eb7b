"""The annealer: a walk over the decisions of a problem, in which a trial costs only what it changes."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.annealing.cooling import KIND, PROGRESS, VariableWalk, anneal
from pyomo_simpsa.annealing.definitions import reduce_to_decisions
from pyomo_simpsa.annealing.network import NetworkBuilder
from pyomo_simpsa.annealing.proposals import LONGEST_CHAIN, offered
from pyomo_simpsa.annealing.structure import find_families, lay_out, place_on
from pyomo_simpsa.annealing.trial import Trial, refresh
from pyomo_simpsa.chain import draws
from pyomo_simpsa.collector import collector_paused
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.tape.values import run_tape

_SHORTEST_SWEEP = 50  # trials


class Annealer:
    """`start` an anneal, and `advance` it until it is frozen. Not for a problem with black boxes."""

    @collector_paused()
    def __init__(self, presolved: Presolved, random: np.random.Generator) -> None:
        self._presolved = presolved
        self._random = random
        size = len(presolved.variables)
        self._reduced = reduced = reduce_to_decisions(presolved)
        builder = NetworkBuilder(presolved, reduced)
        rows = builder.linear_rows()
        families, kept = find_families(rows, presolved.variables)
        rules = [row for r, row in rows.items() if r not in kept and row.terms]
        structure = lay_out(families, rules, builder.cell, reduced.movable, size)
        trial = Trial.allocate(
            builder.finish(kept), LONGEST_CHAIN + 2 * int(structure.families["groups"].max(initial=1))
        )
        kinds = np.array([(kind, 1, 1, 0) for kind in offered(structure)], KIND)
        progress = np.zeros(1, PROGRESS)
        progress["sweep"] = max(len(reduced.movable), _SHORTEST_SWEEP)
        progress["hottest"] = math.inf
        stream = np.array([(random.integers(2**63),)], draws.STREAM)
        self.walk = VariableWalk(trial, structure, kinds, progress, stream, np.zeros(size), np.zeros(size, np.int64))
        self.searched_continuous = int(np.count_nonzero(~presolved.variables["discrete"][reduced.movable]))

    @property
    def has_ended(self) -> bool:
        return bool(self.walk.progress["is_frozen"][0])

    @property
    def best_objective(self) -> float:
        """Of this anneal; infinite until it has met every row."""
        return float(self.walk.progress["best"][0])

    @property
    def temperature(self) -> float:
        return float(self.walk.progress["temperature"][0])

    @property
    def hottest(self) -> float:
        return float(self.walk.progress["hottest"][0])

    @property
    def trials(self) -> int:
        return int(self.walk.progress["trials"][0])

    def start(self, x: Array, regions: Array, sweeps_per_stage: int, temperature: float = math.inf) -> bool:
        """At no more than the first temperature. Return whether there is any walk that keeps the groups."""
        walk = self.walk
        network = self.walk.trial.network
        progress = self.walk.progress[0]
        network.sites["low"], network.sites["high"] = regions["low"], regions["high"]
        network.x[:] = np.clip(x, regions["low"], regions["high"])
        if not (len(walk.kinds) and place_on(walk.structure, network.x, self._random)):
            return False
        walk.best[:] = network.x
        network.sites["differs_from_best"] = False
        network.cells["weight"] = network.cells["base_weight"]
        progress["temperature"] = math.inf if progress["hottest"] == math.inf else min(temperature, progress["hottest"])
        progress["sweeps_per_stage"] = sweeps_per_stage
        progress["best"] = math.inf
        progress["sweeps"] = progress["quiet_stages"] = progress["differing"] = progress["is_frozen"] = 0
        refresh(walk.trial)
        return True

    def advance(self, allowance: float) -> float:
        """Return the work done."""
        began = self.walk.trial.state["work"][0]
        anneal(self.walk, allowance)
        return float(self.walk.trial.state["work"][0] - began)

    def point(self) -> Array:
        """The best of this anneal, or where it stands if it has met none, with the computed variables."""
        x = (self.walk.best if self.best_objective < math.inf else self.walk.trial.network.x).copy()
        run_tape(self._reduced.tape, x, self._presolved.variables, 0, len(self._reduced.tape.code), 0)
        return x
