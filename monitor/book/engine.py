"""The trading-day cycle. The daemon, replay, backtests and stress tests all run this one."""

import copy
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from monitor.arrays import Ints
from monitor.book.closing import Closing
from monitor.book.day import Day
from monitor.book.events import DayClosed, Event
from monitor.book.instructions import CloseDay
from monitor.book.marking import Marker
from monitor.book.precedent import Precedent
from monitor.book.recorder import Recorder, as_many_as_fit
from monitor.book.state.book import Book
from monitor.book.state.tables import NOT_SET, Kind
from monitor.book.steps.actions import apply_actions
from monitor.book.steps.calls import cure_calls, issue_calls, issue_warnings
from monitor.book.steps.doubts import doubted_and_held, review_prices
from monitor.book.steps.instructing import apply_instructions
from monitor.book.steps.loose_ends import close_empty_accounts, tell_unvalued
from monitor.book.steps.maturities import mature
from monitor.book.steps.orders import order_sales
from monitor.book.steps.overrides import override
from monitor.book.steps.ratios import reset_ratios
from monitor.book.steps.sales import sell_due
from monitor.book.steps.snapshots.arrivals import Snapshots
from monitor.book.steps.terms import adopt_terms
from monitor.book.valuation import Marks, Valuation
from monitor.market.days import date_of, day_of
from monitor.market.market import Market, Moves
from monitor.market.names import Names
from monitor.model.initial_margin import MarginAdviser
from monitor.model.policies import make_policy
from monitor.model.policy import FixedPolicy, Session
from monitor.rules import Rules

# The journal names this for each day. Raise it, and add a store format, when the same inputs give
# other events or another book: `verify` runs again only the days that this version closed.
CYCLE_VERSION = 2


