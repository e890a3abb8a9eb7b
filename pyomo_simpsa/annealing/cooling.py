"""One anneal, from the paper's first temperature down by the schedule of Aarts and van Laarhoven, until it freezes.

The rows are priced by weights, which rise while they are broken and fall while all hold. So the walk keeps to the edge
of the feasible region, where good designs lie. The kinds of move share the work by how much cost they move for it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.annealing.proposals import STEP, note_choices, propose, stepped
from pyomo_simpsa.annealing.structure import Patterns
from pyomo_simpsa.annealing.trial import Trial, accept, begin, change, foreseen_rise, gap, refresh, rise, undo
from pyomo_simpsa.chain import draws
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, Record, kernel, signed, step, table
from pyomo_simpsa.simpsa.cooling import ACCEPTANCE, cooling_factor

_DELTA = 0.5  # in equation 6
_FASTEST, _SLOWEST = 0.5, 0.97  # the limits on its factor. Few trials understate the spread, and a fall overstates it
_LAZINESS = 1.05
_FELT = 0.05  # of the temperature: a smaller rise is no sign of life
_COLDEST = 1e-7  # of the first temperature, since continuous variables never freeze
_QUIET_STAGES = 3  # without an accepted rise, after which the walk is frozen
_REPRICING = 1.1
_LEAST_SHARE, _MEMORY = 0.1, 0.9  # of the work of the best kind of move; of a kind's record, kept from sweep to sweep
_LONGEST_BLOCK = 1e7  # work on one kind of move, before the clock may be looked at

KIND = table(kind="i8", trials="f8", work="f8", moved="f8")
PROGRESS = table(
    temperature="f8", hottest="f8", sweep="i8", sweeps_per_stage="i8", sweeps="i8", quiet_stages="i8", rises="i8",
    place="i8", moved="f8",
    cost="f8", count="f8", total="f8", squares="f8", trials="i8", best="f8", differing="i8", is_frozen="?",
)  # fmt: skip


@dataclass(frozen=True)
class VariableWalk(Bundle):
    trial: Trial
    structure: Patterns
    kinds: Array
    progress: Array  # one element, as is the stream
    stream: Array
    best: Array  # the best feasible point of this anneal
    differing: Array  # the variables that have moved since, so that keeping a point costs only those


@kernel
def anneal(walk: VariableWalk, allowance: float) -> None:
    """Go on for about this much work, or until frozen. An infinite temperature only takes the model's measure."""
    progress = walk.progress[0]
    state = walk.trial.state[0]
    pause = state.work + allowance
    _keep_if_best(walk)
    while state.work < pause and not progress.is_frozen:
        _sweep(walk)
        progress.sweeps += 1
        if progress.temperature == math.inf:
            _calibrate(walk)
            continue
        _reprice(walk)
        if progress.sweeps % progress.sweeps_per_stage == 0:
            _cool(progress)
            refresh(walk.trial)


@step
def _sweep(walk: VariableWalk) -> None:
    kinds = walk.kinds
    best = 0.0
    total = 0.0
    for k in range(len(kinds)):
        best = max(best, kinds[k].moved / kinds[k].work)
    for k in range(len(kinds)):
        total += _trial_share(kinds[k], best)
    for k in range(len(kinds)):
        _try_block(walk, kinds[k], 1 + int(walk.progress[0].sweep * _trial_share(kinds[k], best) / total))


@step
def _trial_share(kind: Record, best: float) -> float:
    return max(kind.moved / kind.work / best if best > 0 else 1.0, _LEAST_SHARE) * kind.trials / kind.work


@step
def _try_block(walk: VariableWalk, kind: Record, count: int) -> None:
    progress = walk.progress[0]
    state = walk.trial.state[0]
    began = state.work
    progress.moved = 0.0
    is_plain = kind.kind == STEP and not len(walk.trial.network.users)
    tried = _try_steps(walk, count) if is_plain else _try_moves(walk, kind.kind, count)
    progress.trials += tried
    kind.trials = _MEMORY * kind.trials + tried
    kind.moved = _MEMORY * kind.moved + progress.moved
    kind.work = _MEMORY * kind.work + state.work - began


@step
def _try_moves(walk: VariableWalk, kind: int, count: int) -> int:
    trial = walk.trial
    stream = walk.stream[0]
    temperature = walk.progress[0].temperature
    state = trial.state[0]
    tried = 0
    pause = state.work + _LONGEST_BLOCK
    while tried < count and state.work < pause:
        tried += 1
        state.work += work.PER_TRIAL
        begin(trial)
        propose(trial, walk.structure, stream, kind)
        difference = rise(trial)
        if state.changes and _accepts(stream, difference, temperature):
            _move_on(walk, difference)
        else:
            undo(trial)
    return tried


