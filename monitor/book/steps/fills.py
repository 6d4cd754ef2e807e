"""Booking one fill each for many clients at once. A fill changes nothing until it cannot be refused."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import get_args

import numpy as np
from msgspec import UNSET
from numpy.typing import NDArray

from monitor import limits
from monitor.arrays import Flags, Ints, Smalls
from monitor.book.closing import Closing, Refused
from monitor.book.instructions import OPENING_SIDES, Side, Trade
from monitor.book.sharing import in_turn, totals
from monitor.book.state.movements import Cause
from monitor.book.state.table import NEVER, BookTable, ClientTable, column, places_in_runs
from monitor.book.state.tables import NOT_SET, Contracts, Holdings, Kind, Origin
from monitor.book.steps import paying
from monitor.market.days import day_of

SIDES: dict[str, int] = {side: code for code, side in enumerate(get_args(Side))}
# It is no contract's row, and nor is it `NOT_SET`, which the account's own holdings have.
_NONE_NAMED = -2


@dataclass(eq=False)
class Fills(BookTable):
    """Trades by column. `place` is in the day's order."""

    NAME = "fills"

    place: Ints = column(np.int64)
    trade: NDArray[np.object_] = column(object, None)
    id: NDArray[np.object_] = column(object, "")
    client: Ints = column(np.int64)
    side: NDArray[np.int8] = column(np.int8)
    symbol: Smalls = column(np.int32)
    shares: Ints = column(np.int64)
    value_cents: Ints = column(np.int64)
    fee_cents: Ints = column(np.int64)
    day: Smalls = column(np.int32)
    contract: NDArray[np.object_] = column(object, "")
    named_row: Ints = column(np.int64, _NONE_NAMED)  # of that contract, for a fill that closes

    def are(self, *sides: str) -> Flags:
        chosen: Flags = np.array([side in sides for side in SIDES])[self.side]
        return chosen

    @property
    def opens(self) -> Flags:
        return self.are(*OPENING_SIDES)

    def made(self) -> NDArray[np.object_]:
        """The ids of the contracts that they would make."""
        return np.where(self.contract == "", self.id, self.contract)

    def of_rows(self, table: ClientTable, rows: Ints) -> Ints:
        """In a round, which is in order of client: the fill that each of its clients' rows goes with."""
        return self.client.searchsorted(table.client[rows])

    def total(self, table: ClientTable, rows: Ints, counts: Ints) -> Ints:
        return totals(self.of_rows(table, rows), counts, len(self))


class Outcomes:
    """By place. `held` and `cash_cents` are the account's, just after the fill."""

    def __init__(self, count: int) -> None:
        self.refusals: dict[int, str] = {}
        self.account_row = np.full(count, NOT_SET)
        self.held, self.cash_cents = np.zeros((2, count), np.int64)
        self.is_new = np.zeros(count, bool)
        # Columns of places, the rows of contracts that they paid or covered, and the cents that were paid.
        self.payments = [np.zeros((3, 0), np.int64)]

    def touched(self) -> tuple[Ints, Ints]:
        places, rows, _ = np.concatenate(self.payments, axis=1)
        return places, rows

    def repaid(self, ids: NDArray[np.object_]) -> dict[int, dict[str, float]]:
        payments, found = np.concatenate(self.payments, axis=1), dict[int, dict[str, float]]()
        places, rows, cents = payments[:, payments[2] > 0]
        for place, name, amount in zip(
            places.tolist(), ids[rows].tolist(), (cents / 100).tolist(), strict=True
        ):
            found.setdefault(place, {})[name] = amount
        return found


def objection(closing: Closing, trade: Trade, account_rows: list[int]) -> str:
    """Why a client with those accounts, or with none, cannot have a fill, if it cannot."""
    try:
        closing.refuse_if_stated(trade.account, account_rows, trade.date)
    except Refused as refusal:
        return str(refusal)
    return "" if account_rows or trade.side in OPENING_SIDES else "account: there is no such account"