class Engine:
    """A book, the market it is marked to, and the policy that sets its ratios."""

    def __init__(self, rules: Rules, book: Book | None = None, history: Iterable[Day] = ()) -> None:
        self.rules = rules
        self.book = book or Book(rules.interest, Names(), rules.margin.scope)
        self.market = Market(rules.market, rules.markov.depth, self.book.symbols)
        self.policy = make_policy(rules)
        self.margin_adviser = MarginAdviser()
        self.advises_margins = True  # If not, the adviser is spared the days.
        self.last_seq = 0
        self.tells_warnings = True  # If not, accounts are only marked as warned.
        self.has_operator = True  # If not, no doubt waits for a `confirm` for ever.
        self.fingerprint = rules.fingerprint()
        self.marker = Marker(rules)
        for day in history:
            self.learn(day)

    def learn(self, day: Day) -> Moves:
        """Show the market and the model a day. Alone, this makes it history: no loan is touched."""
        if self.market.days and day_of(day.date) <= self.market.days[-1]:
            raise ValueError(f"{day.date} is not after {date_of(self.market.days[-1])}")
        moves = self.market.advance(day_of(day.date), day.closes, day.actions, day.gap, day.securities)
        self.policy.observe(session := Session(*moves.trades, tuple(moves.renamed)))
        if self.advises_margins:
            self.margin_adviser = self.margin_adviser.after(session)
        return moves

    def close_day(self, day: Day) -> list[Event]:
        return [event for events in self.stages(day) for event in events]

    def stages(
        self,
        day: Day,
        overflow: Callable[[list[Event]], None] | None = None,
        precedent: Precedent | None = None,
    ) -> Iterator[list[Event]]:
        """Close a day. The first batch holds its sales and calls, which need not wait for the rest.

        When very many loans open, the start of that batch goes to `overflow` as it is made. A day that
        is run again has a `precedent`.
        """
        closing, moves = self._begin(day)
        closing.events.overflow, closing.precedent = overflow, precedent

        snapshots = Snapshots(closing, day)
        snapshots.apply_earlier()
        apply_actions(closing, moves)  # 1. Corporate actions, and doubts about prices
        review_prices(closing, moves, day.instructions, self.has_operator)
        extensions = apply_instructions(closing, day.instructions, snapshots)  # 2. With trades and snapshots
        # 3. Interest and marks are not written down: each step values the accounts that it needs.
        cure_calls(closing)  # 4. Cures, then the sales that are due
        sell_due(closing)
        self.book.log.after_calls = True
        value = closing.value()
        called_rows = issue_calls(closing, value)  # 5. Calls and warnings, then maturities
        for each in extensions:
            override(closing, each)
        yield closing.events.take()

        while closing.told_after_calls:
            closing.told_after_calls.pop(0)()
        order_sales(closing)
        issue_warnings(closing, value, self.tells_warnings)
        del value
        sell_due(closing, called_rows)  # those called on their last day
        mature(closing)
        tell_unvalued(closing)
        close_empty_accounts(closing)
        yield closing.events.take()

        for _ in reset_ratios(closing):  # 6. The ratios for the next day
            yield closing.events.take()
        self._summarise(closing, day, moves)
        yield closing.events.take()

    def marks(self) -> Marks:
        """What each symbol counts for at the last close."""
        return self.marker.marks(self.market)

    def value(self, account_rows: Ints | None = None) -> Valuation:
        """Some open accounts, or else the whole book, at the last close."""
        book = self.book if account_rows is None else self.book.part(account_rows)
        return Valuation(book, self.marks(), self.rules)

    def stale_symbols(self) -> Ints:
        """Those that did not trade, and that are lent on, owed, or held as an account's own."""
        (_, contracts, holdings), idle = self.book.tables, self.market.board["idle_days"] > 0
        in_use = np.zeros(len(idle), bool)
        rows = np.flatnonzero(np.append(idle, False).take(contracts.symbol) & contracts.is_open())
        in_use[contracts.symbol[rows[contracts.kind[rows] != Kind.FINANCING]]] = True
        in_use[holdings.symbol[(holdings.contract_row == NOT_SET) & (holdings.shares > 0)]] = True
        return np.flatnonzero(in_use & idle)

    def recorder(self, day: int) -> Recorder:
        shard = self.rules.shard
        return Recorder(date_of(day), self.last_seq, "" if shard.count == 1 else str(shard.index))

    def fork(self, account_rows: Ints | None = None) -> "Engine":
        """A copy, or some accounts', to try a day on. With no model, only two stages are true to life."""
        fork = copy.copy(self)
        fork.book = self.book.copy() if account_rows is None else self.book.part(account_rows)
        fork.book.securities = self.book.securities.copy()
        fork.market, fork.policy = self.market.fork(), FixedPolicy(self.rules.margin)
        return fork

    def snapshot(self) -> "Engine":
        """A copy, model and all, that another thread can read while this one moves on."""
        twin = copy.copy(self)
        twin.book, twin.market, twin.policy = (
            self.book.copy(),
            self.market.snapshot(),
            copy.deepcopy(self.policy),
        )
        return twin

    def _begin(self, day: Day) -> tuple[Closing, Moves]:
        book, today = self.book, day_of(day.date)
        moves = self.learn(day)
        book.begin(today, len(self.market.board))
        adopt_terms(book, self.rules)
        closing = Closing(
            book,
            self.market,
            self.marker,
            self.marks(),
            self.policy,
            self.rules,
            self.recorder(today),
            book.day,
        )
        book.day, book.session = today, book.session + moves.elapsed_days
        return closing, moves

    def _summarise(self, closing: Closing, day: Day, moves: Moves) -> None:
        names = self.book.symbols
        orders = (each for each in day.instructions if type(each) is CloseDay and each.date == day.date)
        order = next((each for each in orders if not each.discard), None)
        closing.events.add(
            DayClosed,
            "",
            settings=self.fingerprint,
            traded=len(moves.trades.symbol),
            open_loans=self.book.contracts.count_open(),
            calls=closing.calls,
            liquidations=closing.sales,
            stale=as_many_as_fit(sorted(names.of(self.stale_symbols())), 10),
            held=as_many_as_fit(sorted(names.of(doubted_and_held(self.book))), 30) or None,
            missing=day.missing,
            snapshots=closing.snapshots or None,
            differences=closing.differences or None,
            sales_ordered=closing.sales_ordered or None,
            by=(order and order.by) or None,
            note=(order and order.note) or None,
        )
        self.last_seq = closing.events.last_seq
