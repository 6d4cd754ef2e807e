"""Step 1: a day's ordinary dividends and splits, for all accounts that stand alone at once."""

from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from monitor.arrays import Flags, Ints
from monitor.book.closing import Closing
from monitor.book.events import CorporateAction
from monitor.book.money import amounts, to_cents
from monitor.book.sharing import totals
from monitor.book.state.movements import Cause
from monitor.book.state.table import NEVER
from monitor.book.state.tables import NOT_SET, Contracts, Holdings, Kind, Origin
from monitor.market.actions import Adjustment, entitlements
from monitor.market.days import date_of


class _Changed(NamedTuple):
    """Rows of one table. `place` is that of each one's action."""

    rows: Ints
    place: Ints
    before: Ints
    after: Ints
    cash_cents: Ints

    def take(self, chosen: Flags | Ints) -> "_Changed":
        return _Changed(*(each[chosen] for each in self))


def plain_among(closing: Closing, adjustments: list[Adjustment]) -> list[Adjustment]:
    """Those that are on time, bring no other shares, and have no other action to reckon with."""
    mentions = Counter(each.symbol for each in adjustments)
    mentions.update(grant.symbol for each in adjustments for grant in each.grants)
    known, settled_day = closing.market.adjustments, closing.book.securities.settled_day
    return [
        each
        for each in adjustments
        if each.ex_day > closing.previous_day
        and not (each.grants or each.rights)
        and mentions[each.symbol] == 1
        and settled_day[each.symbol] == NEVER
        and all(other.ex_day <= each.ex_day for other in known.get(each.symbol, ()))
    ]


def apply_plain(closing: Closing, actions: list[Adjustment]) -> None:
    """To accounts' own holdings, financed shares and shorts. Loans' shares are left for the caller."""
    book, (_, contracts, holdings) = closing.book, closing.book.tables
    if not actions or not book.accounts.stands_alone.any():
        return
    place_of = np.full(len(book.symbols) + 1, NOT_SET)
    place_of[[each.symbol for each in actions]] = np.arange(len(actions))
    book.log.because(Cause.ACTION)
    held, owed = (_change_shares(closing, table, actions, place_of) for table in (holdings, contracts))
    owed = owed.take(contracts.kind[owed.rows] == Kind.SHORT)
    owed = owed._replace(cash_cents=-owed.cash_cents)
    account_rows, whose = np.unique(
        np.concatenate([holdings.account_row[held.rows], contracts.account_row[owed.rows]]),
        return_inverse=True,
    )
    cents = totals(whose, np.concatenate([held.cash_cents, owed.cash_cents]), len(account_rows))
    book.own_cash.add_each(account_rows.astype(np.int64), cents)
    waits = np.array([each.pay_day > book.day for each in actions])[held.place]
    for row, place, shares in zip(*(each[waits].tolist() for each in held[:3]), strict=True):
        book.keep_unpaid(row, to_cents(shares * actions[place].dividend), actions[place].pay_day)

    held = held.take(np.lexsort((holdings.origin[held.rows], holdings.client[held.rows])))
    closing.told_after_calls += [partial(_tell, closing, holdings, actions, held)]
    closing.told_after_calls += [partial(_tell, closing, contracts, actions, owed)]


def _change_shares(
    closing: Closing, table: Holdings | Contracts, actions: list[Adjustment], place_of: Ints
) -> _Changed:
    book = closing.book
    rows = np.flatnonzero((place_of != NOT_SET)[table.symbol])
    is_own = (
        table.contract_row[rows] == NOT_SET if isinstance(table, Holdings) else table.kind[rows] != Kind.LOAN
    )
    rows = rows[is_own & (table.shares[rows] > 0)]
    ex_day = np.array([each.ex_day for each in actions])
    rows = rows[book.accounts.stated_day[table.account_row[rows]] < ex_day[place_of[table.symbol[rows]]]]
    place, before = place_of[table.symbol[rows]], table.shares[rows]
    terms = np.array([(each.split, each.price, each.dividend) for each in actions])[place]
    after, cash_cents = entitlements(before, *terms.T)
    table.shares[rows] = after
    if (moved := before != after).any():
        book.log.note(table, "shares", rows[moved], before[moved], after[moved], dated=ex_day[place[moved]])
    return _Changed(rows, place, before, after, cash_cents)


def _tell(
    closing: Closing, table: Holdings | Contracts, actions: list[Adjustment], changed: _Changed
) -> None:
    """By action, and then by name."""
    book, rows = closing.book, changed.rows
    by_name = (
        np.argsort(table.loan[rows])
        if isinstance(table, Contracts)
        else book.clients.order(table.client[rows])
    )
    changed = changed.take(by_name[np.argsort(changed.place[by_name], kind="stable")])
    rows, count, places = changed.rows, len(changed.rows), changed.place.tolist()
    accounts, is_short = book.clients.of(table.client[rows]), isinstance(table, Contracts)
    loans = table.loan[rows].tolist() if isinstance(table, Contracts) else [None] * count
    pledged = (
        (table.origin[rows] == Origin.PLEDGED).tolist() if isinstance(table, Holdings) else [False] * count
    )
    by_action: dict[str, list[Any]] = {
        "symbol": [book.symbols[each.symbol] for each in actions],
        "ex_date": [date_of(each.ex_day) for each in actions],
        "dividend": [each.dividend for each in actions],
        "split": [each.split for each in actions],
        "implied": [each.implied for each in actions],
        "pay_date": [date_of(x.pay_day) if x.pay_day > x.ex_day and not is_short else None for x in actions],
    }
    about = [f"\0{book.symbols[each.symbol]}\0{date_of(each.ex_day)}\0" for each in actions]
    subjects = [
        (loan or "\0" + account) + f"{about[place]}{is_pledged}"
        for loan, account, place, is_pledged in zip(loans, accounts, places, pledged, strict=True)
    ]
    columns: dict[str, list[Any]] = {
        name: [values[place] for place in places] for name, values in by_action.items()
    }
    columns |= {"account": accounts, "loan": loans, "pledged": pledged, "short": [is_short] * count}
    columns |= {"previous_shares": changed.before.tolist(), "shares": changed.after.tolist()}
    closing.events.add_many(
        CorporateAction, subjects, columns | {"cash_added": amounts(changed.cash_cents.astype(np.float64))}
    )
