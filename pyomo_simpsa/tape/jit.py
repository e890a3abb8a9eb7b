"""How kernels are compiled and cached.

Kernels allocate nothing: callers pass all work space. That lets them run without Numba's reference counting,
which would otherwise cost more than the arithmetic on small models.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core.compiler import Compiler
from numba.extending import intrinsic, register_jitable
from numba.misc.appdirs import user_cache_dir

Array: TypeAlias = np.ndarray
Record: TypeAlias = Any  # one element of a structured array; kernels see its fields as attributes
Function = TypeVar("Function", bound=Callable[..., Any])

# Numba compiles a helper anew for each kind of integer that it is given, so kernels convert with this first.
signed: Any = np.int64

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (pyomo_simpsa[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_AROUND_COMPILING: ContextVar[Any] = ContextVar("around compiling", default=None)
_FLAGS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


class _LinkOnlyCompiler(Compiler):
    """Leaves optimisation and machine code to the kernel that links the function in.

    Numba would do both for every helper, together with all that it calls, which doubles the time to compile.
    If a later Numba renames these methods, that time is all that is lost.
    """

    def define_pipelines(self) -> Any:
        generator = copy.copy(self.state.targetctx.codegen())
        if hasattr(generator, "_add_module") and hasattr(generator, "set_env"):
            generator._add_module = generator.set_env = lambda *_: None
            self.state.library = generator.create_library(self.state.func_id.func_qualname)
            self.state.library._optimize_final_module = lambda: None
        return super().define_pipelines()


def step(function: Function) -> Function:
    """Mark a helper of kernels. It is compiled into each kernel that calls it."""
    return register_jitable(pipeline_class=_LinkOnlyCompiler, **_FLAGS)(function)


def kernel(function: Function) -> Function:
    """Mark a function that Python calls. It is compiled on first use and cached on disk."""
    with _jit_enabled():
        dispatcher = numba.njit(nogil=True, **_FLAGS)(function)
    dispatcher._compiler.compile = functools.partial(_compile, dispatcher._compiler.compile)
    root = _cache_root()
    if root is not None:
        # Numba notices changes to the kernel's own file only, so the folder's name stands for its imports.
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(root / _fingerprint(function.__module__))
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = previous
        _load_without_compiler(dispatcher._cache)
    return dispatcher


@contextlib.contextmanager
def around_compiling(context: Callable[[], AbstractContextManager[None]] | None) -> Iterator[None]:
    """Have this thread compile its kernels inside that context. Numba's own listeners would hear every thread."""
    token = _AROUND_COMPILING.set(context)
    try:
        yield
    finally:
        _AROUND_COMPILING.reset(token)


def _compile(compile_function: Callable[..., Any], *arguments: Any) -> Any:
    with (_AROUND_COMPILING.get() or contextlib.nullcontext)(), around_compiling(None), _jit_enabled():
        return compile_function(*arguments)


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for debugging the user's functions. Kernels cannot run uncompiled."""
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled


def _load_without_compiler(cache: Any) -> None:
    """Before it reads its cache, Numba spends half a second setting up what only compiling and allocating need."""
    load = cache.load_overload
    cache.load_overload = lambda signature, context: load(signature, _Unrefreshed(context))


class _Unrefreshed:
    def __init__(self, context: Any) -> None:
        self._context = context

    def refresh(self) -> None:
        """Numba does this itself before it compiles."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


@intrinsic
def call_python(context: Any, address: Any, request: Any) -> Any:
    """Call the C function `double f(int64)` at an address. Unlike a function argument, this can be cached."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.FunctionType(ir.DoubleType(), [ir.IntType(64)]).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], pointer), [arguments[1]])

    return numba.float64(numba.int64, numba.int64), generate


def table(**fields: str) -> np.dtype:
    """The element type of a structured array."""
    return np.dtype(list(fields.items()), align=True)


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


@step
def copy_array(source: Array, destination: Array) -> None:
    for i in range(len(source)):
        destination[i] = source[i]
