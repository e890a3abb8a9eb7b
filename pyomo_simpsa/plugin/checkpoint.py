"""The checkpoint file: the best solutions by variable name, as versioned JSON. docs/long-runs.md gives the format."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_simpsa.errors import CheckpointError

FORMAT, VERSION = "pyomo-simpsa checkpoint", 1


class Saved(NamedTuple):
    objective: float
    values: dict[str, float]


class Checkpoint:
    def __init__(self, path: str, variables: Iterable[str], constraints: Iterable[str], sense: str) -> None:
        self.path = Path(path)
        digest = hashlib.sha256(json.dumps(sorted(constraints)).encode()).hexdigest()
        self._model: dict[str, Any] = {"variables": sorted(variables), "constraints": digest, "sense": sense}

    def read(self) -> list[Saved]:
        """The stored solutions, or none if the file does not exist yet."""
        try:
            content = json.loads(self.path.read_bytes())
        except FileNotFoundError:
            return []
        except (OSError, ValueError, RecursionError) as error:
            raise self.refusal(f"cannot be read as JSON ({error})") from error
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise self.refusal("is not a checkpoint of this solver")
        if content.get("version") != VERSION:
            raise self.refusal(f"has format version {content.get('version')!r}, and this release reads {VERSION}")
        try:
            self._check_model(content["model"])
            return [self._solution(entry) for entry in content["solutions"]]
        except (KeyError, TypeError) as error:
            raise self.refusal(f"is damaged: an entry is missing or of the wrong kind ({error})") from error

    def write(self, solutions: list[Saved]) -> None:
        """Replace the file in one step, so that a kill at any moment leaves a whole one."""
        entries = [solution._asdict() for solution in solutions]
        content = {"format": FORMAT, "version": VERSION, "model": self._model, "solutions": entries}
        partial = self.path.with_name(f"{self.path.name}.{os.getpid()}.tmp")
        try:
            with partial.open("w", encoding="ascii") as file:
                json.dump(content, file, indent=1, allow_nan=False)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        except OSError as error:
            raise CheckpointError(f"Checkpoint '{self.path}' cannot be written: {error}") from error

    def refusal(self, cause: str) -> CheckpointError:
        return CheckpointError(
            f"Checkpoint '{self.path}' {cause}. Name another file, or delete this one to start afresh."
        )

    def _check_model(self, stored: dict[str, Any]) -> None:
        for name in sorted(set(stored["variables"]) ^ set(self._model["variables"])):
            owner = "this model" if name in self._model["variables"] else "the file"
            raise self.refusal(f"is from another model: only {owner} has variable '{name}'")
        if stored["constraints"] != self._model["constraints"]:
            raise self.refusal("is from another model: its constraints have other names")
        if stored["sense"] != self._model["sense"]:
            raise self.refusal("is from another model: its objective has the opposite sense")

    def _solution(self, entry: dict[str, Any]) -> Saved:
        values = {name: entry["values"][name] for name in self._model["variables"]}
        for name, value in [("objective", entry["objective"]), *values.items()]:
            if not isinstance(value, (int, float)) or not math.isfinite(value):
                raise self.refusal(f"is damaged: '{name}' is {value!r}")
        return Saved(entry["objective"], values)
