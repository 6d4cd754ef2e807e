"""Searching, sorting and paging columns of any length."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.desk.standing import STATES, Columns, records, taken
from monitor.market.names import Names
from monitor.model.policy import Flags, Floats

Places = NDArray[np.int32]

# The interpreter's lock is let go between batches.
_NAMES_AT_A_TIME = 20_000


class Texts:
    """Names that can be searched and ranked without a Python loop. Later additions are not seen."""

    def __init__(self, names: Sequence[str] | NDArray[np.object_]) -> None:
        self._names, self._count = names, len(names)

    @cached_property
    def _folded(self) -> NDArray[Any]:
        folded = np.empty(self._count, np.dtypes.StringDType())
        for start in range(0, self._count, _NAMES_AT_A_TIME):
            batch = slice(start, min(start + _NAMES_AT_A_TIME, self._count))
            folded[batch] = [name.casefold() for name in self._names[batch]]
        return folded

    def holding(self, text: str) -> Flags:
        return np.strings.find(self._folded, np.array(text.casefold(), self._folded.dtype)) >= 0

    @cached_property
    def ranks(self) -> Floats:
        """Each name's place in order. One more, NaN, stands at -1 for a row that has no name."""
        ranks = np.full(self._count + 1, np.nan)
        ranks[np.argsort(self._folded, kind="stable")] = np.arange(self._count)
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


class Table:
    """Each order is worked out once. Rows without a value come last, whichever way it runs."""

    def __init__(self, columns: Columns, directory: Directory) -> None:
        self.columns, self.directory = columns, directory
        self._orders: dict[tuple[str, str], Places] = {}

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def select(self, sort: str, order: str, found: Flags | None = None, states: Sequence[str] = ()) -> Places:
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

    def records(self, places: Places) -> list[dict[str, Any]]:
        return records(taken(self.columns, places), self.directory.accounts, self.directory.symbols)
