"""Which days an exchange trades."""

import datetime as dt
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np

from monitor.errors import InputError
from monitor.market.days import date_of, day_of
from monitor.rules import MarketRules

FEED = "feed"
_FIRST, _LAST = dt.date(1990, 1, 1), dt.date(2099, 12, 31)


@cache
def _library(name: str) -> tuple[frozenset[int], int, int, str]:
    """An exchange's sessions, the first and last day that they cover, and its time zone."""
    import exchange_calendars

    kind = type(exchange_calendars.get_calendar(name))
    # Both ends are given because the library's defaults move with today's date.
    first = max(_FIRST, kind.bound_min().date()) if kind.bound_min() else _FIRST
    last = min(_LAST, kind.bound_max().date()) if kind.bound_max() else _LAST
    exchange = kind(start=first.isoformat(), end=last.isoformat())
    sessions = exchange.sessions.to_numpy().astype("datetime64[D]").astype(np.int64)
    return frozenset(sessions.tolist()), day_of(first), day_of(last), str(exchange.tz)


class Calendar:
    """An exchange's calendar, or `feed`, where any date with closes is a trading day.

    Beyond what is known, and for every forecast under `feed`, weekdays are assumed to trade.
    """

    def __init__(self, rules: MarketRules) -> None:
        self.name = rules.calendar
        self.follows_feed = self.name == FEED
        self.check_name(self.name)
        unknown = (frozenset[int](), 0, -1, "UTC")
        self._sessions, self._first, self._last, zone = unknown if self.follows_feed else _library(self.name)
        self._closures = frozenset(map(day_of, rules.closures))
        self._extra_years = rules.extra_years
        self.timezone = ZoneInfo(rules.timezone or zone)

    @staticmethod
    def check_name(name: str) -> None:
        if name == FEED:
            return
        import exchange_calendars

        if name not in exchange_calendars.get_calendar_names():
            raise InputError(f'market.calendar: {name!r} is neither "feed" nor a code such as XSHG or XNYS')

    @property
    def known_until(self) -> dt.date | None:
        """The last date whose holidays are known."""
        if self.follows_feed:
            return None
        last = date_of(self._last)
        while last.year + 1 in self._extra_years:
            last = dt.date(last.year + 1, 12, 31)
        return last

    def expects(self, day: int) -> bool:
        """Whether closes should come for `day`."""
        if day in self._closures:
            return False
        if self._first <= day <= self._last:
            return day in self._sessions
        return date_of(day).weekday() < 5

    def accepts(self, day: int) -> bool:
        """Whether closes dated `day` make a trading day."""
        return day not in self._closures if self.follows_feed else self.expects(day)

    def sessions_between(self, after: int, until: int) -> int:
        return sum(map(self.expects, range(after + 1, until + 1)))

    def session_after(self, day: int, count: int = 1) -> int:
        while count > 0:
            day += 1
            count -= self.expects(day)
        return day
