"""Write docs/options.md from the declarations of the options: `python -m docs.make_options`."""

import dataclasses
from pathlib import Path

from pyomo_simpsa.options import LocalOptions, Options
from pyomo_simpsa.published.chain import INNER_SEARCHES

PAGE = Path(__file__).with_name("options.md")
INTRODUCTION = """# Options

<!-- Written by `python -m docs.make_options` from the declarations in the source. -->

Give options as `solve(model, options={...})`, as keywords of `solve`, in `options_string="seed=1 effort=3"`, or for
all later calls in `solver.options[...]`. A mistyped name or a bad value raises `pyomo_simpsa.OptionError`.
[Pyomo's own keywords](pyomo.md), such as `timelimit` and `tee`, work as usual.
"""
SWITCHES = """## Switches

Each is true or false. Left unset, all are on in the default search. Under `preset="paper"` or another `method`, the
equalities are still eliminated, `refinement` and `restarts` are off unless asked for, and the other steps do not
exist. [The algorithm](algorithm.md#the-moves) says which moves each one turns off.
"""


def table(fields):
    lines = ["| Option | Default | Takes | Meaning |", "|---|---|---|---|"]
    for field in fields:
        default = "" if field.default is None else f"`{field.default!r}`"
        lines.append(f"| `{field.name}` | {default} | {field.metadata['kind'].description} | {field.metadata['doc']} |")
    return "\n".join(lines) + "\n"


def render():
    fields = dataclasses.fields(Options)
    switches = "".join(
        f"| `{field.name}` | {field.metadata['doc']} |\n" for field in fields if field.metadata["switch"]
    )
    parts = [INTRODUCTION, table(field for field in fields if not field.metadata["switch"]), SWITCHES]
    parts += [f"| Switch | Step |\n|---|---|\n{switches}", "## Options of `msimpsa.local`\n"]
    parts += [table(dataclasses.fields(LocalOptions)), "## Parameters of the published methods\n"]
    parts += ['These go in `method_options`. Those of `simpsa` also serve `preset="paper"`.\n']
    for method, declaration in list(INNER_SEARCHES.items())[1:]:
        parts += [f"### `{method}`\n", table(dataclasses.fields(declaration))]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
