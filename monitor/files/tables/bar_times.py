"""What the times of day in a price table show: bars within a day, or a day that was not over."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from monitor.arrays import Flags, Ints, Smalls
from monitor.files.cells.dates import plain_days, seconds_of_day
from monitor.files.cells.names import NameColumn
from monitor.files.layout import Layout
from monitor.files.tables.columns import key_of
from monitor.files.tables.table import Table

_MINUTE, _HOUR, _DAY = 60, 3_600, 86_400
_OPENING = 9 * _HOUR + 30 * _MINUTE
# The last trade may come this long before the bell.
_SLACK = 5 * _MINUTE
_TIME_HEADERS = (
    "time",
    "timestamp",
    "datetime",
    "tradetime",
    "quotetime",
    "时间",
    "時間",
    "行情时间",
    "交易时间",
)


class _Hours(NamedTuple):
    close: float
    other_closes: tuple[float, ...] = ()


_HOURS = {
    "Asia/Shanghai": _Hours(15),
    "Asia/Tokyo": _Hours(15),
    "Asia/Taipei": _Hours(13.5),
    "Asia/Hong_Kong": _Hours(16, (12,)),
    "America/New_York": _Hours(16, (13,)),
    "Europe/London": _Hours(16.5, (12.5,)),
}
_ANY_HOURS = _Hours(16, (13, 15, 15.5))


class _Verdict(NamedTuple):
    """Stamps are seconds since 1970 on the exchange's clock."""

    early: list[int]
    unfinished: list[int]


def finished_rows(table: Table, date: int, days: Smalls, symbols: NameColumn | None, layout: Layout) -> Flags:
    """False for a price that was taken while its day was still trading. Bars within a day are refused."""
    index, seconds = _times(table, date, layout)
    hours = _HOURS.get(str(layout.timezone), _ANY_HOURS)
    is_timed = seconds.any()
    stamps = days.astype(np.int64) * _DAY + seconds if is_timed else pd.unique(days).astype(np.int64) * _DAY
    verdict = table.evidence.ask("times of day", pd.unique(stamps), lambda each: _judge(each, hours))
    if not is_timed:
        table.evidence.step()
        return np.ones(len(table), bool)
    owners = 0 if symbols is None else pd.factorize(np.array(symbols.distinct, object))[0][symbols.codes]
    rows = pd.DataFrame({"symbol": owners, "day": days, "time": seconds})
    in_session = (seconds > 0) & ~_at_a_close(seconds, _Hours(hours.close))
    times = rows.assign(time=rows["time"].where(in_session)).groupby(["symbol", "day"])["time"]
    table.refuse(
        times.transform("nunique").to_numpy() > 1,
        index,
        "is one of several times in one day: these are intraday bars. Export daily closes",
    )
    early = np.isin(stamps, verdict.early)
    superseded = rows.assign(final=~early).groupby(["symbol", "day"])["final"].transform("any").to_numpy()
    left_out: Flags = early & (superseded | np.isin(stamps, verdict.unfinished))
    for these, outcome in (
        (left_out, "so the row is left out"),
        (early & ~left_out, "yet it is taken as one"),
    ):
        whose = "" if symbols is None else symbols.distinct[symbols.codes[these.argmax()]]
        table.tell(these, index, f"is too early in the day for a close, {outcome}", whose)
    return ~left_out


def _times(table: Table, date: int, layout: Layout) -> tuple[int, Ints]:
    """The column that gives the time of day, and each row's, which is 0 if it has none."""
    columns = [index for index, header in enumerate(table.header) if key_of(header) in _TIME_HEADERS]
    for index in dict.fromkeys([date, *columns]):
        if plain_days(table, index) is None:
            cells, codes = table.distinct(index)
            seconds = np.array([seconds_of_day(cell, layout) for cell in cells], np.int64)
            if seconds.any():
                return index, seconds[codes]
    return date, np.zeros(len(table), np.int64)


def _at_a_close(seconds: Ints, hours: _Hours) -> Flags:
    late: Flags = seconds >= hours.close * _HOUR - _SLACK
    for other in hours.other_closes:
        late |= np.abs(seconds - other * _HOUR) <= _MINUTE
    return late


def _judge(chunks: list[Ints], hours: _Hours) -> _Verdict:
    """Vendors also label a day by midnight, by the opening, or by the same round time on every day."""
    if not any((chunk % _DAY).any() for chunk in chunks):
        return _Verdict([], [])
    stamps = np.unique(np.concatenate(chunks))
    days, seconds = np.divmod(stamps, _DAY)
    is_round, late = seconds % (30 * _MINUTE) == 0, _at_a_close(seconds, hours)
    label = is_round & (seconds <= _OPENING)
    for time in np.unique(seconds[is_round]).tolist():
        # Summer time moves a label that is in UTC by an hour.
        if len(np.unique(days[np.isin(seconds, (time - _HOUR, time, time + _HOUR))])) > 1:
            label |= seconds == time
    early = ~late & ~label
    # A day that has reached its close is over, though a quiet stock may have last traded in the morning.
    open_day = early & ~np.isin(days, days[late])
    exceptional = len(np.unique(days[early])) <= len(np.unique(days[~early]))
    unfinished = open_day & (exceptional | ((days == days.max(initial=0)) & ~is_round))
    return _Verdict(stamps[early].tolist(), stamps[unfinished].tolist())
