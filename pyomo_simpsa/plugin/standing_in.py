"""The local solver under Ipopt's names."""

from __future__ import annotations

import contextlib
from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.opt import SolverFactory as LegacyFactory

_DOC = "pyomo-simpsa's local solver, in Ipopt's place"


def as_ipopt() -> contextlib.AbstractContextManager[Any]:
    """Have `msimpsa.local` answer to Ipopt's names: inside a `with` block, or for good if it is only called."""
    import pyomo.environ  # noqa: F401 (it registers Ipopt itself, which must come first)

    from pyomo_simpsa.plugin import stand_ins

    undo = contextlib.ExitStack()
    for name, solver in stand_ins.BY_LEGACY_NAME.items():
        _replace(undo, LegacyFactory, name, solver)
    _replace(undo, NewFactory, "ipopt", stand_ins.NewIpopt)
    return undo


def _replace(undo: contextlib.ExitStack, factory: Any, name: str, solver: type) -> None:
    for table, entry in ((factory._cls, solver), (factory._doc, _DOC)):
        if name in table:
            undo.callback(table.__setitem__, name, table[name])
        else:
            undo.callback(table.pop, name, None)
        table[name] = entry
