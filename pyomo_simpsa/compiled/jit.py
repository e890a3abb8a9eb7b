"""How kernels are compiled.

Kernels allocate nothing: callers pass all work space. That lets them run without Numba's reference counting,
which would otherwise cost more than the arithmetic on small models.
"""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import compiler
from numba.extending import intrinsic, register_jitable

from pyomo_simpsa.compiled.cache import enable_caching

Array: TypeAlias = np.ndarray
Record: TypeAlias = Any  # one element of a structured array; kernels see its fields as attributes
Function = TypeVar("Function", bound=Callable[..., Any])

# Numba compiles a helper anew for each kind of integer that it is given, so kernels convert with this first.
signed: Any = np.int64

POLL = -1  # the request to `call_python` that asks whether to stop
_AROUND_COMPILING: ContextVar[Any] = ContextVar("around compiling", default=None)
_SAVINGS = {"_nrt": False, "no_cfunc_wrapper": True}  # private options of Numba


class _LinkOnlyCompiler(compiler.Compiler):
    """Leaves optimisation and machine code to the kernel that links the function in.

    Numba would do both for every helper, together with all that it calls, which doubles the time to compile.
    """

    def define_pipelines(self) -> Any:
        generator = copy.copy(self.state.targetctx.codegen())
        generator._add_module = generator.set_env = lambda *_: None
        library = generator.create_library(self.state.func_id.func_qualname)
        library._optimize_final_module = lambda: None
        self.state.library = library
        return super().define_pipelines()


def step(function: Function) -> Function:
    """Mark a helper of kernels. It is compiled into each kernel that calls it."""
    return register_jitable(error_model="numpy", pipeline_class=_LinkOnlyCompiler, **_SAVINGS)(function)


def kernel(function: Function) -> Function:
    """Mark a function that Python calls. It is compiled on first use and cached on disk."""
    with _jit_enabled():
        dispatcher = numba.njit(nogil=True, error_model="numpy", **_SAVINGS)(function)
    dispatcher._compiler.compile = functools.partial(_compile, dispatcher._compiler.compile)
    enable_caching(dispatcher)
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
    disabled = numba.config.DISABLE_JIT
    numba.config.DISABLE_JIT = 0
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled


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


@step
def copy_array(source: Array, destination: Array) -> None:
    for i in range(len(source)):
        destination[i] = source[i]
