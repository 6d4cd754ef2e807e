"""A table of loans to open."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from monitor import limits
from monitor.arrays import Floats
from monitor.book.instructions import Open
from monitor.files.cells.names import read_ids, read_own_ids, read_symbols
from monitor.files.cells.numbers import Numbers, Role
from monitor.files.clashes import reading
from monitor.files.formats.frames import frame_table
from monitor.files.formats.sources import read_tables
from monitor.files.layout import DEFAULT_LAYOUT, Layout
from monitor.files.records import content_id
from monitor.files.tables.columns import find_columns, missing_column, refuse_near_misses, require
from monitor.files.tables.repeats import once_each
from monitor.files.tables.rows import dated_rows
from monitor.files.tables.structs import as_dates, as_records, or_none
from monitor.files.tables.table import StrayError, Table
from monitor.files.tables.unread import check_unread
from monitor.files.tables.vocabulary import LOANS

_TEXT = ("loan", "account", "symbol", "date")
_FIGURES: dict[str, Role] = {"shares": "count", "cash": "amount", "term": "count"}
_REQUIRED = (*_TEXT, *_FIGURES)


@reading()
def read_loans(path: Path, layout: Layout = DEFAULT_LAYOUT) -> list[Open]:
    """An `open` instruction for each row of a file, or of a folder's files, in their order."""
    return _joined(read_tables(path, layout, partial(_loans, layout=layout)))


@reading()
def loans_from_frame(frame: pd.DataFrame, layout: Layout = DEFAULT_LAYOUT) -> list[Open]:
    return _joined([_loans(frame_table(frame), layout)])


def _loans(table: Table, layout: Layout) -> tuple[Table, list[Open]]:
    found = find_columns(table, LOANS, layout)
    if not found.keys() & {"loan", "shares", "cash", "term"}:
        raise StrayError(str(missing_column(table, [name for name in _REQUIRED if name not in found])))
    require(table, found, _REQUIRED)
    refuse_near_misses(table, LOANS, found, layout)
    table, days = dated_rows(table, found["date"], max(found[name] for name in _REQUIRED), layout)
    numbers = Numbers(table, LOANS, layout, [found[name] for name in _TEXT])
    loans = read_own_ids(table, found["loan"])
    shares, cash, term = (
        _needed(table, found[name], numbers.read(found[name], role), loans) for name, role in _FIGURES.items()
    )
    table.refuse(term % 1 != 0, found["term"], "is not a whole number")
    shares = shares.clip(-1e18, 1e18).round(8)
    whole = np.floor(shares)
    cause = "has a fraction of a share, which is lent on but counts for nothing as collateral"
    table.tell(shares > whole, found["shares"], cause)
    symbols = read_symbols(table, found, layout)
    check_unread(table, LOANS, found, layout, symbols)
    return table, as_records(
        table,
        found,
        Open,
        {
            "id": _instruction_ids(loans),
            "loan": loans,
            "account": read_ids(table, found["account"]),
            "symbol": symbols.per_row(),
            "date": as_dates(days),
            "shares": whole.clip(-1e18, 1e18).astype(np.int64).tolist(),
            "fraction": or_none(np.where(shares > whole, (shares - whole).round(9), np.nan)),
            "cash": cash.tolist(),
            "term": term.clip(-1e18, 1e18).astype(np.int64).tolist(),
            "price": or_none(numbers.read(found.get("price"), "price")),
            "ratio": or_none(numbers.read(found.get("ratio"), "ratio")),
        },
    )


def _needed(table: Table, index: int, values: Floats, loans: list[str]) -> Floats:
    """Another row of the same loan may fill a blank."""
    if np.isnan(values).any():
        values = np.where(
            np.isnan(values), pd.Series(values).groupby(np.array(loans)).transform("first"), values
        )
    table.refuse(np.isnan(values), index, "is not a number, and one is needed")
    return values


def _instruction_ids(loans: list[str]) -> list[str]:
    longest = limits.ID_LENGTH - len("open:")
    return ["open:" + (loan if len(loan) <= longest else content_id(loan.encode())) for loan in loans]


def _joined(parts: list[tuple[Table, list[Open]]]) -> list[Open]:
    return once_each(parts, "loan", "the loan id")
