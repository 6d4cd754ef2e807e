"""How each client stands as a whole: the account that a snapshot of it would state, and its figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Columns, Flags, Floats, Ints, Smalls
from monitor.book.available import available_margin, withdrawable
from monitor.book.engine import Engine
from monitor.book.money import whole
from monitor.book.state.book import Book
from monitor.book.state.tables import Accounts, Contracts, Holdings, Kind, Origin
from monitor.book.valuation import Valuation
from monitor.market.calendars import Calendar
from monitor.model.policy import Reason

# Each is worse than the one before. A breach is a margin that is gone and not yet called.
State = Literal["ok", "warning", "breach", "held", "called", "deferred"]
STATES: tuple[State, ...] = get_args(State)
OK, WARNING, BREACH, HELD, CALLED, DEFERRED = range(len(STATES))

CLIENTS_AT_A_TIME = 50_000


def awaits_fill(value: Valuation) -> Flags:
    """Its call has run out, and it has something that the broker can sell, buy back or pay with."""
    accounts = value.accounts
    run_out = accounts.is_called() & (accounts.due_session <= value.book.session)
    can_act = (accounts.deferred == 0) & ~value.held & ((value.assets >= 0.5) | (value.sums.shorts > 0))
    ordered: Flags = run_out & can_act & (value.rules.liquidation.mode == "order")
    return ordered


def states_of(value: Valuation) -> NDArray[np.int8]:
    """By account, a place in `STATES`."""
    accounts, spare = value.accounts, value.remaining_margin(value.rules.margin.warning_buffer)
    deferred = (value.most_over_contracts(value.contracts.deferred) > 0) | (
        (accounts.deferred > 0) & accounts.is_called()
    )
    return np.select(
        [
            deferred,
            accounts.is_called(),
            value.held,
            value.debt <= 0,
            value.remaining_margin() <= 0,
            spare <= 0,
        ],
        [DEFERRED, CALLED, HELD, OK, BREACH, WARNING],
        OK,
    ).astype(np.int8)


@dataclass(frozen=True)
class Standing:
    """Some clients, each as one account. `state` is the worst among the accounts that it has in the book."""

    value: Valuation
    state: NDArray[np.int8]

    def figures(self) -> Columns:
        """Money is in currency units, and `ratio` is NaN where nothing is owed."""
        value = self.value

        def money(cents: Floats) -> Floats:
            return whole(cents) / 100 + 0.0

        ratio = np.divide(
            value.assets, value.debt, out=np.full(len(self.state), np.nan), where=value.debt > 0
        )
        return {
            "account": np.array(value.book.clients.of(value.accounts.client), object),
            "cash": money(value.cash),
            "assets": money(value.assets),
            "debt": money(value.debt),
            "equity": money(value.equity),
            "ratio": np.round(ratio, 6),
            "required_ratio": np.round(value.accounts.required_ratio, 6),
            "requirement": money(value.sums.requirement(value.rules)),
            "remaining_margin": money(value.remaining_margin()),
            "available_margin": money(available_margin(value)),
            "withdrawable": money(withdrawable(value)),
            "state": np.array(STATES, object)[self.state],
        }


def standings(engine: Engine) -> Iterator[Standing]:
    """Every client with an open account, in order of name. An empty book gives one that is empty."""
    book = engine.book
    clients = np.unique(book.accounts.client[book.accounts.is_open()])
    clients = clients[book.clients.order(clients)]
    for start in range(0, max(len(clients), 1), CLIENTS_AT_A_TIME):
        yield standing_of(engine, clients[start : start + CLIENTS_AT_A_TIME])


def figures_of(engine: Engine) -> Columns:
    parts = [each.figures() for each in standings(engine)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def standing_of(engine: Engine, clients: Ints | Smalls) -> Standing:
    """In the order given. Balances are first made whole cents, so a snapshot can state them exactly."""
    booked = engine.value(engine.book.accounts_of(clients))
    order = np.argsort(clients)
    place = order[clients[order].searchsorted(booked.accounts.client)]
    state = np.zeros(len(clients), np.int8)
    np.maximum.at(state, place, states_of(booked))

    book = booked.book.copy()
    book.accounts = _accounts(booked, place, clients)
    book.contracts = _contracts(booked, place, engine.market.calendar)
    book.holdings = _holdings(booked.book, place)
    book.forget_rows()
    return Standing(Valuation(book, booked.marks, booked.rules), state)


def _accounts(booked: Valuation, place: Ints, clients: Ints | Smalls) -> Accounts:
    """Deposits join the cash, ratios are weighted by debt, and the call is the one that falls due last."""
    book, (accounts, contracts, _) = booked.book, booked.book.tables
    contract_place, own = place[contracts.account_row], np.flatnonzero(accounts.stands_alone)

    def summed(by_account: Ints, by_contract: Ints) -> Ints:
        total = np.zeros(len(clients), np.int64)
        np.add.at(total, place, by_account)
        np.add.at(total, contract_place, by_contract)
        return total

    merged = Accounts.of(len(clients), client=clients, stands_alone=True, reason=Reason.CONTRACT)
    merged.name[place[own]] = accounts.name[own]
    merged.cash_cents = summed(accounts.cash_cents, contracts.cash_cents)
    merged.cash_interest_cents = (
        summed(book.own_cash.whole_cents(), book.cash.whole_cents()) - merged.cash_cents
    )
    merged.cash_since[:] = book.own_cash.accrual.clock((book.session, book.day))

    loans = np.flatnonzero(contracts.is_loan())
    for table, rows, places in ((contracts, loans, contract_place[loans]), (accounts, own, place[own])):
        merged.required_ratio[places] = table.required_ratio[rows]
        merged.reason[places[table.reason[rows] != Reason.CONTRACT]] = Reason.MODEL
    debt, weighted = (
        np.bincount(place, each, len(clients)) for each in (booked.debt, booked.sums.weighted_debt)
    )
    mixed = np.intersect1d(contract_place[loans], np.flatnonzero(debt > 0))
    merged.required_ratio[mixed] = np.round(weighted[mixed] / debt[mixed], 12)

    by_due = np.argsort(accounts.due_session, kind="stable")
    for name in ("called_day", "due_session", "due_day"):
        getattr(merged, name)[place[by_due]] = getattr(accounts, name)[by_due]
    return merged


def _contracts(booked: Valuation, place: Ints, calendar: Calendar) -> Contracts:
    """A loan becomes financing that is due at the end of its term."""
    book, contracts = booked.book, booked.contracts.copy()
    loans = np.flatnonzero(contracts.is_loan())
    contracts.due_day[loans] = book.due_days(loans, calendar)
    contracts.kind[loans] = Kind.FINANCING
    contracts.shares = booked.contract_shares
    contracts.cash_cents[:] = contracts.cash_interest_cents[:] = 0
    contracts.debt_interest_cents = book.debt.whole_cents() - contracts.debt_cents
    contracts.debt_since[:] = book.debt.clock(slice(None))
    contracts.account_row[:] = place[contracts.account_row]
    owing = contracts.debt_cents + contracts.debt_interest_cents > 0
    rows = np.flatnonzero(owing | ((contracts.kind == Kind.SHORT) & (contracts.shares > 0)))
    return contracts.take(rows[np.argsort(contracts.account_row[rows], kind="stable")])


def _holdings(book: Book, place: Ints) -> Holdings:
    """In order of symbol, a row for what is owned and then one for what is pledged."""
    held = book.holdings.take((book.holdings.shares > 0) | (book.holdings.fraction > 0))
    symbols, which = np.unique(held.symbol, return_inverse=True)
    rank = np.argsort(book.symbols.order(symbols))[which]
    pledged = held.origin == Origin.PLEDGED
    keys = (place[held.account_row] * len(symbols) + rank) * 2 + pledged
    _, first, row = np.unique(keys, return_index=True, return_inverse=True)
    merged = Holdings.of(
        len(first),
        client=held.client[first],
        account_row=place[held.account_row[first]],
        symbol=held.symbol[first],
        origin=np.where(pledged[first], Origin.PLEDGED, Origin.OWNED),
    )
    np.add.at(merged.shares, row, held.shares)
    np.add.at(merged.fraction, row, held.fraction)
    return merged
