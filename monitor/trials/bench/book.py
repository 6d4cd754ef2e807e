"""A seeded book of the paper's loans, and a crash that calls one in twenty."""

import datetime as dt
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np
import pandas as pd

from monitor.book.day import Day
from monitor.book.engine import Engine
from monitor.book.instructions import Open
from monitor.demo.synthetic import synthetic_closes, synthetic_loans
from monitor.files.days import Inputs
from monitor.market.calendars import Calendar
from monitor.market.closes import Closes
from monitor.market.days import date_of
from monitor.market.history import to_tick
from monitor.service.importing import import_history
from monitor.service.ledger import Ledger
from monitor.settings import Settings
from monitor.store.database import Store
from monitor.store.past_book import engine_as_of
from monitor.trials.bench.memory import peak_megabytes
from monitor.wire.batching import closes_batches, record_batches

T = TypeVar("T")

CALLED_SHARE = 0.05
OPENED_OVER_DAYS = 120
_LOANS_AT_A_TIME = 100_000


@dataclass(frozen=True)
class Shape:
    seed: int
    symbols: int
    history_days: int


@dataclass(frozen=True)
class Built:
    last_day: dt.date
    open_loans: int
    intake_seconds: float
    take_on_seconds: float
    take_on_megabytes: float | None


def existing_loans(shape: Shape, closes: pd.DataFrame, count: int) -> Iterator[list[Open]]:
    """Loans opened over the last months, with 3 to 250 days left, topped up where the price has fallen."""
    dates = closes["date"].unique()
    age_of = {stamp.date(): age for age, stamp in enumerate(dates[::-1])}
    recent = closes[closes["date"] >= dates[-min(OPENED_OVER_DAYS, len(dates))]]
    prices = recent.pivot(index="date", columns="symbol", values="close").ffill()
    fall = (prices.iloc[-1] / prices).stack().to_dict()
    cost = prices.stack().to_dict()
    random = np.random.default_rng(shape.seed)
    first, last = prices.index[0].date(), prices.index[-1].date()
    stamps = {stamp.date(): stamp for stamp in prices.index}
    for start in range(0, count, _LOANS_AT_A_TIME):
        size = min(_LOANS_AT_A_TIME, count - start)
        drawn = synthetic_loans(
            shape.seed + start, recent, size, first, last, margins=(0.5, 1.0), terms=(3, 250)
        )
        accounts, least = (
            random.integers(count // 2 + 1, size=size).tolist(),
            random.uniform(1.35, 1.6, size).tolist(),
        )
        loans = []
        for number, (loan, account, ratio) in enumerate(zip(drawn, accounts, least, strict=True), start):
            key = (stamps[loan.date], loan.symbol)
            cash = max(loan.cash, round(loan.shares * cost[key] * (ratio - fall[key]), 2))
            names = {"id": f"open:L{number:07}", "loan": f"L{number:07}", "account": f"A{account:07}"}
            loans.append(
                msgspec.structs.replace(loan, **names, cash=cash, term=loan.term + age_of[loan.date])
            )
        yield loans


def build(folder: Path, shape: Shape, count: int, settings: Settings) -> Built:
    """Import history, take the book on through the real intake, and close two quiet days."""
    closes = synthetic_closes(shape.seed, shape.symbols, shape.history_days + 2)
    days = Inputs(closes).schedule(Calendar(settings.market)).days
    size = settings.limits.message_bytes
    with Store.at(folder, settings.store) as store, store.writer() as writer:
        import_history(writer, settings, days[:-2])
        ledger, last_days, intake_seconds = Ledger(writer, settings, folder), list(days[-2:]), 0.0
        for loans in existing_loans(shape, closes[closes["date"] <= pd.Timestamp(last_days[0].date)], count):
            for batch in record_batches("instructions", loans, size):
                started = time.perf_counter()
                ledger.receive([(batch.kind, batch.payload(batch.records))])
                intake_seconds += time.perf_counter() - started
        del closes, days, loans
        seconds = []
        for day in last_days:
            ledger.receive(
                [(each.kind, each.payload(each.records)) for each in closes_batches(day, None, size)]
            )
            started = time.perf_counter()
            ledger.step()
            seconds.append(time.perf_counter() - started)
        engine = ledger.engine
        ledger.mark_published(engine.last_seq)
        peak = peak_megabytes()
    return Built(last_days[-1].date, engine.book.contracts.count_open(), intake_seconds, seconds[0], peak)


def next_crash(data_dir: Path, settings: Settings, seed: int, count: int) -> Day:
    """`crash_after` the stored book's last day."""
    with Store.at(data_dir, settings.store) as store, store.opened().read() as connection:
        return crash_after(engine_as_of(connection, settings, None, own_rules=False), seed, count)


def crash_after(engine: Engine, seed: int, count: int) -> Day:
    """A day on which one in twenty of `count` is called.

    Each symbol falls by its own multiple of the market's fall.
    """
    value, price = engine.value(), engine.market.board["price"]
    beta = np.random.default_rng(seed).uniform(0.6, 1.4, len(price))
    margin = value.remaining_margin()
    lost = margin - value.repriced(lambda was, symbol, *_: was * (1 - beta[symbol])).remaining_margin()
    exposed = (lost > 0) & (value.debt > 0) & ~value.accounts.is_called() & ~value.stale
    fall = np.sort(margin[exposed] / lost[exposed])[round(CALLED_SHARE * count)]
    date = date_of(engine.market.calendar.session_after(engine.book.day))
    most = engine.rules.market.price_limit or 0.9
    close = np.maximum(to_tick(price * (1 - np.minimum(fall * beta, most)), 0.01), 0.01)
    return Day(date, Closes.of(engine.book.symbols.names, close, price))


def apart(function: Callable[..., T], *arguments: object) -> T:
    """In a process of its own, so that none of its memory weighs on the subscriber."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
