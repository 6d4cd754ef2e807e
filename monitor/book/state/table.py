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

# Sorting a column costs about as much as scanning it so many times.
_SCANS_A_SORT = 8
_LEAST_ROWS_TO_SORT = 4_096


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
        if isinstance(rows, slice):
            return type(self)(**{name: values[rows] for name, values in self.columns().items()})
        # `take` is quicker than an index, and far quicker than flags that are read again for each column.
        places = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.int64, copy=False)
        return type(self)(**{name: values.take(places) for name, values in self.columns().items()})

    def copy(self) -> Self:
        return type(self)(**{name: values.copy() for name, values in self.columns().items()})

    def keep(self, rows: Selection) -> None:
        """Like `take`, in place and a column at a time, so that a large book is never held twice."""
        vars(self).pop("_room", None)
        for name in _layout(type(self)):
            setattr(self, name, getattr(self, name)[rows])

    def extend(self, more: Self) -> Ints:
        """Append rows and return them."""
        start, end, room = len(self), len(self) + len(more), self.reserve(len(more))
        for name, values in more.columns().items():
            room[name][start:end] = values
            setattr(self, name, room[name][:end])
        return np.arange(start, end)

    def reserve(self, count: int) -> dict[str, NDArray[Any]]:
        """The columns, with room for at least so many more rows. So adding one row does not copy them all."""
        room: dict[str, NDArray[Any]] = vars(self).setdefault("_room", {})
        start = len(self)
        for name, values in self.columns().items():
            if name not in room or len(room[name]) < start + count:
                room[name] = np.empty((start + count) * 9 // 8 + 16, values.dtype)
                room[name][:start] = values
                setattr(self, name, room[name][:start])
        return room


@dataclass(eq=False)
class ClientTable(BookTable):
    """Rows that belong to a client. One that has ended holds and owes nothing, so sums may include it."""

    # The columns that never change once a row has been added.
    FIXED: ClassVar[tuple[str, ...]] = ("number", "client", "booked_day")

    number: Ints = column(np.int64)
    client: Smalls = column(np.int32)  # in `Book.clients`: the name that events give as `account`
    booked_day: Smalls = column(np.int32)
    ended_day: Smalls = column(np.int32, NEVER)

    def twin(self) -> Self:
        """A copy that shares the fixed columns. One that is all 0 takes no memory until it is written to."""
        columns = self.columns()
        for name, values in columns.items():
            if name in self.FIXED:
                columns[name] = values.view()
                columns[name].flags.writeable = False
            elif values.dtype == object or values[:1].any() or values.any():
                columns[name] = values.copy()
            else:
                columns[name] = np.zeros(len(values), values.dtype)
        return type(self)(**columns)

    def is_open(self) -> Flags:
        is_open: Flags = self.ended_day == NEVER
        return is_open

    def open_rows(self) -> Ints:
        return np.flatnonzero(self.ended_day == NEVER)

    def count_open(self) -> int:
        return int(np.count_nonzero(self.ended_day == NEVER))

    def rows_of(self, numbers: Ints) -> Ints:
        return self.number.searchsorted(numbers)


def places_in(rows: Ints, some: Ints | Smalls) -> Ints:
    """Where `some` of `rows`, which are in order, are among them."""
    if not len(some) or len(some) * 100 < rows[-1]:
        return rows.searchsorted(some)
    places = np.empty(rows[-1] + 1, np.int64)
    places[rows] = np.arange(len(rows))
    return places.take(some)


def rows_within(keys: Smalls, wanted: range) -> Ints:
    return np.flatnonzero((keys >= wanted.start) & (keys < wanted.stop))


def places_in_runs(keys: Ints) -> Ints:
    """For keys that are in order: 0 for the first with each value, 1 for the second, and so on."""
    places: Ints = np.arange(len(keys)) - keys.searchsorted(keys)
    return places


def in_rounds(rows: Ints, keys: Ints) -> list[Ints]:
    """Rows whose keys are in order: the first of each key, then the second of each, and so on."""
    turn = places_in_runs(keys)
    return np.split(rows[np.argsort(turn, kind="stable")], np.cumsum(np.bincount(turn))[:-1])


def _scan(keys: Smalls, wanted: Ints | Smalls) -> Ints:
    """The places of some numbers of rows or clients, at a fraction of the cost of `np.isin`."""
    if len(wanted) == 1:
        return np.flatnonzero(keys == wanted.item(0))
    chosen = np.zeros(max(keys.max(initial=0), wanted.max()) + 2, bool)  # The last is for -1.
    chosen[wanted] = True
    return np.flatnonzero(chosen.take(keys))


class RowIndex:
    """Finds the rows in which a column has given values. The column may grow, but not change.

    New rows are scanned, until that has cost as much as sorting them in.
    """

    def __init__(self) -> None:
        # The rows by value, and where each value from -1 starts among them. The desk's threads share a
        # book, and its copies share these, so they are replaced whole.
        self._sorted: tuple[Smalls, Smalls] = (np.zeros(0, np.int32), np.zeros(1, np.int32))
        self._scanned = 0

    def rows(self, keys: Smalls, wanted: Ints | Smalls) -> Ints:
        """In order. `wanted` has no repeats."""
        if not len(wanted):
            return np.zeros(0, np.int64)
        if (unsorted := len(keys) - len(self._sorted[0])) > _LEAST_ROWS_TO_SORT:
            self._scanned += unsorted
            if self._scanned > _SCANS_A_SORT * len(keys):
                self.sort(keys)
        order, edges = self._sorted
        found = _scan(keys[len(order) :], wanted) + len(order)
        if not len(order):
            return found
        starts, ends = edges.take(wanted + 1, mode="clip"), edges.take(wanted + 2, mode="clip")
        if len(wanted) == 1:
            return np.concatenate([order[starts[0] : ends[0]], found])
        counts = ends - starts
        places = np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
        return np.concatenate([np.sort(order.take(places)), found])

    def sort(self, keys: Smalls) -> None:
        if len(keys) - len(self._sorted[0]) > _LEAST_ROWS_TO_SORT:
            edges = np.cumsum(np.bincount(keys + 2), dtype=np.int32)
            self._sorted, self._scanned = (np.argsort(keys, kind="stable").astype(np.int32), edges), 0
