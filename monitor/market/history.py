"""Each symbol's latest traded closes, raw and adjusted for corporate actions."""

import numpy as np

from monitor.arrays import Flags, Floats, Ints, Smalls
from monitor.market.doubts import MOST_DOUBTED_CLOSES
from monitor.market.evidence import implausible

# Even with a short model window, a loan opened in the past can find its opening price.
_LEAST_KEPT = 800
_NO_DAY = np.iinfo(np.int32).max


def to_tick(prices: Floats, tick: Floats | float) -> Floats:
    """Round half up, as exchanges do. Dividing last gives the same float as the written price."""
    return np.floor(prices / tick + 0.5 + 1e-9) / (1 / tick)


def differs(prev_close: Floats, last_close: Floats, tick: Floats | float) -> Flags:
    """Whether the exchange's reference price shows an ex-date, rather than a vendor's rounding."""
    return (prev_close > 0) & (np.abs(prev_close - last_close) > tick * 0.500001)


def ex_factors(close: Floats, prev_close: Floats, tick: float) -> Floats:
    """For each of one symbol's traded days, what it scales the closes before it by."""
    factors = np.ones(len(close))
    is_ex_date = differs(prev_close[1:], close[:-1], tick) & ~implausible(
        prev_close[1:], close[:-1], close[1:]
    )
    np.divide(prev_close[1:], close[:-1], out=factors[1:], where=is_ex_date)
    return factors


def adjusted_closes(close: Floats, prev_close: Floats, tick: float) -> Floats:
    """One symbol's traded closes in the terms of the last of them."""
    later = np.append(ex_factors(close, prev_close, tick)[1:], 1.0)[: len(close)]
    return _scaled(close, np.cumprod(later[::-1])[::-1], tick)


def _scaled(close: Floats, factor: Floats, tick: Floats | float) -> Floats:
    return np.where(factor == 1, close, np.maximum(to_tick(close * factor, tick), tick))


class History:
    """A ring of closes for each symbol, so memory does not grow with the days.

    A symbol's ring is a column: a day's closes then lie close together, which makes a restart quicker.
    Adjusted closes are rounded to `ticks`, which the market keeps up to date. It also says how many of each
    symbol's latest closes are `doubted`; no window has those.
    """

    def __init__(self, depth: int) -> None:
        self._depth, self._kept = depth, max(depth + MOST_DOUBTED_CLOSES + 1, _LEAST_KEPT)
        self._close = np.zeros((self._kept, 0))
        self._factor = np.ones((self._kept, 0))
        self._day = np.zeros((self._kept, 0), np.int32)
        self._count = np.zeros(0, np.int64)
        self.doubted = np.zeros(0, np.int64)
        self.ticks: Floats = np.zeros(0)

    def make_room(self, symbols: int) -> None:
        if symbols > len(self._count):
            more = max(symbols - len(self._count), len(self._count) // 4)
            self._close = np.pad(self._close, ((0, 0), (0, more)))
            self._factor = np.pad(self._factor, ((0, 0), (0, more)), constant_values=1)
            self._day = np.pad(self._day, ((0, 0), (0, more)), constant_values=_NO_DAY)
            self._count = np.pad(self._count, (0, more))
            self.doubted = np.pad(self.doubted, (0, more))

    def append(self, day: int, symbols: Ints, closes: Floats) -> None:
        counts = self._count[symbols]
        places = counts % self._kept * len(self._count) + symbols
        for values, new in ((self._close, closes), (self._factor, 1), (self._day, day)):
            values.put(places, new)
        self._count[symbols] = counts + 1

    def forget_doubted(self, symbol: int) -> None:
        """Take them out from behind the latest close."""
        count, doubted = int(self._count[symbol]), int(self.doubted[symbol])
        slots = np.arange(count - 1 - doubted, count) % self._kept
        for values in (self._close, self._factor, self._day):
            values[slots[0], symbol] = values[slots[-1], symbol]
        self._day[slots[1:], symbol] = _NO_DAY
        self._count[symbol], self.doubted[symbol] = count - doubted, 0

    def pass_on(self, symbol: int, heir: int, factor: float) -> None:
        """Give a symbol with no closes those of another."""
        for values in (self._close, self._factor, self._day):
            values[:, heir] = values[:, symbol]
        self._factor[:, heir] *= factor
        self._count[heir] = self._count[symbol]

    def scale(self, symbol: int, before_day: int, factor: float) -> None:
        used = self._count.item(symbol)  # Until the ring is full, the later slots are empty.
        factors = self._factor[:used, symbol]
        np.multiply(factors, factor, out=factors, where=self._day[:used, symbol] < before_day)

    def windows(self, symbols: Ints) -> tuple[Floats, Ints]:
        """A row a symbol of its last `depth` adjusted closes, oldest first; and how many each holds."""
        believed = self._count[symbols] - self.doubted[symbols]
        lengths = np.minimum(believed, self._depth)
        slots = ((believed - lengths)[:, None] + np.arange(self._depth)) % self._kept
        slots = slots * len(self._count) + symbols[:, None]
        return _scaled(self._close.take(slots), self._factor.take(slots), self.ticks[symbols, None]), lengths

    def trades(self, symbol: int) -> tuple[Smalls, Floats]:
        """The days that are kept and their raw closes, oldest first."""
        order = np.argsort(self._day[:, symbol])[: np.count_nonzero(self._day[:, symbol] != _NO_DAY)]
        return self._day[order, symbol], self._close[order, symbol]

    def closes_on(self, symbols: Ints, days: Ints) -> Floats:
        """Raw, and NaN where a symbol did not trade that day, or the day is no longer kept."""
        latest = (self._count[symbols] - 1) % self._kept
        closes = self._close[latest, symbols]
        if len(rows := np.flatnonzero(self._day[latest, symbols] != days)):
            pairs, which = np.unique(np.stack([symbols[rows], days[rows]], 1), axis=0, return_inverse=True)
            found = (self._close[self._day[:, symbol] == day, symbol] for symbol, day in pairs.tolist())
            closes[rows] = np.array([each[0] if len(each) else np.nan for each in found])[which.ravel()]
        return closes
