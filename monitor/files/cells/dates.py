"""Dates as people write them. The order of day and month is proved or asked for, never guessed."""

import datetime as dt
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache
from itertools import chain

import numpy as np
import pyarrow as pa

from monitor import limits
from monitor.arrays import Smalls
from monitor.files.cells.timestamps import local_date
from monitor.files.layout import Layout
from monitor.files.tables.table import Table, is_text
from monitor.market.days import day_of

Readings = dict[str, dt.datetime]

_ORDERS = ("dmy", "mdy", "ymd")
_MONTH_NAMES = (
    "january januar janvier janv enero ene",
    "february februar février févr febrero",
    "march märz mär mrz mars marzo",
    "april avril avr abril abr",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet juil julio",
    "august août agosto ago",
    "september sept septembre septiembre",
    "october oktober okt octobre octubre",
    "november novembre noviembre",
    "december dezember dez décembre déc diciembre dic",
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in (names[:3], *names.split())}
_WEEKDAY = re.compile(r"\(?(\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(星期|周|,)[一二三四五六日天])\)?")
_TIME = re.compile(
    r"(?<=[t\s:])(?P<hour>\d{1,2}):(?P<minute>\d\d)(:(?P<second>\d\d)([.,]\d+)?)?\s*(?P<half>[ap]m)?\s*"
    r"((?P<utc>z|utc|gmt)?((?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?|[a-z]{2,4})\Z",
    re.ASCII,
)
_PARTS = re.compile(r"(\d{1,4}|[a-zà-ÿ]+)[-/., ]*?(\d{1,2}|[a-zà-ÿ]+)[-/., ]*?(\d{1,4})\.?", re.ASCII)
_COMPACT = re.compile(r"((?:19|2[01])\d\d)(\d\d)(\d\d)(?:\.0+|[t ]?(\d\d)(\d\d)(\d\d)(z?))?", re.ASCII)
_NOT_A_DATE = "is not a date; write it as 2024-03-01, or give --date-format"
_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EXCEL_EPOCH = dt.datetime(1899, 12, 30)
_UNIX_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


def is_date(cell: str, layout: Layout) -> bool:
    """Whether a cell is plainly a date. A count of days or seconds might be any number, and so is not."""
    return bool(_readings(cell) or (layout.date_format and _formatted(cell, layout.date_format)))


def is_day_count(cell: str) -> bool:
    return _counted(cell) is not None


def plain_days(table: Table, index: int) -> Smalls | None:
    """The days of a column that holds nothing but ISO or typed dates, quickly; otherwise None."""
    column = table.columns[index]
    if column.null_count:
        return None
    if pa.types.is_timestamp(column.type) and column.type.tz is None:
        ticks, ticks_a_day = column.cast(pa.int64()).to_numpy(), 86_400 * _TICKS_A_SECOND[column.type.unit]
        days = ticks // ticks_a_day
        if (days * ticks_a_day != ticks).any():
            return None
    elif is_text(column) or pa.types.is_date(column.type):
        try:
            days = column.cast(pa.date32()).cast(pa.int32()).to_numpy(zero_copy_only=False)
        except pa.ArrowException:
            return None
    else:
        return None
    first, last = day_of(dt.date(limits.FIRST_YEAR, 1, 1)), day_of(dt.date(limits.LAST_YEAR, 12, 31))
    return np.asarray(days, np.int32) if ((first <= days) & (days <= last)).all() else None


