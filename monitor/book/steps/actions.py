"""Step 1: what corporate actions do to the shares that are held, financed or owed."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from monitor.book.closing import Closing
from monitor.book.events import CorporateAction
from monitor.book.money import to_cents
from monitor.book.state.book import Book
from monitor.book.state.movements import FIELD, Cause, Movements
from monitor.book.state.table import NEVER
from monitor.book.state.tables import NOT_SET, Contracts, Holdings, Kind, Origin
from monitor.book.steps.new_symbols import receive
from monitor.book.steps.plain_actions import apply_plain, plain_among
from monitor.market.actions import Adjustment
from monitor.market.days import date_of
from monitor.market.market import Moves

# A change of shares: the day that it counts from, and how many.
Change = tuple[int, int]


def apply_actions(closing: Closing, moves: Moves) -> None:
    for action, reason in moves.refused:
        closing.reject(action, "action", reason, symbol=action.symbol)
    for action in moves.unpriced:
        if closing.book.held_symbol(action.symbol) is None:
            closing.reject(action, "action", f"symbol: {action.symbol} has no prices", symbol=action.symbol)
    for record, reason in moves.overruled:
        closing.reject(record, "securities", reason, symbol=record.symbol)
    _apply(closing, moves.adjustments)


def apply_withheld(closing: Closing) -> None:
    """What `prev_close` implied during a doubt, once the price is believed."""
    book, market, securities = closing.book, closing.market, closing.book.securities
    for symbol in np.flatnonzero((securities.withheld_from != NEVER) & ~securities.in_doubt()).tolist():
        since = securities.withheld_from[symbol]
        securities.withheld_from[symbol] = book.day + 1 if symbol in market.doubts else NEVER
        _apply(closing, [each for each in market.withheld.get(symbol, ()) if each.ex_day >= since])


def applied_so_far(closing: Closing, symbol: int) -> list[Adjustment]:
    """A symbol's actions that the book has had, in order of ex-date."""
    market, since = closing.market, closing.book.securities.withheld_from[symbol]
    believed = (each for each in market.withheld.get(symbol, ()) if since == NEVER or each.ex_day < since)
    return sorted((*market.adjustments.get(symbol, ()), *believed), key=lambda each: each.ex_day)


def _apply(closing: Closing, adjustments: list[Adjustment]) -> None:
    if not adjustments:
        return
    book, symbols, to_come = closing.book, [each.symbol for each in adjustments], closing.actions_to_come
    tables: list[Holdings | Contracts] = [book.holdings, book.contracts]
    apply_plain(closing, plain := plain_among(closing, adjustments))
    done = [each.symbol for each in plain]
    found = [(table, _rows_by_symbol(book, table, symbols, done)) for table in tables]
    to_come.update(adjustments)
    for adjustment in sorted(adjustments, key=lambda each: (each.ex_day, bool(each.grants))):
        to_come.discard(adjustment)
        known = applied_so_far(closing, adjustment.symbol)
        later = [each for each in known if each.ex_day > adjustment.ex_day and each not in to_come]
        for table, rows_of in found:
            rows, changes = rows_of[adjustment.symbol], dict[int, list[Change]]()
            if rows and adjustment.ex_day <= closing.previous_day and not adjustment.ends:
                changes = _changes_since(book, table, adjustment.ex_day, rows)
            for row in rows:
                if (entitled := _entitled(book, table, row, adjustment, changes.get(row, ()))) is not None:
                    for fields in _adjust(
                        closing, table, row, adjustment, entitled, later, changes.get(row, ())
                    ):
                        announce(closing, fields)
        if adjustment.grants:
            found = [(table, _rows_by_symbol(book, table, symbols, done)) for table in tables]


