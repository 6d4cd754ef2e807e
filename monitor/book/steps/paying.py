"""How money and shares move inside an account. Trades, repayments and sales are all made of these."""

from typing import Any

import numpy as np

from monitor.arrays import Ints
from monitor.book.closing import Closing
from monitor.book.events import LoanMatured, LoanRepaid
from monitor.book.sharing import in_turn, totals
from monitor.book.state.book import Book
from monitor.book.state.table import NEVER
from monitor.book.state.tables import NOT_SET, Accounts, Kind, Origin
from monitor.model.policy import Reason, flat_decisions

# By origin, the turn in which shares are taken.
TAKEN_FIRST = np.argsort([Origin.OWNED, Origin.BOUGHT, Origin.LEFT, Origin.PLEDGED])


def own_accounts(closing: Closing, clients: Ints) -> Ints:
    """For each client, given once and in order, the account that stands alone. It is made if need be."""
    book, accounts = closing.book, closing.book.accounts
    known = book.accounts_of(clients)
    known = known if book.scope == "account" else known[accounts.stands_alone[known]]
    rows = np.full(len(clients), NOT_SET)
    rows[clients.searchsorted(accounts.client[known])] = known
    if (lacking := rows == NOT_SET).any():
        rows[lacking] = book.add(accounts, Accounts.of(int(lacking.sum()), client=clients[lacking]))
    if len(new := rows[~accounts.stands_alone[rows]]):
        ratio, reason, _ = flat_decisions(closing.rules.margin, len(new), Reason.FIXED)
        book.log.set(accounts, new, stands_alone=True, required_ratio=ratio, reason=reason)
        book.own_cash.state(new, 0, 0)
    return rows


def own_account(closing: Closing, account_row: int) -> int:
    """That of an account's client, which is usually the account itself."""
    accounts = closing.book.accounts
    if accounts.stands_alone[account_row]:
        return account_row
    return int(own_accounts(closing, np.array([accounts.client[account_row]], np.int64))[0])


def pool_deposits(book: Book, account_row: int) -> None:
    """Make its loans' deposits the account's own cash."""
    rows = book.contracts_of(np.array([account_row]))
    for row in rows[book.contracts.kind[rows] == Kind.LOAN].tolist():
        cents = book.cash.cents(row)
        book.cash.add(row, -cents)
        book.own_cash.add(account_row, cents)


def spend(book: Book, account_row: int, cents: int) -> None:
    spend_each(book, np.array([account_row]), np.array([cents]))


def spend_each(book: Book, account_rows: Ints, cents: Ints) -> None:
    """From each account's own cash, then its loans' deposits, and then an overdraft."""
    book.own_cash.add_each(account_rows, -cents)
    rows = book.contracts_of(account_rows[(cents > 0) & (book.own_cash.whole_cents(account_rows) < 0)])
    for row in np.unique(book.contracts.account_row[rows[book.contracts.kind[rows] == Kind.LOAN]]).tolist():
        pool_deposits(book, row)


def take_shares(book: Book, rows: list[int], shares: int, pledges_first: bool = False) -> None:
    """Out of some holdings that have them; as a rule, pledges last."""
    holdings = book.holdings

    def rank(row: int) -> Any:
        return TAKEN_FIRST[holdings.origin[row]]

    for row in sorted(rows, key=rank, reverse=pledges_first) if len(rows) > 1 else rows:
        taken = min(shares, held := holdings.shares.item(row))
        book.log.set_one(holdings, row, "shares", held - taken)
        shares -= taken


def earliest_due_first(closing: Closing, account_rows: Ints, short: bool) -> Ints:
    """Some accounts' shorts, or else their other contracts."""
    rows = closing.book.contracts_of(account_rows)
    rows = rows[(closing.book.contracts.kind[rows] == Kind.SHORT) == short]
    ordered: Ints = rows[closing.due_days(rows).argsort(kind="stable")]
    return ordered


