"""Loans that end without a sale: at their term, or repaid."""

from typing import Any

from monitor.book.book import NEVER
from monitor.book.events import LoanMatured, LoanRepaid
from monitor.book.holdings import pledged_shares
from monitor.book.money import amounts
from monitor.book.today import Today
from monitor.book.valuation import Valuation
from monitor.model.policy import Ints


def mature(today: Today, value: Valuation) -> None:
    """A maturity waits for the symbol to trade, and for a call or a doubtful price to be settled."""
    loans, rows = today.book.loans, value.rows
    waits = value.stale() | value.held()[value.units.of] | (loans.called_day[rows] != NEVER)
    due = (value.days_left() <= 0) & ~waits & (loans.ended_day[rows] == NEVER)
    if due.any():
        end_loans(today, LoanMatured, rows[due])


def end_loans(today: Today, kind: type[LoanMatured | LoanRepaid], rows: Ints, **columns: list[Any]) -> None:
    book, prices = today.book, today.market.board["price"]
    price, shares = prices[book.loans.symbol[rows]], book.loans.shares[rows]
    cash, debt = book.cash.value(rows), book.debt.value(rows)
    result = shares * price * 100 + cash - debt
    for position in book.loans.pledges[rows].astype(bool).nonzero()[0]:
        for name, count in pledged_shares(book.loans, rows[position]).items():
            result[position] += count * prices[book.symbols.number(name)] * 100
    today.add_each(
        kind,
        rows,
        price=price.tolist(),
        shares=shares.tolist(),
        cash=amounts(cash),
        debt=amounts(debt),
        result=amounts(result),
        **columns,
    )
    book.end(rows)
