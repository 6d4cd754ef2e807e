"""Step 5, last part: contracts that have reached their date."""

import numpy as np

from monitor.arrays import Ints
from monitor.book.closing import Closing
from monitor.book.events import ContractDue, LoanMatured
from monitor.book.money import amounts
from monitor.book.state.movements import Cause
from monitor.book.state.table import NEVER
from monitor.book.state.tables import Kind
from monitor.book.steps import paying
from monitor.book.steps.endings import end_loans
from monitor.book.steps.sales import sales_of, seller_of
from monitor.book.steps.selling.pool import PoolSale
from monitor.market.days import date_of


def mature(closing: Closing) -> None:
    """A simulated maturity waits for a call or a doubt to be settled, and for its shares to trade."""
    book, contracts = closing.book, closing.book.contracts
    is_loan = contracts.is_loan()
    due = is_loan & (contracts.opened_session + contracts.term_days <= book.session)
    if not is_loan.all():
        due |= ~is_loan & (contracts.due_day != NEVER) & (contracts.due_day <= book.day)
    if closing.orders_sales:
        due &= ~contracts.due_told
    if not len(rows := np.flatnonzero(due & contracts.is_open())):
        return
    book.log.because(Cause.MATURITY)
    if closing.orders_sales:
        _tell_due(closing, _by_id(closing, rows))
        return
    value, valued_rows = closing.value_around(rows)
    waits = (value.held | value.accounts.is_called())[value.contracts.account_row][valued_rows]
    pooled = book.accounts.stands_alone[contracts.account_row[rows]]
    is_stale = (value.contract_stale & (value.contract_shares > 0))[valued_rows]
    if (ending := ~waits & ~pooled & ~is_stale).any():
        end_loans(closing, LoanMatured, rows[ending], (value, valued_rows[ending]))
    if len(rows := rows[~waits & pooled]):
        _pay_due(closing, _by_id(closing, rows))


def _by_id(closing: Closing, rows: Ints) -> Ints:
    return rows[np.argsort(closing.book.contracts.loan[rows])]


def _tell_due(closing: Closing, rows: Ints) -> None:
    contracts = closing.book.contracts
    value, valued_rows = closing.value_around(rows)
    closing.add_each(
        ContractDue,
        rows,
        side=np.where(contracts.kind[rows] == Kind.SHORT, "short", "financing").tolist(),
        debt=amounts(value.contract_debt[valued_rows]),
        shares=value.contract_shares[valued_rows].tolist(),
        due=[date_of(day) for day in closing.due_days(rows).tolist()],
    )
    closing.book.log.set(contracts, rows, due_told=True)


def _pay_due(closing: Closing, rows: Ints) -> None:
    """What cannot be paid in full stays, and is tried again at each close."""
    book, contracts = closing.book, closing.book.contracts
    due_day = dict(zip(rows.tolist(), closing.due_days(rows).tolist(), strict=True))
    of_account: dict[int, list[int]] = {}
    for row in sorted(due_day, key=due_day.__getitem__):
        of_account.setdefault(contracts.account_row.item(row), []).append(row)
    account_rows = np.array(sorted(of_account))
    seller = seller_of(closing, account_rows, "contract_due")
    owed = dict(
        zip(
            contracts.rows_of(seller.value.contracts.number).tolist(),
            amounts(seller.value.contract_debt),
            strict=True,
        )
    )
    for _, sale in sales_of(seller, seller.value.in_order(np.arange(len(account_rows)))):
        assert isinstance(sale, PoolSale)
        for row in of_account[sale.estate.row]:
            sale.pay_due(row, due_day[row])
        sale.finish()
    paid = _by_id(closing, paying.paid_off(book, np.array([*seller.paid_rows, *due_day], np.int64)))
    paying.close_paid(closing, paid, LoanMatured, debt=[owed[row] for row in paid.tolist()])
    settled = np.setdiff1d(account_rows, contracts.account_row[rows[contracts.ended_day[rows] == NEVER]])
    book.log.set(book.accounts, settled, deferred=0)