def pay(book: Book, row: int, cents: int) -> int:
    """Interest and then principal; the financed shares fall with the principal. Return what is still owed."""
    contracts = book.contracts
    principal, owed = contracts.debt_cents.item(row), book.debt.add(row, -cents)
    if (shares := contracts.shares.item(row)) and principal:
        book.log.set_one(contracts, row, "shares", shares * contracts.debt_cents.item(row) // principal)
    return owed


def pay_in_turn(book: Book, rows: Ints, whose: Ints, cents: Ints) -> Ints:
    """`pay` each owner's contracts out of its `cents`, and return what each got."""
    contracts, paid = book.contracts, in_turn(whose, book.debt.whole_cents(rows), cents)
    rows, principal = rows[paid > 0], contracts.debt_cents[rows[paid > 0]]
    book.debt.add_each(rows, -paid[paid > 0])
    rows, principal = rows[principal > 0], principal[principal > 0]
    shares = _exact(contracts.shares[rows]) * contracts.debt_cents[rows] // principal
    book.log.set(contracts, rows, shares=shares)
    return paid


def cover_in_turn(book: Book, rows: Ints, whose: Ints, shares: Ints) -> Ints:
    """Give back each owner's `shares` to its shorts, and return how many each got.

    One that then owes none has its interest paid from cash.
    """
    contracts, given = book.contracts, in_turn(whose, book.contracts.shares[rows], shares)
    owed = contracts.shares[rows := rows[given > 0]]
    left = owed - given[given > 0]
    book.debt.capitalise(rows)
    book.log.set(
        contracts, rows, shares=left, debt_cents=principal_left(contracts.debt_cents[rows], left, owed)
    )
    pay_interest_of_shorts(book, rows[left == 0])
    return given


def principal_left(principal: Ints, left: Ints, owed: Ints) -> Any:
    """Of shorts that owed `owed` shares and now owe `left`, to the nearest cent."""
    return (2 * _exact(principal) * left + owed) // (2 * _exact(owed))


def _exact(numbers: Ints) -> Any:
    """Shares times cents can pass 64 bits."""
    return numbers.astype(object)


def pay_interest_of_shorts(book: Book, rows: Ints) -> None:
    """They owe no more shares."""
    if len(rows):
        account_rows, whose = np.unique(book.contracts.account_row[rows], return_inverse=True)
        interest = book.debt.whole_cents(rows) - book.contracts.debt_cents[rows]
        spend_each(book, account_rows.astype(np.int64), totals(whose, interest, len(account_rows)))
        book.debt.clear(rows)


def close_paid(
    closing: Closing, rows: Ints, kind: type[LoanMatured | LoanRepaid] | None = None, **columns: list[Any]
) -> None:
    """End contracts that have been paid, and tell of it as `kind`. A loan's collateral stays."""
    book, contracts, holdings = closing.book, closing.book.contracts, closing.book.holdings
    shares, cash = [], []
    for row, is_loan in zip(rows.tolist(), (contracts.kind[rows] == Kind.LOAN).tolist(), strict=True):
        shares.append(book.shares_of(row)[0] if is_loan else 0)
        cash.append(book.cash.cents(row) if is_loan else 0)
        if is_loan:
            account_row = own_account(closing, contracts.account_row.item(row))
            book.own_cash.add(account_row, cash[-1])
            for held in book.holdings_of(np.array([row])).tolist():
                if count := holdings.shares.item(held):
                    number, symbol, origin = (
                        each.item(held) for each in (holdings.number, holdings.symbol, holdings.origin)
                    )
                    book.carry_shares(number, account_row, NOT_SET, symbol, origin, count)
    book.end_contracts(rows)
    if kind is not None:
        columns = {"debt": [0.0] * len(rows), "result": [0.0] * len(rows)} | columns
        price = closing.marks.close[contracts.symbol[rows]].tolist()
        closing.add_each(
            kind, rows, price=price, shares=shares, cash=[each / 100 for each in cash], **columns
        )


def paid_off(book: Book, rows: Ints) -> Ints:
    """Those of some contracts that are open and owe nothing."""
    contracts, rows = book.contracts, np.unique(rows).astype(np.int64)
    owing = (contracts.debt_cents[rows] + contracts.debt_interest_cents[rows] > 0) | (
        (contracts.kind[rows] == Kind.SHORT) & (contracts.shares[rows] > 0)
    )
    paid: Ints = rows[~owing & (contracts.ended_day[rows] == NEVER)]
    return paid
