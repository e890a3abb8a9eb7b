"""The text that `tee` and `logfile` show: a model summary, a progress table and the outcome."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TextIO

from pyomo_simpsa._version import __version__
from pyomo_simpsa.results import Outcome, Standing

_QUIET_SECONDS = 5.0  # the longest that the table stays silent


def printable(text: str) -> str:
    """A component's name may hold anything, and must not forge a line or steer a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def percent(gap: float) -> str:
    return f"{100 * gap:.2g}%" if gap < 0.1 else f"{gap:.0%}" if gap <= 1 else "-"


class Log:
    def __init__(self, streams: Sequence[TextIO], is_shown: bool) -> None:
        self._streams = streams
        self.is_shown = is_shown
        self.is_read = bool(streams)
        self._last_line: tuple[float, str] | None = None

    def also_to(self, stream: TextIO) -> Log:
        return Log([*self._streams, stream], self.is_shown)

    def heading(self, model: str, summary: dict[str, str]) -> None:
        self.write(
            f"pyomo-simpsa {__version__}: model {model}", *(f"  {name:<12} {text}" for name, text in summary.items())
        )

    def progress(self, seconds: float, evaluations: int, standing: Standing) -> None:
        if not self.is_read:
            return
        objective = "infeasible" if standing.objective is None else format(standing.objective, ".8g")
        state = f"{objective:>16} {standing.violation:>10.1e} {standing.bound:>16.8g} {percent(standing.gap):>9}"
        if self._last_line is None:
            self.write(
                "", f"{'seconds':>9} {'evaluations':>12} {'objective':>16} {'violation':>10} {'bound':>16} {'gap':>9}"
            )
        elif state == self._last_line[1] and seconds < self._last_line[0] + _QUIET_SECONDS:
            return
        self._last_line = seconds, state
        self.write(f"{seconds:>9.2f} {evaluations:>12,} {state}")

    def outcome(self, outcome: Outcome) -> None:
        if outcome.violation is not None:
            self._last_line = self._last_line and (-math.inf, "")
            objective = outcome.solutions[0].objective if outcome.solutions else None
            self.progress(
                outcome.seconds, outcome.evaluations, Standing(objective, outcome.violation, outcome.bound, outcome.gap)
            )
        self.ending(outcome)

    def ending(self, outcome: Outcome) -> None:
        for title, usages in (("move", outcome.moves), ("engine", outcome.engines)):
            lines = [f"  {name:<20} {u['turns']:>9,} {u['share']:>7.1%} {u['gains']:>6}" for name, u in usages.items()]
            if lines:
                self.write("", f"  {title:<20} {'turns':>9} {'work':>7} {'gains':>6}", *lines)
        self.write("", outcome.message)

    def write(self, *lines: str) -> None:
        text = "".join(printable(line) + "\n" for line in lines)
        for stream in self._streams:
            encoding = getattr(stream, "encoding", None) or "utf-8"
            stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
            stream.flush()
