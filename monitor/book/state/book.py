"""The book: its tables, and the changes that touch several of them at once."""

import copy
import zlib
from collections import Counter, defaultdict
from itertools import repeat
from typing import Any, Literal, TypeVar

import numpy as np

from monitor import limits
from monitor.arrays import Flags, Ints, Smalls
from monitor.book.state.interest import Balance, Debt, OwnCash
from monitor.book.state.movements import Cause, Log, Movements
from monitor.book.state.table import NEVER, ClientTable, RowIndex, places_in
from monitor.book.state.tables import NOT_SET, Accounts, Contracts, Holdings, Kind, Origin, Securities
from monitor.market.calendars import Calendar
from monitor.market.names import Names
from monitor.rules import InterestRules

Scope = Literal["loan", "account"]
Table = TypeVar("Table", bound=ClientTable)

# Rows that have ended are dropped once they are this share of a table, since dropping them moves the rest.
_ENDED_SHARE = 1 / 8


class Book:
    """Every client's position as of the close of `day`."""

    def __init__(self, interest: InterestRules, symbols: Names, scope: Scope = "loan") -> None:
        self.accounts, self.contracts, self.holdings = Accounts.of(0), Contracts.of(0), Holdings.of(0)
        self.securities = Securities.of(0)
        self.clients, self.symbols = Names(), symbols
        self.interest, self.scope = interest, scope
        self.day, self.session = NEVER, 0
        self.last_numbers: dict[str, int] = {table.NAME: 0 for table in self.tables}
        self.log = Log(NEVER)
        # A store keeps these, and gives back as much of them as a day needs.
        self.earlier_share_movements: list[Movements] = []
        self.earlier_reversible: list[Movements] = []
        self.ended_contracts: list[Contracts] = []  # a reversal may bring back any but a loan
        self.ended_ids: dict[str, str] = {}  # with their clients
        self.foreign_ids: set[str] = set()  # the loans of other shards
        self._open_numbers: dict[str, int] | None = None
        self._since_ended: list[list[str]] = []  # ids that are taken out of those when they are next needed
        self.forget_rows()

    @property
    def tables(self) -> tuple[Accounts, Contracts, Holdings]:
        return self.accounts, self.contracts, self.holdings

    @property
    def cash(self) -> Balance:
        """Loans' deposits."""
        return Balance(self.contracts, self.interest, (self.session, self.day), self.log)

    @property
    def own_cash(self) -> OwnCash:
        return OwnCash(self.accounts, self.interest, (self.session, self.day), self.log)

    @property
    def debt(self) -> Debt:
        return Debt(self.contracts, self.interest, (self.session, self.day), self.log)

    def begin(self, day: int, symbols: int) -> None:
        """Start the movements of the next day. The book stays at its last close."""
        if len(moved := self.log.movements(only_shares=True)):
            self.earlier_share_movements.append(moved)
        if len(moved := self.log.reversible()):
            self.earlier_reversible.append(moved)
        ended = (self.contracts.ended_day == self.log.day) & ~self.contracts.is_loan()
        if self.log.day != NEVER and ended.any():
            self.ended_contracts.append(self.contracts.take(ended))
        self.log = Log(day)
        self.sweep()
        self.make_room(symbols)

    def make_room(self, symbols: int) -> None:
        self.securities.extend(Securities.of(symbols - len(self.securities)))

    def forget_stored(self) -> None:
        """Let go of what a store now keeps."""
        self.earlier_reversible, self.ended_contracts = [], []
        self.log, self.earlier_share_movements, self.ended_ids, self.foreign_ids = (
            Log(self.day),
            [],
            {},
            set(),
        )

    # Finding rows

    def contract_row(self, loan: str) -> int | None:
        """The row of an open contract."""
        number = self.numbers_by_id().get(loan)
        return None if number is None else int(self.contracts.number.searchsorted(number))

    def contract_rows(self, loans: list[str]) -> Ints:
        """`contract_row` for many, with `NOT_SET` for one that is not open."""
        numbers = np.fromiter(map(self.numbers_by_id().get, loans, repeat(0)), np.int64, len(loans))
        return np.where(numbers > 0, self.contracts.rows_of(numbers), NOT_SET)

    def taken_ids(self, ids: set[str]) -> set[str]:
        """Those that a contract has or has had, in any shard."""
        return (self.numbers_by_id().keys() & ids) | (self.ended_ids.keys() & ids) | (self.foreign_ids & ids)

    def numbers_by_id(self) -> dict[str, int]:
        if self._open_numbers is None:
            rows = self.contracts.open_rows()
            ids, numbers = self.contracts.loan[rows].tolist(), self.contracts.number[rows].tolist()
            self._open_numbers, self._since_ended = dict(zip(ids, numbers, strict=True)), []
        while self._since_ended:
            for loan in self._since_ended.pop():
                del self._open_numbers[loan]
        return self._open_numbers

    def accounts_of(self, clients: Ints | Smalls) -> Ints:
        return self._open_rows(self.accounts, "client", clients)

    def contracts_of(self, account_rows: Ints | Smalls) -> Ints:
        return self._open_rows(self.contracts, "account_row", account_rows)

    def holdings_of(self, contract_rows: Ints | Smalls) -> Ints:
        return self._open_rows(self.holdings, "contract_row", contract_rows)

    def holdings_in(self, account_rows: Ints | Smalls) -> Ints:
        return self._open_rows(self.holdings, "account_row", account_rows)

    def _open_rows(self, table: ClientTable, name: str, wanted: Ints | Smalls) -> Ints:
        rows = self._indexes[table.NAME, name].rows(getattr(table, name), wanted)
        found: Ints = rows[table.ended_day[rows] == NEVER]
        return found

    def prepare(self) -> None:
        """Do ahead of a day what would otherwise keep its calls waiting."""
        self.numbers_by_id()
        for table, name in zip(self.tables, ("client", "account_row", "account_row"), strict=True):
            table.reserve(len(table) // 16)
            self._indexes[table.NAME, name].sort(getattr(table, name))

    def forget_rows(self) -> None:
        """After rows have moved, or changed their account."""
        self._indexes: dict[tuple[str, str], RowIndex] = defaultdict(RowIndex)

    def shares_of(self, contract_row: int) -> tuple[int, dict[str, int]]:
        """The shares that a contract bought, and the others that back it, by symbol."""
        holdings, bought, others = self.holdings, 0, Counter[str]()
        for row in self.holdings_of(np.array([contract_row])).tolist():
            if holdings.origin[row] == Origin.BOUGHT:
                bought = int(holdings.shares[row])
            else:
                others[self.symbols[holdings.symbol[row]]] += int(holdings.shares[row])
        return bought, dict(sorted((+others).items()))

    def due_days(self, contract_rows: Ints, calendar: Calendar) -> Ints:
        """When contracts fall due, as far as the calendar knows. One with no date comes after any other."""
        contracts, due_day = self.contracts, self.contracts.due_day[contract_rows]
        days = np.where(due_day == NEVER, -NEVER, due_day).astype(np.int64)
        if (is_loan := contracts.kind[contract_rows] == Kind.LOAN).any():
            rows = contract_rows[is_loan]
            sessions = contracts.opened_session[rows] + contracts.term_days[rows] - self.session
            days[is_loan] = calendar.sessions_from(self.day, sessions)
        return days

    def held_symbol(self, name: str) -> int | None:
        """A symbol's number, if any account holds or owes it."""
        symbol, contracts = self.symbols.find(name), self.contracts
        held = ((self.holdings.symbol == symbol) & self.holdings.is_watched()).any()
        return symbol if held or ((contracts.symbol == symbol) & (contracts.shares > 0)).any() else None

    def holdings_in_doubt(self) -> Flags:
        if not (doubted := self.securities.in_doubt()).any():
            return np.zeros(len(self.holdings), bool)
        return doubted[self.holdings.symbol] & self.holdings.is_watched()

    def shorts_in_doubt(self) -> Flags:
        contracts = self.contracts
        if not (doubted := self.securities.in_doubt()).any():
            return np.zeros(len(contracts), bool)
        shorts: Flags = doubted[contracts.symbol] & (contracts.kind == Kind.SHORT) & (contracts.shares > 0)
        return shorts

    def count_loans_in_doubt(self) -> int:
        """Contracts that a doubted price backs: a loan's own holdings, or else those of its account."""
        holdings, contracts = self.holdings.take(self.holdings_in_doubt()), self.contracts
        own = holdings.contract_row == NOT_SET
        waits = np.isin(contracts.account_row, holdings.account_row[own]) | self.shorts_in_doubt()
        waits[holdings.contract_row[~own]] = True
        return int((waits & contracts.is_open()).sum())

    # Copies

    def copy(self) -> "Book":
        twin = self._with(*(table.twin() for table in self.tables))
        twin.securities = self.securities.copy()
        twin._indexes.update((key, copy.copy(index)) for key, index in list(self._indexes.items()))
        twin.earlier_share_movements = [*self.earlier_share_movements, self.log.movements(only_shares=True)]
        twin.earlier_reversible = [*self.earlier_reversible, self.log.reversible()]
        twin.ended_contracts = [*self.ended_contracts]
        twin.ended_ids, twin.foreign_ids = dict(self.ended_ids), set(self.foreign_ids)
        return twin

    def part(self, account_rows: Ints) -> "Book":
        """Some open accounts, given in order, as a book of their own. It shares this one's securities."""
        contract_rows = self.contracts_of(account_rows)
        part = self._with(
            self.accounts.take(account_rows),
            self.contracts.take(contract_rows),
            self.holdings.take(self.holdings_in(account_rows)),
        )
        for table in (part.contracts, part.holdings):
            table.account_row[:] = places_in(account_rows, table.account_row)
        backs = part.holdings.contract_row != NOT_SET
        part.holdings.contract_row[backs] = places_in(contract_rows, part.holdings.contract_row[backs])
        return part

    def _with(self, *tables: Any) -> "Book":
        twin = copy.copy(self)
        twin.accounts, twin.contracts, twin.holdings = tables
        twin.last_numbers, twin.log, twin._open_numbers = dict(self.last_numbers), Log(self.day), None
        twin.earlier_share_movements, twin.ended_ids, twin.foreign_ids = [], {}, set()
        twin.earlier_reversible, twin.ended_contracts = [], []
        twin.forget_rows()
        return twin

    # Changes

    def put_back(self, clients: Ints, part: "Book") -> None:
        """Replace all the rows of some clients with the open ones of `part`."""
        part = part.part(part.accounts.open_rows())
        part.contracts.account_row += len(self.accounts)
        part.holdings.account_row += len(self.accounts)
        part.holdings.contract_row[part.holdings.contract_row != NOT_SET] += len(self.contracts)
        kept = []
        for table, more in zip(self.tables, part.tables, strict=True):
            others = np.flatnonzero(table.is_open() & ~np.isin(table.client, clients))
            rows = np.concatenate([others, table.extend(more)])
            kept.append(rows[np.argsort(table.number[rows], kind="stable")])
        self._keep(kept)
        self.last_numbers, self._open_numbers = dict(part.last_numbers), None

    def add(self, table: Table, new: Table) -> Ints:
        """Number and append rows, and return them. What they hold is for the caller to log."""
        new.number[:] = self.last_numbers[table.NAME] + 1 + np.arange(len(new))
        new.booked_day[:] = self.log.day
        self.last_numbers[table.NAME] += len(new)
        if isinstance(new, Contracts) and self._open_numbers is not None:
            self.numbers_by_id().update(zip(new.loan.tolist(), new.number.tolist(), strict=True))
        return table.extend(new)

    def add_shares(
        self, account_row: int, contract_row: int, symbol: int, origin: int, shares: int, **about: Any
    ) -> int:
        """Add to a loan's holding or, with `NOT_SET`, the account's, making it if need be. Return its row."""
        holdings = self.holdings
        for row in self.holdings_of_symbol(account_row, symbol):
            if holdings.contract_row[row] == contract_row and holdings.origin[row] == origin:
                break
        else:
            owner = {"client": self.accounts.client[account_row], "account_row": account_row}
            new = Holdings.of(1, **owner, contract_row=contract_row, symbol=symbol, origin=origin)
            row = int(self.add(holdings, new)[0])
        self.log.set_one(
            holdings, row, "shares", min(holdings.shares.item(row) + shares, limits.STORED), **about
        )
        return row

    def keep_unpaid(self, holding_row: int, cents: int, pay_day: int) -> None:
        """So much of the account's cash is a dividend that cannot leave before `pay_day`."""
        holdings = self.holdings
        if cents and pay_day > self.day:
            if (due := holdings.pay_day.item(holding_row)) > self.day:
                cents, pay_day = cents + holdings.unpaid_cents.item(holding_row), max(pay_day, due)
            self.log.set_one(holdings, holding_row, "unpaid_cents", min(cents, limits.STORED))
            self.log.set_one(holdings, holding_row, "pay_day", pay_day)

    def holdings_of_symbol(self, account_row: int, symbol: int) -> list[int]:
        rows = self.holdings_in(np.array([account_row]))
        found: list[int] = rows[self.holdings.symbol[rows] == symbol].tolist()
        return found

    def carry_shares(
        self, number: int, account_row: int, contract_row: int, symbol: int, origin: int, shares: int
    ) -> int:
        """Take on the shares of the holding with `number`, whose loan is ending."""
        if origin != Origin.PLEDGED:
            origin = Origin.OWNED if contract_row == NOT_SET else Origin.LEFT
        about = {"cause": Cause.CARRIED, "reference": str(number)}
        return self.add_shares(account_row, contract_row, symbol, origin, shares, **about)

    def end_calls(self, account_rows: Ints) -> None:
        never = dict.fromkeys(("called_day", "due_session", "due_day"), NEVER)
        self.log.set(
            self.accounts, account_rows, cause=None, **never, top_up_cents=0, paid_in_doubt=False, deferred=0
        )
        self.log.set(self.contracts, self.contracts_of(account_rows), deferred=0)

    def end_holdings(self, rows: Ints, cause: Cause | None = None) -> None:
        self.log.set(self.holdings, rows, cause=cause, shares=0, fraction=0)
        self.log.set(self.holdings, rows, ended_day=self.log.day)

    def end_contracts(self, rows: Ints) -> Ints:
        """What they hold and owe leaves the book. Return the rows of their accounts that go on."""
        contracts = self.contracts
        self.cash.clear(loans := rows[contracts.kind[rows] == Kind.LOAN])
        self.debt.clear(rows)
        self.end_holdings(self.holdings_of(loans), Cause.RETURNED)
        self.log.set(contracts, rows, shares=0, deferred=0, ended_day=self.log.day)
        ids = contracts.loan[rows].tolist()
        self.ended_ids.update(zip(ids, self.clients.of(contracts.client[rows]), strict=True))
        if self._open_numbers is not None:
            self._since_ended.append(ids)

        account_rows = np.unique(contracts.account_row[rows]).astype(np.int64)
        goes_on = np.isin(account_rows, contracts.account_row[self.contracts_of(account_rows)])
        goes_on |= self.accounts.stands_alone[account_rows]
        self.end_accounts(account_rows[~goes_on])
        going_on: Ints = account_rows[goes_on]
        return going_on

    def end_accounts(self, rows: Ints) -> None:
        """They have no contracts left. Any cash and holdings of their own leave the book."""
        alone = rows[self.accounts.stands_alone[rows]]
        self.own_cash.clear(alone)
        self.end_holdings(self.holdings_in(alone))
        self.end_calls(rows)
        self.log.set(self.accounts, rows, ended_day=self.log.day)

    def sweep(self) -> None:
        """Drop the rows that have ended, if there are many."""
        if any(table.count_open() < len(table) * (1 - _ENDED_SHARE) for table in self.tables):
            self._keep([table.open_rows() for table in self.tables])

    def _keep(self, kept: list[Ints]) -> None:
        """Only some rows of each table, in the order given."""
        account_row, contract_row = (np.full(len(table) + 1, NOT_SET, np.int32) for table in self.tables[:2])
        for moved_to, rows in zip((account_row, contract_row), kept, strict=False):
            moved_to[rows] = np.arange(len(rows))
        for table, rows in zip(self.tables, kept, strict=True):
            table.keep(rows)
        self.contracts.account_row[:] = account_row[self.contracts.account_row]
        self.holdings.account_row[:] = account_row[self.holdings.account_row]
        self.holdings.contract_row[:] = contract_row[self.holdings.contract_row]
        self.forget_rows()


def shard_of(account: str, count: int) -> int:
    return zlib.crc32(account.encode()) % count