class Round:
    def __init__(self, closing: Closing, outcomes: Outcomes) -> None:
        self._closing, self._book, self._outcomes = closing, closing.book, outcomes

    def book(self, fills: Fills) -> None:
        """They are in order of client, and no client has two."""
        book, outcomes = self._book, self._outcomes
        book.log.because_each(Cause.TRADE, fills.client, fills.id)
        fills = self._with_their_contracts(self._with_their_accounts(fills))
        for step, sides in (
            (self._buy, ["buy"]),
            (self._lend, ["margin_buy", "short"]),
            (self._sell, ["sell"]),
            (self._cover, ["cover", "return"]),
        ):
            if (chosen := fills.are(*sides)).any():
                step(fills.take(chosen))
        fills = fills.take(outcomes.account_row[fills.place] != NOT_SET)
        rows = self._holdings(fills, account_rows := outcomes.account_row[fills.place])
        outcomes.held[fills.place] = fills.total(book.holdings, rows, book.holdings.shares[rows])
        outcomes.cash_cents[fills.place] = book.own_cash.whole_cents(account_rows)

    def _without(self, fills: Fills, suspect: Flags, why: Callable[[int, Trade], str | None]) -> Flags:
        """Refuse those of the suspects for which there is a reason, and return which fills remain."""
        remain = np.ones(len(fills), bool)
        for index in np.flatnonzero(suspect).tolist():
            if reason := why(index, fills.trade[index]):
                self._outcomes.refusals[fills.place.item(index)], remain[index] = reason, False
        return remain

    def _with_their_accounts(self, fills: Fills) -> Fills:
        closing, accounts, rows = self._closing, self._book.accounts, self._book.accounts_of(fills.client)
        whose, is_new = fills.of_rows(accounts, rows), np.ones(len(fills), bool)
        is_new[whose] = False
        self._outcomes.is_new[fills.place] = is_new
        suspect = is_new.copy()
        suspect[whose[fills.day[whose] <= accounts.stated_day[rows]]] = True

        def why(index: int, trade: Trade) -> str:
            return objection(closing, trade, [] if is_new[index] else closing.accounts_named(trade.account))

        return fills.take(self._without(fills, suspect, why))

    def _with_their_contracts(self, fills: Fills) -> Fills:
        book = self._book

        def why(index: int, trade: Trade) -> str | None:
            row = book.contract_row(fills.contract[index])
            if row is None or book.contracts.client[row] != fills.client[index]:
                return f"contract: the account has no contract {trade.contract}"
            fills.named_row[index] = row
            return None

        return fills.take(self._without(fills, (fills.contract != "") & ~fills.opens, why))

    def _own_accounts(self, fills: Fills) -> Ints:
        rows = self._outcomes.account_row[fills.place] = paying.own_accounts(self._closing, fills.client)
        return rows

    def _holdings(self, fills: Fills, account_rows: Ints) -> Ints:
        """The rows in which those accounts hold their fills' symbols."""
        holdings, rows = self._book.holdings, self._book.holdings_in(account_rows)
        found: Ints = rows[holdings.symbol[rows] == fills.symbol[fills.of_rows(holdings, rows)]]
        return found

    def _add_shares(self, fills: Fills, account_rows: Ints, shares: Ints) -> None:
        book, holdings = self._book, self._book.holdings
        if not (some := shares > 0).all():
            fills, account_rows, shares = fills.take(some), account_rows[some], shares[some]
        found, rows = self._holdings(fills, account_rows)[::-1], np.full(len(fills), NOT_SET)
        found = found[(holdings.contract_row[found] == NOT_SET) & (holdings.origin[found] == Origin.OWNED)]
        rows[fills.of_rows(holdings, found)] = found
        if (new := rows == NOT_SET).any():
            owners = {"client": fills.client[new], "account_row": account_rows[new]}
            rows[new] = book.add(
                holdings, Holdings.of(int(new.sum()), **owners, symbol=fills.symbol[new], origin=Origin.OWNED)
            )
        book.log.set(holdings, rows, shares=np.minimum(holdings.shares[rows] + shares, limits.STORED))

    def _take_shares(self, fills: Fills, account_rows: Ints) -> None:
        """Those of the contract that is named go first, and pledges last."""
        holdings, rows = self._book.holdings, self._holdings(fills, account_rows)
        whose = fills.of_rows(holdings, rows)
        is_other = holdings.contract_row[rows] != fills.named_row[whose]
        order = np.lexsort((paying.TAKEN_FIRST[holdings.origin[rows]], is_other, whose))
        held = holdings.shares[rows := rows[order]]
        self._book.log.set(holdings, rows, shares=held - in_turn(whose[order], held, fills.shares))

    def _buy(self, fills: Fills) -> None:
        self._add_shares(fills, account_rows := self._own_accounts(fills), fills.shares)
        paying.spend_each(self._book, account_rows, fills.value_cents + fills.fee_cents)

    def _lend(self, fills: Fills) -> None:
        """The fills of one order may share a contract."""
        book, contracts, made = self._book, self._book.contracts, fills.made()
        kind = np.where(fills.are("short"), Kind.SHORT, Kind.FINANCING)
        rows = book.contract_rows(made.tolist())
        clash, known = np.zeros(len(fills), bool), np.flatnonzero(rows != NOT_SET)
        for name, wanted in (("client", fills.client), ("kind", kind), ("symbol", fills.symbol)):
            clash[known] |= getattr(contracts, name)[rows[known]] != wanted[known]
        taken, order = book.foreign_ids.intersection(made), np.argsort(fills.place)
        order = order[~clash[order]]
        for index, name in zip(order.tolist(), made[order].tolist(), strict=True):
            if name in taken:
                clash[index] = True
            taken.add(name)
        reason = "contract: {} is already that of another account, side or symbol".format
        remain = self._without(fills, clash, lambda index, _: reason(made[index]))
        fills, rows, is_short = fills.take(remain), rows[remain], kind[remain] == Kind.SHORT

        account_rows, proceeds = self._own_accounts(fills), fills.value_cents - fills.fee_cents
        cents = np.where(is_short, np.maximum(proceeds, 0), fills.value_cents + fills.fee_cents)
        new = rows == NOT_SET
        book.debt.add_each(rows[~new], cents[~new])
        rows[new] = self._make_contracts(fills.take(new), account_rows[new], cents[new])
        book.log.set(contracts, rows, shares=np.minimum(contracts.shares[rows] + fills.shares, limits.STORED))
        book.own_cash.add_each(account_rows, proceeds * is_short)
        self._add_shares(fills, account_rows, fills.shares * ~is_short)

    def _make_contracts(self, fills: Fills, account_rows: Ints, cents: Ints) -> Ints:
        book, marks, is_short, trades = (
            self._book,
            self._closing.marks,
            fills.are("short"),
            fills.trade.tolist(),
        )
        usual = np.where(is_short, marks.short_margin[fills.symbol], marks.initial_margin[fills.symbol])
        given = np.array([NOT_SET if each.margin_ratio is UNSET else each.margin_ratio for each in trades])
        new = Contracts.of(
            len(fills),
            client=fills.client,
            account_row=account_rows,
            loan=fills.made(),
            kind=np.where(is_short, Kind.SHORT, Kind.FINANCING),
            symbol=fills.symbol,
            opened_day=fills.day,
            due_day=[NEVER if each.due is UNSET else day_of(each.due) for each in trades],
            rate=[NOT_SET if each.rate is UNSET else each.rate for each in trades],
            margin_ratio=np.where(given == NOT_SET, usual, given),
        )
        rows = book.add(book.contracts, new)
        # A fill that comes late has owed interest since it was made.
        for day in np.unique(fills.day).tolist():
            book.debt.state(rows[fills.day == day], cents[fills.day == day], 0, self._closing.when(day))
        return rows

    def _sell(self, fills: Fills) -> None:
        book, contracts = self._book, self._book.contracts
        fills, account_rows = self._accounts_with_the_shares(fills)
        self._outcomes.account_row[fills.place] = account_rows
        self._take_shares(fills, account_rows)

        rows = paying.earliest_due_first(self._closing, account_rows, short=False)
        whose = fills.of_rows(contracts, rows)
        rank = np.select(
            [rows == fills.named_row[whose], contracts.symbol[rows] == fills.symbol[whose]], [0, 1], 2
        )
        repays = np.array([bool(each.repay) for each in fills.trade.tolist()], bool)
        order = np.lexsort((rank, whose))
        order = order[((rank < 2) | repays[whose])[order]]
        rows, whose, proceeds = rows[order], whose[order], fills.value_cents - fills.fee_cents
        paid = paying.pay_in_turn(book, rows, whose, proceeds)
        self._outcomes.payments.append(np.stack([fills.place[whose], rows, paid])[:, paid > 0])
        left = proceeds - totals(whose, paid, len(fills))
        own_rows = paying.own_accounts(self._closing, fills.client[left != 0])
        book.own_cash.add_each(own_rows, left[left != 0])

    def _accounts_with_the_shares(self, fills: Fills) -> tuple[Fills, Ints]:
        """Under loan scope a client has several. A sale is then for the one named, or else the one called."""
        book, accounts, rows = self._book, self._book.accounts, self._book.accounts_of(fills.client)
        named = fills.named_row[fills.of_rows(accounts, rows)]
        is_named = np.zeros(len(rows), bool)
        is_named[named >= 0] = book.contracts.account_row[named[named >= 0]] == rows[named >= 0]
        rows = rows[(named < 0) | is_named]
        whose, holding_rows = fills.of_rows(accounts, rows), self._holdings(fills, rows)
        held = totals(
            rows.searchsorted(book.holdings.account_row[holding_rows]),
            book.holdings.shares[holding_rows],
            len(rows),
        )
        order = np.lexsort((~accounts.stands_alone[rows], accounts.called_day[rows] == NEVER, whose))
        order = order[(held >= fills.shares[whose])[order]]
        first, chosen = order[places_in_runs(whose[order]) == 0], np.full(len(fills), NOT_SET)
        chosen[whose[first]], total = rows[first], totals(whose, held, len(fills))

        def why(index: int, trade: Trade) -> str:
            if total[index] >= trade.shares:
                return "shares: its loans are called one by one and none holds so many; send a fill for each"
            return f"shares: only {total[index]} of {trade.symbol} are held"

        remain = self._without(fills, chosen == NOT_SET, why)
        return fills.take(remain), chosen[remain]

    def _cover(self, fills: Fills) -> None:
        book, contracts, account_rows = self._book, self._book.contracts, self._book.accounts_of(fills.client)
        account_rows = account_rows[book.accounts.stands_alone[account_rows]]
        rows, holding_rows = self._shorts(fills, account_rows), self._holdings(fills, account_rows)
        owed = fills.total(contracts, rows, contracts.shares[rows])
        held = fills.total(book.holdings, holding_rows, book.holdings.shares[holding_rows])

        def why(index: int, trade: Trade) -> str | None:
            # An exchange takes orders to buy only in lots, so the last of them may be more than is owed.
            in_lots = owed[index] and trade.side == "cover"
            spare = self._closing.lots(fills.symbol.item(index))[0] - 1 if in_lots else 0
            if trade.shares > owed[index] + spare:
                return f"shares: only {owed[index]} of {trade.symbol} are owed"
            return (
                f"shares: only {held[index]} of {trade.symbol} are held" if trade.side == "return" else None
            )

        suspect = (fills.shares > owed) | (fills.are("return") & (fills.shares > held))
        fills = fills.take(self._without(fills, suspect, why))
        account_rows, returns = self._own_accounts(fills), fills.are("return")
        self._take_shares(fills.take(returns), account_rows[returns])
        paying.spend_each(book, account_rows, fills.fee_cents + fills.value_cents * ~returns)
        whose = fills.of_rows(contracts, rows := self._shorts(fills, account_rows))
        given = paying.cover_in_turn(book, rows, whose, fills.shares)
        self._add_shares(fills, account_rows, fills.shares - totals(whose, given, len(fills)))
        self._outcomes.payments.append(np.stack([fills.place[whose], rows, np.zeros_like(rows)]))

    def _shorts(self, fills: Fills, account_rows: Ints) -> Ints:
        """Of each fill's symbol, in the order in which they are covered."""
        contracts, rows = (
            self._book.contracts,
            paying.earliest_due_first(self._closing, account_rows, short=True),
        )
        rows = rows[contracts.symbol[rows] == fills.symbol[fills.of_rows(contracts, rows)]]
        whose = fills.of_rows(contracts, rows)
        ordered: Ints = rows[np.lexsort((rows != fills.named_row[whose], whose))]
        return ordered
