"""Functions in AMPL's shared libraries, called by the conventions of its `funcadd.h`."""

from __future__ import annotations

import ctypes
import functools
import os
from typing import Any

from pyomo.core import ExternalFunction
from pyomo.core.base.external import _AMPLEXPORTS, _ARGLIST

_PRINTERS = {"SprintF": "sprintf", "VsprintF": "vsprintf", "SnprintF": "snprintf", "VsnprintF": "vsnprintf"}
_TEMPMEM = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)


class LibraryRoutine:
    """Each process loads the library for itself."""

    def __init__(self, library: str, function: str) -> None:
        self._library = library
        self._function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return LibraryRoutine, (self._library, self._function)

    def value(self, *arguments: Any) -> float:
        return self._call(_ARGLIST(arguments))

    def gradient(self, is_constant: tuple[bool, ...], *arguments: Any) -> list[float]:
        """`dig` tells the function which derivatives are not wanted. Some refuse to give any without that."""
        request = _ARGLIST(arguments, 1, is_constant)
        self._call(request)
        return [
            0.0 if held or request.at[k] < 0 else request.derivs[request.at[k]] for k, held in enumerate(is_constant)
        ]

    @functools.cached_property
    def _entry(self) -> tuple[Any, Any, Any]:
        """The function, what it registered for itself, and what keeps its library loaded."""
        external = ExternalFunction(library=self._library, function=self._function)
        external.load_library()
        if self._function not in external._known_functions:
            raise RuntimeError(f"'{self._library}' has no function '{self._function}'")
        function, _, _, information, _ = external._known_functions[self._function]
        return function, information, external

    def _call(self, request: Any) -> float:
        """A function that fails returns any number, and says why in `Errmsg`, which it may write into `Tempmem`."""
        function, information, _ = self._entry
        blocks = []

        def allocate(_: Any, size: int) -> int:
            blocks.append(ctypes.create_string_buffer(size))
            return ctypes.addressof(blocks[-1])

        allocator = _TEMPMEM(allocate)
        services = _AMPLEXPORTS(Tempmem=ctypes.c_void_p.from_buffer(allocator), **_printers())
        request.AE = ctypes.addressof(services)
        request.funcinfo = information
        value = function(ctypes.byref(request))
        if request.Errmsg is not None:
            raise ArithmeticError(request.Errmsg.decode(errors="replace").lstrip("'\""))
        return value


@functools.cache
def _printers() -> dict[str, Any]:
    libc = ctypes.CDLL(None if os.name == "posix" else "msvcrt")
    found = {field: getattr(libc, name, None) or getattr(libc, f"_{name}") for field, name in _PRINTERS.items()}
    return {field: ctypes.cast(function, ctypes.c_void_p).value for field, function in found.items()}
