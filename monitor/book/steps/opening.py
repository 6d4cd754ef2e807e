"""Step 2, first part: booking new loans."""

import datetime as dt
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from monitor import limits
from monitor.arrays import Floats, Ints
from monitor.book.closing import Closing, Refused
from monitor.book.events import LoanOpened
from monitor.book.instructions import Open
from monitor.book.money import NOISE_CENTS, whole
from monitor.book.state.book import Book
from monitor.book.state.movements import Cause
from monitor.book.state.tables import Accounts, Contracts, Holdings
from monitor.book.steps.actions import announce, applied_so_far, catch_up
from monitor.book.steps.doubts import list_held_calls, unfit_as_collateral
from monitor.book.steps.ratios import REASONS, set_opening_ratios
from monitor.market.days import day_of
from monitor.market.market import Market
from monitor.model.policy import Reason

LOANS_AT_A_TIME = 50_000


def open_loans(closing: Closing, requests: Sequence[Open]) -> None:
    for start in range(0, len(requests), LOANS_AT_A_TIME):
        if start:
            list_held_calls(closing)
            closing.events.relieve()
        _open_some(closing, requests[start : start + LOANS_AT_A_TIME])


class _Asked(NamedTuple):
    """Requests by column. A `price` that was not given is the close on the date, or NaN."""

    loan: list[str]
    account: list[str]
    symbol: list[str]
    date: list[dt.date]
    day: Ints
    shares: Ints
    fraction: Floats
    price: Floats
    cash: Floats
    term: Ints
    ratio: Floats

    @classmethod
    def of(cls, requests: Sequence[Open], market: Market) -> "_Asked":
        symbol, date = [each.symbol for each in requests], [each.date for each in requests]
        day = np.fromiter(map(cache(day_of), date), np.int64, len(date))
        given = np.array([each.price or 0 for each in requests], float)
        return cls(
            [each.loan for each in requests],
            [each.account for each in requests],
            symbol,
            date,
            day,
            np.array([each.shares for each in requests], np.int64),
            np.array([each.fraction or 0 for each in requests], float),
            _or_closes(market, given, symbol, day),
            np.array([each.cash for each in requests], float),
            np.array([each.term for each in requests], np.int64),
            np.array([each.ratio or 0 for each in requests], float),
        )

    @property
    def lent(self) -> Floats:
        return (self.shares + self.fraction) * self.price


def _or_closes(market: Market, prices: Floats, names: list[str], days: Ints) -> Floats:
    """A price of 0 becomes the symbol's close on its day, or NaN."""
    symbols, lacking = market.symbols.known(names, len(market.board)), prices == 0
    prices[lacking] = np.nan
    is_priced = np.append(market.board["price"] > 0, False).take(symbols, mode="clip")
    rows = np.flatnonzero(lacking & is_priced)
    prices[rows] = market.history.closes_on(symbols[rows], days[rows])
    return prices


def _open_some(closing: Closing, requests: Sequence[Open]) -> None:
    book, asked = closing.book, _Asked.of(requests, closing.market)
    refusals = _refusals(closing, asked)
    any_stated = bool(closing.stated_today) or book.accounts.stands_alone.any()
    taken = book.taken_ids(ids := set(asked.loan))
    if not (refusals or any_stated or taken or len(ids) < len(requests) or closing.rules.shard.count > 1):
        _book(closing, asked)
        return
    accepted = []
    for place, request in enumerate(requests):
        mine, loan, refusal = closing.is_mine(request.account), request.loan, refusals.get(place, "")
        if loan in taken:
            refusal = "loan: this id is already taken"
        elif any_stated and mine and not refusal:
            refusal = _already_stated(closing, request)
        if refusal and mine:
            closing.reject(
                request, "open", refusal, account=request.account, loan=loan, symbol=request.symbol
            )
        elif not refusal and mine:
            taken.add(loan)
            accepted.append(request)
        elif not refusal:
            taken.add(loan)
            book.foreign_ids.add(loan)
    if accepted:
        _book(closing, _Asked.of(accepted, closing.market))


def _already_stated(closing: Closing, request: Open) -> str:
    try:
        closing.refuse_if_stated(request.account, closing.accounts_named(request.account), request.date)
    except Refused as refusal:
        return str(refusal)
    return ""


