"""Contracts that have reached their date, or soon will."""

from typing import Any

import numpy as np

from monitor.arrays import Ints
from monitor.book.engine import Engine
from monitor.book.state.tables import Kind
from monitor.desk.queries.columns import records

DUE_WITHIN_DAYS = 5


def falling_due(engine: Engine) -> Ints:
    """Their rows, the earliest first."""
    book, calendar = engine.book, engine.market.calendar
    if not engine.market.days or not len(rows := book.contracts.open_rows()):
        return np.zeros(0, np.int64)
    due_day = book.due_days(rows, calendar)
    soon = due_day <= calendar.session_after(engine.market.days[-1], DUE_WITHIN_DAYS)
    return rows[soon][np.argsort(due_day[soon], kind="stable")]


def due_records(engine: Engine, rows: Ints) -> list[dict[str, Any]]:
    book, contracts = engine.book, engine.book.contracts.take(rows)
    value = engine.value(np.unique(contracts.account_row).astype(np.int64))
    valued, due_day = value.contracts.rows_of(contracts.number), book.due_days(rows, engine.market.calendar)
    columns = {
        "account": contracts.client,
        "name": book.accounts.name[contracts.account_row],
        "loan": contracts.loan,
        "side": np.array([Kind(kind).name.lower() for kind in contracts.kind.tolist()], object),
        "symbol": contracts.symbol,
        "shares": value.contract_shares[valued],
        "debt": value.contract_debt[valued],
        "contract_due": due_day,
        "overdue": due_day <= book.day,
    }
    return records(columns, book.clients, book.symbols)
