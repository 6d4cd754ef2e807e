"""Daily closes from a user's files or DataFrame, as one checked table."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.files.bars import Bars, read_bars
from monitor.files.frames import frame_table
from monitor.files.layout import DEFAULT_LAYOUT, Layout
from monitor.files.sources import Progress, read_tables
from monitor.files.spreadsheet import csv_bytes, format_price
from monitor.files.table import Integers, Mask
from monitor.market.closes import Floats, is_trade
from monitor.market.days import date_of

_VALUES = ("close", "prev_close", "volume")
_BATCH_ROWS = 100_000


def read_closes(
    path: Path, layout: Layout = DEFAULT_LAYOUT, progress: Progress | None = None
) -> pd.DataFrame:
    """Read a file or a folder into the columns date, symbol, close, prev_close and volume.

    There is one row for a date and symbol, sorted by both. A suspended day's row has a close of NaN.
    `progress` is called with the files read and the files in all.
    """
    tables = read_tables(path, layout, partial(read_bars, layout=layout), progress)
    # Arrow's allocator would otherwise keep the memory that the text took.
    pa.default_memory_pool().release_unused()
    return _combined([bars for table in tables for bars in table], str(path))


def closes_from_frame(frame: pd.DataFrame, layout: Layout = DEFAULT_LAYOUT) -> pd.DataFrame:
    """What `read_closes` gives, from a long or wide DataFrame with its dates in a column or the index."""
    return _combined(read_bars(frame_table(frame), layout), "DataFrame")


def traded(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows that are not suspensions."""
    rows = frame[frame["close"].notna()].reset_index(drop=True)
    return rows.assign(symbol=rows["symbol"].cat.remove_unused_categories())


def closes_csv(frame: pd.DataFrame) -> Iterator[bytes]:
    """`date,symbol,close,prev_close`, in pieces. Each different value is formatted once."""
    yield b"date,symbol,close,prev_close\n"
    formats: dict[str, Callable[[Any], str]] = {
        "date": lambda date: date.date().isoformat(),
        "symbol": lambda symbol: csv_bytes([symbol], [], bom=False).decode().rstrip("\r\n"),
        "close": format_price,
        "prev_close": format_price,
    }
    columns = []
    for name, spell in formats.items():
        codes, values = pd.factorize(frame[name], use_na_sentinel=False)
        columns.append(np.array(list(map(spell, values)), object)[codes])
    for start in range(0, len(frame), _BATCH_ROWS):
        rows = zip(*(column[start : start + _BATCH_ROWS] for column in columns), strict=True)
        yield ("\n".join(map(",".join, rows)) + "\n").encode()


def _combined(parts: list[Bars], where: str) -> pd.DataFrame:
    parts = [part for part in parts if len(part.days)]
    if not parts:
        raise InputError(f"{where}: there is a header but no rows of prices")
    names, symbols = _numbered_symbols(parts)
    days = np.concatenate([part.days for part in parts])
    order = _order(days, symbols, len(names))
    days, symbols = days[order], symbols[order]
    values = {name: np.concatenate([getattr(part, name) for part in parts])[order] for name in _VALUES}
    idle = np.concatenate([part.idle for part in parts])[order]

    def conflict(name: str, first: int, second: int) -> InputError:
        one, other = (f"{values[name][row]:.15g}".replace("nan", "none") for row in (first, second))
        rows = np.arange(len(days))[order]
        return InputError(
            f"{_place(parts, rows[second])}: {names[symbols[second]]} on {date_of(days[second])} has the "
            f"{name} {other}, but {one} at {_place(parts, rows[first])}; keep one row for a symbol "
            "and day, or name the column that tells them apart with --column symbol=HEADER"
        )

    new = np.r_[True, (days[1:] != days[:-1]) | (symbols[1:] != symbols[:-1])]
    if not new.all():
        values = {
            name: _merged(values[name], new, name == "close", partial(conflict, name)) for name in _VALUES
        }
        days, symbols, idle = days[new], symbols[new], np.logical_or.reduceat(idle, np.flatnonzero(new))
    _blank_suspensions(symbols, idle, **values)
    dates = days.astype("datetime64[D]").astype("datetime64[s]")
    categories = pd.Categorical.from_codes(symbols, pd.Index(names))
    return pd.DataFrame({"date": dates, "symbol": categories, **values}, copy=False)


def _numbered_symbols(parts: list[Bars]) -> tuple[list[str], NDArray[np.signedinteger]]:
    """All symbols in order, and each row's position among them."""
    names = sorted({name for part in parts for name in part.symbols.distinct})
    code_of = {name: code for code, name in enumerate(names)}
    # numpy sorts 16-bit integers by radix, several times faster.
    code_type = np.int16 if len(names) < 2**15 else np.int32
    symbols = (part.symbols for part in parts)
    codes = [np.array([code_of[name] for name in own.distinct], code_type)[own.codes] for own in symbols]
    return names, np.concatenate(codes)


def _order(days: Integers, symbols: NDArray[np.signedinteger], count: int) -> NDArray[np.intp] | slice:
    """The rows by day and symbol. Rows that are already in order need no copy."""
    keys = days.astype(np.int64) * count + symbols
    return slice(None) if (keys[1:] >= keys[:-1]).all() else np.argsort(keys, kind="stable")


def _place(parts: list[Bars], row: int) -> str:
    for part in parts:
        if row < len(part.lines):
            break
        row -= len(part.lines)
    return f"{part.place} {part.lines[row]}"


def _merged(
    values: Floats, new: Mask, blank_counts: bool, conflict: Callable[[int, int], InputError]
) -> Floats:
    """One value for each run of repeated rows. Unless `blank_counts`, a value fills another row's blank."""
    starts, runs = np.flatnonzero(new), np.cumsum(new) - 1
    given = ~np.isnan(values)
    rows = np.minimum.reduceat(np.where(given, np.arange(len(values)), len(values)), starts)
    firsts = np.where(rows < len(values), rows, starts)
    expected = values[firsts][runs]
    differs = (values != expected) & (given | (blank_counts & ~np.isnan(expected)))
    if differs.any():
        row = int(differs.argmax())
        raise conflict(*sorted((int(firsts[runs[row]]), row)))
    merged: Floats = values[firsts]
    return merged


def _blank_suspensions(
    symbols: NDArray[np.signedinteger], idle: Mask, close: Floats, prev_close: Floats, volume: Floats
) -> None:
    """Set the close to NaN where a price was only repeated."""
    quiet = (volume == 0) | idle
    concerned = np.zeros(int(symbols.max()) + 1, bool)
    concerned[symbols[quiet]] = True
    priced = np.flatnonzero(concerned[symbols] & ~np.isnan(close))
    priced = priced[np.argsort(symbols[priced], kind="stable")]
    at = np.flatnonzero(quiet[priced])
    rows, earlier = priced[at], priced[at - 1]
    before = np.where((at > 0) & (symbols[earlier] == symbols[rows]), close[earlier], np.nan)
    trade = is_trade(close[rows], np.zeros(len(rows)), before, prev_close[rows])
    # A flat bar with a blank volume may be a day locked at the price limit, so it must also repeat a price.
    close[rows[~trade | (idle[rows] & (volume[rows] == 0))]] = np.nan
