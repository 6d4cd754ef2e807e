"""A table as it was found, whatever the format: a header, columns of cells, and where each row came from."""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Self, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from monitor.arrays import Flags, Smalls
from monitor.errors import InputError
from monitor.files.formats.text import shown
from monitor.files.tables.chunks import Evidence
from monitor.files.telling import tell

Column: TypeAlias = Any  # A pyarrow array; pyarrow ships no types.

_PADDING = re.compile(r"^[\s\u200b\u200e\u200f\ufeff]+|(?<!\s)[\s\u200b\u200e\u200f\ufeff]+\Z")
_BARE = bytes(range(ord("!"), ord("~") + 1)).replace(b'"', b"")
_THREE_DECIMALS = re.compile(r"-?\d{1,3}\.\d{3}")


class StrayError(InputError):
    """This is not a table of the kind wanted. Alone it is an error; in a folder it is passed over."""


@dataclass(frozen=True)
class Table:
    where: str
    # The file's or the sheet's name, which may give the symbol or the date.
    label: str | None
    header: list[str]
    columns: list[Column]
    lines: Smalls
    header_line: int | None = None
    line_word: str = "row"
    title: str = ""
    # A second header row that says whose prices each column holds.
    symbols: list[str] | None = None
    separator: str | None = None
    # How many cells each row had, where rows differed from the header.
    widths: Smalls | None = None
    # This may be one chunk of a long table. Whatever depends on other rows is asked of the evidence.
    evidence: Evidence = field(default_factory=Evidence)
    sheet: str | None = None

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def header_place(self) -> str:
        return f"{self.where}, {self.line_word} {self.header_line}" if self.header_line else self.where

    def place(self, row: int) -> str:
        return f"{self.where}, {self.line_word} {self.lines[row]}"

    def fault(self, row: int, index: int, cause: str) -> InputError:
        """An error that names a cell and shows its value."""
        return InputError(self._about(row, index, cause))

    def tell(self, doubtful: Flags, index: int, cause: str, symbol: str = "") -> None:
        """As `refuse`, but the reading goes on. The first such cell is named, and the rest are counted."""
        if doubtful.any():
            text = self._about(int(doubtful.argmax()), index, f"of {symbol} {cause}" if symbol else cause)
            tell(text, (self.header[index], cause), symbol, times=int(doubtful.sum()))

    def _about(self, row: int, index: int, cause: str) -> str:
        name = self.header[index][:60] or f"column {index + 1}"
        cell = self.cells(index, row, row + 1)[0]
        return f"{self.place(row)}: {name}: {shown(cell) if cell else 'a blank cell'} {cause}"

    def refuse(self, wrong: Flags, index: int, cause: str) -> None:
        self.evidence.step()
        if wrong.any():
            raise self.fault(int(wrong.argmax()), index, cause)

    def text(self, index: int) -> Column:
        return self._as_text(self.columns[index], index)

    def cells(self, index: int, start: int, stop: int) -> list[str]:
        return list(map(trimmed, self._as_text(self.columns[index][start:stop], index).to_pylist()))

    def first_cells(self, index: int, count: int) -> list[str]:
        """The first cells of the whole table's column."""
        missing = max(count - sum(self.evidence.above("rows", len(self))), 0)
        return self.evidence.ask(
            "first cells", self.cells(index, 0, missing), lambda each: list(chain(*each))
        )

    def distinct(self, index: int) -> tuple[list[str], Smalls]:
        """A column's different cells in order of appearance, and which of them each row holds."""
        column = self.columns[index]
        if _has_one_dictionary_of_text(column):
            values, codes = _distinct_entries(column)
        elif pa.types.is_dictionary(column.type) or pa.types.is_nested(column.type):
            values, codes = _distinct(self.text(index))
        else:
            values, codes = _distinct(column)
        cells = self._as_text(values, index).to_pylist()
        return (cells if are_bare(cells) else list(map(trimmed, cells))), codes

    def labelled(self, label: str) -> Self:
        return replace(self, label=label)

    def take(self, keep: Flags) -> Self:
        mask = pa.array(keep)
        return replace(
            self,
            columns=[column.filter(mask) for column in self.columns],
            lines=self.lines[keep],
            widths=None if self.widths is None else self.widths[keep],
        )

    def _as_text(self, column: Column, index: int) -> Column:
        try:
            if pa.types.is_floating(column.type):
                return column_of([str(cell_text(value)) for value in column.to_pylist()])
            return (column if is_text(column) else column.cast(pa.string())).fill_null("")
        except pa.ArrowException:
            cause = f"{shown(self.header[index])} holds {column.type}, not text, numbers or dates"
            raise InputError(f"{self.header_place}: {cause}") from None


def is_text(column: Column) -> bool:
    return _is_text_type(column.type)


def _is_text_type(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _has_one_dictionary_of_text(column: Column) -> bool:
    is_whole = getattr(column, "num_chunks", 1) == 1
    return is_whole and pa.types.is_dictionary(column.type) and _is_text_type(column.type.value_type)


def _whole(column: Column) -> Column:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _distinct(column: Column) -> tuple[Column, Smalls]:
    coded = _whole(pc.dictionary_encode(column, null_encoding="encode"))
    return coded.dictionary, coded.indices.to_numpy(zero_copy_only=False)


def _distinct_entries(column: Column) -> tuple[Column, Smalls]:
    """For text that is stored as a dictionary, which may have entries that repeat, or that no row uses."""
    column = _whole(column)
    used, entries = _distinct(column.indices)
    values, codes = _distinct(column.dictionary.take(used).fill_null(""))
    return values, entries if len(values) == len(used) else codes[entries]


def are_bare(cells: list[str]) -> bool:
    """Whether they are visible ASCII with no quotes, which leaves nothing to trim or to respell."""
    text = "".join(cells)
    return text.isascii() and not text.encode().translate(None, _BARE)


def trimmed(cell: str) -> str:
    """A cell without its padding, or the `="007"` that keeps Excel from making it a number."""
    # macOS stores an accent apart from its letter, which would make two accounts of one.
    cell = cell.strip() if cell.isascii() else unicodedata.normalize("NFC", _PADDING.sub("", cell))
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def cell_text(value: object) -> str:
    """A typed value as text."""
    if value is None or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, dt.datetime) and value.tzinfo is None and value.time() == dt.time():
        return value.date().isoformat()
    return str(value).encode(errors="replace").decode()


def column_of(values: Sequence[object]) -> Column:
    """A column from Python values of any mix of types."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {float} or (kinds == {float, int} and all(abs(v) < 2**53 for v in values if type(v) is int)):
        return pa.array(values, pa.float64())
    cells = list(map(cell_text, values))
    if float in kinds:
        # A fourth decimal keeps a true number from looking like the ambiguous text 1.234.
        cells = [
            f"{cell}0" if type(value) is float and _THREE_DECIMALS.fullmatch(cell) else cell
            for cell, value in zip(cells, values, strict=True)
        ]
    return pa.array(cells, pa.string())
