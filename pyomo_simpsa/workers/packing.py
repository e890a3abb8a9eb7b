"""Pickle the user's functions for another process."""

from __future__ import annotations

import os
import sys
import sysconfig
import threading
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import cloudpickle

_REGISTRY = threading.Lock()  # cloudpickle keeps one for the whole process
_INSTALLED = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))


def pack(value: Any) -> bytes:
    """A function is sent whole, and not by name, if a worker's import of its module would not give what is here."""
    with _REGISTRY:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [module for module in _unimportable_modules() if module.__name__ not in registered]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(value)
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def _unimportable_modules() -> Iterator[ModuleType]:
    """Those that no import finds, such as a file that `pyomo solve` has loaded; and the user's that hold a model,
    whose values may have changed since the import.
    """
    folders = {os.path.abspath(folder) for folder in sys.path}
    for name, module in list(sys.modules.items()):
        names = vars(module) if type(module) is ModuleType else {}
        file = str(names.get("__file__"))
        if names.get("__name__") != name or name == "__main__" or not file.endswith(".py"):
            continue
        if not file.startswith(_INSTALLED) and any(map(_is_component, list(names.values()))):
            yield module
        elif name.rpartition(".")[0] not in sys.modules:
            folder, leaf = os.path.split(os.path.abspath(file).removesuffix(".py").removesuffix(f"{os.sep}__init__"))
            if not (leaf == name and folder in folders) and not _is_found(name, file):
                yield module


def _is_component(value: Any) -> bool:
    return hasattr(type(value), "parent_block")


def _is_found(name: str, file: str) -> bool:
    """By any of the finders, such as that of an editable install."""
    specs = (finder.find_spec(name, None) for finder in sys.meta_path if hasattr(finder, "find_spec"))
    return any(spec is not None and spec.origin in (file, "frozen") for spec in specs)
