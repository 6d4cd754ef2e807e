"""Rows become records under the wire format's own bounds."""

import datetime as dt
from collections.abc import Mapping, Sequence
from itertools import starmap
from typing import TypeVar

import msgspec
import numpy as np

from monitor.arrays import Floats, Smalls
from monitor.book.structs import by_position
from monitor.errors import InputError
from monitor.files.records import describe_invalid
from monitor.files.tables.columns import Found
from monitor.files.tables.table import Table

T = TypeVar("T", bound=msgspec.Struct)

_HINTS = {
    "ratio": "; write 130% as 1.30 or with its % sign",
    "margin_ratio": "; write 80% as 0.80 or with its % sign",
    "rate": "; write 8.35% as 0.0835 or with its % sign, or put (%) in the header",
}


def as_dates(days: Smalls) -> list[dt.date]:
    distinct, which = np.unique(days, return_inverse=True)
    dates: list[dt.date] = distinct.astype("datetime64[D]").astype(object)[which].tolist()
    return dates


def or_none(values: Floats) -> list[float | None]:
    if np.isnan(values).all():
        return [None] * len(values)
    given: list[float | None] = np.where(np.isnan(values), np.array(None), values).tolist()
    return given


def as_records(table: Table, found: Found, kind: type[T], fields: Mapping[str, Sequence[object]]) -> list[T]:
    """A record for each row. A value out of bounds is an error that names its cell."""
    try:
        return made_by_column(kind, fields)
    except (msgspec.ValidationError, ValueError, TypeError):
        _refuse_first_invalid(table, found, kind, fields)
        raise


def made_by_column(kind: type[T], fields: Mapping[str, Sequence[object]]) -> list[T]:
    """What `msgspec.convert` makes of each row without its blanks, in half the time."""
    known, columns = {each.name: each for each in msgspec.structs.fields(kind)}, {}
    for name, values in fields.items():
        if all(value is None for value in values):
            continue
        field = known[name]
        checked = msgspec.convert(values, list[field.type if field.required else field.type | None])  # type: ignore[misc]
        if not field.required and field.default is not None:
            checked = [field.default if value is None else value for value in checked]
        columns[name] = checked
    return list(starmap(by_position(kind, *columns), zip(*columns.values(), strict=True)))


def _refuse_first_invalid(
    table: Table, found: Found, kind: type[T], fields: Mapping[str, Sequence[object]]
) -> None:
    for row, cells in enumerate(zip(*fields.values(), strict=True)):
        values = {name: cell for name, cell in zip(fields, cells, strict=True) if cell is not None}
        try:
            msgspec.convert(values, kind)
        except msgspec.ValidationError as error:
            name, _, cause = describe_invalid(error).partition(": ")
            if name not in found or not cause.startswith("expected"):
                raise InputError(f"{table.place(row)}: {name}: {cause}") from None
            raise table.fault(row, found[name], f"is out of range: {cause}{_HINTS.get(name, '')}") from None
