"""Named groups of arrays that kernels receive as one pointer.

Numba passes a named tuple member by member, seven words to an array. With the dozen arrays of a search, that took
most of the time to compile and much of the time to run.
"""

from __future__ import annotations

import array as packed
import ctypes
import dataclasses
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, lower_getattr_generic, models, register_model, unbox

_WORDS = 3  # for each field: an address or an integer, and up to two dimensions
# NumPy's ABI has the pointer to the data follow the object's header. `ndarray.ctypes` takes five times as long.
_DATA_OFFSET = object.__basicsize__
_word_at = ctypes.c_int64.from_address
_types: dict[tuple[Any, ...], _BundleType] = {}


class Bundle:
    """Base of frozen dataclasses whose fields are contiguous arrays, integers or other bundles."""

    def __post_init__(self) -> None:
        fields = vars(self)
        words: list[Any] = []
        layout: list[Any] = [type(self)]
        for value in fields.values():
            if isinstance(value, np.ndarray):
                assert value.flags.c_contiguous
                shape = value.shape
                words += _word_at(id(value) + _DATA_OFFSET).value, shape[0], shape[-1]
                layout += value.dtype, len(shape)
            else:
                words += getattr(value, "_address", value), 0, 0
                layout.append(id(getattr(value, "_numba_type_", None)))
        key = tuple(layout)
        if (kind := _types.get(key)) is None:
            kind = _types[key] = _BundleType(
                type(self).__name__, tuple((name, numba.typeof(value)) for name, value in fields.items())
            )
        block = packed.array("q", words)
        fields.update(_block=block, _address=block.buffer_info()[0], _numba_type_=kind)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in dataclasses.fields(self))  # type: ignore[arg-type]


class _BundleType(types.Type):
    def __init__(self, label: str, members: tuple[tuple[str, Any], ...]) -> None:
        self.label = label
        self.members = members
        super().__init__(label)

    @property
    def key(self) -> Any:
        return self.label, self.members


@register_model(_BundleType)
class _BundleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _BundleType) -> None:
        super().__init__(manager, kind, cgutils.intp_t.as_pointer())


@unbox(_BundleType)
def _unbox(kind: _BundleType, instance: Any, context: Any) -> Any:
    address = context.pyapi.object_getattr_string(instance, "_address")
    pointer = context.builder.bitcast(context.pyapi.long_as_voidptr(address), cgutils.intp_t.as_pointer())
    context.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _BundleAttributes(AttributeTemplate):
    key = _BundleType

    def generic_resolve(self, kind: _BundleType, name: str) -> Any:
        return dict(kind.members).get(name)


@lower_getattr_generic(_BundleType)
def _read_field(context: Any, builder: Any, kind: _BundleType, block: Any, name: str) -> Any:
    position, member = next((k, member) for k, (label, member) in enumerate(kind.members) if label == name)

    def word(offset: int) -> Any:
        loaded = builder.load(cgutils.gep(builder, block, _WORDS * position + offset))
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))  # lets loops keep it in a register
        return loaded

    if isinstance(member, types.Integer):
        return word(0)
    if isinstance(member, _BundleType):
        return builder.inttoptr(word(0), block.type)
    array = context.make_array(member)(context, builder)
    size = cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(member.dtype)))
    shape = [word(1 + axis) for axis in range(member.ndim)]
    strides = [builder.mul(size, extent) for extent in shape[1:]] + [size]
    data = builder.inttoptr(word(0), array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()
