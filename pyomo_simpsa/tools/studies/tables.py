"""What `sweep` and `pareto` return."""

from __future__ import annotations

import html
import itertools
import math
from typing import Any, NamedTuple

from pyomo.core import BooleanVar

from pyomo_simpsa.tools.plots import pyplot
from pyomo_simpsa.tools.printing import as_html, as_text

_CHANGE = {"color": "0.6", "linestyle": ":", "linewidth": 1}


class Row(NamedTuple):
    numbers: list[float]  # NaN where there is none
    status: str
    design: tuple[float, ...] | None = None
    values: list[tuple[Any, Any]] | None = None
    note: str = ""


class Table:
    """A row for each point. It prints with each row's design and status."""

    def __init__(self, columns: list[str], rows: list[Row], leading: int, is_complete: bool) -> None:
        self._columns = columns
        self._rows = rows
        self._leading = leading
        self._is_complete = is_complete

    @property
    def is_complete(self) -> bool:
        """False if Ctrl-C, the callback or a limit cut any search short. Points that were never reached have no row."""
        return self._is_complete

    @property
    def statuses(self) -> list[str]:
        """By row: "feasible", "optimal" or "infeasible" (both proven), "no point found", "unbounded" or "undefined"."""
        return [row.status for row in self._rows]

    @property
    def notes(self) -> list[str]:
        """By row: why it has no point, or that its search was cut short. Otherwise empty."""
        return [row.note for row in self._rows]

    @property
    def designs(self) -> list[int | None]:
        """By row: a number that is the same where all discrete variables are. None where there is no point."""
        numbers: dict[Any, int] = {}
        return [None if r.design is None else numbers.setdefault(r.design, len(numbers) + 1) for r in self._rows]

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a column for each parameter, objective and output. NaN marks a missing value."""
        import pandas

        return pandas.DataFrame([row.numbers for row in self._rows], columns=self._columns, dtype=float)

    def load(self, k: int) -> None:
        """Put the point of row k into the model, with the values of the swept parameters."""
        if not -len(self) <= k < len(self):
            raise IndexError(f"There is no row {k}: the table has {len(self)}, counted from 0.")
        if (values := self._rows[k].values) is None:
            raise ValueError(f"Row {k} has no point: it is '{self._rows[k].status}'. {self._rows[k].note}")
        for component, value in values:
            _assign(component, value)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return "\n".join([as_text(self._cells(), ">" * (len(self._columns) + 2) + "<"), *self._footnotes()])

    def _repr_html_(self) -> str:
        return as_html(self._cells()) + "".join(f"<p>{html.escape(line)}</p>" for line in self._footnotes())

    def _footnotes(self) -> list[str]:
        lines = [f"Row {k}: {row.note}" for k, row in enumerate(self._rows) if row.status == "undefined"]
        if not self._is_complete:
            return [*lines, "The work was stopped before its end. Points may be missing, or may not be the best."]
        return lines if self._rows else ["No feasible point was found."]

    def _cells(self) -> list[list[str]]:
        return [["", *self._columns, "design", "status"]] + [
            [str(k), *("-" if math.isnan(x) else f"{x:.7g}" for x in row.numbers), str(design or "-"), row.status]
            for k, (row, design) in enumerate(zip(self._rows, self.designs, strict=True))
        ]


class Sweep(Table):
    """The result of `sweep`."""

    def plot(self) -> Any:
        """Plot the objective and each output against the first parameter, with a curve for each setting of the others.

        A dotted line marks each change of design. Return the matplotlib figure.
        """
        shown = self._columns[self._leading :]
        curves = dict[tuple[float, ...], list[Row]]()
        size = 7, 1 + 1.9 * len(shown)
        figure, axes = pyplot().subplots(len(shown), sharex=True, squeeze=False, figsize=size, layout="constrained")
        for row in sorted(self._rows, key=lambda row: row.numbers[0]):
            curves.setdefault(tuple(row.numbers[1 : self._leading]), []).append(row)
        for k, (name, axis) in enumerate(zip(shown, axes[:, 0], strict=True), self._leading):
            axis.set_ylabel(name)
            for setting, rows in curves.items():
                label = ", ".join(f"{other} = {x:g}" for other, x in zip(self._columns[1:], setting, strict=False))
                axis.plot([row.numbers[0] for row in rows], [row.numbers[k] for row in rows], ".-", label=label)
                _mark_changes(axis, rows)
        axes[-1, 0].set_xlabel(self._columns[0])
        if len(curves) > 1:
            axes[0, 0].legend()
        return figure


class Front(Table):
    """The result of `pareto`, in order of the first objective from best to worst."""

    def plot(self) -> Any:
        """Plot the objectives against each other, in a colour for each design. Return the matplotlib figure.

        With two objectives, a dotted line marks each change of design. Of more than three, the first three are shown.
        """
        count = min(self._leading, 3)
        figure = pyplot().figure(figsize=(7, 4.5), layout="constrained")
        designs = self.designs
        axis = figure.add_subplot(projection="3d" if count == 3 else None)
        for design in dict.fromkeys(designs):
            points = [row.numbers[:count] for row, own in zip(self._rows, designs, strict=True) if own == design]
            axis.plot(*zip(*points, strict=True), "o", label=f"design {design}")
        axis.set(**dict(zip(("xlabel", "ylabel", "zlabel"), self._columns[:count], strict=False)))
        if count == 2:
            _mark_changes(axis, self._rows)
        if 1 < len(set(designs)) <= len(pyplot().rcParams["axes.prop_cycle"]):
            axis.legend()
        return figure


def _assign(component: Any, value: Any) -> None:
    if component.is_parameter_type() or component.ctype is BooleanVar:
        component.set_value(value)
    else:
        component.set_value(value, skip_validation=True)


def _mark_changes(axis: Any, rows: list[Row]) -> None:
    for left, right in itertools.pairwise(rows):
        if left.design != right.design and None not in (left.design, right.design):
            axis.axvline((left.numbers[0] + right.numbers[0]) / 2, **_CHANGE)
