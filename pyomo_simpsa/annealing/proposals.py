"""The annealer's moves. Each keeps the groups and the permutations, and may propose nothing."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.annealing.structure import NONE, Patterns
from pyomo_simpsa.annealing.trial import Trial, change
from pyomo_simpsa.chain import draws
from pyomo_simpsa.compiled.jit import Record, signed, step

STEP, PAIR, CHOOSE, EXCHANGE, REORDER, REPAIRED_STEP, REPAIRED_CHOICE = KINDS = tuple(range(7))
LONGEST_CHAIN = 256  # changes
_FINEST_STEP = 1e-4  # of a continuous variable's region
_MET = 1e-9  # relative


def offered(structure: Patterns) -> list[int]:
    loose = len(structure.loose)
    has_rules = len(structure.rules)
    has_choices = len(structure.open_groups)
    uses = {
        STEP: loose,
        PAIR: loose > 1 and has_rules,
        CHOOSE: has_choices,
        EXCHANGE: len(structure.paired_groups),
        REORDER: len(structure.ordered_groups),
        REPAIRED_STEP: loose and has_rules,
        REPAIRED_CHOICE: has_choices and has_rules,
    }
    return [kind for kind in KINDS if uses[kind]]


@step
def propose(trial: Trial, structure: Patterns, stream: Record, kind: int) -> None:
    if kind in (STEP, PAIR, REPAIRED_STEP):
        j = _any(stream, structure.loose)
        change(trial, j, stepped(stream, trial.network.sites[j], trial.network.x[j]))
    elif kind in (CHOOSE, REPAIRED_CHOICE):
        _choose_another(trial, structure, stream, _any(stream, structure.open_groups))
    elif kind == EXCHANGE:
        _exchange(trial, structure, stream)
    else:
        _reorder(trial, structure, stream)
    if kind == PAIR:
        _offset(trial, structure, stream)
    elif kind >= REPAIRED_STEP:
        _repair_rules(trial, structure, stream)


@step
def note_choices(trial: Trial, structure: Patterns) -> None:
    """Of an accepted trial."""
    for c in range(trial.state[0].changes):
        j = trial.changes[c].variable
        role = structure.roles[j]
        if role.group != NONE and trial.changes[c].step > 0:
            group = structure.groups[role.group]
            group.chosen = j
            structure.holders[structure.families[group.family].first_label + role.label] = role.group


@step
def _any(stream: Record, items: Record) -> int:
    return items[np.uint64(draws.below(stream, len(items)))]


@step
def stepped(stream: Record, site: Record, value: float) -> float:
    """By a length that is spread evenly over the orders of magnitude. An integer mostly moves by one."""
    width = site.high - site.low
    if site.discrete and width == 1:
        return site.low + site.high - value
    share = draws.uniform(stream)
    length = np.floor((width + 1) ** max(2 * share - 1, 0.0)) if site.discrete else width * _FINEST_STEP**share
    upward = value <= site.low or (value < site.high and draws.uniform(stream) < 0.5)
    return min(max(value + length if upward else value - length, site.low), site.high)


@step
def _choose(trial: Trial, structure: Patterns, g: int, member: int) -> None:
    group = structure.groups[g]
    if member != group.chosen:
        group.stamp = trial.state[0].stamp
        change(trial, group.chosen, 0.0)
        change(trial, member, 1.0)


@step
def _label(structure: Patterns, g: int) -> int:
    return structure.roles[structure.groups[g].chosen].label


@step
def _member(structure: Patterns, g: int, label: int) -> int:
    return structure.members[structure.groups[g].first + label]


@step
def _choose_another(trial: Trial, structure: Patterns, stream: Record, g: int) -> None:
    """Members are often sizes or times in order, so a neighbour is chosen as often as any other."""
    labels = structure.families[structure.groups[g].family].labels
    label = _label(structure, g)
    draw = draws.below(stream, 4 * (labels - 1))
    shift = 1 + draw // 4 if draw % 4 < 2 else 1 if draw % 4 == 2 else labels - 1
    member = NONE
    while member == NONE:
        label = (label + shift) % labels
        member = _member(structure, g, label)
        shift = 1
    _choose(trial, structure, g, member)


@step
def _exchange(trial: Trial, structure: Patterns, stream: Record) -> None:
    """Two groups of a family swap their labels."""
    g = _any(stream, structure.paired_groups)
    family = structure.families[structure.groups[g].family]
    h = family.first_group + draws.below(stream, family.groups - 1)
    h += h >= g
    for_g = _member(structure, g, _label(structure, h))
    for_h = _member(structure, h, _label(structure, g))
    if for_g != NONE and for_h != NONE:
        _choose(trial, structure, g, for_g)
        _choose(trial, structure, h, for_h)


@step
def _reorder(trial: Trial, structure: Patterns, stream: Record) -> None:
    """Reverse a stretch of a permutation, or move its head to its end. Groups or labels may be the positions."""
    family = structure.families[structure.groups[_any(stream, structure.ordered_groups)].family]
    length = min(int(2 * ((family.groups + 1) / 2) ** draws.uniform(stream)), family.groups)
    first = draws.below(stream, family.groups - length + 1)
    style = draws.below(stream, 8)
    head = (0, 1, length - 1, 1 + draws.below(stream, length - 1))[style // 2]
    for is_real in (False, True):  # first see that all the members exist
        for k in range(length):
            source = first + ((k + head) % length if head else length - 1 - k)
            if style % 2:
                g = family.first_group + first + k
                label = _label(structure, family.first_group + source)
            else:
                g = structure.holders[family.first_label + source]
                label = first + k
            if _member(structure, g, label) == NONE:
                return
            if is_real:
                _choose(trial, structure, g, _member(structure, g, label))


@step
def _offset(trial: Trial, structure: Patterns, stream: Record) -> None:
    """Make up for the trial's one step, in one of its rules."""
    role = structure.roles[trial.changes[0].variable]
    if role.last_rule > role.first_rule:
        place = role.first_rule + draws.below(stream, role.last_rule - role.first_rule)
        rule = structure.rules[structure.rules_of[place]]
        cell = trial.network.cells[rule.cell]
        if cell.stamp == trial.state[0].stamp:
            _move_rule(trial, structure, stream, rule, cell.before - trial.network.tape.values[rule.cell], 0.5)


