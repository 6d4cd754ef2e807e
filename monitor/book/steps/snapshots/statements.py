"""Many accounts' snapshots as columns, and how the book differs from them."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass
from itertools import chain, compress
from operator import attrgetter
from typing import Any

import numpy as np
from msgspec import UNSET
from numpy.typing import NDArray

from monitor import limits
from monitor.arrays import Floats, Ints
from monitor.book.closing import Closing
from monitor.book.events import Difference
from monitor.book.instructions import Snapshot, StatedContract
from monitor.book.money import whole
from monitor.book.state.interest import When
from monitor.book.state.table import NEVER, NO_SYMBOL
from monitor.book.state.tables import NOT_SET, Kind
from monitor.market.days import date_of, day_of

_SIDES = {Kind.LOAN: "financing", Kind.FINANCING: "financing", Kind.SHORT: "short"}


def implied_short_id(account: str, symbol: str) -> str:
    """The id of the contract that a negative holding stands for."""
    plain = f"short:{account}:{symbol}"
    return (
        plain
        if len(plain) <= limits.ID_LENGTH
        else f"short:{hashlib.sha256(plain.encode()).hexdigest()[:32]}"
    )


def contracts_in(snapshot: Snapshot) -> list[StatedContract]:
    """Those with anything outstanding, and one for each negative holding."""
    stated = [
        each
        for each in snapshot.contracts or ()
        if each.principal or each.interest or (each.shares and each.side == "short")
    ]
    for each in snapshot.holdings:
        if each.shares < 0:
            name, owed = implied_short_id(snapshot.account, each.symbol), -int(each.shares // 1)
            stated.append(
                StatedContract(contract=name, side="short", principal=0, symbol=each.symbol, shares=owed)
            )
    return stated


def _given(records: list[Any], name: str, blank: float) -> Floats:
    value_of = attrgetter(name)
    try:
        return np.fromiter(map(value_of, records), np.float64, len(records))
    except TypeError:
        values = [blank if value is UNSET else value for value in map(value_of, records)]
        return np.fromiter(values, np.float64, len(records))


def _cents(amounts: Floats) -> Ints:
    return whole(amounts * 100).astype(np.int64)


def _days(records: list[Any], name: str) -> Ints:
    dates = list(map(attrgetter(name), records))
    days = {date: day_of(date) if date else NEVER for date in set(dates)}
    return np.fromiter(map(days.__getitem__, dates), np.int64, len(dates))


@dataclass
class Figures:
    """Contracts, in the book or as stated. `NOT_SET`, `NO_SYMBOL` or `NEVER` is an unknown figure."""

    kind: Ints
    symbol: Ints
    shares: Ints
    principal: Ints
    interest: Ints
    rate: Floats
    margin_ratio: Floats
    opened_day: Ints
    due_day: Ints

    BLANKS = (("symbol", NO_SYMBOL), ("opened_day", NEVER), ("due_day", NEVER))

    def known(self, name: str) -> NDArray[np.bool_]:
        known: NDArray[np.bool_] = getattr(self, name) != dict(self.BLANKS).get(name, NOT_SET)
        return known


class Statements:
    """The snapshots of one date, beside what the book has of those clients.

    A snapshot's `place` is its place in `snapshots`, which are in order of client.
    """

    def __init__(
        self, closing: Closing, snapshots: list[Snapshot], contracts: list[list[StatedContract]]
    ) -> None:
        self.closing, book = closing, closing.book
        clients = book.clients.numbers(each.account for each in snapshots)
        order = np.argsort(clients).tolist()
        self.clients, self.snapshots = clients[order], [snapshots[place] for place in order]
        self.day = day_of(snapshots[0].date)
        self.when: When = closing.when(self.day)
        self.cash, self.cash_interest = (
            _cents(_given(self.snapshots, name, 0)) for name in ("cash", "interest")
        )
        self.called_day, self.call_due_day = _days(self.snapshots, "called"), _days(self.snapshots, "due")
        self.ratio, self.model_ratio = (_given(self.snapshots, name, 0) for name in ("ratio", "model_ratio"))

        listed = [each.holdings for each in self.snapshots]
        exact = _given(held := list(chain.from_iterable(listed)), "shares", 0)
        is_long = exact > 0
        held, exact = list(compress(held, is_long.tolist())), exact[is_long]
        self.holding_place = np.repeat(np.arange(len(order)), list(map(len, listed)))[is_long]
        self.holding_symbol = closing.admit([each.symbol for each in held])
        self.holding_shares, self.holding_fraction = (exact // 1).astype(np.int64), np.round(exact % 1, 9)
        self.holding_pledged = _given(held, "pledged", 0).astype(np.int64)

        stated = [each for place in order for each in contracts[place]]
        self.ids = [each.contract for each in stated]
        self.contract_place = np.repeat(np.arange(len(order)), [len(contracts[place]) for place in order])
        symbol = np.full(len(stated), NO_SYMBOL)
        symbol[[bool(each.symbol) for each in stated]] = closing.admit(
            [each.symbol for each in stated if each.symbol]
        )
        interest = _given(stated, "interest", NOT_SET)
        self.stated = Figures(
            np.where([each.side == "short" for each in stated], Kind.SHORT, Kind.FINANCING),
            symbol,
            _given(stated, "shares", NOT_SET).astype(np.int64),
            _cents(_given(stated, "principal", 0)),
            np.where(interest == NOT_SET, NOT_SET, _cents(interest)),
            _given(stated, "rate", NOT_SET),
            _given(stated, "margin_ratio", NOT_SET),
            _days(stated, "opened"),
            _days(stated, "due"),
        )

        self.account_rows = book.accounts_of(self.clients)
        self.contract_rows = rows = book.contracts_of(self.account_rows)
        self.value = value = closing.value(self.account_rows)
        theirs, due_day = value.contracts, closing.due_days(rows)
        self.booked = Figures(
            np.maximum(theirs.kind, Kind.FINANCING).astype(np.int64),
            theirs.symbol.astype(np.int64),
            value.contract_shares,
            theirs.debt_cents,
            value.book.debt.whole_cents(when=self.when) - theirs.debt_cents,
            theirs.rate,
            theirs.margin_ratio,
            theirs.opened_day.astype(np.int64),
            np.where(due_day == -NEVER, NEVER, due_day),
        )
        # For each stated contract, its place among those that the book has, or `NOT_SET`.
        place_of = dict(zip(theirs.loan.tolist(), range(len(rows)), strict=True))
        self.match = np.array([place_of.get(name, NOT_SET) for name in self.ids], np.int64)

    def place_of(self, clients: Any) -> Ints:
        places: Ints = self.clients.searchsorted(clients)
        return places

    def differences(self) -> dict[int, list[Difference]]:
        """By place, for the clients that the book knows."""
        closing, count = self.closing, len(self.snapshots)
        known = np.bincount(self.place_of(self.value.accounts.client), minlength=count) > 0
        if not known.any():
            return {}
        found: dict[int, list[Difference]] = defaultdict(list)
        # A back office under the equity formula may know only net cash and net shares.
        netted = np.array([not each.contracts for each in self.snapshots]) & (
            closing.rules.margin.formula == "equity"
        )
        self._compare_cash(found, netted)
        self._compare_shares(found, netted)
        self._compare_contracts(found, netted)
        return {place: listed for place, listed in found.items() if known[place]}

    def _compare_cash(self, found: dict[int, list[Difference]], netted: NDArray[np.bool_]) -> None:
        """Stated cash may be with or without the interest that the monitor has accrued on it."""
        book, booked = self.value.book, self.booked
        accounts, contracts = self.place_of(book.accounts.client), self.place_of(book.contracts.client)

        def summed(own: Ints, by_contract: Ints) -> Ints:
            total = np.zeros(len(self.snapshots), np.int64)
            np.add.at(total, accounts, own)
            np.add.at(total, contracts, by_contract)
            return total

        net = netted[contracts]
        plain = summed(
            book.accounts.cash_cents,
            book.contracts.cash_cents - booked.principal * (net & (booked.kind != Kind.SHORT)),
        )
        accrued = summed(
            book.own_cash.whole_cents(when=self.when) - book.accounts.cash_cents,
            book.cash.whole_cents(when=self.when) - book.contracts.cash_cents - booked.interest * net,
        )
        stated, tolerance = self.cash + self.cash_interest, np.minimum(self._tolerance, np.abs(accrued))
        agrees = (self.cash == plain) | (np.abs(stated - plain - accrued) <= tolerance)
        for place in np.flatnonzero(~agrees).tolist():
            found[place].append(
                Difference("cash", int(plain[place] + accrued[place]) / 100, int(stated[place]) / 100)
            )

    def _compare_shares(self, found: dict[int, list[Difference]], netted: NDArray[np.bool_]) -> None:
        holdings, names, count = (
            self.value.holdings,
            self.closing.book.symbols,
            len(self.closing.book.symbols),
        )
        sides = []
        for place, symbol, shares, contract_place, contracts in (
            (
                self.place_of(holdings.client),
                holdings.symbol,
                holdings.shares,
                self.place_of(self.value.contracts.client),
                self.booked,
            ),
            (self.holding_place, self.holding_symbol, self.holding_shares, self.contract_place, self.stated),
        ):
            short = netted[contract_place] & (contracts.kind == Kind.SHORT)
            keys = np.concatenate(
                [place * count + symbol, contract_place[short] * count + contracts.symbol[short]]
            )
            sides.append((keys, np.concatenate([shares, -contracts.shares[short]])))
        positions, which = np.unique(np.concatenate([keys for keys, _ in sides]), return_inverse=True)
        had, has = totals = np.zeros((2, len(positions)), np.int64)
        for total, places, (_, shares) in zip(
            totals, np.split(which, [len(sides[0][0])]), sides, strict=True
        ):
            np.add.at(total, places, shares)
        differing = (
            (names[key % count], key // count, booked, stated)
            for key, booked, stated in zip(
                *(each[had != has].tolist() for each in (positions, had, has)), strict=True
            )
        )
        for name, whose, booked, stated in sorted(differing):
            found[whose].append(Difference("shares", booked, stated, symbol=name))

    def _compare_contracts(self, found: dict[int, list[Difference]], netted: NDArray[np.bool_]) -> None:
        booked, stated, theirs = self.booked, self.stated, self.value.contracts
        listed: list[tuple[int, str, Difference]] = []

        def note(place: int, name: str, what: str, had: Any, has: Any) -> None:
            if not netted[place]:
                listed.append((place, name, Difference(what, had, has, contract=name)))

        booked_place, both = self.place_of(theirs.client), np.flatnonzero(self.match != NOT_SET)
        for row in np.delete(np.arange(len(theirs)), self.match[both]).tolist():
            note(
                int(booked_place[row]),
                theirs.loan[row],
                "principal",
                self._shown("principal", booked, row),
                None,
            )
        for row in np.flatnonzero(self.match == NOT_SET).tolist():
            note(
                int(self.contract_place[row]),
                self.ids[row],
                "principal",
                None,
                self._shown("principal", stated, row),
            )
        for name, what in _COMPARED.items():
            had, has = getattr(booked, name)[self.match[both]], getattr(stated, name)[both]
            differs = np.abs(had - has) > (self._tolerance if name == "interest" else 1e-12)
            differs &= booked.known(name)[self.match[both]] & stated.known(name)[both]
            if name == "principal":
                differs &= ~self._moved_by_interest(both)
            if name == "due_day":
                differs &= ~theirs.is_loan()[self.match[both]]  # A term of trading days has no sure date.
            for row in both[differs].tolist():
                figures = self._shown(name, booked, int(self.match[row])), self._shown(name, stated, row)
                note(int(self.contract_place[row]), self.ids[row], what, *figures)
        for place, _, difference in sorted(listed, key=lambda each: each[:2]):
            found[place].append(difference)

    def _moved_by_interest(self, rows: Ints) -> NDArray[np.bool_]:
        """Interest is paid first, so a payment since the last snapshot moves a gap in it to principal."""
        theirs, match = self.value.contracts, self.match[rows]
        stated_day = self.value.accounts.stated_day[theirs.account_row]
        paid = (theirs.debt_since > np.maximum(stated_day, theirs.opened_day)) & (theirs.kind != Kind.SHORT)
        gap = np.abs(self.booked.principal[match] - self.stated.principal[rows])
        moved: NDArray[np.bool_] = paid[match] & (gap <= self._tolerance)
        return moved

    def _shown(self, name: str, figures: Figures, row: int) -> Any:
        value = getattr(figures, name).item(row)
        match name:
            case "kind":
                return _SIDES[value]
            case "symbol":
                return self.closing.book.symbols[value]
            case "due_day":
                return str(date_of(value))
        return value / 100 if name in ("principal", "interest") else value

    @property
    def _tolerance(self) -> int:
        return round(self.closing.rules.snapshots.interest_tolerance * 100)


_COMPARED = {"kind": "side", "due_day": "due"} | {
    name: name for name in ("symbol", "shares", "principal", "interest", "rate")
}
