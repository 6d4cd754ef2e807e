"""Weekly and monthly bars, which show only in how far apart a symbol's closes are."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Flags, Smalls
from monitor.files.telling import tell
from monitor.market.days import date_of

# More than a weekend.
_WIDE_DAYS = 4
# A holiday or a suspension makes one wide gap, or two. This many in a row are the file's own spacing.
_LONG_RUN = 4
# Or this many, if most of the symbol's gaps are wide.
_SHORT_RUN = 2
_NO_DAY = np.iinfo(np.int32).min


class Spacing:
    """Takes closes in order of day, any number of whole days at a time."""

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._last_day = np.full(len(names), _NO_DAY, np.int32)
        self._run, self._closes, self._wide_gaps = np.zeros((3, len(names)), np.int64)
        self._long_runs: dict[int, str] = {}
        self._short_runs: dict[int, str] = {}

    def add(
        self, days: Smalls, symbols: NDArray[np.signedinteger], referenced: Flags, place: Callable[[int], str]
    ) -> None:
        """Rows that are `referenced` have a reference price, which would show a missing session itself.

        So a stretch of them is no sign: Shanghai once let some stocks trade only on Fridays.
        """
        if not len(days):
            return
        order = np.argsort(symbols, kind="stable")
        day, symbol = days[order], symbols[order]
        firsts = np.flatnonzero(np.r_[True, symbol[1:] != symbol[:-1]])
        lasts = np.r_[firsts[1:], len(day)] - 1
        before, carried = np.roll(day, 1), self._last_day[symbol[firsts]]
        before[firsts] = np.where(carried == _NO_DAY, day[firsts], carried)
        gap = day - before
        wide = np.flatnonzero(gap >= _WIDE_DAYS)
        is_edge = np.zeros(len(day) + 1, bool)  # whether a symbol starts at a row, or ends before it
        is_edge[firsts] = is_edge[-1] = True
        opens_symbol = is_edge[wide]
        starts = opens_symbol | (np.diff(wide, prepend=-2) > 1)
        start = np.maximum.accumulate(np.where(starts, np.arange(len(wide)), 0))
        run = np.arange(len(wide)) - start + 1 + (opens_symbol * self._run[symbol[wide]])[start]
        for rows, found in (
            (wide[(run == _LONG_RUN) & ~referenced[order[wide]]], self._long_runs),
            (wide[run == _SHORT_RUN], self._short_runs),
        ):
            for row in rows.tolist():
                if (code := int(symbol[row])) not in found:
                    found[code] = self._text(place(int(order[row])), code, day[row], gap[row])
        self._closes[symbol[firsts]] += lasts - firsts + 1
        np.add.at(self._wide_gaps, symbol[wide], 1)
        self._last_day[symbol[lasts]], self._run[symbol[lasts]] = day[lasts], 0
        ends = is_edge[wide + 1]
        self._run[symbol[wide[ends]]] = run[ends]

    def tell(self) -> None:
        mostly_wide = 3 * self._wide_gaps > 2 * (self._closes - 1)
        throughout = {code: text for code, text in self._short_runs.items() if mostly_wide[code]}
        for code, text in sorted((self._long_runs | throughout).items()):
            tell(text, "spacing", self._names[code])

    def _text(self, place: str, code: int, day: int, gap: int) -> str:
        bars = "weekly" if gap < 20 else "monthly or longer"
        return (
            f"{place}: the closes of {self._names[code]} around {date_of(day)} are {gap} days apart, like "
            f"{bars} bars. The sessions between are missing, so calls, terms and the model go wrong; "
            "export daily closes"
        )
