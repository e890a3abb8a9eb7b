"""What the linear rows say about the moves that keep them.

A group is a set of binary variables of which exactly one is on. A family is a table of groups by labels. Its columns
are other rows that take at most one member of each group, such as a machine's capacity. Groups without such rows form a
family by their size. In a permutation, exactly one member of each column is on too. Any other linear row is a rule,
which a move may repair as it goes.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.annealing.network import LinearRow
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, table
from pyomo_simpsa.tape import ops

NONE = -1
_MOST_EMPTY = 4  # places in a family's table, for each member
_MET = 1e-9  # relative

ROLE = table(group="i8", label="i8", first_rule="i8", last_rule="i8")
GROUP = table(family="i8", first="i8", chosen="i8", stamp="i8")  # `first` is its line of the table
FAMILY = table(first_group="i8", groups="i8", first_label="i8", labels="i8", is_permutation="?")
RULE = table(cell="i8", guard="i8", lower="f8", upper="f8", first="i8", last="i8")


@dataclass(frozen=True)
class Patterns(Bundle):
    roles: Array  # by variable
    groups: Array
    families: Array
    members: Array  # the families' tables, with NONE where there is no variable
    holders: Array  # by label, in a permutation: the group that has it
    rules: Array
    terms: Array  # of the rules
    rules_of: Array  # by variable: those that it enters or guards
    loose: Array  # the movable variables outside groups
    open_groups: Array  # outside permutations
    paired_groups: Array  # in families of several
    ordered_groups: Array  # in permutations


class Family(NamedTuple):
    lines: list[list[int]]
    is_permutation: bool


def find_families(rows: dict[int, LinearRow], variables: Array) -> tuple[list[Family], set[int]]:
    """Also return the rows that every move keeps."""
    is_binary = (variables["discrete"] & (variables["lower"] == 0) & (variables["upper"] == 1)).tolist()
    choices = {r: row for r, row in rows.items() if _chooses_one(row) and all(is_binary[j] for j in row.terms)}
    group_of: dict[int, int] = {}
    for r, row in choices.items():
        if not any(j in group_of for j in row.terms):
            group_of |= dict.fromkeys(row.terms, r)
    kept = set(group_of.values())
    column_of = _columns(rows, group_of, choices)
    families = []
    by_size = defaultdict(list)
    for groups in _connected(sorted(kept), rows, group_of, column_of):
        members = [j for g in groups for j in rows[g].terms]
        columns = sorted({column_of.get(j, NONE) for j in members})
        if NONE in columns or len(groups) * len(columns) > _MOST_EMPTY * len(members):
            for g in groups:
                by_size[len(rows[g].terms)].append(sorted(rows[g].terms))
            continue
        entries = {(group_of[j], column_of[j]): j for j in members}
        is_permutation = len(groups) == len(columns) and all(c in choices for c in columns)
        families.append(Family([[entries.get((g, c), NONE) for c in columns] for g in groups], is_permutation))
        kept.update(columns if is_permutation else ())
    return families + [Family(lines, False) for lines in by_size.values()], kept


def _chooses_one(row: LinearRow) -> bool:
    if not (row.guard < 0 and row.lower == row.upper and len(row.terms) > 1):
        return False
    return all(math.isclose(factor, row.lower, rel_tol=_MET) for factor in row.terms.values())


def _columns(rows: dict[int, LinearRow], group_of: dict[int, int], choices: dict[int, LinearRow]) -> dict[int, int]:
    """Each member's column. Rows that choose one come first, so that a permutation is not missed."""
    column_of: dict[int, int] = {}
    for r in [*choices, *(r for r in rows if r not in choices)]:
        members = [j for j in rows[r].terms if j in group_of]
        is_whole = r not in choices or len(members) == len(rows[r].terms)
        is_across = len({group_of[j] for j in members}) == len(members) > 1
        if is_whole and is_across and not any(j in column_of for j in members):
            column_of |= dict.fromkeys(members, r)
    return column_of


