"""What a shock would do: the real cycle, run on a fork of the book with shocked closes."""

import heapq
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from monitor import limits
from monitor.arrays import Columns, Flags, Floats, Ints
from monitor.book.day import Day
from monitor.book.engine import Engine
from monitor.book.events import CallCured, Event, Liquidation
from monitor.book.money import to_cents, whole
from monitor.book.state.book import Book
from monitor.book.state.table import NEVER
from monitor.book.steps.doubts import end_doubt
from monitor.book.valuation import Valuation
from monitor.desk.parameters import BadField, Shock
from monitor.desk.queries import figures
from monitor.desk.queries.columns import joined
from monitor.desk.queries.index import Index
from monitor.desk.queries.listing import Listing
from monitor.market.closes import Closes
from monitor.market.days import date_of
from monitor.market.history import to_tick

# The book is worked in parts of several steps. The longest step is kept to about this, so that a stress is
# quick to give way; but a cycle costs something however few its loans, and that must stay a small share.
STEP_SECONDS = 0.04
_LEAST_WORK_TO_OVERHEAD = 8
FEWEST_LOANS, MOST_LOANS = 200, 30_000
_LARGEST_LOSSES = 20


@dataclass
class StressOutcome:
    """Money is in whole cents, so that no total depends on how the book was cut into parts."""

    shock: Shock
    closes: list[Closes]  # of each shocked day
    days: list[Counter[str]]  # and its totals
    later: Counter[str] = field(default_factory=Counter)
    losses: list[tuple[int, str]] = field(default_factory=list)
    calls: Listing = field(init=False)


def shocked_closes(engine: Engine, shock: Shock) -> list[Closes]:
    """The same symbols on each day."""
    board = engine.market.board
    percent, trades = np.full(len(board), float(shock.market_percent)), board["price"] > 0
    at_limit = (board["limit"] > 0) & shock.limit_down
    if shock.keep_suspended:
        trades &= board["idle_days"] == 0
    for name, move in shock.symbols_percent.items():
        if (symbol := engine.market.priced(name)) is None:
            raise BadField("symbols_percent", f"{name} has no prices")
        percent[symbol], trades[symbol], at_limit[symbol] = move, True, False
    factor = np.where(at_limit, 1 - board["limit"], 1 + percent / 100)[trades]
    names, prices = engine.book.symbols.of(np.flatnonzero(trades)), [board["price"][trades]]
    for _ in range(shock.days):
        prices.append(_moved(prices[-1], factor, board["tick"][trades], at_limit[trades]))
    return [Closes.of(names, close) for close in prices[1:]]


def _moved(price: Floats, factor: Floats, tick: Floats, at_limit: Flags) -> Floats:
    close = np.minimum(price * factor, np.maximum(price, limits.PRICE))
    rounded = np.maximum(to_tick(close, tick), tick)
    # Adjusted prices are finer than the tick, and rounding them would be a shock of its own. A limit price
    # is on the tick all the same.
    on_tick = (np.abs(to_tick(price, tick) - price) <= 1e-9 * price) | (at_limit & (rounded < price))
    return np.where(on_tick, rounded, np.maximum(np.round(close, 8), 1e-8))


def run_stress(index: Index, shock: Shock, progress: Callable[[int, int], None]) -> StressOutcome:
    """`progress` is told the loans done and in all between steps. It may wait, or raise to give up."""
    engine, by_client = index.engine, _ByClient(index.engine.book)
    if not engine.market.days:
        raise BadField("market_percent", "there are no prices to shock yet", 409)
    outcome = StressOutcome(shock, shocked_closes(engine, shock), [Counter() for _ in range(shock.days)])
    symbols = engine.book.symbols.numbers(outcome.closes[0].symbols)
    calls: list[Columns] = []
    done, size, overhead, times = 0, FEWEST_LOANS, 0.0, list[float]()

    def pause() -> None:
        times.append(time.thread_time())
        progress(done, len(by_client))

    while not calls or done < len(by_client):
        times[:] = [time.thread_time()]
        rows, end = by_client.part(done, size)
        calls.append(_Part(engine, rows, outcome, pause).run(symbols))
        done, longest = end, max(np.diff([*times, time.thread_time()]).max(), 1e-4)
        overhead = min(overhead or longest, longest)
        scale = min(max(STEP_SECONDS, _LEAST_WORK_TO_OVERHEAD * overhead) / longest, 4)
        size = int(np.clip(size * scale, FEWEST_LOANS, MOST_LOANS))
    outcome.calls = Listing(joined(calls), index.directory)
    return outcome


class _ByClient:
    """A book's open accounts, client by client. Clients never touch, so the book can be worked in parts.

    Lengths are in positions: an account counts for its holdings or its contracts, and for one at least.
    """

    def __init__(self, book: Book) -> None:
        accounts, rows = book.accounts, book.accounts.open_rows()
        self._rows = rows = rows[np.argsort(accounts.client[rows], kind="stable")]
        self._clients = accounts.client[rows]
        counts = (np.bincount(each.account_row, minlength=len(accounts)) for each in book.tables[1:])
        self._starts = np.append(0, np.cumsum(np.maximum(*counts).clip(1)[rows]))

    def __len__(self) -> int:
        return int(self._starts[-1])

    def part(self, start: int, size: int) -> tuple[Ints, int]:
        """The rows of whole clients' accounts, about `size` positions; and where the next part starts."""
        first, end = self._starts.searchsorted([start, min(start + size, len(self))])
        if end:
            end = self._clients.searchsorted(self._clients[end - 1], "right")
        return np.sort(self._rows[first:end]), int(self._starts[end])