def read_days(table: Table, index: int, layout: Layout) -> Smalls:
    """A column as days since 1970."""
    cells, codes = table.distinct(index)

    def row_of(code: int) -> int:
        return int((codes == code).argmax())

    readings = [_cell_readings(cell, layout.date_format) for cell in cells]
    firsts: dict[frozenset[str], str] = {}
    for code, reading in enumerate(readings):
        if frozenset(reading) not in firsts:
            firsts[frozenset(reading)] = f"{cells[code]!r} on {table.line_word} {table.lines[row_of(code)]}"
    proved, proof = table.evidence.ask("order of day and month", list(firsts.items()), _proved_orders)
    for code, reading in enumerate(readings):
        if not reading:
            unmatched = f"does not match --date-format {layout.date_format}"
            raise table.fault(row_of(code), index, unmatched if layout.date_format else _NOT_A_DATE)
        if not proved & reading.keys():
            raise table.fault(row_of(code), index, f"has day and month in another order than {proof}")
    table.evidence.step()
    days = []
    for code, reading in enumerate(readings):
        orders = proved & reading.keys()
        moment, *others = sorted({reading[order] for order in orders})
        if others:
            raise table.fault(row_of(code), index, _ambiguity(cells[code], reading, orders))
        try:
            days.append(day_of(local_date(moment, layout.timezone)))
        except ValueError as error:
            raise table.fault(row_of(code), index, str(error)) from None
    return np.array(days, np.int32)[codes]


def read_times(table: Table, index: int, layout: Layout) -> list[dt.time | None]:
    """The exchange's time of day, from times or timestamps. A blank or a bare date has none."""
    cells, codes = table.distinct(index)
    times = []
    for code, cell in enumerate(cells):
        try:
            times.append(_time_in(cell, layout))
        except (ValueError, OverflowError):
            raise table.fault(
                int((codes == code).argmax()), index, "is not a time such as 09:30:00"
            ) from None
    return [times[code] for code in codes.tolist()]


def seconds_of_day(cell: str, layout: Layout) -> int:
    """The time in a cell, on the exchange's clock if that is known and else as written. No time is 0."""
    if serial := re.fullmatch(r"[2-7]\d{4}[.,](\d+)", cell, re.ASCII):
        return round(float(f"0.{serial[1]}") * 86_400) % 86_400
    moment = next(iter(_cell_readings(cell, layout.date_format).values()), None)
    try:
        time = (
            _time_in(cell, layout)
            if moment is None or str(layout.timezone or "UTC") != "UTC"
            else moment.time()
        )
    except (ValueError, OverflowError):
        return 0
    return 3_600 * time.hour + 60 * time.minute + time.second if time else 0


def _time_in(cell: str, layout: Layout) -> dt.time | None:
    text = unicodedata.normalize("NFKC", cell).lower().lstrip("'")
    if not text.strip("-"):
        return None
    # 93001 is 09:30:01 without its colons and its first zero.
    text = re.sub(r"\A(9|[0-2]\d)(\d\d)(\d\d)\Z", r"\1:\2:\3", text.replace(";", " "))
    clock = _TIME.search(f" {text}")
    fraction = re.search(r":\d\d:\d\d[.,](\d{1,6})", text)
    if clock and clock.start() == 1:
        time = _time(clock)
    elif readings := _cell_readings(cell, layout.date_format):
        moment = next(iter(readings.values()))
        if moment.time() == dt.time():
            return None
        time = (moment.astimezone(layout.timezone or dt.UTC) if moment.tzinfo else moment).time()
    else:
        raise ValueError
    return time.replace(microsecond=int(fraction[1].ljust(6, "0"))) if fraction else time


def _proved_orders(chunks: list[list[tuple[frozenset[str], str]]]) -> tuple[set[str], str]:
    """The orders that fit every date up to the first misfit, and the date that last narrowed them."""
    orders, proof = set(_ORDERS), ""
    for possible, cell in chain(*chunks):
        if not orders & possible:
            break
        if not orders <= possible:
            orders, proof = orders & possible, cell
    return orders, proof


def _ambiguity(cell: str, reading: Readings, orders: set[str]) -> str:
    mark = next((character for character in cell if not character.isalnum()), "/")
    year = "%Y" if re.search(r"\d{4}", cell) else "%y"
    choices = ", or ".join(
        f"--date-format '{mark.join(f'%{part}' for part in order).replace('%y', year)}' for "
        f"{reading[order].date()}"
        for order in sorted(orders)
    )
    return f"is ambiguous: nothing in the file shows the order of day and month. Give {choices}"


