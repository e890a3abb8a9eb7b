"""Lists that items join and leave in constant time, so that a trial meets only the units that are on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, step, table

_LIST = table(first="u4", last="u4")
_ITEM = table(owner="u4", place="u4", value="u4")
_MEMBER = table(item="u4", value="u4")


@dataclass(frozen=True)
class Roster(Bundle):
    """List k holds members[lists[k].first:lists[k].last]. An item belongs to one list, and carries a number."""

    lists: Array
    items: Array
    members: Array

    @classmethod
    def of(cls, owners: Sequence[int], values: Sequence[int], count: int) -> Roster:
        """With `count` lists, all empty."""
        items = np.zeros(len(owners), _ITEM)
        items["owner"] = owners
        items["value"] = values
        room = np.bincount(items["owner"], minlength=count)
        lists = np.zeros(count, _LIST)
        lists["first"] = lists["last"] = np.cumsum(room) - room
        return cls(lists, items, np.zeros(len(items), _MEMBER))


@step
def enlist(roster: Roster, first: int, last: int) -> None:
    for i in range(first, last):
        item = roster.items[i]
        own = roster.lists[item.owner]
        item.place = own.last
        roster.members[own.last].item = i
        roster.members[own.last].value = item.value
        own.last += 1


@step
def delist(roster: Roster, first: int, last: int) -> None:
    for i in range(first, last):
        item = roster.items[i]
        own = roster.lists[item.owner]
        own.last -= 1
        moved = roster.members[own.last]
        roster.items[moved.item].place = item.place
        roster.members[item.place].item = moved.item
        roster.members[item.place].value = moved.value


@step
def empty(roster: Roster) -> None:
    for k in range(len(roster.lists)):
        roster.lists[k].last = roster.lists[k].first