class _Part:
    """Some clients on a fork of their own. Only two stages of a day run, so no ratio is refitted."""

    def __init__(
        self, engine: Engine, account_rows: Ints, outcome: StressOutcome, pause: Callable[[], None]
    ) -> None:
        self._outcome, self._pause, shock = outcome, pause, outcome.shock
        self._lost: Counter[tuple[str, str]] = Counter()
        self._fork = fork = engine.fork(account_rows)
        fork.tells_warnings = False
        if shock.confirm:
            fork.rules = fork.rules.changed(market={"hold_anomalies": False})
            end_doubt(fork.book, np.flatnonzero(fork.book.securities.in_doubt()))
        orders_sales = fork.rules.liquidation.mode == "order"
        # An order fills a session after it is given, which matters only while prices go on moving.
        self._days_to_fill = int(orders_sales and shock.days > 1)
        self._days_after = 1 + fork.rules.liquidation.grace_days + self._days_to_fill
        if orders_sales:
            fill = "next_tradable" if shock.limit_down else fork.rules.liquidation.fill
            fork.rules = fork.rules.changed(liquidation={"mode": "simulate", "fill": fill})
            _put_off_maturities(fork, shock.days + self._days_after + 1)
            self._wait_for_fills(np.flatnonzero(fork.book.accounts.is_called()))

    def run(self, symbols: Ints) -> Columns:
        """Add this part to the outcome, and return its new calls. `symbols` are those of the closes."""
        book = self._fork.book
        used = np.isin(symbols, np.concatenate([book.holdings.symbol, book.contracts.symbol]), kind="table")
        path = [closes.take(used) for closes in self._outcome.closes]
        calls = joined([self._shock(*day) for day in zip(path, self._outcome.days, strict=True)])
        self._sell_the_rest(path[-1])
        return calls | {"loss": self._share_out_losses(calls)}

    def _stages(self, closes: Closes) -> Iterator[list[Event]]:
        return islice(self._fork.stages(Day(date_of(figures.next_day(self._fork)), closes)), 2)

    def _wait_for_fills(self, called_rows: Ints) -> None:
        self._fork.book.accounts.due_session[called_rows] += self._days_to_fill

    def _shock(self, closes: Closes, totals: Counter[str]) -> Columns:
        fork, book, stages = self._fork, self._fork.book, self._stages(closes)
        self._pause()
        self._count(next(stages), totals)
        called_rows = np.flatnonzero(book.accounts.called_day == book.day)
        calls = figures.call_columns(fork, called_rows)
        self._wait_for_fills(called_rows)
        self._pause()
        unwarned = np.flatnonzero(~book.accounts.warned)
        self._count(next(stages), totals)
        value = fork.value()
        totals.update(
            new_calls=len(called_rows),
            top_up=int(calls["top_up"].sum()),
            warnings=int(book.accounts.warned[unwarned].sum()),
            collateral=int(whole(value.assets).sum()),
            debt=int(whole(value.debt).sum()),
            uncovered=_uncovered_cents(value),
            deferred=int(np.count_nonzero(figures.obstacles(value))),
            held=book.count_loans_in_doubt(),
        )
        return calls

    def _sell_the_rest(self, closes: Closes) -> None:
        """Prices stay, so nothing is at its limit any more, and nobody pays."""
        fork, totals = self._fork, self._outcome.later
        for days_left in range(self._days_after, -1, -1):
            fork.book = fork.book.part(np.flatnonzero(fork.book.accounts.is_called()))
            if not (days_left and len(fork.book.accounts)):
                break
            for events in self._stages(closes):
                self._count(events, totals)
                self._pause()
        totals.update(unsold=len(fork.book.accounts), uncovered=_uncovered_cents(fork.value()))

    def _count(self, events: list[Event], totals: Counter[str]) -> None:
        for event in events:
            if isinstance(event, CallCured):
                totals["cured"] += 1
            elif isinstance(event, Liquidation):
                totals["sales"] += 1
                totals["bought_back" if event.short else "proceeds"] += to_cents(event.shares * event.price)
                if event.result < 0:
                    totals["loss"] += (cents := to_cents(-event.result))
                    self._lost[event.account or "", event.loan or ""] += cents

    def _share_out_losses(self, calls: Columns) -> Floats:
        """Each call's loss. Where an account was called more than once, the last call has it."""
        book, outcome = self._fork.book, self._outcome
        by_account: Counter[str] = Counter()
        for (account, _), cents in self._lost.items():
            by_account[account] += cents
        ranked = [*outcome.losses, *((-cents, account) for account, cents in by_account.items())]
        outcome.losses = heapq.nsmallest(_LARGEST_LOSSES, ranked)
        units = list(zip(book.clients.of(calls["account"]), calls["loan"].tolist(), strict=True))
        latest_first = [
            by_account.pop(account, 0)
            if book.scope == "account"
            else self._lost.pop((account, loan or ""), 0)
            for account, loan in reversed(units)
        ]
        return np.array(latest_first[::-1], np.float64)


def _put_off_maturities(fork: Engine, days: int) -> None:
    """Only the orders are taken to be filled: a contract that is due stays, as it would."""
    book, contracts = fork.book, fork.book.contracts
    loans, dated = contracts.is_loan(), contracts.due_day != NEVER
    terms = book.session + days - contracts.opened_session[loans]
    contracts.term_days[loans] = np.maximum(contracts.term_days[loans], terms)
    # All by the same time, since the earliest due is paid first.
    after = fork.market.calendar.session_after(book.day, days)
    contracts.due_day[dated] += after - contracts.due_day[dated].min(initial=after)


def _uncovered_cents(value: Valuation) -> int:
    return int(np.maximum(whole(value.debt - value.assets), 0).sum())
