"""A seeded broker's book: its snapshots, and its clients' trades through a crash."""

import datetime as dt
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from monitor.arrays import Floats, Ints
from monitor.book.instructions import Side, Trade
from monitor.book.state.table import places_in_runs
from monitor.market.actions import Action

# On the second night, one account in this many has other cash than the monitor expects.
DIFFERING = 1_000
TRADES_AN_ACCOUNT, EX_DATES_A_SYMBOL = 0.2, 0.01
LARGE_ACCOUNTS, LARGE_HOLDINGS, LARGE_CONTRACTS = 5, 300, 3_000

_RATE, _SHORT_SHARE = 0.0835, 0.02
_ACCOUNTS_AT_A_TIME = 50_000
_SIDES: dict[Side, float] = {"buy": 0.25, "margin_buy": 0.27, "sell": 0.42, "short": 0.03, "cover": 0.03}


class RealBook:
    """Accounts hold 1 to 9 symbols and have 1 to 3 contracts, but for a few that have far more.

    With `times`, each has that many times the holdings, contracts and trades, and none has far more.
    """

    def __init__(
        self,
        seed: int,
        count: int,
        symbols: list[str],
        prices: Floats,
        opened: dt.date,
        times: int | None = None,
    ) -> None:
        self._random = random = np.random.default_rng(seed)
        self.count, self._symbols, self._opened = count, np.array(symbols), opened
        holdings, contracts = random.integers(1, 10, count), random.integers(1, 4, count)
        if times:
            holdings, contracts = holdings * times, contracts * times
        else:
            large = random.choice(count, LARGE_ACCOUNTS, replace=False)
            holdings[large], contracts[large] = LARGE_HOLDINGS, min(LARGE_CONTRACTS, count // 10)
        self._trades_a_day = round(TRADES_AN_ACCOUNT * count * (times or 1))
        holdings = holdings.clip(max=len(symbols) - 1)

        self._holder, place = _spread(holdings)
        first_symbol = random.integers(len(symbols), size=count)
        self._held = (first_symbol[self._holder] + place) % len(symbols)
        self._shares = 100 * np.ceil(random.lognormal(10.5, 0.8, len(place)) / prices[self._held] / 100)
        self._shares = self._shares.astype(np.int64)
        longs = np.bincount(self._holder, self._shares * prices[self._held])

        self._debtor, self._number = _spread(contracts)
        self._is_short = random.random(len(self._debtor)) < _SHORT_SHARE
        financed = (np.cumsum(holdings) - holdings)[self._debtor] + self._number % holdings[self._debtor]
        shorted = (first_symbol - 1)[self._debtor] % len(symbols)
        self._owed = np.where(self._is_short, shorted, self._held[financed])
        # Assets are this many times the debt.
        ratio = random.uniform(1.07, 3, count)
        owed_shares = np.floor((longs / ratio / contracts)[self._debtor] / prices[self._owed]).astype(
            np.int64
        )
        self._owed_shares = np.where(self._is_short, owed_shares // 100 * 100 + 100, owed_shares + 1)
        self._principal = (self._owed_shares * prices[self._owed]).round(2)
        proceeds = np.bincount(self._debtor, self._principal * self._is_short)
        self._cash = (proceeds + longs * random.uniform(0, 0.05, count)).round(2)
        self._days_left = random.integers(3, 181, len(self._debtor))

    def write_snapshot(self, folder: Path, date: dt.date) -> None:
        """As it is before any trade. From one night to the next, only interest is added."""
        for first in range(0, self.count, _ACCOUNTS_AT_A_TIME):
            for name, columns in self._tables(
                first, min(first + _ACCOUNTS_AT_A_TIME, self.count), date
            ).items():
                table = pa.table({"date": pa.repeat(date, len(columns["account"])), **columns})
                options = csv.WriteOptions(include_header=not first, quoting_style="none")
                with (folder / f"{name}.csv").open("ab") as file:
                    csv.write_csv(table, file, options)

    def actions(self, date: dt.date, prices: Floats) -> tuple[list[Action], Floats]:
        """Dividends and bonus issues by turns, and the reference prices that they leave."""
        chosen = self._random.choice(
            len(prices), max(round(EX_DATES_A_SYMBOL * len(prices)), 2), replace=False
        )
        dividend, split = np.zeros(len(prices)), np.ones(len(prices))
        dividend[chosen[::2]], split[chosen[1::2]] = (0.02 * prices[chosen[::2]]).round(2), 1.5
        self._shares = (self._shares * split[self._held]).astype(np.int64)
        columns = (each[chosen].tolist() for each in (self._symbols, dividend, split))
        return [
            Action(id=f"{date}:{symbol}", date=date, symbol=symbol, dividend=paid, split=becomes)
            for symbol, paid, becomes in zip(*columns, strict=True)
        ], (prices - dividend) / split

    def trades(self, date: dt.date, prices: Floats) -> Iterator[Trade]:
        """Each is of a lot or a few. A holding is sold, or a short covered, at most once in a day."""
        random, total = self._random, self._trades_a_day
        for side, share in _SIDES.items():
            if side in ("sell", "cover"):
                owner, held, left = (
                    (self._holder, self._held, self._shares)
                    if side == "sell"
                    else (self._debtor, self._owed, self._owed_shares)
                )
                rows = np.flatnonzero((left >= 100) & (side == "sell" or self._is_short))
                rows = random.permutation(rows)[: round(share * total)]
                account, symbol = owner[rows], held[rows]
                shares = 100 * random.integers(1, left[rows] // 100 + 1)
                left[rows] -= shares
            else:
                account, symbol = (
                    random.integers(n, size=round(share * total)) for n in (self.count, len(prices))
                )
                shares = 100 * random.integers(1, 3, len(account))
            seconds = random.integers(34_200, 54_000, len(account))
            columns = (self._symbols[symbol], shares, prices[symbol], seconds)
            rows_of = zip(_names(account), *(each.tolist() for each in columns), strict=True)
            for number, (name, bought, count, price, second) in enumerate(rows_of):
                yield Trade(
                    id=f"{date}:{side}:{number}",
                    date=date,
                    time=dt.time(second // 3600, second // 60 % 60, second % 60),
                    account=name,
                    side=side,
                    symbol=bought,
                    shares=count,
                    price=price,
                    fees=5,
                )

    def _tables(self, first: int, end: int, date: dt.date) -> dict[str, dict[str, Any]]:
        numbers, days = np.arange(first, end), (date - self._opened).days
        held, owed = (slice(*each.searchsorted([first, end])) for each in (self._holder, self._debtor))
        debtors, principal = _names(self._debtor[owed]), self._principal[owed]
        due = pd.Timestamp(self._opened) + pd.to_timedelta(self._days_left[owed], "D")
        return {
            "accounts": {
                "account": _names(numbers),
                "cash": (self._cash[first:end] + 100 * (days > 0) * (numbers % DIFFERING == 0)).round(2),
            },
            "holdings": {
                "account": _names(self._holder[held]),
                "symbol": self._symbols[self._held[held]],
                "shares": self._shares[held],
            },
            "contracts": {
                "account": debtors,
                "contract": list(map("{}-{}".format, debtors, self._number[owed].tolist())),
                "side": np.where(self._is_short[owed], "short", "financing"),
                "principal": principal,
                "symbol": self._symbols[self._owed[owed]],
                "shares": self._owed_shares[owed],
                "interest": (principal * _RATE * days / 360).round(2),
                "rate": pa.repeat(_RATE, len(principal)),
                "due": due.to_numpy("datetime64[D]"),
            },
        }


def _spread(counts: Ints) -> tuple[Ints, Ints]:
    """For so many things of each owner: their owners, and their places among the owner's."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, places_in_runs(owner)


def _names(accounts: Ints) -> list[str]:
    return list(map("A{:07}".format, accounts.tolist()))
