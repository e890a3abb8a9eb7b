"""Where compiled kernels are kept on disk, and how they are loaded quickly."""

from __future__ import annotations

import functools
import hashlib
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.misc.appdirs import user_cache_dir

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (pyomo_simpsa[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def enable_caching(dispatcher: Any) -> None:
    root = _cache_root()
    if root is None:
        return
    # Numba notices changes to the kernel's own file only, so the folder's name stands for its imports.
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(root / _fingerprint(dispatcher.__module__))
    try:
        dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = previous
    load = dispatcher._cache.load_overload
    dispatcher._cache.load_overload = lambda signature, context: load(signature, _LoadingContext(context))


class _LoadingContext:
    """Numba's target context, without the steps that only compiling needs. They would double the time to start."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def refresh(self) -> None:
        """Numba does this itself before it compiles."""

    def codegen(self) -> Any:
        generator = self._context.codegen()
        has_known_layout = isinstance(getattr(getattr(generator, "_engine", None), "_defined_symbols", None), set)
        return _MachineCodeLoader(generator) if has_known_layout else generator

    def get_executable(self, library: Any, description: Any, environment: Any) -> Any:
        if isinstance(generator := self.codegen(), _MachineCodeLoader):
            generator._engine._defined_symbols.add(description.llvm_cpython_wrapper_name)
        return self._context.get_executable(library, description, environment)


class _MachineCodeLoader:
    """Leaves a kernel's bitcode unread until another kernel, being compiled, links it in."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def unserialize_library(self, state: tuple[str, str, Any]) -> Any:
        name, kind, data = state
        if kind != "object" or not hasattr(self._generator._library_class, "_get_module_for_linking"):
            return self._generator.unserialize_library(state)
        library = self._generator.unserialize_library((name, kind, (data[0], _empty_bitcode())))
        library._get_module_for_linking = functools.cache(lambda: binding.parse_bitcode(data[1]))
        return library


@functools.cache
def _empty_bitcode() -> bytes:
    return binding.parse_assembly("").as_bitcode()


@functools.cache
def _cache_root() -> Path | None:
    """The first writable place for compiled kernels; without one, each process compiles its own."""
    places = [_PACKAGE / "__pycache__" / "kernels", Path(user_cache_dir("pyomo-simpsa"))]
    if os.environ.get("NUMBA_CACHE_DIR"):
        places.insert(0, Path(os.environ["NUMBA_CACHE_DIR"]) / "pyomo-simpsa")
    for place in places:
        try:
            place.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=place).close()
        except OSError:
            continue
        return place
    return None


@functools.cache
def _fingerprint(module: str) -> str:
    """A hash of a module of this package and of all that it imports from the package."""
    path = _PACKAGE.parent / f"{module.replace('.', '/')}.py"
    if not path.is_file():  # a package, or a name inside a module
        return ""
    source, imported = path.read_text(encoding="utf-8"), []
    for origin, names in _IMPORT.findall(source):
        imported += [origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", names))]
    return hashlib.sha256("".join([source, *map(_fingerprint, imported)]).encode()).hexdigest()[:16]