def _connected(
    groups: list[int], rows: dict[int, LinearRow], group_of: dict[int, int], column_of: dict[int, int]
) -> list[list[int]]:
    """The sets of groups that columns tie together."""
    seen = set()
    parts = []
    for first in groups:
        if first in seen:
            continue
        seen.add(first)
        parts.append([first])
        for g in parts[-1]:  # which grows
            for column in {column_of[j] for j in rows[g].terms if j in column_of} - seen:
                more = {group_of[j] for j in rows[column].terms if j in group_of} - seen
                seen.update(more, [column])
                parts[-1] += more
    return [sorted(part) for part in parts]


def lay_out(
    families: list[Family], rules: list[LinearRow], cell: Callable[[int], int], movable: Array, size: int
) -> Patterns:
    roles = np.zeros(size, ROLE)
    table_of = np.zeros(len(families), FAMILY)
    table_of["groups"] = [len(family.lines) for family in families]
    table_of["labels"] = [len(family.lines[0]) for family in families]
    table_of["is_permutation"] = [family.is_permutation for family in families]
    table_of["first_group"] = _firsts(table_of["groups"])
    table_of["first_label"] = _firsts(table_of["labels"])
    groups = np.zeros(table_of["groups"].sum(), GROUP)
    groups["family"] = np.repeat(np.arange(len(families)), table_of["groups"])
    own = table_of[groups["family"]]
    groups["first"] = _firsts(own["labels"])
    members = np.array([j for family in families for line in family.lines for j in line], np.int64)
    places = np.flatnonzero(members != NONE)
    owners = np.repeat(np.arange(len(groups)), own["labels"])[places]
    roles["group"] = NONE
    roles["group"][members[places]] = owners
    roles["label"][members[places]] = places - groups["first"][owners]

    rule_table, terms = _rule_tables(rules, cell)
    guarded = np.flatnonzero(rule_table["guard"] >= 0)
    entering = np.append(terms["node"], rule_table["guard"][guarded])
    entered = np.append(np.repeat(np.arange(len(rules)), rule_table["last"] - rule_table["first"]), guarded)
    order = np.argsort(entering, kind="stable")
    edges = np.searchsorted(entering[order], np.arange(size + 1))
    roles["first_rule"], roles["last_rule"] = edges[:-1], edges[1:]
    return Patterns(
        roles, groups, table_of, members, np.zeros(table_of["labels"].sum(), np.int64), rule_table, terms,
        entered[order], movable[roles["group"][movable] == NONE], np.flatnonzero(~own["is_permutation"]).copy(),
        np.flatnonzero(own["groups"] > 1).copy(), np.flatnonzero(own["is_permutation"]).copy(),
    )  # fmt: skip


def _firsts(counts: Array) -> Array:
    return np.cumsum(counts) - counts


def _rule_tables(rules: list[LinearRow], cell: Callable[[int], int]) -> tuple[Array, Array]:
    found = np.zeros(len(rules), RULE)
    counts = np.array([len(rule.terms) for rule in rules], np.int64)
    found["cell"] = [cell(rule.node) for rule in rules]
    found["guard"] = [rule.guard for rule in rules]
    found["lower"], found["upper"] = [rule.lower for rule in rules], [rule.upper for rule in rules]
    found["first"], found["last"] = _firsts(counts), np.cumsum(counts)
    return found, np.array([term for rule in rules for term in rule.terms.items()], ops.TERM)


def place_on(structure: Patterns, x: Array, random: np.random.Generator) -> bool:
    """Make x meet the groups and permutations, as nearly as it was. Return whether that can be done."""
    for family in structure.families:
        groups = structure.groups[family["first_group"] :][: family["groups"]]
        lines = structure.members[groups["first"][0] :][: len(groups) * family["labels"]].reshape(len(groups), -1)
        wishes = np.where(lines == NONE, -math.inf, x[lines] + random.random(lines.shape) / len(groups))
        labels = wishes.argmax(axis=1)
        if family["is_permutation"]:
            from scipy.optimize import linear_sum_assignment  # loads slowly

            try:
                labels = linear_sum_assignment(wishes, maximize=True)[1]
            except ValueError:
                return False
            structure.holders[family["first_label"] + labels] = family["first_group"] + np.arange(len(groups))
        groups["chosen"] = lines[np.arange(len(groups)), labels]
        x[lines[lines != NONE]] = 0.0
        x[groups["chosen"]] = 1.0
    return True
