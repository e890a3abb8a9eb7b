"""Write docs/api.md from the docstrings: `python -m docs.make_api`."""

import functools
import inspect
from pathlib import Path

import pyomo_simpsa
from pyomo_simpsa.tools.comparison import Comparison
from pyomo_simpsa.tools.diagnosis.diagnosis import Diagnosis
from pyomo_simpsa.tools.diagnosis.repairs import Change, Repair
from pyomo_simpsa.tools.slopes import Sensitivity
from pyomo_simpsa.tools.studies.tables import Front, Sweep

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """# API reference

<!-- Written by `python -m docs.make_api` from the docstrings. -->

These names are in `pyomo_simpsa`. The solvers themselves come from Pyomo's `SolverFactory`, and are described under
[Options](options.md) and [Reading a result](results.md).
"""


def call(name, function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return f"`{name}{inspect.Signature([p for p in parameters if p.name != 'self'])}`"


def members(kind):
    lines = []
    for name, member in inspect.getmembers(kind):
        if not name.startswith("_") and (
            inspect.isfunction(member) or isinstance(member, property | functools.cached_property)
        ):
            title = call(name, member) if inspect.isfunction(member) else f"`{name}`"
            lines.append(f"- {title}: {' '.join(inspect.getdoc(member).split())}\n")
    return "\n" * bool(lines) + "".join(lines)


def render():
    public = {name: getattr(pyomo_simpsa, name) for name in pyomo_simpsa.__all__}
    parts = [INTRODUCTION, "## Functions\n"]
    parts += [f"### {call(name, f)}\n\n{inspect.getdoc(f)}\n" for name, f in public.items() if inspect.isfunction(f)]
    parts.append("## What they return\n")
    for kind in (Diagnosis, Repair, Change, Sensitivity, Sweep, Front, Comparison):
        parts.append(f"### `{kind.__name__}`\n\n{inspect.getdoc(kind)}\n{members(kind)}")
    parts.append("## Errors\n")
    parts.append("".join(f"- `{name}`: {inspect.getdoc(e)}\n" for name, e in public.items() if inspect.isclass(e)))
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
