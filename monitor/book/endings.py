"""Loans that end without a sale: at their term, or repaid."""

from typing import Any

import numpy as np

from monitor.book.book import NEVER
from monitor.book.events import LoanMatured, LoanRepaid
from monitor.book.holdings import pledged_shares
from monitor.book.money import amounts, whole
from monitor.book.today import Today
from monitor.book.valuation import Valuation
from monitor.model.policy import Floats, Ints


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
    book.end(rows)
    if today.by_account:
        # A repayment is made with outside money, so it frees all of the collateral.
        columns |= _retain(today, rows, whole(result + debt if kind is LoanRepaid else result))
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


def _retain(today: Today, ended: Ints, freed_cents: Floats) -> dict[str, list[Any]]:
    """Keep back enough to restore each account that would be called without the ended loans' collateral."""
    book, loans = today.book, today.book.loans
    value = today.value(np.unique(np.concatenate([today.unit_rows(row) for row in ended.tolist()])))
    units, ratio = value.units, value.assets / np.maximum(value.debt, 1e-9)
    in_need = (value.remaining_margin() <= 0) | units.any(loans.called_day[value.rows] != NEVER)
    needs: dict[int, tuple[int, int]] = {}
    for members, cents in zip(units.members(in_need), value.shortfall()[in_need].tolist(), strict=True):
        worst = int(value.rows[members[ratio[members].argmin()]])
        needs[int(loans.account[worst])] = worst, int(cents)

    retained, heirs = [], []
    for account, freed in zip(loans.account[ended].tolist(), freed_cents.tolist(), strict=True):
        worst, needed = needs.get(account, (0, 0))
        if kept := max(min(needed, int(freed)), 0):
            book.cash.add(worst, kept)
            needs[account] = worst, needed - kept
        retained.append(kept / 100)
        heirs.append(loans.loan[worst] if kept else None)
    return {"retained": retained, "carried_to": heirs}
