"""What `sensitivity` returns."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from typing import Any

from pyomo.core import value

from pyomo_simpsa.tools.plots import pyplot
from pyomo_simpsa.tools.printing import as_html, as_text

_SIDES = {
    (True, False): "The derivatives by {} are one-sided: they hold only for a rise, since a limit is just met.",
    (False, True): "The derivatives by {} are one-sided: they hold only for a fall, since a limit is just met.",
    (False, False): "There are no derivatives by {}: the least change alters the set of limits that bind.",
}


class Sensitivity:
    """The result of `sensitivity`. `result[output, parameter]` is a derivative, or NaN where there is none."""

    def __init__(
        self, rows: Sequence[tuple[Any, str, Any]], parameters: list[Any], rising: list[bool], falling: list[bool]
    ) -> None:
        self._row_of = {key: k for k, (output, name, _) in enumerate(rows) for key in (id(output), name)}
        self._column_of = {key: k for k, p in enumerate(parameters) for key in (id(p), p.name)}
        self._kept = [output for output, _, _ in rows], parameters  # or their ids could be used again
        self._outputs = [name for _, name, _ in rows]
        self._parameters = [parameter.name for parameter in parameters]
        self._values = [value(parameter) for parameter in parameters]
        sides = list(zip(rising, falling, strict=True))
        self._slopes = [
            [float(slope) + 0.0 if any(valid) else math.nan for slope, valid in zip(slopes, sides, strict=True)]
            for _, _, slopes in rows
        ]
        self._notes = []
        for side, note in _SIDES.items():
            if names := [name for name, own in zip(self._parameters, sides, strict=True) if own == side]:
                self._notes.append(note.format(_quoted(names)))
        if loose := [name for _, name, slopes in rows if math.isnan(slopes[0])]:
            listed = _quoted(loose[:3]) + (" and others" if len(loose) > 3 else "")
            self._notes.append(f"The optimum is not unique, and neither are the derivatives of {listed}.")

    @property
    def notes(self) -> list[str]:
        """Which derivatives are one-sided, or not unique. They are also printed under the table."""
        return list(self._notes)

    def __getitem__(self, key: tuple[Any, Any]) -> float:
        output, parameter = key
        return self._slopes[_place(self._row_of, output, "output")][_place(self._column_of, parameter, "parameter")]

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each output, and a column for each parameter."""
        import pandas

        return pandas.DataFrame(self._slopes, index=self._outputs, columns=self._parameters)

    def plot(self, output: Any = None, change: float = 0.1) -> Any:
        """A tornado chart of how an output, by default the first, moves as each parameter changes by this share.

        Return the matplotlib figure.
        """
        row = 0 if output is None else _place(self._row_of, output, "output")
        swings = [slope * change * abs(size) for slope, size in zip(self._slopes[row], self._values, strict=True)]
        order = sorted(range(len(swings)), key=lambda k: 0.0 if math.isnan(swings[k]) else abs(swings[k]))
        figure, axis = pyplot().subplots(figsize=(7, 1.5 + 0.4 * len(order)), layout="constrained")
        for sign, label in ((1, f"+{change:.0%}"), (-1, f"-{change:.0%}")):
            axis.barh([self._parameters[k] for k in order], [sign * swings[k] for k in order], label=label)
        axis.axvline(0, color="black", linewidth=1)
        axis.set_xlabel(f"change in {self._outputs[row]}, to first order")
        axis.legend()
        return figure

    def __repr__(self) -> str:
        return "\n".join([as_text(self._cells(), "<" + ">" * len(self._parameters)), *self._notes])

    def _repr_html_(self) -> str:
        return as_html(self._cells()) + "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)

    def _cells(self) -> list[list[str]]:
        lines = zip(self._outputs, self._slopes, strict=True)
        return [["", *self._parameters]] + [
            [name, *("-" if math.isnan(slope) else f"{slope:.5g}" for slope in slopes)] for name, slopes in lines
        ]


def _place(places: dict[Any, int], component: Any, kind: str) -> int:
    """By the component itself, or by its name."""
    key = component if isinstance(component, str) else id(component)
    if key not in places:
        raise KeyError(f"'{component}' is not among the {kind}s that were asked for.")
    return places[key]


def _quoted(names: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)
