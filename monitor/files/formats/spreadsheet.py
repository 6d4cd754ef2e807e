"""CSV that is safe to open in a spreadsheet."""

import codecs
import csv
import datetime as dt
import io
import math
import re
import shutil
import string
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from monitor.errors import InputError

Rows = Iterable[Sequence[object]]
# By header, columns that are written as they are: their text has been through `inert_cells`.
Cells = dict[str, list[Any]]

_FLOATS, _PLAIN = (float, np.floating), (int, type(None), dt.date, np.integer)
_FORMULA = re.compile(r"'*([\t\r\n]|\s*[=+\-@＝＋－＠])")
_FORMULA_SIGN = re.compile(r"[\t\r\n=+\-@＝＋－＠]")
_QUOTED = re.compile(r'[",\r\n]')
_FIGURES = {int, float, dt.date, type(None)}
_EXPONENT = re.compile(rb"e[-+0-9]")
# In UTF-8, what cannot need quotes or lead to a formula. No space or full-width sign has these first bytes.
_PLAIN_BYTES = f'{string.ascii_letters}{string.digits}"-._/:'.encode() + bytes(
    [*range(0x80, 0xC0), *range(0xC3, 0xE1), *range(0xE4, 0xEF)]
)
# What is made of so many stays in the processor's cache until it is written.
_RECORDS_AT_A_TIME = 1_000
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?%?")


def format_price(value: float | None) -> str:
    """At least two decimals, and more only where the price has them. No price is an empty string."""
    if value is None or not math.isfinite(value):
        return ""
    # numpy prints a float32 by its own precision, so that 8.2 is not 8.199999809.
    number = float(str(value)) + 0.0
    # Arithmetic leaves noise in the last digits: 8.2 * 3 is 24.599999999999998.
    tidy = float(f"{number:.10g}")
    if abs(tidy - number) <= 4 * math.ulp(number):
        number = tidy
    text = repr(number)
    whole, _, fraction = (np.format_float_positional(number) if "e" in text else text).partition(".")
    return f"{whole}.{fraction:0<2}"


def csv_bytes(header: Sequence[str], rows: Rows, *, bom: bool = True) -> bytes:
    """UTF-8 CSV. Excel needs the byte-order mark to read names that are not ASCII; programs may not want it.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. None and NaN are empty cells.
    """
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return out.getvalue().encode("utf-8-sig" if bom else "utf-8", "replace")


def write_csv(path: Path, header: Sequence[str], rows: Rows) -> None:
    """With a byte-order mark only if Excel would need one, since it trips up other programs."""
    data = csv_bytes(header, rows, bom=False)
    try:
        Path(path).write_bytes(data if data.isascii() else codecs.BOM_UTF8 + data)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


@contextmanager
def csv_file(path: Path) -> Iterator[Callable[[Cells], None]]:
    """As `write_csv`, for a large table that is added to by column. It appears whole, or not at all."""
    has_header = False

    def append(cells: Cells) -> None:
        nonlocal has_header
        if not has_header:
            write(_lines([name] for name in cells))
            has_header = True
        write(_lines(cells.values()))

    with _whole_file(path) as write:
        yield append


def write_records(path: Path, kind: type[msgspec.Struct], records: Sequence[msgspec.Struct]) -> None:
    """As `csv_file`, for records that are `array_like`, start with text, and have only finite figures."""
    with _whole_file(path) as write:
        write(_lines([name] for name in kind.__struct_fields__))
        for start in range(0, len(records), _RECORDS_AT_A_TIME):
            batch = records[start : start + _RECORDS_AT_A_TIME]
            write(_plain_lines(batch) or _lines(_inert_columns(batch)))


def _plain_lines(records: Sequence[msgspec.Struct]) -> bytes | None:
    """JSON's lines are nearly CSV's, if no cell needs quotes or an apostrophe, and no figure is extreme."""
    data = msgspec.json.Encoder().encode_lines(records)
    frame = b"[%s]\n" % (b"," * (len(records[0].__struct_fields__) - 1))
    if data.translate(None, _PLAIN_BYTES) != frame * len(records):
        return None
    if b'"-' in data or b"0.0000" in data or _EXPONENT.search(data):
        return None
    data = data.replace(b",null", b",").replace(b",true", b",True").replace(b",false", b",False")
    return data.translate(bytes.maketrans(b"]", b"\r"), b'["')


def _inert_columns(records: Sequence[msgspec.Struct]) -> Iterator[list[Any]]:
    for column in map(list, zip(*map(msgspec.structs.astuple, records), strict=True)):
        yield inert_cells(column) if isinstance(column[0], str) else column


def _lines(columns: Iterable[list[Any]]) -> bytes:
    lines = map(",".join, zip(*map(_texts, columns), strict=True))
    return "\r\n".join([*lines, ""]).encode("utf-8", "replace")


@contextmanager
def _whole_file(path: Path) -> Iterator[Callable[[bytes], None]]:
    """It gets a byte-order mark if any of it is not ASCII."""
    needs_mark = False

    def write(data: bytes) -> None:
        nonlocal needs_mark
        needs_mark |= not data.isascii()
        body.write(data)

    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as scratch:
            with (done := Path(scratch, "body")).open("w+b") as body:
                yield write
                if needs_mark:
                    with (done := Path(scratch, "marked")).open("wb") as marked:
                        marked.write(codecs.BOM_UTF8)
                        body.seek(0)
                        shutil.copyfileobj(body, marked)
            done.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _texts(column: list[Any]) -> list[str]:
    """Each cell as `csv.writer` would write it, at a fraction of the cost."""
    kinds = set(map(type, column))
    if column and kinds <= _FIGURES:
        text = msgspec.json.encode(column)[1:-1].decode()
        # JSON spells a figure as Python does, unless it is huge, tiny or not finite.
        if (
            "e" not in text
            and "0.0000" not in text
            and text.count("n") == (type(None) in kinds and column.count(None))
        ):
            return text.replace("null", "").replace('"', "").split(",")
    texts = column if kinds == {str} else ["" if cell is None else str(cell) for cell in column]
    if not _QUOTED.search("".join(texts)):
        return texts
    return ['"{}"'.format(text.replace('"', '""')) if _QUOTED.search(text) else text for text in texts]


def inert_cells(texts: list[str]) -> list[str]:
    if not _FORMULA_SIGN.search("".join(texts)):
        return texts
    return [inert(text) if _FORMULA.match(text) else text for text in texts]


def inert(text: str) -> str:
    """Text that no spreadsheet takes for a formula. An amount such as -12.50 is left a number."""
    return f"'{text}" if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def as_written(cell: str) -> str:
    """The text that `inert` was given."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _cell(value: object) -> object:
    if isinstance(value, _FLOATS):
        return value if math.isfinite(value) else None
    return value if isinstance(value, _PLAIN) else inert(str(value))
