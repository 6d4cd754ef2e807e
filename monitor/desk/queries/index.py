"""What is derived from one snapshot of the book, once, for every list that is asked of it."""

import copy
import datetime as dt
import threading
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from monitor.arrays import Columns, Flags, Ints, Smalls
from monitor.book.engine import Engine
from monitor.book.money import amounts
from monitor.book.standing import CALLED, STATES
from monitor.book.state.table import NO_SYMBOL
from monitor.book.state.tables import Origin
from monitor.book.valuation import Valuation
from monitor.desk import responses
from monitor.desk.parameters import AccountsParameters, CallsFilter, Paging, SymbolsParameters
from monitor.desk.queries import figures
from monitor.desk.queries.columns import taken
from monitor.desk.queries.doubts import Doubts
from monitor.desk.queries.listing import Directory, Listing, Texts
from monitor.desk.queries.maturing import falling_due
from monitor.market.days import date_of
from monitor.market.symbols import canonical_symbol

_MOST_SYMBOLS = 5
_EDGES = np.arange(100, 221, 5) / 100


class Index:
    def __init__(self, engine: Engine, directory: Directory) -> None:
        self.engine, self.directory = engine, directory
        book, market = engine.book, engine.market
        self.date: dt.date | None = date_of(market.days[-1]) if market.days else None
        self.last_stress: Any = None
        self.last_shadow: Any = None
        self._loan_ids = Texts(book.contracts.loan)
        self._alone_rows = np.flatnonzero(book.accounts.stands_alone & book.accounts.is_open())
        self._names = Texts(book.accounts.name[self._alone_rows])
        self.only_simulated_loans = not len(self._alone_rows) and engine.rules.liquidation.mode == "simulate"

        value, is_open = engine.value(), book.accounts.is_open()
        columns = figures.account_columns(value)
        self._count_symbols(value, columns["state"] >= CALLED)
        del value
        self._count_ratios(columns, is_open)
        self.accounts = Listing(figures.client_columns(columns, is_open), directory)
        self.calls = Listing(
            figures.call_columns(engine, np.flatnonzero(book.accounts.is_called())), directory
        )

    def _count_symbols(self, value: Valuation, called: Flags) -> None:
        contracts, holdings, symbols = value.contracts, value.holdings, len(self.engine.market.board)
        weights = {
            "loans": contracts.is_open(),
            "called_loans": contracts.is_open() & called[contracts.account_row],
            "debt": value.contract_debt,
            "short": value.contract_short,
        }
        # A contract with no symbol is counted at 0, and dropped.
        place = contracts.symbol.astype(np.int64) - NO_SYMBOL
        self._exposure: Columns = {
            name: np.bincount(place, each, symbols + 1)[1:].astype(np.float64)
            for name, each in weights.items()
        }
        by_origin = np.bincount(
            holdings.symbol * len(Origin) + holdings.origin, value.holding_value, symbols * len(Origin)
        ).reshape(symbols, len(Origin))
        self._exposure["value"] = by_origin[:, Origin.BOUGHT]
        self._exposure["pledged"] = by_origin[:, Origin.PLEDGED] + by_origin[:, Origin.LEFT]
        self._exposure["owned"] = by_origin[:, Origin.OWNED]
        self._held = (
            np.bincount(holdings.symbol, holdings.is_watched(), symbols) + self._exposure["loans"] > 0
        )

    def _count_ratios(self, accounts: Columns, is_open: Flags) -> None:
        # What owes nothing has no ratio; NaN sorts into the top band.
        band, bands = _EDGES.searchsorted(accounts["ratio"], "right"), len(_EDGES) + 1
        cells = np.bincount(band * len(STATES) + accounts["state"], is_open, bands * len(STATES))
        self._spread = cells.astype(np.int64).reshape(bands, len(STATES))
        self._spread_debt = np.bincount(band, accounts["debt"], bands).astype(np.float64)
        self._uncovered = np.maximum(accounts["debt"] - accounts["collateral"], 0).sum()

    @cached_property
    def symbols(self) -> Listing:
        board, exposure = self.engine.market.board, self._exposure
        columns: Columns = exposure | {
            "symbol": np.arange(len(board)),
            "loans": exposure["loans"].astype(np.int64),
            "called_loans": exposure["called_loans"].astype(np.int64),
            "share": exposure["debt"] / max(self._spread_debt.sum(), 1),
            "in_doubt": np.isin(
                np.arange(len(board)), np.flatnonzero(self.engine.book.securities.in_doubt())
            ),
            "price": np.where(board["price"] > 0, board["price"], np.nan),
            **{name: board[name] for name in ("idle_days", "limit_down", "limit_up")},
        }
        return Listing(taken(columns, self._held), self.directory)

    @cached_property
    def doubts(self) -> Doubts:
        return Doubts(self.engine)

    @cached_property
    def due_rows(self) -> Ints:
        return falling_due(self.engine)

    @cached_property
    def summary(self) -> responses.Summary:
        accounts, calls, rules = self.accounts.columns, self.calls.columns, self.engine.rules
        contracts = self.engine.book.contracts
        totals = {
            "collateral": accounts["collateral"].sum(),
            "debt": accounts["debt"].sum(),
            **{name: accounts[name].sum() for name in ("cash", "equity")},
            "short": self._exposure["short"].sum(),
            "uncovered": self._uncovered,
            "top_up": calls["top_up"].sum(),
            "shortfall": calls["shortfall"].sum(),
        }
        edges = [None, *_EDGES.tolist(), None]
        bands = zip(edges, edges[1:], self._spread.tolist(), amounts(self._spread_debt), strict=False)
        return responses.Summary(
            date=self.date,
            policy=rules.margin.policy,
            scope=rules.margin.scope,
            formula=rules.margin.formula,
            mode=rules.liquidation.mode,
            restore_ratio=rules.liquidation.restore_ratio,
            standing_alone=len(self._alone_rows),
            sales_ordered=int(calls["sale_ordered"].sum()),
            waived=int(np.count_nonzero(accounts["waived_days"])),
            unpriced=int(accounts["unpriced"].sum()),
            blind_accounts=int(self.engine.book.accounts.blind[self._alone_rows].sum()),
            accounts=len(self.accounts),
            loans=contracts.count_open(),
            ratio=figures.ratio_of(totals["collateral"], totals["debt"]),
            states=dict(zip(STATES, self._spread.sum(axis=0).tolist(), strict=True)),
            new_calls=int((calls["called"] == self.engine.book.day).sum()),
            stale_symbols=int(np.count_nonzero(self.symbols.columns["idle_days"])),
            blind_loans=int((contracts.blind & contracts.is_open()).sum()),
            spread=[
                responses.Band(
                    low=low, high=high, ok=n[0], near=sum(n[1:CALLED]), called=sum(n[CALLED:]), debt=debt
                )
                for low, high, n, debt in bands
            ],
            **dict(zip(totals, amounts(np.array(list(totals.values()))), strict=True)),
        )

    def page(self, table: Listing, places: Smalls, paging: Paging) -> dict[str, Any]:
        items = table.records(places[paging.offset : paging.offset + paging.limit])
        book = self.engine.book
        for call in items if "due" in table.columns else ():
            call["symbols"] = [call["symbol"]]
            if call["symbol"] is None:
                row = book.accounts.rows_of(np.array([call["number"]]))
                own = book.holdings.take(book.holdings_in(row))
                held = own.symbol[(own.origin == Origin.OWNED) & (own.shares > 0)]
                symbols = np.union1d(book.contracts.symbol[book.contracts_of(row)], held)
                call["symbols"] = sorted(book.symbols.of(symbols[symbols != NO_SYMBOL]))[:_MOST_SYMBOLS]
        return {"date": self.date, "total": len(places), "offset": paging.offset, "items": items}

    def list_accounts(self, asked: AccountsParameters) -> dict[str, Any]:
        found = self.matching(self.accounts, asked.q)
        places = self.accounts.select(asked.sort, asked.order, found, asked.state)
        return self.page(self.accounts, places, asked)

    def select_calls(self, asked: CallsFilter) -> Smalls:
        found = self.matching(self.calls, asked.q)
        if asked.ordered:
            found = self.calls.columns["sale_ordered"] & (True if found is None else found)
        return self.calls.select(asked.sort, asked.order, found, asked.state)

    def list_symbols(self, asked: SymbolsParameters) -> dict[str, Any]:
        table, text = self.symbols, asked.q.strip()
        found = self._symbols_like(text)[table.columns["symbol"]] if text else None
        page = self.page(table, table.select(asked.sort, asked.order, found), asked)
        numbers = self.directory.symbols.numbers(item["symbol"] for item in page["items"])
        windows, lengths = self.engine.market.history.windows(numbers)
        for item, closes, length in zip(page["items"], windows, lengths, strict=True):
            moved = length > 1 and not item["idle_days"]
            item["change"] = round(closes[length - 1] / closes[length - 2] - 1, 6) if moved else None
        return page

    def matching(self, table: Listing, text: str) -> Flags | None:
        """The rows with `text` in their account's id or name, or in a contract or a symbol that it has."""
        if not (text := text.strip()):
            return None
        (accounts, contracts, holdings), columns = self.engine.book.tables, table.columns
        named, symbols = self.directory.texts["account"].holding(text), self._symbols_like(text)
        matches = self._loan_ids.holding(text) & contracts.is_open()
        theirs = np.zeros(len(accounts), bool)
        if symbols.any():
            matches |= np.append(symbols, False)[contracts.symbol] & contracts.is_open()
            theirs[holdings.account_row[symbols[holdings.symbol] & holdings.is_watched()]] = True
        theirs[contracts.account_row[matches]] = True
        theirs[self._alone_rows[self._names.holding(text)]] = True
        found: Flags
        if "number" in columns:
            found = named[columns["account"]] | theirs[accounts.rows_of(columns["number"])]
        else:
            named[accounts.client[theirs]] = True
            found = named[columns["account"]]
        return found

    def _symbols_like(self, text: str) -> Flags:
        texts = self.directory.texts["symbol"]
        return texts.holding(text) | texts.holding(canonical_symbol(text) or text)


class Indexes:
    """The index of the latest snapshot. It goes when the daemon lets that snapshot go."""

    def __init__(self) -> None:
        self._kept: WeakKeyDictionary[Engine, Index] = WeakKeyDictionary()
        self._directory: Directory | None = None
        self._lock = threading.Lock()

    def of(self, engine: Engine) -> Index:
        with self._lock:
            if (index := self._kept.get(engine)) is None:
                self._kept.clear()
                book = engine.book
                if self._directory is None or not self._directory.covers(book.clients, book.symbols):
                    self._directory = Directory(book.clients, book.symbols)
                # A copy, or the value would keep its own key alive.
                index = self._kept[engine] = Index(copy.copy(engine), self._directory)
            return index