@step
def _try_steps(walk: VariableWalk, count: int) -> int:
    """The tuned path: where every cell is a form, a step is only made once it is accepted. Variables take turns."""
    trial = walk.trial
    stream = walk.stream[0]
    progress = walk.progress[0]
    loose = walk.structure.loose
    network = trial.network
    temperature = progress.temperature
    place = progress.place
    uses = 0
    for _ in range(count):
        place = place + 1 if place + 1 < len(loose) else 0
        j = np.uint64(loose[np.uint64(place)])
        site = network.sites[j]
        value = stepped(stream, site, network.x[j])
        uses = uses + signed(site.last_use - site.first_use)
        if _accepts(stream, foreseen_rise(network, j, value - network.x[j]), temperature):
            begin(trial)
            change(trial, signed(j), value)
            _move_on(walk, rise(trial))
    progress.place = place
    trial.state[0].work += work.PER_USE * (count + uses)
    return count


@step
def _accepts(stream: Record, difference: float, temperature: float) -> bool:
    """Metropolis's test. The start of the exponential's series rejects most trials without computing it.

    A trial that changes nothing is sometimes rejected, or variables that take turns could go round in a circle.
    """
    if difference < 0:
        return True
    ratio = difference / temperature
    chance = draws.uniform(stream)
    return chance * (_LAZINESS + ratio * (1 + ratio * (1 / 2 + ratio / 6))) < 1 and chance < math.exp(-ratio)


@step
def _move_on(walk: VariableWalk, difference: float) -> None:
    trial = walk.trial
    progress = walk.progress[0]
    accept(trial)
    trial.state[0].work += work.PER_TRIAL
    note_choices(trial, walk.structure)
    for c in range(trial.state[0].changes):
        site = trial.network.sites[trial.changes[c].variable]
        if not site.differs_from_best:
            site.differs_from_best = True
            walk.differing[progress.differing] = trial.changes[c].variable
            progress.differing += 1
    if progress.temperature == math.inf:
        _measure_steps(trial)
    if abs(difference) < math.inf:
        _observe(progress, difference)
    _keep_if_best(walk)


@step
def _keep_if_best(walk: VariableWalk) -> None:
    network = walk.trial.network
    progress = walk.progress[0]
    state = walk.trial.state[0]
    if state.broken == 0 and state.undefined == 0 and network.tape.values[network.objective] < progress.best:
        for j in walk.differing[: progress.differing]:
            walk.best[j] = network.x[j]
            network.sites[j].differs_from_best = False
        progress.best = network.tape.values[network.objective]
        progress.differing = 0


@step
def _observe(progress: Record, difference: float) -> None:
    """The cost is counted from the start of the stage."""
    progress.cost += difference
    progress.moved += abs(difference)
    progress.count += 1
    progress.total += progress.cost
    progress.squares += progress.cost**2
    progress.rises += difference > _FELT * progress.temperature


@step
def _measure_steps(trial: Trial) -> None:
    for c in trial.touched[: trial.state[0].touched]:
        cell = trial.network.cells[c]
        length = abs(trial.network.tape.values[c] - cell.before)
        if 0 < length < math.inf:
            cell.moved += math.log(length)
            cell.moves += 1


@step
def _calibrate(walk: VariableWalk) -> None:
    """Price a row's typical step as the objective's, and make a rise of that size as likely as the paper does."""
    network = walk.trial.network
    progress = walk.progress[0]
    typical = _typical_step(network.cells[network.objective])
    for c in network.rows:
        network.cells[c].weight = network.cells[c].base_weight = typical / _typical_step(network.cells[c])
    progress.temperature = progress.hottest = typical / -math.log(ACCEPTANCE)
    progress.cost = progress.count = progress.total = progress.squares = 0.0


@step
def _typical_step(cell: Record) -> float:
    """The geometric mean. For a cell that no trial moved, one, which is its size in the scaled problem."""
    return math.exp(cell.moved / cell.moves) if cell.moves else 1.0


@step
def _reprice(walk: VariableWalk) -> None:
    network = walk.trial.network
    state = walk.trial.state[0]
    for c in network.rows:
        cell = network.cells[c]
        if gap(cell, network.tape.values[c]) > 0:
            cell.weight = min(cell.weight * _REPRICING, cell.base_weight / _COLDEST)
        elif state.broken == 0:
            cell.weight = max(cell.weight / math.sqrt(_REPRICING), cell.base_weight * _COLDEST)
    state.work += work.PER_USE * len(network.rows)


@step
def _cool(progress: Record) -> None:
    count = max(progress.count, 1.0)
    sigma = math.sqrt(max(progress.squares / count - (progress.total / count) ** 2, 0.0))
    progress.temperature *= min(max(cooling_factor(_DELTA, sigma / progress.temperature), _FASTEST), _SLOWEST)
    progress.quiet_stages = 0 if progress.rises else progress.quiet_stages + 1
    progress.is_frozen = progress.quiet_stages >= _QUIET_STAGES or progress.temperature < _COLDEST * progress.hottest
    progress.cost = progress.count = progress.total = progress.squares = 0.0
    progress.rises = 0