def _rows_by_symbol(
    book: Book, table: Holdings | Contracts, symbols: list[int], done: list[int]
) -> dict[int, list[int]]:
    """In the order of their events: what loans bought, loans' other shares, then accounts' by name.

    Of the symbols that are `done`, only loans' shares remain.
    """
    if isinstance(table, Contracts) and table.is_loan().all():
        return defaultdict(list)
    is_chosen = np.zeros(len(book.symbols) + 1, bool)
    is_chosen[symbols] = True
    rows = np.flatnonzero(is_chosen.take(table.symbol))
    rows = rows[table.ended_day[rows] == NEVER]
    remains = ~np.isin(table.symbol[rows], done)
    if isinstance(table, Contracts):
        rows = rows[remains & (table.kind[rows] != Kind.LOAN)]
        rows = rows[np.argsort(table.loan[rows])]
    else:
        rows = rows[remains | (table.contract_row[rows] != NOT_SET)]
        rows = rows[np.lexsort((table.contract_row[rows], table.origin[rows]))]
        own = rows[table.contract_row[rows] == NOT_SET]
        rows = np.concatenate(
            [rows[table.contract_row[rows] != NOT_SET], own[book.clients.order(table.client[own])]]
        )
    found = defaultdict(list)
    for row, symbol in zip(rows.tolist(), table.symbol[rows].tolist(), strict=True):
        found[symbol].append(row)
    return found


def _changes_since(
    book: Book, table: Holdings | Contracts, day: int, rows: list[int]
) -> dict[int, list[Change]]:
    """By row, from the movements. Shares that were carried over bring their past with them."""
    parts, field = (
        [*book.earlier_share_movements, book.log.movements(only_shares=True)],
        FIELD[f"{table.NAME}.shares"],
    )
    moved = Movements.joined([part.take((part.dated >= day) & (part.field == field)) for part in parts])
    row_of = dict(zip(table.number[rows].tolist(), rows, strict=True))
    carried = moved.take(moved.cause == Cause.CARRIED)
    for number, source in zip(carried.number.tolist()[::-1], carried.reference[::-1], strict=True):
        if number in row_of:
            row_of[int(source)] = row_of[number]
    moved = moved.take(np.isin(moved.number, list(row_of)))
    changes = defaultdict(list)
    columns = (moved.number, moved.dated, moved.after - moved.before)
    for number, dated, shares in zip(*(each.tolist() for each in columns), strict=True):
        changes[row_of[number]].append((dated, shares))
    return changes


def _entitled(
    book: Book, table: Holdings | Contracts, row: int, adjustment: Adjustment, changes: Sequence[Change]
) -> int | None:
    """The shares that there were on the eve of the ex-date; None if the row is owed nothing.

    A snapshot since then already includes the action, unless it still has shares that the action ends.
    """
    entitled = max(table.shares.item(row) - sum(shares for _, shares in changes), 0)
    is_bought = isinstance(table, Holdings) and table.origin.item(row) == Origin.BOUGHT
    if adjustment.ends:
        return entitled if entitled or is_bought or isinstance(table, Contracts) else None
    is_owed: Any = entitled
    if isinstance(table, Holdings) and is_bought:
        is_owed = book.contracts.opened_day.item(table.contract_row.item(row)) < adjustment.ex_day
    is_stated = book.accounts.stated_day.item(table.account_row.item(row)) >= adjustment.ex_day
    return entitled if is_owed and not is_stated else None


def catch_up(
    closing: Closing, table: Holdings | Contracts, row: int, shares: int, actions: list[Adjustment], day: int
) -> list[dict[str, Any]]:
    """Shares that came to a row as of a past day get the actions since. Return the fields of the events."""
    told = []
    for each in actions:
        if each.ex_day > day and each not in closing.actions_to_come:
            told += _adjust(closing, table, row, each, shares)
            if each.ends:
                break
            shares = each.entitlement(shares)[0]
    return told


