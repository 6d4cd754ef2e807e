"""Columns as bytes. Each says what it holds, so a column that a later format adds is blank in an old one."""

import zlib
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from monitor.arrays import Columns

_TEXT = "text"


def pack_column(values: NDArray[Any]) -> bytes:
    return msgspec.msgpack.encode(_described(values))


def unpack_column(packed: bytes) -> NDArray[Any]:
    try:
        return _values(*msgspec.msgpack.decode(packed))
    except (TypeError, msgspec.MsgspecError) as error:
        raise ValueError(f"a stored column is damaged: {error}") from None


def pack_tables(tables: Mapping[str, Columns], compress: bool = True) -> bytes:
    """A table with no rows is left out."""
    described = {
        name: {column: _described(values) for column, values in columns.items()}
        for name, columns in tables.items()
        if len(next(iter(columns.values())))
    }
    packed = msgspec.msgpack.encode(described)
    # ISA-L writes zlib's format four times as fast.
    return isal_zlib.compress(packed, 1) if compress else zlib.compress(packed, 0)


def unpack_tables(packed: bytes) -> dict[str, Columns]:
    try:
        tables = msgspec.msgpack.decode(zlib.decompress(packed))
        return {name: {key: _values(*each) for key, each in table.items()} for name, table in tables.items()}
    except (zlib.error, TypeError, msgspec.MsgspecError) as error:
        raise ValueError(f"a stored table is damaged: {error}") from None


def same_tables(one: bytes, other: bytes) -> bool:
    """Two libraries, or two builds of one, need not compress alike."""
    try:
        return one == other or zlib.decompress(one) == zlib.decompress(other)
    except zlib.error:
        return False


def _described(values: NDArray[Any]) -> tuple[str, int, Any]:
    """A column that has one value throughout holds it once."""
    count = len(values)
    if count > 1 and values[0] == values[-1] and (values == values[0]).all():
        values = values[:1]
    if values.dtype == object:
        return _TEXT, count, values.tolist()
    kind = values.dtype.newbyteorder("<")
    return kind.str, count, values.astype(kind, copy=False).tobytes()


def _values(kind: str, count: int, stored: Any) -> NDArray[Any]:
    values = np.array(stored, object) if kind == _TEXT else np.frombuffer(stored, kind)
    return values if len(values) == count else np.broadcast_to(values, count)
