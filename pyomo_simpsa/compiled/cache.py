"""Where compiled kernels are kept on disk, and how they are loaded quickly. Whatever goes wrong costs only time."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import compiler, serialize
from numba.misc.appdirs import user_cache_dir

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (pyomo_simpsa[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def enable_caching(dispatcher: Any) -> None:
    if (root := _cache_root()) is not None:
        # Numba notices changes to the kernel's own file only, so the name stands for its imports too.
        name = _fingerprint(dispatcher.__module__), dispatcher.__qualname__, numba.__version__, sys.version
        dispatcher._cache = _KernelFile(root / f"{hashlib.sha256(repr(name).encode()).hexdigest()[:16]}.nbi")


class _KernelFile:
    """Takes the place of Numba's cache. One file holds a checksum, and the kernel for each signature and processor."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.cache_path = str(path.parent)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            payload = self._read().get((signature, context.codegen().magic_tuple()))
            return payload and compiler.CompileResult._rebuild(_LoadingContext(context), *payload)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        partial = self._path.with_suffix(f".{os.getpid()}")
        with contextlib.suppress(Exception):
            try:
                if not result.library.has_dynamic_globals:
                    kernels = self._read() | {(signature, result.codegen.magic_tuple()): result._reduce()}
                    content = serialize.dumps(kernels)
                    partial.write_bytes(_checksum(content) + content)
                    partial.replace(self._path)
            finally:
                partial.unlink(missing_ok=True)

    def _read(self) -> dict[Any, Any]:
        """Damaged machine code would crash the process, so it must never be loaded."""
        try:
            stored = self._path.read_bytes()
        except OSError:
            return {}
        return pickle.loads(stored[4:]) if stored[4:] and stored[:4] == _checksum(stored[4:]) else {}


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4, "big")


class _LoadingContext:
    """Numba's target context, without the steps that only compiling needs. They would double the time to start."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def refresh(self) -> None:
        """Numba does this itself before it compiles."""

    def codegen(self) -> Any:
        return _MachineCodeLoader(self._context.codegen())

    def get_executable(self, library: Any, description: Any, environment: Any) -> Any:
        self._context.codegen()._engine._defined_symbols.add(description.llvm_cpython_wrapper_name)
        return self._context.get_executable(library, description, environment)


class _MachineCodeLoader:
    """Leaves a kernel's bitcode unread until another kernel, being compiled, links it in."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def unserialize_library(self, state: tuple[str, str, Any]) -> Any:
        name, kind, data = state
        if kind != "object":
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
    source = path.read_text(encoding="utf-8")
    imported = []
    for origin, names in _IMPORT.findall(source):
        imported += [origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", names))]
    return hashlib.sha256("".join([source, *map(_fingerprint, imported)]).encode()).hexdigest()[:16]