def _cell_readings(cell: str, pattern: str | None) -> Readings:
    if moment := (pattern and _formatted(cell, pattern)) or _counted(cell):
        return dict.fromkeys(_ORDERS, moment)
    readings = _readings(cell)
    # One format serves all of a command's files, so a date that can be read only one way is still read.
    return {} if pattern and (len(readings) < len(_ORDERS) or len(set(readings.values())) > 1) else readings


@lru_cache(maxsize=1 << 15)
def _formatted(cell: str, pattern: str) -> dt.datetime | None:
    with suppress(ValueError):
        return dt.datetime.strptime(cell, pattern)
    with suppress(ValueError):
        if clock := _TIME.search(cell.lower()):
            date = dt.datetime.strptime(cell[: clock.start()].rstrip("T ,"), pattern)
            return dt.datetime.combine(date, _time(clock))
    return None


def _counted(cell: str) -> dt.datetime | None:
    """A spreadsheet's day number, or Unix time in seconds or milliseconds."""
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", cell, re.ASCII):
        return _EXCEL_EPOCH + dt.timedelta(days=int(cell[:5]))
    # Ten digits that start with 19 or 20 are more likely a date and an hour.
    if re.fullmatch(r"([6-9]\d{8}|1[0-8]\d{8})(\d{3})?", cell, re.ASCII):
        return _UNIX_EPOCH + dt.timedelta(seconds=int(cell if len(cell) <= 10 else cell[:-3]))
    return None


@lru_cache(maxsize=1 << 15)
def _readings(cell: str) -> Readings:
    """The moment that a cell gives under each order of day, month and year that makes it a date."""
    if not 5 <= len(cell) <= 60:
        return {}
    text = unicodedata.normalize("NFKC", cell).lower().lstrip("'")
    if compact := _COMPACT.fullmatch(text):
        text = compact.expand(r"\1-\2-\3 \4:\5:\6\7" if compact[4] else r"\1-\2-\3")
    clock = _TIME.search(text)
    if clock:
        text = re.sub(r"(?<=\d)t\Z", "", text[: clock.start()])
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|[日号]", " ", _WEEKDAY.sub("", text))
    text = re.sub("[年月‐‑–−]", "-", text).strip(" ,:")
    readings = {}
    for order, (year, month, day) in _orders(text).items():
        with suppress(ValueError):
            # Two-digit years turn at 69, as in strptime.
            full_year = int(year) + (0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000)
            date = dt.date(full_year, _MONTHS.get(month) or int(month), int(day))
            readings[order] = dt.datetime.combine(date, _time(clock) if clock else dt.time())
    return readings


def _orders(text: str) -> dict[str, tuple[str, str, str]]:
    """Year, month and day under each order that the shape of the text allows."""
    parts = re.findall(r"[0-9]+|[a-zà-ÿ]+", text)
    if len(parts) != 3 or not _PARTS.fullmatch(text):
        return {}
    first, second, third = parts
    if len(first) == 4 and first.isdigit():
        return dict.fromkeys(_ORDERS, (first, second, third)) if len(third) <= 2 else {}
    if len(third) not in (2, 4):
        return {}
    if first in _MONTHS:
        return dict.fromkeys(_ORDERS, (third, first, second))
    if second in _MONTHS:
        return dict.fromkeys(_ORDERS, (third, second, first))
    if "," in text:
        return {}
    orders = {"dmy": (third, second, first), "mdy": (third, first, second)}
    if len(first) == len(third) == 2 and "." not in text:
        orders["ymd"] = (first, second, third)
    return orders


def _time(clock: re.Match[str]) -> dt.time:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    offset = dt.timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
    zone = dt.timezone(-offset if clock["sign"] == "-" else offset) if clock["utc"] or clock["sign"] else None
    return dt.time(hour, int(clock["minute"]), int(clock["second"] or 0), tzinfo=zone)
