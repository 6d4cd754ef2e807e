"""Closes that are handed out a day at a time, from a DataFrame or from a temporary file."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from monitor.arrays import Columns
from monitor.files.formats.sources import Progress, read_tables
from monitor.files.formats.stored_columns import StoredColumns
from monitor.files.layout import Layout
from monitor.files.tables.bars import Bars, read_bars
from monitor.files.tables.merging import Merger, Rows, no_prices
from monitor.market.closes import FIGURES, Closes

CHUNK_BYTES = 8 << 20

_TYPES: dict[str, type] = {
    **dict.fromkeys(("day", "symbol", "place", "line"), np.int32),
    **dict.fromkeys(FIGURES, np.float64),
    "idle": np.bool_,
}
_ROW_BYTES = sum(np.dtype(each).itemsize for each in _TYPES.values())


class ClosesByDate(Protocol):
    @property
    def spans(self) -> dict[int, slice]:
        """The rows of each day since 1970, oldest first."""

    @property
    def priced(self) -> set[str]:
        """The symbols that traded on some day."""

    def closes(self, span: slice) -> Closes: ...


class NoCloses:
    def __init__(self) -> None:
        self.spans: dict[int, slice] = {}
        self.priced: set[str] = set()

    def closes(self, span: slice) -> Closes:
        raise IndexError(span)


class FrameCloses:
    """A table as `read_closes` gives it."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        symbols = frame["symbol"].astype("category").cat
        self._names, self._codes = np.array(symbols.categories, object), symbols.codes.to_numpy()
        self._columns = {name: frame[name].to_numpy(np.float64) for name in FIGURES if name in frame}

    @cached_property
    def spans(self) -> dict[int, slice]:
        return _spans(self._frame["date"].to_numpy(), 0)

    @cached_property
    def priced(self) -> set[str]:
        return set(self._frame["symbol"][self._frame["close"] > 0].unique())

    def closes(self, span: slice) -> Closes:
        figures = {name: column[span] for name, column in self._columns.items()}
        return Closes.of(self._names[self._codes[span]].tolist(), **figures)


