"""Text tables: CSV, TSV and their kin."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from monitor.errors import InputError
from monitor.files.heading import (
    HEAD_ROWS,
    Heading,
    Row,
    check_nothing_above,
    find_heading,
    is_data,
    no_heading,
)
from monitor.files.layout import Layout
from monitor.files.table import Column, Integers, Table, trimmed
from monitor.files.text import to_utf8

_SEPARATORS = ",;\t|"
_BATCH_ROWS = 50_000
# Other ways to part cells, each turned into tabs: wide gaps, single spaces, and the Chinese comma.
_GAPS = (rb"(?<=\S) {2,}(?=\S)", rb"(?<=\S) +(?=\S)", "，".encode())


class _Head(NamedTuple):
    """The first rows under one separator, and the line on which each starts, with one more for the end."""

    separator: str
    rows: list[Row]
    lines: list[int]
    heading: Heading | None
    data_cells: int


def read_delimited(data: bytes, where: str, label: str, layout: Layout) -> Table:
    data = to_utf8(data, where, layout.encoding)
    head = _best_head(data, layout)
    aligned = head.heading is None
    if aligned:
        data, head = _regapped(data, head, layout)
    heading = head.heading
    if heading is None:
        raise no_heading(head.rows, where, layout)
    check_nothing_above(head.rows, heading, [f"{where}, line {line}" for line in head.lines], layout)
    first_line = head.lines[heading.body]
    start = sum(map(len, islice(io.BytesIO(data), first_line - 1)))
    width = len(heading.header)
    widths = None
    if columns := _regular_columns(data, start, head.separator, width):
        lines = np.arange(first_line, first_line + len(columns[0]), dtype=np.int32)
    else:
        columns, lines, widths = _any_columns(data[start:], first_line, head.separator, width, where)
        if not data.endswith(b"\n") and _is_cut_short(columns, widths, width, layout):
            raise InputError(
                f"{where}, line {lines[-1]}: the last row stops early, as if the file were cut short; "
                "if the row is whole, end it with a line break"
            )
    header_line = None if heading.row is None else head.lines[heading.row]
    table = Table(where, label, heading.header, columns, lines, header_line, "line", heading.title)
    return replace(
        table, symbols=heading.symbols, separator=" " if aligned else head.separator, widths=widths
    )


def _is_cut_short(columns: list[Column], widths: Integers, width: int, layout: Layout) -> bool:
    if len(widths) < 3 or widths[-1] >= width or widths[:-1].min() < width:
        return False
    return is_data([trimmed(column[-1].as_py()) for column in columns], layout)


def _first_lines(data: bytes) -> list[bytes]:
    """The lines that may hold the header. Blank ones do not count towards the limit."""
    lines, filled = [], 0
    for line in io.BytesIO(data):
        lines.append(line)
        filled += bool(line.strip(b",;\t| \n"))
        if filled >= HEAD_ROWS:
            break
    return lines


def _best_head(data: bytes, layout: Layout) -> _Head:
    """Try each separator, and keep the one that gives rows of data under the best header."""
    lines = [line.decode() for line in _first_lines(data)]
    if lines and re.fullmatch(r'"?sep=.["\s,;]*', lines[0], re.IGNORECASE):
        lines[0] = "\n"
    present = [separator for separator in _SEPARATORS if any(separator in line for line in lines)]
    heads = [_head(lines, separator, layout) for separator in present or ","]
    body = max(heads, key=lambda head: (head.data_cells > 0, _meanings(head), head.data_cells))
    top = max(heads, key=_meanings)
    # Some programs part the header with tabs and the rows with commas.
    if _meanings(top) > max(_meanings(body), 1) and top.heading and top.heading.row is not None:
        if not top.data_cells and top.lines == body.lines and _same_width(top, body):
            rows = [*top.rows[: top.heading.row + 1], *body.rows[top.heading.row + 1 :]]
            return body._replace(rows=rows, heading=find_heading(rows, layout))
        return top
    return body


def _same_width(top: _Head, body: _Head) -> bool:
    return top.heading is not None and any(len(row) == len(top.heading.header) for row in body.rows)


def _meanings(head: _Head) -> int:
    return -1 if head.heading is None else head.heading.meanings


def _head(lines: list[str], separator: str, layout: Layout) -> _Head:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, starts = [], [1]
    try:
        for row in reader:
            rows.append([trimmed(cell) for cell in row])
            starts.append(reader.line_num + 1)
    except csv.Error:
        pass  # Reading the body reports it, with its line.
    data_cells = sum(map(len, islice((row for row in rows if is_data(row, layout)), 5)))
    return _Head(separator, rows, starts, find_heading(rows, layout), data_cells)


def _regapped(data: bytes, head: _Head, layout: Layout) -> tuple[bytes, _Head]:
    top = b"".join(_first_lines(data))
    for gap in _GAPS:
        tried = _best_head(re.sub(gap, b"\t", top), layout)
        if _meanings(tried) > 0 and tried.data_cells and tried.separator == "\t":
            return re.sub(gap, b"\t", data), tried
    return data, head


def _regular_columns(data: bytes, start: int, separator: str, width: int) -> list[Column] | None:
    """The quick way, for a body in which each line is one row as wide as the header."""
    if data.find(b'"', start) >= 0 and (data.count(b'"', start) % 2 or data.find(b' "', start - 1) >= 0):
        return None
    names = [str(index) for index in range(width)]
    try:
        body = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:]),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 22),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowException:
        return None
    one_row_a_line = len(body) == data.count(b"\n", start) + (not data.endswith(b"\n"))
    return body.columns if one_row_a_line else None


def _any_columns(
    body: bytes, first_line: int, separator: str, width: int, where: str
) -> tuple[list[Column], Integers, Integers]:
    """Rows of any width. Cells past the header's are joined into one more column."""
    chunks: list[list[Column]] = [[] for _ in range(width + 1)]
    lines: list[int] = []
    widths: list[int] = []
    rows = _rows(body, first_line, separator, where)
    while batch := list(islice(rows, _BATCH_ROWS)):
        lines += (line for line, _ in batch)
        widths += (len(row) for _, row in batch)
        fitted = (row if len(row) <= width else [*row[:width], "".join(row[width:])] for _, row in batch)
        cells = list(zip_longest(*fitted, fillvalue=""))
        for chunk, column in zip_longest(chunks, cells, fillvalue=[""] * len(batch)):
            chunk.append(pa.array(column, pa.string()))
    columns = [pa.chunked_array(chunk, pa.string()) for chunk in chunks]
    return columns, np.array(lines, np.int32), np.array(widths, np.int32)


def _rows(body: bytes, first_line: int, separator: str, where: str) -> Iterator[tuple[int, Row]]:
    # Strict quoting finds a quote that never closes, but it would also refuse spaces after one that does.
    body = re.sub(rb'" +(?=[%s\n]|\Z)' % re.escape(separator.encode()), b'"', body)
    text = (line.decode() for line in io.BytesIO(body))
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for row in reader:
            if row:
                yield line, row
            line = first_line + reader.line_num
    except csv.Error:
        raise InputError(f"{where}, line {line}: a quote is not closed, or a cell is far too long") from None
