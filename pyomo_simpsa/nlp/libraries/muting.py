"""Keep the Fortran inside Uno from printing. No option stops it, and the process's outputs are not ours to redirect."""

from __future__ import annotations

import ctypes
import os

_UNITS = (0, 6)  # standard error and output
_HAS_IOSTAT, _HAS_FILE, _HAS_STATUS = 1 << 5, 1 << 8, 1 << 9
_SPARE_BYTES = 512  # for the specifiers that are not given


class _OpenStatement(ctypes.Structure):
    """The head of `st_parameter_open`, which is fixed for as long as the library is libgfortran 5."""

    _fields_ = (
        ("flags", ctypes.c_int32), ("unit", ctypes.c_int32), ("source", ctypes.c_char_p), ("line", ctypes.c_int32),
        ("message_length", ctypes.c_size_t), ("message", ctypes.c_char_p), ("iostat", ctypes.POINTER(ctypes.c_int32)),
        ("record_length", ctypes.c_int64), ("file_length", ctypes.c_size_t), ("file", ctypes.c_char_p),
        ("status", ctypes.c_char_p), ("status_length", ctypes.c_size_t), ("rest", ctypes.c_char * _SPARE_BYTES),
    )  # fmt: skip


def mute_fortran(extension: str) -> None:
    """OPEN the output units on the null device, in the Fortran runtime that comes with this extension module."""
    try:
        library = ctypes.CDLL(extension)
        library._gfortran_minloc2_4_s1  # noqa: B018 (only libgfortran 5 has it)
        run_open = library._gfortran_st_open
    except (OSError, AttributeError):
        return
    null, status = os.fsencode(os.devnull), b"unknown"
    for unit in _UNITS:
        statement = _OpenStatement(
            flags=_HAS_IOSTAT | _HAS_FILE | _HAS_STATUS, unit=unit, source=b"", iostat=ctypes.pointer(ctypes.c_int32()),
            file_length=len(null), file=null, status=status, status_length=len(status),
        )  # fmt: skip
        run_open(ctypes.byref(statement))
