"""Searching, sorting and paging columns of any length."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Columns, Flags, Floats, Ints, Smalls
from monitor.book.standing import STATES
from monitor.desk.queries.columns import records, taken
from monitor.market.names import Names

# The interpreter's lock is let go between batches.
_NAMES_AT_A_TIME = 20_000


class Texts:
    """Names that can be searched and ranked without a Python loop. Later additions are not seen."""

    def __init__(self, names: Sequence[str] | NDArray[np.object_]) -> None:
        self._names, self._count = names, len(names)

    def _batches(self) -> Iterator[slice]:
        for start in range(0, self._count, _NAMES_AT_A_TIME):
            yield slice(start, min(start + _NAMES_AT_A_TIME, self._count))

    @cached_property
    def _bytes(self) -> tuple[NDArray[np.uint8], Ints]:
        """All the names in lower case, each after a byte that UTF-8 never uses; and where each starts."""
        texts = ("\udcff".join(["", *self._names[batch]]).casefold() for batch in self._batches())
        joined = np.frombuffer(b"".join(text.encode(errors="surrogateescape") for text in texts), np.uint8)
        return joined, np.flatnonzero(joined == 0xFF)

    def holding(self, text: str) -> Flags:
        """All places are compared at once while many still match, and after that only those few."""
        (joined, starts), wanted = self._bytes, text.casefold().encode()
        found = np.zeros(self._count, bool)
        if (room := len(joined) - len(wanted) + 1) <= 0:
            return found
        matches, compared = np.ones(room, bool), 0
        while compared < len(wanted) and np.count_nonzero(matches) > self._count // 4:
            matches &= joined[compared : compared + room] == wanted[compared]
            compared += 1
        if compared == len(wanted):
            within = starts[: starts.searchsorted(room)]
            found[: len(within)] = np.logical_or.reduceat(matches, within)
            return found
        places = np.flatnonzero(matches)
        for offset in range(compared, len(wanted)):
            places = places[joined[places + offset] == wanted[offset]]
        found[starts.searchsorted(places) - 1] = True
        return found

    @cached_property
    def ranks(self) -> Floats:
        """Each name's place in order. One more, NaN, stands at -1 for a row that has no name."""
        folded = np.empty(self._count, np.dtypes.StringDType())
        for batch in self._batches():
            folded[batch] = [name.casefold() for name in self._names[batch]]
        ranks = np.full(self._count + 1, np.nan)
        ranks[np.argsort(folded, kind="stable")] = np.arange(self._count)
        return ranks


class Directory:
    """The names of accounts and symbols. It holds no loans."""

    def __init__(self, accounts: Names, symbols: Names) -> None:
        self.accounts, self.symbols = accounts, symbols
        self._sizes = (len(accounts), len(symbols))
        self.texts = {"account": Texts(accounts.names), "symbol": Texts(symbols.names)}

    def covers(self, accounts: Names, symbols: Names) -> bool:
        return (accounts, symbols, (len(accounts), len(symbols))) == (
            self.accounts,
            self.symbols,
            self._sizes,
        )


class Listing:
    """Each order is worked out once. Rows without a value come last, whichever way it runs."""

    def __init__(self, columns: Columns, directory: Directory) -> None:
        self.columns, self.directory = columns, directory
        self._orders: dict[tuple[str, str], Smalls] = {}

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def select(self, sort: str, order: str, found: Flags | None = None, states: Sequence[str] = ()) -> Smalls:
        if (places := self._orders.get((sort, order))) is None:
            key = self.columns[sort]
            if sort in self.directory.texts:
                key = self.directory.texts[sort].ranks[key]
            places = np.argsort(key if order == "asc" else -key, kind="stable").astype(np.int32)
            self._orders[sort, order] = places
        if states:
            wanted = np.array([state in states for state in STATES])[self.columns["state"]]
            found = wanted if found is None else found & wanted
        return places if found is None else places[found[places]]

    def records(self, places: Smalls) -> list[dict[str, Any]]:
        return records(taken(self.columns, places), self.directory.accounts, self.directory.symbols)
