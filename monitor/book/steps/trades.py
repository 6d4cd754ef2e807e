"""Step 2: a day's fills. Each is a fact, and is refused only if the book cannot hold it."""

import datetime as dt
from collections.abc import Sequence
from functools import partial
from itertools import compress
from operator import attrgetter
from typing import Any

import numpy as np
from msgspec import UNSET

from monitor.arrays import Flags, Ints
from monitor.book.available import available_margin, free_cash
from monitor.book.closing import Closing
from monitor.book.events import LoanRepaid, TradeBooked
from monitor.book.instructions import LENDING_SIDES, OPENING_SIDES, Trade
from monitor.book.money import whole
from monitor.book.recorder import as_many_as_fit
from monitor.book.state.movements import Cause
from monitor.book.state.table import NEVER, in_rounds
from monitor.book.state.tables import NOT_SET, Kind
from monitor.book.steps import paying
from monitor.book.steps.fills import SIDES, Fills, Outcomes, Round, objection
from monitor.book.valuation import Valuation
from monitor.market.days import day_of

_TOLD_AT_A_TIME = 20_000


def apply_trades(closing: Closing, trades: Sequence[Trade]) -> None:
    """`trades` are in order of date and id. Each round books the next fill of every account that has one."""
    book = closing.book
    closing.admit(sorted({trade.symbol for trade in trades if trade.side in OPENING_SIDES}))
    if closing.rules.shard.count > 1:
        lent = (each for each in trades if each.side in LENDING_SIDES)
        book.foreign_ids |= {each.contract or each.id for each in lent if not closing.is_mine(each.account)}
        trades = [each for each in trades if closing.is_mine(each.account)]
    if not trades:
        return
    fills, outcomes = _in_order(closing, trades), Outcomes(len(trades))
    for place in np.flatnonzero(fills.client < 0).tolist():
        outcomes.refusals[place] = objection(closing, fills.trade[place], [])
    by_client = np.argsort(fills.client, kind="stable")[len(outcomes.refusals) :]
    for places in in_rounds(by_client, fills.client[by_client]):
        Round(closing, outcomes).book(fills.take(places))
    for place, reason in sorted(outcomes.refusals.items()):
        trade = fills.trade[place]
        closing.reject(trade, "trade", reason, account=trade.account, symbol=trade.symbol)

    booked = fills.take(outcomes.account_row != NOT_SET)
    closing.paid_account_rows.update(outcomes.account_row[booked.place].tolist())
    # Only the close is known, so the margin is judged on it, once the day's trades are all in.
    opened_rows = np.unique(outcomes.account_row[booked.place[booked.opens]])
    closing.told_after_calls.append(
        partial(_tell, closing, booked, outcomes, closing.value(opened_rows), opened_rows)
    )

    book.log.because(Cause.TRADE)
    places, touched_rows = outcomes.touched()
    rows = paying.paid_off(book, touched_rows)
    loans = rows[book.contracts.kind[rows] == Kind.LOAN]
    paying.close_paid(closing, np.setdiff1d(rows, loans))
    of_loans = np.isin(touched_rows, loans)
    paid_by = dict(zip(touched_rows[of_loans].tolist(), fills.id[places[of_loans]], strict=True))
    paying.close_paid(closing, loans, LoanRepaid, instruction=[paid_by[row] for row in loans.tolist()])


def _column(trades: Sequence[Trade], name: str) -> list[Any]:
    return list(map(attrgetter(name), trades))


def _in_order(closing: Closing, trades: Sequence[Trade]) -> Fills:
    """By `time`; and with none, or the same, those that open before those that close."""
    book, dates = closing.book, _column(trades, "date")
    days = {date: day_of(date) for date in set(dates)}
    fills = Fills.of(
        len(trades),
        trade=np.fromiter(trades, object, len(trades)),
        id=_column(trades, "id"),
        side=list(map(SIDES.__getitem__, _column(trades, "side"))),
        symbol=book.symbols.known(
            _column(trades, "symbol"), -2
        ),  # One that the book never met matches nothing.
        shares=_column(trades, "shares"),
        day=list(map(days.__getitem__, dates)),
        contract=[each or "" for each in _column(trades, "contract")],
    )
    fills.value_cents[:] = whole(fills.shares * np.array(_column(trades, "price")) * 100)
    fills.fee_cents[:] = whole(np.array([each or 0 for each in _column(trades, "fees")], np.float64) * 100)
    fills.client[:] = book.clients.known(_column(trades, "account"), -1)
    unknown = np.flatnonzero(fills.client < 0)
    names = _column(fills.trade[unknown].tolist(), "account")
    book.clients.numbers(compress(names, fills.opens[unknown]))
    fills.client[unknown] = book.clients.known(names, -1)

    times = _column(trades, "time")
    rank = {time: place for place, time in enumerate(sorted({dt.time.min, dt.time.max, *times} - {UNSET}))}
    time = np.fromiter(map((rank | {UNSET: NEVER}).__getitem__, times), np.int64, len(times))
    time = np.where(time == NEVER, np.where(fills.opens, 0, len(rank) - 1), time)
    fills = fills.take(np.lexsort((~fills.opens, time, fills.day)))
    fills.place[:] = np.arange(len(fills))
    return fills


def _tell(closing: Closing, fills: Fills, outcomes: Outcomes, opened: Valuation, opened_rows: Ints) -> None:
    account_row = outcomes.account_row[fills.place]
    lacking: Flags = fills.opens & np.isin(account_row, opened_rows[whole(available_margin(opened)) < 0])
    if closing.rules.margin.formula == "ratio":
        lacking |= fills.are("buy") & np.isin(account_row, opened_rows[whole(free_cash(opened)) < 0])
    repaid = outcomes.repaid(closing.book.contracts.loan)
    for start in range(0, len(fills), _TOLD_AT_A_TIME):
        some = fills.take(part := slice(start, start + _TOLD_AT_A_TIME))
        trades, ids = some.trade.tolist(), some.id.tolist()
        columns = {name: _column(trades, name) for name in ("account", "symbol", "side", "shares", "price")}
        columns |= {name: [each or None for each in _column(trades, name)] for name in ("by", "note")}
        columns |= {
            "instruction": ids,
            "loan": np.where(some.are(*LENDING_SIDES), some.made(), np.array(None)).tolist(),
            "fees": (some.fee_cents / 100).tolist(),
            "held": outcomes.held[some.place].tolist(),
            "cash": (outcomes.cash_cents[some.place] / 100).tolist(),
            "adequate": (~lacking[part]).tolist(),
            "repaid": [_that_fit(repaid.get(place)) for place in some.place.tolist()],
            "new_account": outcomes.is_new[some.place].tolist(),
        }
        closing.events.add_many(TradeBooked, ids, columns)
        closing.events.relieve()


def _that_fit(repaid: dict[str, float] | None) -> dict[str, float] | None:
    if repaid is None or len(repaid) == 1:
        return repaid
    return {name: repaid[name] for name in as_many_as_fit(list(repaid), 20)}