def _adjust(
    closing: Closing,
    table: Holdings | Contracts,
    row: int,
    adjustment: Adjustment,
    entitled: int,
    later: Sequence[Adjustment] = (),
    changes: Sequence[Change] = (),
) -> list[dict[str, Any]]:
    """Apply an action to one row, and return the fields of its events. A short pays what a holding gets."""
    book, account_row, before = closing.book, table.account_row.item(row), table.shares.item(row)
    origin = table.origin.item(row) if isinstance(table, Holdings) else None
    contract_row = table.contract_row.item(row) if isinstance(table, Holdings) else row
    book.log.because(Cause.ACTION)
    cash_cents = _change_shares(book, table, row, adjustment, entitled, later, changes)
    after, more, following = table.shares.item(row), dict[str, Any](), list[dict[str, Any]]()
    keeper_row: int | None = row
    if adjustment.grants:
        received = receive(closing, table, row, adjustment, entitled)
        cash_cents += sum(each.cash_cents for each in received)
        more["received"] = {book.symbols[each.symbol]: each.shares for each in received}
        if table.ended_day[row] != NEVER:
            keeper_row = received[0].row
        for each in received:
            if each.row is not None:
                known = applied_so_far(closing, each.symbol)
                following += catch_up(closing, table, each.row, each.shares, known, adjustment.ex_day)
    if origin is None and book.contracts.kind[row] != Kind.SHORT:
        return []  # Financed shares only follow the holding, which has the cash and the event.
    if origin is None or contract_row == NOT_SET:
        cash_cents = -cash_cents if origin is None else cash_cents
        book.own_cash.add(account_row, cash_cents)
    else:
        # After a late reverse split, a dividend that was paid on too many shares comes back as far as it can.
        cash_cents = max(cash_cents, -book.cash.cents(contract_row)) if cash_cents < 0 else cash_cents
        book.cash.add(contract_row, cash_cents)
    if adjustment.rights:
        more |= {"rights": int(entitled * adjustment.rights + 1e-9), "rights_price": adjustment.rights_price}
    if adjustment.pay_day > adjustment.ex_day and origin is not None and keeper_row is not None:
        more["pay_date"] = date_of(adjustment.pay_day)
        book.keep_unpaid(keeper_row, to_cents(entitled * adjustment.dividend), adjustment.pay_day)
    fields = {
        "account": book.clients[table.client.item(row)],
        "loan": None if contract_row == NOT_SET else book.contracts.loan[contract_row],
        "symbol": book.symbols[adjustment.symbol],
        "ex_date": date_of(adjustment.ex_day),
        "dividend": adjustment.dividend,
        "split": adjustment.split,
        "implied": adjustment.implied,
        "previous_shares": before,
        "shares": after,
        "cash_added": cash_cents / 100,
        "pledged": origin in (Origin.PLEDGED, Origin.LEFT),
        "entitled_shares": None if entitled == before else entitled,
        "short": origin is None,
        "origin": origin,
        **more,
    }
    for told in following:  # Other shares in the same row may have an event of their own for that action.
        told["from"] = f"{told.get('from', '')}\0{fields['symbol']}\0{origin}"
    return [fields, *following]


def _change_shares(
    book: Book,
    table: Holdings | Contracts,
    row: int,
    adjustment: Adjustment,
    entitled: int,
    later: Sequence[Adjustment],
    changes: Sequence[Change],
) -> int:
    """Return the cash that goes with it.

    If the action comes late, `changes` are the row's since its ex-date, and the shares that it adds are owed
    the `later` actions in their turn. If the symbol has been settled meanwhile, they fetch what the rest did.
    """

    def gain(shares: int, ex_day: int) -> None:
        book.log.set_one(table, row, "shares", max(table.shares.item(row) + shares, 0), dated=ex_day)

    if (settled_day := book.securities.settled_day.item(adjustment.symbol)) != NEVER:
        later = [each for each in later if each.ex_day <= settled_day]
    is_short = isinstance(table, Contracts)
    shares, cash_cents = adjustment.entitlement(entitled, is_short)
    gain(extra := shares - entitled, adjustment.ex_day)
    for each in sorted(later, key=lambda each: each.ex_day):
        had = max(entitled + sum(shares for dated, shares in changes if dated < each.ex_day), 0)
        (got, was_paid), (due, is_due) = (
            each.entitlement(count, is_short) for count in (had, max(had + extra, 0))
        )
        gain(due - got - extra, each.ex_day)
        extra, cash_cents = due - got, cash_cents + is_due - was_paid
    if settled_day != NEVER:
        added = table.shares.item(row)
        cash_cents += to_cents(added * book.securities.settled_price[adjustment.symbol])
        gain(-added, settled_day)
    return cash_cents


def announce(closing: Closing, fields: dict[str, Any]) -> None:
    owner = fields["loan"] or f"\0{fields['account']}"
    subject = "{0}\0{symbol}\0{ex_date}\0{pledged}".format(owner, **fields)
    is_left = fields.pop("origin") == Origin.LEFT
    subject += "\0left" * is_left + fields.pop("from", "")
    closing.events.add(CorporateAction, subject, **fields)
