"""The one mend for an input that comes late or changes: its clients' days are run again.

They are run twice, as they were and as they should have been, and the difference is told. Nothing here
writes, so `verify` can do the same.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
from sqlalchemy import Connection

from monitor.arrays import Ints
from monitor.book import mending
from monitor.book.day import Day
from monitor.book.engine import Engine
from monitor.book.events import Event, Outcome
from monitor.book.instructions import (
    Confirm,
    Instruction,
    Open,
    Reverse,
    Settle,
    Snapshot,
    SnapshotComplete,
    Trade,
)
from monitor.book.precedent import Precedent
from monitor.book.recorder import Recorder
from monitor.book.state.book import Book
from monitor.book.state.past import Changes, Moment
from monitor.book.state.tables import Securities
from monitor.book.valuation import Valuation
from monitor.market.days import date_of, day_of
from monitor.service.corrections import tell_closes
from monitor.service.learnt import Learnt
from monitor.store import history, journal, loans, reversals
from monitor.store.history import CLIENTS_A_DRAWER, DayRecord


@dataclass
class _Run:
    engine: Engine
    events: list[Event] = field(default_factory=list)
    records: list[DayRecord] = field(default_factory=list)


@dataclass(frozen=True)
class _Chosen:
    """Some clients' snapshots, out of any number."""

    snapshots: Iterable[Snapshot]
    names: set[str]

    def __iter__(self) -> Iterator[Snapshot]:
        return (each for each in self.snapshots if each.account in self.names)


