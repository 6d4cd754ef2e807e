"""One account or one loan, from the snapshot while it is open and from the store once it has ended."""

from typing import Any

import msgspec
import numpy as np
import sqlalchemy as sa

from monitor.book.events import (
    BookDifference,
    Event,
    Liquidation,
    LoanMatured,
    LoanRepaid,
    TradeBooked,
    decode_event,
)
from monitor.desk import responses
from monitor.desk.parameters import BadField, Paging, WordedPaging
from monitor.desk.queries import figures
from monitor.desk.queries.columns import records, taken
from monitor.desk.queries.events import mentions
from monitor.desk.queries.index import Index
from monitor.desk.queries.loans import holding_records, loan_records
from monitor.desk.queries.notices import add_notices
from monitor.desk.queries.orders import add_orders
from monitor.desk.queries.why import explain, explain_account
from monitor.market.days import date_of, day_of
from monitor.notices.catalogue import Language
from monitor.notices.wording import describe
from monitor.store.database import Store
from monitor.store.loans import count_ended
from monitor.store.schema import ended_loans, events

_MOST_CALLS = 100


def account_detail(index: Index, store: Store, account: str, paging: WordedPaging) -> responses.AccountDetail:
    engine = index.engine
    number = engine.book.clients.find(account)
    value = engine.value(figures.accounts_named(engine.book, account))
    contracts = value.contracts
    worst = figures.quotient(value.contract_assets, contracts.required_ratio * value.contract_debt)
    due_day = value.book.due_days(np.arange(len(contracts)), engine.market.calendar)
    worst_first = np.lexsort((np.where(contracts.is_loan(), worst, due_day), ~contracts.is_loan()))
    items: list[Any] = loan_records(engine, value, worst_first[paging.offset : paging.offset + paging.limit])

    # The store can be a day ahead of the snapshot.
    ended = (ended_loans.c.account == account, ended_loans.c.ended_day <= engine.book.day)
    with store.read() as connection:
        total = len(value.contracts) + count_ended(connection, *ended)
        query = (
            sa.select(ended_loans)
            .where(*ended)
            .order_by(ended_loans.c.ended_day.desc(), ended_loans.c.number)
        )
        query = query.offset(max(paging.offset - len(value.contracts), 0)).limit(paging.limit - len(items))
        items += map(_ended_loan, connection.execute(query))
        # An account that never had a contract leaves only its events behind.
        told = sa.select(events.c.seq).where(events.c.account == account, events.c.day <= engine.book.day)
        if not (total or len(value.accounts) or (number is not None and connection.scalar(told.limit(1)))):
            raise BadField("id", "there is no such account", 404)

    own = np.flatnonzero(index.accounts.columns["account"] == number).astype(np.int32)
    calls = index.calls.select("shortfall", "desc", index.calls.columns["account"] == number)
    listed = index.page(index.calls, calls, Paging(limit=_MOST_CALLS))["items"]
    add_orders(engine, store, listed)
    add_notices(store, listed)
    alone = np.flatnonzero(value.accounts.stands_alone)
    own_figures = taken(figures.account_columns(value), alone)
    return responses.AccountDetail.model_validate(
        {
            "account": account,
            "date": index.date,
            "scope": engine.rules.margin.scope,
            "standing": next(iter(index.accounts.records(own)), None),
            "calls": listed,
            "own": next(iter(records(own_figures, engine.book.clients, engine.book.symbols)), None),
            "why": explain_account(engine, value, int(alone[0]), paging.language) if len(alone) else None,
            "holdings": holding_records(engine, value),
            "loans": {"date": index.date, "total": total, "offset": paging.offset, "items": items},
        }
    )


def loan_detail(
    index: Index, store: Store, loan: str, language: Language
) -> responses.LoanDetail | responses.EndedLoanDetail:
    engine, contracts = index.engine, index.engine.book.contracts
    if not len(rows := np.flatnonzero((contracts.loan == loan) & contracts.is_open())):
        with store.read() as connection:
            terms = (ended_loans.c.loan == loan, ended_loans.c.ended_day <= engine.book.day)
            latest_first = (
                sa.select(ended_loans)
                .where(*terms)
                .order_by(ended_loans.c.ended_day.desc(), ended_loans.c.number.desc())
            )
            if not (stored := [_ended_loan(row) for row in connection.execute(latest_first)]):
                raise BadField("id", "there is no such loan", 404)
            ending = _ending(connection, stored[0])
            return responses.EndedLoanDetail(
                **dict(stored[0]),
                ending=ending and msgspec.to_builtins(ending),
                text=ending and describe(ending, language),
                earlier=stored[1:],
            )
    value = engine.value(contracts.account_row[rows].astype(np.int64))
    rows = value.contracts.rows_of(contracts.number[rows])
    [record] = loan_records(engine, value, rows)
    why = explain(engine, value, int(rows[0]), language)
    return responses.LoanDetail.model_validate(record | {"date": index.date, "why": why})


def _ended_loan(stored: Any) -> responses.EndedLoan:
    return responses.EndedLoan(
        loan=stored.loan,
        account=stored.account,
        symbol=stored.symbol or None,
        opened=date_of(stored.opened_day),
        ended=date_of(stored.ended_day),
        term=stored.term_days or None,
    )


def _ending(connection: sa.Connection, loan: responses.EndedLoan) -> Event | None:
    """Its own last event or else, for a contract that a fill, a sale or a snapshot ended, that."""
    terms = (events.c.account == loan.account, events.c.day == day_of(loan.ended))
    query = sa.select(events.c.payload).where(*terms).order_by(events.c.seq.desc())
    for event in map(decode_event, connection.scalars(query.where(mentions(loan.loan))).all()):
        if event.loan == loan.loan and isinstance(event, Liquidation | LoanMatured | LoanRepaid):
            return event
    query = query.where(events.c.type.in_(("book_difference", "trade_booked", "liquidation")))
    return next(
        (each for each in map(decode_event, connection.scalars(query).all()) if _ends(each, loan)), None
    )


def _ends(event: Event, loan: responses.EndedLoan) -> bool:
    match event:
        case BookDifference(differences=differences):
            return any(each.contract == loan.loan for each in differences)
        case TradeBooked(side="cover" | "return") | Liquidation(short=True):
            return event.symbol == loan.symbol and loan.term is None
        case TradeBooked(repaid=repaid) | Liquidation(repaid=repaid):
            return loan.loan in (repaid or ())
    return False
