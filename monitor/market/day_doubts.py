"""Whether a day's closes look wrong as a whole, judged against the closes of the day before."""

import datetime as dt
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags
from monitor.market.calendars import Calendar
from monitor.market.closes import LEAST_PRICE, Closes, is_trade
from monitor.market.days import date_of, day_of
from monitor.market.market import Gap

# "Many" is over a third of the symbols that traded the day before, and at least this.
LEAST_MANY = 10
# With no calendar, a longer break than this is no holiday.
MOST_WEEKDAYS_SKIPPED = 15
# With no volumes to go by, flat closes may be suspensions, unless nearly all of them are.
_NEARLY_ALL = 0.95
# A reference price may be rounded to the tick, or have passed through single precision.
_TICKS_APART, _SHARE_APART = 0.75, 0.001
_NAMED_SYMBOLS = 20


class Doubt(NamedTuple):
    """The fields are those of the event `day_held`."""

    reason: str
    count_of: int | None = None
    other_day: int | None = None

    def __str__(self) -> str:
        count, other = self.count_of, date_of(self.other_day or 0)
        return {
            "ahead": "it is ahead of today",
            "skips": f"it skips {count} trading day{'s' * (count != 1)} from {other}",
            "repeats": f"{count} of its closes repeat those of {other}",
            "references": f"{count} of its reference prices are not the closes of {other}",
            "misdated": f"its new closes look like those of the day after {other}",
        }[self.reason]


def skip(calendar: Calendar, last_day: int, day: int) -> Doubt | None:
    skipped = calendar.sessions_between(last_day, day - 1)
    if skipped > (MOST_WEEKDAYS_SKIPPED if calendar.follows_feed else 0):
        return Doubt("skips", skipped, calendar.session_after(last_day))
    return None


def skips_in(calendar: Calendar, dates: Sequence[dt.date]) -> list[str]:
    """A warning, if a run of days leaves out sessions."""
    days = list(map(day_of, dates))
    found = [doubt for pair in pairwise(days) if (doubt := skip(calendar, *pair))]
    if not found:
        return []
    count, first = sum(each.count_of or 0 for each in found), date_of(found[0].other_day or 0)
    kind = "weekdays" if calendar.follows_feed else f"sessions of {calendar.name}"
    return [
        f"there are no closes for {count:,} of the {kind} from {first} on; is a day missing, or misdated?"
    ]


def _among(closes: Closes, names: Collection[str]) -> Flags:
    if not names:
        return np.zeros(len(closes), bool)
    return np.fromiter(map(names.__contains__, closes.symbols), bool, len(closes))


class Comparison:
    """A day's closes beside those that traded on an earlier day. `recorded` symbols have an action."""

    def __init__(
        self, earlier_day: int, earlier: Closes, closes: Closes, tick: float, recorded: Collection[str] = ()
    ) -> None:
        self._earlier_day, self._tick = earlier_day, tick
        traded = earlier.take(is_trade(earlier.close, earlier.volume, earlier.prev_close))
        rows = traded.rows_in(closes)
        self._traded, self.absent = traded.symbols, list(traded.take(rows < 0).symbols)
        in_both = np.zeros(len(closes), bool)
        in_both[rows[rows >= 0]] = True
        self._then, self._now = traded.take(rows >= 0), closes.take(in_both)
        self._recorded = _among(self._now, recorded)

    def is_many(self, count: int) -> bool:
        return count >= LEAST_MANY and 3 * count > len(self._traded)

    @property
    def lacks_many(self) -> bool:
        return self.is_many(len(self.absent))

    def doubt(self) -> Doubt | None:
        if repeated := self.repeats():
            return Doubt("repeats", repeated, self._earlier_day)
        if self.is_many(count := int(self._references()[1].sum())):
            return Doubt("references", count, self._earlier_day)
        return None

    def repeats(self) -> int:
        """How many rows are the same, if that shows that one file was sent for both days."""
        same = self._same_rows()
        volumes = self._now.volume[same & (self._now.volume > 0)]
        is_evidence = same.sum() >= _NEARLY_ALL * len(same) or self.is_many(len(np.unique(volumes)))
        return int(same.sum()) if is_evidence and self.is_many(int(same.sum())) else 0

    @property
    def is_identical(self) -> bool:
        return len(self._now) > 0 and bool(self._same_rows().all())

    @property
    def follows(self) -> bool:
        """Whether many reference prices are the earlier closes, and most of those that are given."""
        agreeing, differing = (int(each.sum()) for each in self._references())
        return self.is_many(agreeing) and agreeing > 2 * differing

    @property
    def distance(self) -> float:
        """The median move between the two, as a logarithm."""
        shown = self._now.close >= LEAST_PRICE
        moves = np.abs(np.log(self._now.close[shown] / self._then.close[shown]))
        return float(np.median(moves)) if self.is_many(len(moves)) else np.nan

    def _same_rows(self) -> Flags:
        then, now = (np.stack([each.close, each.prev_close, each.volume]) for each in (self._then, self._now))
        same: Flags = ((then == now) | np.isnan(then) | np.isnan(now)).all(axis=0) & (now[0] >= LEAST_PRICE)
        return same

    def _references(self) -> tuple[Flags, Flags]:
        """The rows whose reference price is the earlier close, and those where it is not."""
        close, now = self._then.close, self._now
        given = (now.prev_close >= LEAST_PRICE) & (now.close >= LEAST_PRICE) & ~self._recorded
        apart = np.abs(now.prev_close - close) > np.maximum(_TICKS_APART * self._tick, _SHARE_APART * close)
        return given & ~apart, given & apart


def shortcoming(
    comparison: Comparison | None, doubt: Doubt | None, is_complete: bool = True
) -> tuple[Gap | None, list[str]]:
    """For a day that is closed all the same: the gap that stops actions from being implied, and its words."""
    lacks = [f"sound closes ({doubt})"] if doubt else []
    lacks_many = comparison is not None and comparison.lacks_many
    if comparison and (absent := comparison.absent) and (lacks_many or not is_complete):
        more = f" and {len(absent) - _NAMED_SYMBOLS} more" if absent[_NAMED_SYMBOLS:] else ""
        lacks.insert(0, f"no close for {', '.join(absent[:_NAMED_SYMBOLS])}{more}")
    return "day" if doubt else "closes" if lacks_many else None, lacks