class Rerun:
    """For a journal entry of the kind `rerun`. `book` is the book ahead of it, and `apply` corrects it."""

    def __init__(self, connection: Connection, book: Book, entry: journal.Entry, learnt: Learnt) -> None:
        self._learnt = learnt
        self._connection, self._book, self._entry, self._number = connection, book, entry, entry.number
        self._day = day_of(entry.day.date)
        self._was, self._now = (
            list(journal.days_since(connection, self._day, book.day, before))
            for before in (entry.number, entry.number + 1)
        )
        self._recorded = history.recorded_days(connection, self._day, book.day, entry.number)
        self._late = journal.with_instructions(connection, entry)
        self._owners = self._find_owners()
        instructions = (each for day, _ in self._now for each in day.instructions)
        self._reversed = reversals.targets(connection, book, instructions, entry.number)
        self._symbols, self._clients = self._touched()

    def apply(self) -> tuple[list[Event], list[DayRecord], Engine]:
        """Return the events that tell of it, the days' new records, and an engine that has learnt them."""
        connection, book, clients, number = self._connection, self._book, self._clients, self._number
        changes = history.changes_since(connection, self._day, book.day, clients, number)
        eve, precedents = mending.go_back(book, clients, changes)
        moment, eve.securities, _ = history.eve(connection, self._recorded[0], number)
        moment.set(eve)
        first_rules = next(rules for _, rules in self._now if rules)
        start = self._learnt.engine_on_eve(
            connection, journal.rules_named(connection, first_rules), eve, self._day, number
        )
        was = self._run(start.snapshot(), self._was, precedents, number)
        # Where sales are ordered, a call that was missed is made only now, and only if it is still due.
        precedents[book.day].called_clients = set(clients.tolist())
        now = self._run(start, self._now, precedents, number + 1)

        shard, marks = now.engine.rules.shard, now.engine.marks()
        recorder = Recorder(
            date_of(self._day), self._entry.after_seq, "" if shard.count == 1 else str(shard.index)
        )
        self._tell_closes(recorder, mending.outcomes(was.events, now.events, self._day), [was, now], changes)
        recorder.move_to(date_of(book.day))
        mending.tell_events(recorder, was.events, now.events, str(number), self._late)
        part = now.engine.book
        before, after = (
            Valuation(each.part(each.accounts_of(clients)), marks, now.engine.rules) for each in (book, part)
        )
        mending.tell_accounts(recorder, before, after, str(number))

        records = self._merged(now.records, changes)
        book.put_back(clients, part)
        book.securities = self._corrected(book.securities, part.securities)
        Moment.of(part).set(book)
        now.engine.book = book
        return recorder.take(), records, now.engine

    def _find_owners(self) -> dict[str, str]:
        """The client of each contract that an instruction of these days names, or asks to make."""
        book, owners = self._book, dict[str, str]()
        instructions = [each for day, _ in self._now for each in day.instructions]
        named = loans.ids_named(instructions)
        owners |= {each.loan: each.account for each in instructions if isinstance(each, Open)}
        owners |= {each.contract or each.id: each.account for each in instructions if isinstance(each, Trade)}
        owners |= loans.accounts_of_ended(self._connection, named, book.day, self._number)
        rows = {name: row for name in named if (row := book.contract_row(name)) is not None}
        return owners | {name: book.clients[book.contracts.client[row]] for name, row in rows.items()}

    def _owner(self, instruction: Instruction) -> str | None:
        if isinstance(instruction, Reverse) and instruction.instruction in self._reversed:
            return self._reversed[instruction.instruction].account
        return getattr(instruction, "account", None) or self._owners.get(
            getattr(instruction, "loan", None) or ""
        )

    def _touched(self) -> tuple[Ints | None, Ints]:
        """The symbols that it is about, with None for all; and the clients that it can affect."""
        book, late = self._book, self._late
        names = {
            *late.closes.symbols,
            *(each.symbol for each in late.actions),
            *(each.symbol for each in late.securities),
        }
        names |= {each.symbol for each in late.instructions if isinstance(each, Confirm | Settle)}
        # A position may have come from another symbol, or have gone to one.
        actions = (each for day, _ in (*self._was, *self._now) for each in day.actions)
        pairs = [{each.symbol, each.new_symbol} for each in actions if each.new_symbol]
        while more := {name for pair in pairs if pair & names for name in pair} - names:
            names |= more
        symbols, is_new_day = (
            book.symbols.numbers(sorted(names)),
            self._day not in self._recorded and bool(self._now[0][1]),
        )
        accounts = {self._owner(each) for each in chain(late.instructions, late.snapshots)}
        found = [np.zeros(0, np.int64)]
        if names:
            held: list[tuple[Any, Any]] = [
                (table.client[table.is_open()], table.symbol[table.is_open()]) for table in book.tables[1:]
            ]
            ended = history.ended_positions(self._connection, self._day, book.day, self._number)
            found += [clients[np.isin(held_symbols, symbols)] for clients, held_symbols in chain(held, ended)]
            instructions = (each for day, _ in self._now for each in day.instructions)
            accounts |= {
                self._owner(each)
                for each in instructions
                if is_new_day or getattr(each, "symbol", None) in names
            }
        found.append(book.clients.numbers(sorted(filter(None, accounts))))
        if is_new_day:
            return None, np.arange(len(book.clients))
        return symbols, np.unique(np.concatenate(found)).astype(np.int64)

    def _run(
        self,
        engine: Engine,
        days: list[tuple[Day, str | None]],
        precedents: dict[int, Precedent],
        before: int,
    ) -> _Run:
        connection, book, run = self._connection, engine.book, _Run(engine)
        names = set(book.clients.of(self._clients))
        theirs = [each for day, _ in days for each in day.instructions if self._is_theirs(each, names)]
        book.ended_ids = loans.accounts_of_ended(connection, loans.ids_named(theirs), book.day, self._number)
        book.foreign_ids = {
            name for name, owner in self._owners.items() if owner not in names
        } - book.ended_ids.keys()
        reversals.recall(connection, book, theirs, self._number)
        history.recall_shares(
            connection, book, [action for day, _ in days for action in day.actions], self._number
        )
        for day, rules in days:
            if rules is None:
                run.engine.learn(day)
                continue
            if rules != run.engine.fingerprint:
                named = journal.rules_named(connection, rules)
                run.engine = self._learnt.engine_on_eve(connection, named, book, day_of(day.date), before)
                run.engine.fingerprint = rules
            snapshots = _Chosen(day.snapshots, names)
            book.foreign_ids.update(self._contracts_of_others(snapshots, names))
            day = replace(
                day,
                instructions=[each for each in day.instructions if self._is_theirs(each, names)],
                snapshots=snapshots,
            )
            eve = Moment.of(book), book.securities.copy()
            run.events += chain.from_iterable(run.engine.stages(day, precedent=precedents[day_of(day.date)]))
            run.records.append(DayRecord.of(*eve, book, run.engine.marks()))
        return run

    def _is_theirs(self, instruction: Instruction, names: set[str]) -> bool:
        """What is for a symbol, or for a loan that nobody has, is for everyone."""
        owner = self._owner(instruction)
        return owner in names if owner else not isinstance(instruction, SnapshotComplete)

    def _contracts_of_others(self, snapshots: Iterable[Snapshot], names: set[str]) -> Iterator[str]:
        book = self._book
        for each in (contract for snapshot in snapshots for contract in snapshot.contracts or ()):
            row = book.contract_row(each.contract)
            if row is not None and book.clients[book.contracts.client[row]] not in names:
                yield each.contract

    def _tell_closes(
        self, recorder: Recorder, outcomes: list[Outcome], runs: list[_Run], changes: dict[int, Changes]
    ) -> None:
        """An outcome is told under each corrected symbol that its client has held."""
        book, held = self._book, set[tuple[int, int]]()
        tables: list[Any] = [each.holdings for each in changes.values()] + [
            run.engine.book.holdings for run in runs
        ]
        tables += [part.holdings for record in runs[-1].records for part in record.changes]
        for table in (*tables, *(run.engine.book.contracts for run in runs)):
            held.update(zip(table.symbol.tolist(), table.client.tolist(), strict=True))
        by_client: dict[int | None, list[Outcome]] = {}
        for each in outcomes:
            by_client.setdefault(book.clients.find(each.account), []).append(each)
        by_symbol: dict[str, list[Outcome]] = {}
        for symbol, client in sorted(held, key=lambda pair: book.clients[pair[1]]):
            if symbol >= 0:
                by_symbol.setdefault(book.symbols[symbol], []).extend(by_client.get(client, ()))
        known = self._was[0][0] if self._was and self._was[0][0].date == self._late.date else None
        tell_closes(
            recorder, known, self._late.closes, self._number, lambda symbol: by_symbol.get(symbol, []), True
        )

    def _merged(self, records: list[DayRecord], changes: dict[int, Changes]) -> list[DayRecord]:
        """The clients' new records, with what the store has of the others."""
        connection, clients, number = self._connection, self._clients, self._number
        others = history.changes_since(connection, self._day, self._book.day, clients, number, others=True)
        for record in records:
            day = record.moment.day
            record.changes = [Changes.joined([*filter(None, [others.get(day)]), *record.changes])]
            record.replaced_drawers = np.unique(clients // CLIENTS_A_DRAWER).tolist()
            record.replaced_numbers = changes[day].contracts.number.tolist() if day in changes else []
            if day in self._recorded:
                _, securities, shares = history.eve(connection, day, number)
                record.eve_securities = self._corrected(securities, record.eve_securities)
                shares = shares.take(~np.isin(shares.client, clients))
                record.share_movements = shares.joined([shares, record.share_movements])
        return records

    def _corrected(self, old: Securities, new: Securities) -> Securities:
        """Only the symbols that it is about had all their holders in the run."""
        if self._symbols is None:
            return new
        merged = Securities.joined([old, Securities.of(max(len(new) - len(old), 0))])
        symbols = self._symbols[self._symbols < len(new)]
        for name, values in merged.columns().items():
            values[symbols] = getattr(new, name)[symbols]
        return merged
