"""What the book's tables have in common: they are columns of arrays.

A *row* is a place in a table. It holds until the book is swept, and a name that ends in `_row` or `_rows`
says of which table. A *number* names a row for good. Rows are in order of number.
"""

from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Flags, Ints, Smalls

# In a column of days or sessions: it has not happened.
NEVER = -1_000_000
NO_SYMBOL = -1

Selection = Ints | Smalls | Flags | slice

_MOST_ROWS_TO_SCAN = 32_768


def column(dtype: type, blank: Any = 0) -> Any:
    return field(metadata={"dtype": dtype, "blank": blank})


_layouts: dict[type, dict[str, tuple[type, Any]]] = {}


def _layout(kind: type["BookTable"]) -> dict[str, tuple[type, Any]]:
    """Each column's type and blank."""
    if kind not in _layouts:
        _layouts[kind] = {
            each.name: (each.metadata["dtype"], each.metadata["blank"]) for each in fields(kind)
        }
    return _layouts[kind]


@dataclass(eq=False)
class BookTable:
    NAME: ClassVar[str]

    @classmethod
    def of(cls, count: int, **columns: Any) -> Self:
        """`count` rows; the columns that are not given are blank."""
        built: dict[str, NDArray[Any]] = {}
        for name, (dtype, blank) in _layout(cls).items():
            built[name] = np.empty(count, dtype)
            built[name][:] = columns.pop(name, blank)
        return cls(**built, **columns)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        parts = parts or [cls.of(0)]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in _layout(cls)})

    def __len__(self) -> int:
        return len(getattr(self, next(iter(_layout(type(self))))))

    def columns(self) -> dict[str, NDArray[Any]]:
        return {name: getattr(self, name) for name in _layout(type(self))}

    def take(self, rows: Selection) -> Self:
        return type(self)(**{name: values[rows] for name, values in self.columns().items()})

    def copy(self) -> Self:
        return type(self)(**{name: values.copy() for name, values in self.columns().items()})

    def keep(self, rows: Selection) -> None:
        """Like `take`, in place and a column at a time, so that a large book is never held twice."""
        vars(self).pop("_room", None)
        for name in _layout(type(self)):
            setattr(self, name, getattr(self, name)[rows])

    def extend(self, more: Self) -> Ints:
        """Append rows and return them. Spare room is kept, so that adding one row does not copy them all."""
        room: dict[str, NDArray[Any]] = vars(self).setdefault("_room", {})
        start, end = len(self), len(self) + len(more)
        for name, values in more.columns().items():
            if name not in room or len(room[name]) < end:
                room[name] = np.empty(end + end // 8 + 16, values.dtype)
                room[name][:start] = getattr(self, name)
            room[name][start:end] = values
            setattr(self, name, room[name][:end])
        return np.arange(start, end)


@dataclass(eq=False)
class ClientTable(BookTable):
    """Rows that belong to a client. One that has ended holds and owes nothing, so sums may include it."""

    number: Ints = column(np.int64)
    client: Smalls = column(np.int32)  # in `Book.clients`: the name that events give as `account`
    booked_day: Smalls = column(np.int32)
    ended_day: Smalls = column(np.int32, NEVER)

    def is_open(self) -> Flags:
        is_open: Flags = self.ended_day == NEVER
        return is_open

    def open_rows(self) -> Ints:
        return np.flatnonzero(self.ended_day == NEVER)

    def count_open(self) -> int:
        return int(np.count_nonzero(self.ended_day == NEVER))

    def rows_of(self, numbers: Ints) -> Ints:
        return self.number.searchsorted(numbers)


def places_in_runs(keys: Ints) -> Ints:
    """For keys that are in order: 0 for the first with each value, 1 for the second, and so on."""
    places: Ints = np.arange(len(keys)) - keys.searchsorted(keys)
    return places


def in_rounds(rows: Ints, keys: Ints) -> list[Ints]:
    """Rows whose keys are in order: the first of each key, then the second of each, and so on."""
    turn = places_in_runs(keys)
    return np.split(rows[np.argsort(turn, kind="stable")], np.cumsum(np.bincount(turn))[:-1])


def _among(keys: Smalls, wanted: Smalls) -> Flags:
    """`np.isin` for numbers of rows or clients, and -1; at a fraction of its cost."""
    chosen = np.zeros(max(keys.max(initial=0), wanted.max()) + 2, bool)
    chosen[wanted] = True
    return chosen.take(keys)


class RowIndex:
    """Finds the rows in which a column has given values. The column may grow, but not change."""

    def __init__(self) -> None:
        # Replaced whole, since the desk's threads share a book.
        self._sorted: tuple[Smalls, Smalls] = (np.zeros(0, np.int32), np.zeros(0, np.int32))

    def rows(self, keys: Smalls, wanted: Ints | Smalls) -> Ints:
        """In order. `wanted` has no repeats."""
        if not len(wanted):
            return np.zeros(0, np.int64)
        order, values = self._sorted
        if len(keys) - len(order) > _MOST_ROWS_TO_SCAN:
            order = np.argsort(keys, kind="stable").astype(np.int32)
            _, values = self._sorted = order, keys[order]
        recent, wanted = keys[len(order) :], wanted.astype(np.int32)
        matches = recent == wanted[0] if len(wanted) == 1 else _among(recent, wanted)
        found = matches.nonzero()[0] + len(order)
        if not len(order):
            return found
        starts, ends = values.searchsorted(wanted), values.searchsorted(wanted, "right")
        if len(wanted) == 1:
            return np.concatenate([order[starts[0] : ends[0]], found])
        counts = ends - starts
        places = np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
        return np.concatenate([np.sort(order[places]), found])