class StoredCloses:
    """What `read_closes` gives, with all of its checks made, in memory that does not grow with the days.

    Rows are set aside as they are read, sorted by date into a second table if need be, and merged there.
    """

    def __init__(
        self, path: Path, layout: Layout, progress: Progress | None = None, chunk_bytes: int = CHUNK_BYTES
    ) -> None:
        self._batch_rows = max(chunk_bytes // _ROW_BYTES, 1)
        with ExitStack() as stack:
            self._stored = StoredColumns(_TYPES, self._batch_rows)
            stack.callback(self._stored.close)
            heap = _Heap(self._stored)
            kept = read_tables(
                path, layout, lambda table: heap.add(read_bars(table, layout)), progress, chunk_bytes
            )
            pa.default_memory_pool().release_unused()
            counts, names = heap.survey(kept, self._batch_rows)
            if not counts:
                raise no_prices(path)
            first_days, bounds = self._runs_of_days(counts)
            if heap.is_in_order(kept):
                stack.pop_all()
            else:
                self._stored = StoredColumns(_TYPES, self._batch_rows)
                self._sort(heap.batches(kept, self._batch_rows), first_days, bounds)
        self._names = np.array(names, object)
        self._last: Closes | None = None  # Most days have the symbols of the day before.
        self.spans: dict[int, slice] = {}
        self.priced: set[str] = set()
        self._merge(bounds, heap)

    def closes(self, span: slice) -> Closes:
        columns = self._stored.read(span.start, span.stop, "symbol", *FIGURES)
        places, last = columns.pop("symbol"), self._last
        if last and last.listing and np.array_equal(last.listing.places, places):
            return Closes(last.symbols, *columns.values(), listing=last.listing)
        self._last = Closes.listed(self._names, places, *columns.values())
        return self._last

    def _runs_of_days(self, counts: dict[int, int]) -> tuple[list[int], list[int]]:
        """Whole days, about a batch of rows at a time: each run's first day, and the rows between runs."""
        starts = np.cumsum([0, *counts.values()])
        firsts = np.unique(starts[:-1] // self._batch_rows, return_index=True)[1]
        return np.array(list(counts))[firsts].tolist(), [*starts[firsts].tolist(), int(starts[-1])]

    def _sort(self, batches: Iterator[Columns], first_days: list[int], bounds: list[int]) -> None:
        """Put each row among those of its run of days, in the order of reading."""
        free = bounds[:-1]
        for batch in batches:
            runs = np.searchsorted(first_days, batch["day"], "right") - 1
            order = np.argsort(runs.astype(np.min_scalar_type(len(free))), kind="stable")
            for run, span in _spans(runs[order], 0).items():
                self._stored.write(free[run], {name: each[order[span]] for name, each in batch.items()})
                free[run] += span.stop - span.start

    def _merge(self, bounds: list[int], heap: "_Heap") -> None:
        """Merging only ever drops rows, so each run is written back, in order, where it began."""
        merger = Merger(self._names.tolist())
        position = np.zeros(len(heap.symbols), merger.code_type)
        position[[heap.symbols[name] for name in self._names]] = np.arange(len(self._names))
        places, traded = list(heap.places), np.zeros(len(self._names), bool)
        for start, stop in pairwise(bounds):
            rows = _merged(merger, self._stored.read(start, stop), position, places)
            self._stored.write(start, {"symbol": rows.symbols, **rows.values})
            self.spans |= _spans(rows.days, start)
            traded[rows.symbols[rows.values["close"] > 0]] = True
        merger.spacing.tell()
        self.priced.update(self._names[traded])


class _Heap:
    """Rows in the order of reading. A table that was read again leaves rows here that are not `kept`."""

    def __init__(self, stored: StoredColumns) -> None:
        self._stored, self._size = stored, 0
        self.symbols: dict[str, int] = {}
        self.places: dict[str, int] = {}
        self._last_day, self._days_rise = -np.inf, True

    def add(self, parts: list[Bars]) -> range:
        start = self._size
        for bars in parts:
            codes = [self.symbols.setdefault(name, len(self.symbols)) for name in bars.symbols.distinct]
            place = self.places.setdefault(bars.place, len(self.places))
            columns = {
                "day": bars.days,
                "symbol": np.array(codes, np.int32).take(bars.symbols.codes),
                "place": np.full(len(bars.days), place, np.int32),
                "line": bars.lines,
            }
            self._stored.write(
                self._size, columns | {name: getattr(bars, name) for name in (*FIGURES, "idle")}
            )
            self._size += len(bars.days)
            if len(days := bars.days):
                self._days_rise &= bool(days[0] >= self._last_day and (days[1:] >= days[:-1]).all())
                self._last_day = days[-1]
        return range(start, self._size)

    def is_in_order(self, kept: list[range]) -> bool:
        """Whether every row is kept, and they came in order of date."""
        starts = [rows.start for rows in kept]
        return self._days_rise and [*starts, self._size] == [0, *(rows.stop for rows in kept)]

    def batches(self, kept: list[range], batch_rows: int, *names: str) -> Iterator[Columns]:
        runs: list[range] = []
        for rows in kept:
            joins = runs and runs[-1].stop == rows.start
            runs.append(range(runs.pop().start, rows.stop) if joins else rows)
        for run in runs:
            for start in run[::batch_rows]:
                yield self._stored.read(start, min(start + batch_rows, run.stop), *names)

    def survey(self, kept: list[range], batch_rows: int) -> tuple[dict[int, int], list[str]]:
        """How many rows each day has, oldest first, and the symbols in order."""
        counts: dict[int, int] = {}
        used = np.zeros(len(self.symbols), bool)
        for batch in self.batches(kept, batch_rows, "day", "symbol"):
            used[batch["symbol"].astype(np.intp)] = True
            days, sizes = np.unique(batch["day"], return_counts=True)
            for day, size in zip(days.tolist(), sizes.tolist(), strict=True):
                counts[day] = counts.get(day, 0) + size
        return dict(sorted(counts.items())), sorted(name for name, code in self.symbols.items() if used[code])


def _merged(merger: Merger, columns: Columns, position: NDArray[Any], places: list[str]) -> Rows:
    values = {name: columns[name] for name in FIGURES}
    rows = Rows(columns["day"], position.take(columns["symbol"]), values, columns["idle"])
    return merger.merge(rows, lambda row: f"{places[columns['place'][row]]} {columns['line'][row]}")


def _spans(dates: NDArray[Any], offset: int) -> dict[int, slice]:
    """Where each day lies among sorted dates or day numbers."""
    starts = np.flatnonzero(np.append(True, dates[1:] != dates[:-1])[: len(dates)])
    days = dates[starts].astype("datetime64[D]").astype(np.int64).tolist()
    bounds = (np.append(starts, len(dates)) + offset).tolist()
    return dict(zip(days, map(slice, bounds, bounds[1:]), strict=True))
