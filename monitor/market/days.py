"""Inside the program a day is a count of days since 1970-01-01, as in numpy's `datetime64[D]`."""

import datetime as dt

_EPOCH = dt.date(1970, 1, 1).toordinal()


def day_of(date: dt.date) -> int:
    return date.toordinal() - _EPOCH


def date_of(day: int) -> dt.date:
    return dt.date.fromordinal(int(day) + _EPOCH)
