"""What a day leaves on record, and taking a book back through such records."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from monitor.arrays import Ints
from monitor.book.state.book import Book, Scope
from monitor.book.state.movements import FIELDS, Movements, from_bits
from monitor.book.state.table import NEVER, ClientTable, column, rows_within
from monitor.book.state.tables import NOT_SET, Accounts, Contracts, Holdings
from monitor.rules import InterestRules, Section

Table = TypeVar("Table", bound=ClientTable)

MOVEMENTS_A_PART = 3_000_000


class Moment(Section):
    """Where a book stands in time, and the terms that its rows are read under."""

    day: int
    session: int
    interest: InterestRules
    scope: Scope

    @classmethod
    def of(cls, book: Book) -> Self:
        return cls(day=book.day, session=book.session, interest=book.interest, scope=book.scope)

    def set(self, book: Book) -> None:
        book.day, book.session, book.interest, book.scope = self.day, self.session, self.interest, self.scope


@dataclass(eq=False)
class EndedContracts(Contracts):
    """Rows do not last, so one that has left the book names its account by number."""

    account_number: Ints = column(np.int64)


@dataclass(eq=False)
class EndedHoldings(Holdings):
    account_number: Ints = column(np.int64)
    contract_number: Ints = column(np.int64)


@dataclass
class Changes:
    """A day's movements, and the rows that ended on it, for all clients or for some."""

    movements: Movements
    accounts: Accounts
    contracts: EndedContracts
    holdings: EndedHoldings

    @classmethod
    def of(cls, book: Book) -> Self:
        """Those of the day that the book has just closed."""
        return cls(book.log.movements(), *_by_number(book, book.day))

    @property
    def tables(self) -> tuple[Movements, Accounts, EndedContracts, EndedHoldings]:
        return self.movements, self.accounts, self.contracts, self.holdings

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Those of one day, for different clients."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            Movements.joined([part.movements for part in parts]),
            Accounts.joined([part.accounts for part in parts]),
            EndedContracts.joined([part.contracts for part in parts]),
            EndedHoldings.joined([part.holdings for part in parts]),
        )


class ChangesInParts:
    """`Changes.of` a book, a run of clients at a time, since joined they may take more memory than the book.

    Each run starts at a multiple of `step`. The book may move on before they are read.
    """

    def __init__(self, book: Book, step: int) -> None:
        self._log, parts = book.log, book.log.count() // MOVEMENTS_A_PART + 1
        self.accounts, self.contracts, self.holdings = _by_number(book, book.day)
        self._firsts = range(0, len(book.clients), (len(book.clients) // (parts * step) + 1) * step)

    def __iter__(self) -> Iterator[Changes]:
        for first in self._firsts:
            clients = range(first, first + self._firsts.step)
            yield Changes(
                self._log.of_clients(clients),
                self.accounts.take(rows_within(self.accounts.client, clients)),
                self.contracts.take(rows_within(self.contracts.client, clients)),
                self.holdings.take(rows_within(self.holdings.client, clients)),
            )


def _by_number(book: Book, ended_day: int) -> tuple[Accounts, EndedContracts, EndedHoldings]:
    """The rows with that `ended_day`, naming each other by number."""
    accounts = book.accounts.take(np.flatnonzero(book.accounts.ended_day == ended_day))
    contracts = book.contracts.take(np.flatnonzero(book.contracts.ended_day == ended_day))
    holdings = book.holdings.take(np.flatnonzero(book.holdings.ended_day == ended_day))
    numbered = (
        EndedContracts(**contracts.columns(), account_number=book.accounts.number[contracts.account_row]),
        EndedHoldings(
            **holdings.columns(),
            account_number=book.accounts.number[holdings.account_row],
            contract_number=np.append(book.contracts.number, NOT_SET)[holdings.contract_row],
        ),
    )
    contracts.account_row[:] = holdings.account_row[:] = holdings.contract_row[:] = 0
    return accounts, *numbered


def with_ended_rows(book: Book, clients: Ints, days: list[Changes]) -> Book:
    """Some clients as a book of their own, with the rows that ended on `days` in it, ready to go back."""
    part = book.part(book.accounts_of(clients))
    accounts, contracts, holdings = _by_number(part, NEVER)
    part.accounts = _in_order([accounts, *(day.accounts for day in days)])
    contracts = _in_order([contracts, *(day.contracts for day in days)])
    holdings = _in_order([holdings, *(day.holdings for day in days)])
    contracts.account_row[:] = part.accounts.rows_of(contracts.account_number)
    holdings.account_row[:] = part.accounts.rows_of(holdings.account_number)
    holdings.contract_row[:] = np.where(
        holdings.contract_number == NOT_SET, NOT_SET, contracts.rows_of(holdings.contract_number)
    )
    part.contracts = Contracts(**{name: getattr(contracts, name) for name in part.contracts.columns()})
    part.holdings = Holdings(**{name: getattr(holdings, name) for name in part.holdings.columns()})
    part.forget_rows()
    return part


def _in_order(parts: list[Table]) -> Table:
    table = type(parts[0]).joined(parts)
    return table.take(np.argsort(table.number))


def take_back(book: Book, movements: Movements) -> None:
    """Undo the latest movements of a book made by `with_ended_rows`."""
    for field in np.unique(movements.field).tolist():
        chosen = np.flatnonzero(movements.field == field)
        # Of several movements of one figure, the first has the value to go back to.
        numbers, first = np.unique(movements.number[chosen], return_index=True)
        before = movements.before[chosen[first]]
        table_name, name = FIELDS[field].split(".")
        table = getattr(book, table_name)
        values = getattr(table, name)
        if name == "account_row":
            before = book.accounts.rows_of(before)
            book.forget_rows()
        values[table.rows_of(numbers)] = from_bits(before, values.dtype)


def take_back_day(book: Book, day: int, movements: Movements) -> None:
    """Undo the rest of a day. The rows that it added, which hold nothing any more, count as ended."""
    take_back(book, movements)
    for table in book.tables:
        table.ended_day[table.booked_day >= day] = day