def _refusals(closing: Closing, asked: _Asked) -> dict[int, str]:
    """By place, why a loan cannot buy its shares."""
    market, last_day, lent = closing.market, int(asked.day.max()), asked.lent
    doubtful = ~((lent >= 0.01) & (lent <= limits.AMOUNT))
    if unfit := {name for name in set(asked.symbol) if unfit_as_collateral(closing, name, last_day)}:
        doubtful |= [name in unfit for name in asked.symbol]

    def refusal(place: int) -> str:
        name, date = asked.symbol[place], asked.date[place]
        if market.priced(name) is None:
            return f"symbol: {name} has no prices, so the loan could not be watched"
        if np.isnan(asked.price[place]):
            return f"price: no close of {name} on {date} is at hand, so give the price"
        if not 0.01 <= lent[place] <= limits.AMOUNT:
            return f"shares: the amount lent must be between 0.01 and {limits.AMOUNT:,.0f}"
        return unfit_as_collateral(closing, name, day_of(date))

    return {place: cause for place in np.flatnonzero(doubtful).tolist() if (cause := refusal(place))}


def _book(closing: Closing, asked: _Asked) -> None:
    book, market, opened_day, shares = closing.book, closing.market, asked.day, asked.shares
    days, which = np.unique(opened_day, return_inverse=True)
    opened_session = book.session - np.array(list(map(market.trading_days_since, days.tolist())))[which]
    since = book.debt.accrual.clock((opened_session, opened_day))
    clients = book.clients.numbers(asked.account)
    common = {
        "client": clients,
        "account_row": _accounts_for(book, clients),
        "symbol": book.symbols.numbers(asked.symbol),
    }
    new = Contracts.of(
        len(shares),
        **common,
        loan=asked.loan,
        opened_day=opened_day,
        opened_session=opened_session,
        term_days=asked.term,
        cash_cents=whole(asked.cash * 100),
        cash_since=since,
        debt_cents=whole(asked.lent * 100),
        debt_since=since,
        margin_ratio=closing.marks.initial_margin[common["symbol"]],
        required_ratio=asked.ratio,
        reason=np.where(asked.ratio, Reason.CONTRACT, Reason.MODEL),
    )
    rows = book.add(book.contracts, new)
    holding_rows = book.add(book.holdings, Holdings.of(len(new), **common, contract_row=rows, shares=shares))
    book.log.because(Cause.OPEN)
    nothing = np.zeros(len(new), np.int64)
    book.log.note(book.holdings, "shares", holding_rows, nothing, shares, dated=opened_day)
    book.log.note(book.contracts, "cash_cents", rows, nothing, new.cash_cents, dated=opened_day)
    book.log.note(book.contracts, "debt_cents", rows, nothing, new.debt_cents, dated=opened_day)
    if len(odd := np.flatnonzero(asked.fraction)):
        book.log.set(book.holdings, holding_rows[odd], fraction=asked.fraction[odd])
        closing.new_fraction_rows += holding_rows[odd].tolist()

    # A loan opened on a past date has lived through the actions since.
    in_order = cache(lambda symbol: applied_so_far(closing, symbol))
    past = (each[opened_day < book.day].tolist() for each in (holding_rows, new.symbol, opened_day, shares))
    missed = [
        fields
        for row, symbol, day, count in zip(*past, strict=True)
        for fields in catch_up(closing, book.holdings, row, count, in_order(symbol), day)
    ]
    set_opening_ratios(closing, rows)
    ratio = book.contracts.required_ratio[rows]
    fields: dict[str, list[Any]] = {
        "account": asked.account,
        "loan": asked.loan,
        "symbol": asked.symbol,
        "opened": asked.date,
        "price": asked.price.tolist(),
        "shares": shares.tolist(),
        "cash": (new.cash_cents / 100).tolist(),
        "debt": (new.debt_cents / 100).tolist(),
        "term": new.term_days.tolist(),
        "required_ratio": ratio.tolist(),
        "adequate": (new.cash_cents + new.debt_cents - ratio * new.debt_cents >= -NOISE_CENTS).tolist(),
        "reason": [REASONS[reason] for reason in book.contracts.reason[rows].tolist()],
        "blind": book.contracts.blind[rows].tolist(),
    }
    closing.events.add_many(LoanOpened, asked.loan, fields)
    for each in missed:
        announce(closing, each)


def _accounts_for(book: Book, clients: Ints) -> Ints:
    """The account that each new loan goes into. One that joins a called account joins its call."""
    if book.scope == "loan":
        return book.add(book.accounts, Accounts.of(len(clients), client=clients))
    named, place = np.unique(clients, return_inverse=True)
    rows, known = np.full(len(named), -1), book.accounts_of(named)
    rows[named.searchsorted(book.accounts.client[known])] = known
    lacking = rows < 0
    rows[lacking] = book.add(book.accounts, Accounts.of(int(lacking.sum()), client=named[lacking]))
    found: Ints = rows[place]
    return found
