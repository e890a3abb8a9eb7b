"""Pickle the user's functions for another process."""

from __future__ import annotations

import os
import sys
import threading
from types import ModuleType
from typing import Any

import cloudpickle

_REGISTRY = threading.Lock()  # cloudpickle keeps one for the whole process


def pack(value: Any) -> bytes:
    """A function is sent whole, and not by name, if no import would find its file. `pyomo solve` loads models so."""
    with _REGISTRY:
        registered = cloudpickle.list_registry_pickle_by_value()
        strays = [module for module in _stray_modules() if module.__name__ not in registered]
        for module in strays:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(value)
        finally:
            for module in strays:
                cloudpickle.unregister_pickle_by_value(module)


def _stray_modules() -> list[ModuleType]:
    folders, strays = {os.path.abspath(folder) for folder in sys.path}, []
    for name, module in list(sys.modules.items()):
        own = vars(module) if type(module) is ModuleType and name.rpartition(".")[0] not in sys.modules else {}
        file = own.get("__file__")
        if own.get("__name__") != name or name == "__main__" or not str(file).endswith(".py"):
            continue
        folder, leaf = os.path.split(os.path.abspath(str(file)).removesuffix(".py").removesuffix(f"{os.sep}__init__"))
        if not (leaf == name and folder in folders) and not _is_found(name, str(file)):
            strays.append(module)
    return strays


def _is_found(name: str, file: str) -> bool:
    """By any of the finders, such as that of an editable install."""
    specs = (finder.find_spec(name, None) for finder in sys.meta_path if hasattr(finder, "find_spec"))
    return any(spec is not None and spec.origin in (file, "frozen") for spec in specs)
