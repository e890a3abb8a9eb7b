"""The checkpoint file: the best solutions and the paid calls, as versioned JSON. docs/long-runs.md gives the format."""

from __future__ import annotations

import hashlib
import itertools
import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_simpsa.errors import CheckpointError
from pyomo_simpsa.solve import files
from pyomo_simpsa.tape.blackbox import BlackBox, Memory

FORMAT = "pyomo-simpsa checkpoint"
VERSION = 2


class Saved(NamedTuple):
    objective: float
    values: dict[str, float]


class Checkpoint:
    def __init__(
        self, path: str, variables: Iterable[str], constraints: Iterable[str], sense: str, boxes: list[BlackBox]
    ) -> None:
        self.path = Path(path)
        self._boxes = boxes
        digest = hashlib.sha256(json.dumps(sorted(constraints)).encode()).hexdigest()
        self._model: dict[str, Any] = {"variables": sorted(variables), "constraints": digest, "sense": sense}
        self._last_seen = b""  # the file as this run last read or wrote it
        self._of_other_runs: list[Saved] = []

    def read(self) -> list[Saved]:
        """The stored solutions, or none if the file does not exist yet. Stored calls go to the black boxes."""
        try:
            text = self.path.read_bytes()
            content = json.loads(text)
        except FileNotFoundError:
            return []
        except (OSError, ValueError, RecursionError) as error:
            raise self.refusal(f"cannot be read as JSON ({error})") from error
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise self.refusal("is not a checkpoint of this solver")
        if content.get("version") not in (1, VERSION):
            raise self.refusal(f"has format version {content.get('version')!r}, and this release reads 1 and {VERSION}")
        try:
            self._check_model(content["model"])
            solutions = [self._solution(entry) for entry in content["solutions"]]
            if content["version"] > 1:
                self._restore_calls(content["black_boxes"])
            self._last_seen = text
            return solutions
        except CheckpointError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise self.refusal(f"is damaged: an entry is missing or of the wrong kind ({error})") from error

    def write(self, solutions: list[Saved]) -> None:
        """What another run has written meanwhile is kept: its calls, and its solutions where they are better."""
        try:
            with files.locked(self.path):
                if self.path.exists() and self.path.read_bytes() != self._last_seen:
                    self._of_other_runs = self._best_of(self.read(), self._of_other_runs)
                entries = [solution._asdict() for solution in self._best_of(solutions, self._of_other_runs)]
                content = {"format": FORMAT, "version": VERSION, "model": self._model, "solutions": entries}
                content["black_boxes"] = list(map(_stored_calls, self._boxes))
                text = json.dumps(content, indent=None if self._boxes else 1, allow_nan=False).encode("ascii")
                files.replace(self.path, text)
                self._last_seen = text
        except OSError as error:
            raise CheckpointError(f"Checkpoint '{self.path}' cannot be written: {error}") from error

    def set_aside(self) -> Path:
        """Keep a copy of the file as it was read."""
        names = (self.path.with_name(f"{self.path.name}.old{k or ''}") for k in itertools.count())
        copy = next(name for name in names if not name.exists())
        try:
            files.replace(copy, self._last_seen)
        except OSError as error:
            raise CheckpointError(f"Checkpoint '{copy}' cannot be written: {error}") from error
        return copy

    def _best_of(self, some: list[Saved], others: list[Saved]) -> list[Saved]:
        if not others:
            return some
        sign = 1 if self._model["sense"] == "minimize" else -1
        both = some + [solution for solution in others if solution not in some]
        return sorted(both, key=lambda solution: sign * solution.objective)[: max(len(some), len(others))]

    def refusal(self, cause: str) -> CheckpointError:
        return CheckpointError(
            f"Checkpoint '{self.path}' {cause}. Name another file, or delete this one to start afresh."
        )

    def _check_model(self, stored: dict[str, Any]) -> None:
        if unshared := set(stored["variables"]) ^ set(self._model["variables"]):
            name = min(unshared)
            owner = "this model" if name in self._model["variables"] else "the file"
            raise self.refusal(f"is from another model: only {owner} has variable '{name}'")
        if stored["constraints"] != self._model["constraints"]:
            raise self.refusal("is from another model: its constraints have other names")
        if stored["sense"] != self._model["sense"]:
            raise self.refusal("is from another model: its objective has the opposite sense")

    def _restore_calls(self, entries: list[dict[str, Any]]) -> None:
        stored = [[entry["name"], entry["outputs"]] for entry in entries]
        own = [[b.name, b.outputs or 1] for b in self._boxes]
        if stored != own:
            raise self.refusal(
                f"is from another model: its black boxes and their numbers of outputs are {stored}, not {own}"
            )
        for box, entry in zip(self._boxes, entries, strict=True):
            runs = {
                tuple(arguments): None if outputs is None else _finite(outputs, entry["outputs"])
                for arguments, outputs in entry["calls"]
            }
            estimates = {(tuple(arguments), k): _finite([mean], 1)[0] for arguments, k, mean in entry["estimates"]}
            box.memory.absorb(Memory(runs, estimates, entry["repeatable"], bool(runs)))

    def _solution(self, entry: dict[str, Any]) -> Saved:
        values = {name: entry["values"][name] for name in self._model["variables"]}
        for name, value in [("objective", entry["objective"]), *values.items()]:
            if not isinstance(value, (int, float)) or not math.isfinite(value):
                raise self.refusal(f"is damaged: '{name}' is {value!r}")
        return Saved(entry["objective"], values)


def _stored_calls(box: BlackBox) -> dict[str, Any]:
    """Where every call has failed, the cause is rarely in the arguments. Those calls are worth another try."""
    memory = box.memory
    runs = memory.runs if any(memory.runs.values()) else {}
    return {
        "name": box.name,
        "outputs": box.outputs or 1,
        "repeatable": memory.is_repeatable,
        "calls": [run for run in runs.items() if _is_storable(run[0])],
        "estimates": [(*key, mean) for key, mean in memory.estimates.items() if _is_storable((*key[0], mean))],
    }


def _is_storable(arguments: tuple[Any, ...]) -> bool:
    return all(a is None or isinstance(a, (str, int)) or (isinstance(a, float) and math.isfinite(a)) for a in arguments)


def _finite(numbers: list[float], count: int) -> tuple[float, ...]:
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise ValueError(f"a call has the outputs {numbers}")
    return tuple(map(float, numbers))
