"""Rows of prices from anywhere, in order and one for a day and symbol, with suspensions found."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Flags, Floats, Smalls
from monitor.errors import InputError
from monitor.files.clashes import clash_of
from monitor.files.tables.spacing import Spacing
from monitor.files.telling import gathered
from monitor.market.closes import is_trade
from monitor.market.days import date_of

Codes = NDArray[np.signedinteger]

_KEEP_ONE = (
    "keep one row for a symbol and day, or name the column that tells them apart with --column symbol=HEADER"
)
# The same price, once through a 32-bit float.
_NOISE = 1e-7


class Rows(NamedTuple):
    """`symbols` are positions in a sorted list of names. `values` has some or all of a day's `FIGURES`."""

    days: Smalls
    symbols: Codes
    values: dict[str, Floats]
    idle: Flags


class Merger:
    """Takes all of the rows at once, or whole days at a time, oldest first."""

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._last_close = np.full(len(names), np.nan)
        self.spacing = Spacing(names)
        # numpy sorts 16-bit integers by radix, several times faster.
        self.code_type = np.int16 if len(names) < 2**15 else np.int32

    def merge(self, rows: Rows, place: Callable[[int], str]) -> Rows:
        """`place` says where a row came from. `rows.values` is used up."""
        order = _order(rows.days, rows.symbols, len(self._names))
        days, symbols, idle = rows.days[order], rows.symbols[order], rows.idle[order]
        values = {name: rows.values.pop(name)[order] for name in list(rows.values)}
        new = np.r_[True, (days[1:] != days[:-1]) | (symbols[1:] != symbols[:-1])]
        read_as = partial(_row_before, order)
        if not new.all():
            starts = np.flatnonzero(new)
            # Volume is only a sign of trading, and vendors revise it after the close.
            volume = np.fmax.reduceat(values["volume"], starts)
            merged = {name: _merged(values[name], new) for name in values if name != "volume"}
            if conflicts := [(*pair, name) for name, (_, pair) in merged.items() if pair]:
                first, second, name = min(conflicts, key=lambda conflict: days[conflict[0]])
                symbol = self._names[symbols[second]]
                raise InputError(
                    f"{place(read_as(second))}: {symbol} on {date_of(days[second])} has the {name} "
                    f"{values[name][second]:.15g}, but {values[name][first]:.15g} at "
                    f"{place(read_as(first))}; {clash_of(symbol) or _KEEP_ONE}"
                )
            values = {name: volume if name == "volume" else merged[name][0] for name in values}
            days, symbols = days[new], symbols[new]
            idle = np.logical_or.reduceat(idle, starts) & ~(volume > 0)
        given = ~np.isnan(values["close"])
        sorted_rows = cache(lambda: np.flatnonzero(new)[given])
        referenced = ~np.isnan(values["prev_close"])[given]
        self.spacing.add(
            days[given], symbols[given], referenced, lambda row: place(read_as(sorted_rows()[row]))
        )
        self._blank_suspensions(symbols, idle, values["close"], values["prev_close"], values["volume"])
        return Rows(days, symbols, values, idle)

    def _blank_suspensions(
        self, symbols: Codes, idle: Flags, close: Floats, prev_close: Floats, volume: Floats
    ) -> None:
        """Set the close to NaN where a price was only repeated."""
        quiet, given = (volume == 0) | idle, ~np.isnan(close)
        if not quiet.any():
            self._last_close[symbols[given].astype(np.intp)] = close[given]
            return
        concerned = np.zeros(len(self._names), bool)
        concerned[symbols[quiet]] = True
        priced = np.flatnonzero(concerned[symbols] & given)
        priced = priced[np.argsort(symbols[priced], kind="stable")]
        at = np.flatnonzero(quiet[priced])
        rows, earlier = priced[at], priced[at - 1]
        follows = (at > 0) & (symbols[earlier] == symbols[rows])
        before = np.where(follows, close[earlier], self._last_close[symbols[rows]])
        self._last_close[symbols[given]] = close[given]
        trade = is_trade(close[rows], np.zeros(len(rows)), before, prev_close[rows])
        # A flat bar with a blank volume may be a day locked at its limit, so it must also repeat a price.
        close[rows[~trade | (idle[rows] & (volume[rows] == 0))]] = np.nan


def no_prices(where: object) -> InputError:
    left_out = "".join(f". {line}" for line in findings.lines()[:1]) if (findings := gathered()) else ""
    return InputError(f"{where}: there is a header but no rows of prices{left_out}")


def _row_before(order: NDArray[np.intp] | slice, row: int) -> int:
    """Where a row was before it was put in `order`."""
    return int(row if isinstance(order, slice) else order[row])


def _order(days: Smalls, symbols: Codes, count: int) -> NDArray[np.intp] | slice:
    """The rows by day and symbol. Rows that are already in order need no copy."""
    keys = days.astype(np.int64) * count + symbols
    return slice(None) if (keys[1:] >= keys[:-1]).all() else np.argsort(keys, kind="stable")


def _merged(values: Floats, new: Flags) -> tuple[Floats, tuple[int, int] | None]:
    """One value for each run of repeated rows, and the first two rows that disagree. Blanks are filled."""
    starts, runs = np.flatnonzero(new), np.cumsum(new) - 1
    given = ~np.isnan(values)
    rows = np.minimum.reduceat(np.where(given, np.arange(len(values)), len(values)), starts)
    firsts = np.where(rows < len(values), rows, starts)
    expected = values[firsts][runs]
    differs = np.abs(values - expected) > _NOISE * expected
    row = int(differs.argmax())
    first, second = sorted((int(firsts[runs[row]]), row))
    return values[firsts], (first, second) if differs[row] else None
