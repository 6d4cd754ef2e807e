"""A table of numbers that is too long to hold."""

import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Columns
from monitor.files.formats.scratch import BLOCK_BYTES, File, put, scratch_file


class StoredColumns:
    """Each column has a temporary file. Blanks at its end, which are NaN or else 0, take no room."""

    def __init__(self, types: Mapping[str, type], memory_rows: int) -> None:
        self._columns = {name: _Column(np.dtype(kind), memory_rows) for name, kind in types.items()}
        self.close = weakref.finalize(self, _close, [each.file for each in self._columns.values()])

    def read(self, start: int, stop: int, *names: str) -> Columns:
        """Those columns, or else all."""
        return {name: self._columns[name].read(start, stop) for name in names or self._columns}

    def write(self, start: int, columns: Columns) -> None:
        for name, values in columns.items():
            self._columns[name].write(start, values)


class _Column:
    def __init__(self, dtype: np.dtype[Any], memory_rows: int) -> None:
        self.file = scratch_file(memory_rows * dtype.itemsize)
        self._dtype, self._blank = dtype, np.nan if dtype.kind == "f" else 0
        self._rows = 0

    def read(self, start: int, stop: int) -> NDArray[Any]:
        values, stored = np.empty(stop - start, self._dtype), max(min(stop, self._rows) - start, 0)
        if stored:
            self.file.seek(start * self._dtype.itemsize)
            self.file.readinto(values[:stored])  # type: ignore[attr-defined]
        values[stored:] = self._blank
        return values

    def write(self, start: int, values: NDArray[Any]) -> None:
        if start >= self._rows and (np.isnan(values).all() if self._dtype.kind == "f" else not values.any()):
            return
        while self._rows < start:
            self._put(self._rows, np.full(min(start - self._rows, BLOCK_BYTES // 8 + 1), self._blank))
        self._put(start, values)

    def _put(self, start: int, values: NDArray[Any]) -> None:
        self.file.seek(start * self._dtype.itemsize)
        put(self.file, np.ascontiguousarray(values, self._dtype).data)
        self._rows = max(self._rows, start + len(values))


def _close(files: list[File]) -> None:
    for file in files:
        file.close()