@step
def _repair_rules(trial: Trial, structure: Patterns, stream: Record) -> None:
    """Repair each rule that a change breaks by a further one: an ejection chain, which moves no variable twice.

    This keeps implications, counts, budgets, the transitivity of order variables, and the rows of a disjunct.
    """
    state = trial.state[0]
    network = trial.network
    done = 0
    while done < state.changes:
        role = structure.roles[trial.changes[done].variable]
        done += 1
        for k in range(role.first_rule, role.last_rule):
            rule = structure.rules[structure.rules_of[k]]
            while state.changes < LONGEST_CHAIN and (rule.guard < 0 or network.x[rule.guard] > 0.5):
                value = network.tape.values[rule.cell] - network.cells[rule.cell].constant
                needed = min(max(value, rule.lower), rule.upper) - value
                if abs(needed) <= _MET * (1 + abs(value)):
                    break
                if not _move_rule(trial, structure, stream, rule, needed, 1 - _MET):
                    return


@step
def _move_rule(trial: Trial, structure: Patterns, stream: Record, rule: Record, amount: float, bias: float) -> bool:
    """By one variable that has not moved yet. An integer's step is rounded up from a fraction of 1 - `bias`."""
    network = trial.network
    state = trial.state[0]
    count = rule.last - rule.first
    place = draws.below(stream, count)
    for _ in range(count):
        place = place + 1 if place + 1 < count else 0
        term = structure.terms[rule.first + place]
        j = signed(term.node)
        length = amount / term.coefficient
        state.work += work.PER_LINK
        site = network.sites[j]
        here = network.x[j]
        g = structure.roles[j].group
        if site.discrete:
            length = math.copysign(np.floor(abs(length) + bias), length)
        value = min(max(here + length, site.low), site.high)
        if value == here or site.stamp == state.stamp:
            continue
        if g == NONE:
            change(trial, j, value)
        elif structure.groups[g].stamp == state.stamp or structure.families[structure.groups[g].family].is_permutation:
            continue
        elif value > here:
            _choose(trial, structure, g, j)
        else:
            _choose_another(trial, structure, stream, g)
        return True
    return False
