"""Each closed day's movements and marks, filed by client so that an account's past is quick to read.

Where a function takes `before`, it reads the record as it was ahead of that journal entry.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import sqlalchemy as sa
from sqlalchemy import Connection

from monitor.arrays import Columns, Ints
from monitor.book.mending import go_back
from monitor.book.state.book import Book
from monitor.book.state.movements import Movements
from monitor.book.state.past import Changes, ChangesInParts, EndedContracts, EndedHoldings, Moment
from monitor.book.state.tables import Accounts, Securities
from monitor.book.valuation import Marks
from monitor.market.actions import Action
from monitor.market.days import day_of
from monitor.store import bulk, loans, schema
from monitor.store.packing import pack_tables, unpack_tables
from monitor.store.pages import Table, table_of
from monitor.store.versions import as_of, supersede

# Part of the format: a client's number over this is its drawer.
CLIENTS_A_DRAWER = 256


@dataclass
class DayRecord:
    """What a day leaves on record. A correction's `changes` are those of the drawers that it names.

    They come in parts, in order of client, and no two parts share a drawer.
    """

    eve: Moment
    eve_securities: Securities
    moment: Moment
    marks: Marks
    changes: Iterable[Changes]
    share_movements: Movements
    ended: EndedContracts
    replaced_drawers: Sequence[int] | None = None
    replaced_numbers: Sequence[int] = ()

    @classmethod
    def of(cls, eve: Moment, eve_securities: Securities, book: Book, marks: Marks) -> "DayRecord":
        """Of the day that the book has just closed."""
        changes = ChangesInParts(book, CLIENTS_A_DRAWER)
        shares = book.log.movements(only_shares=True)
        return cls(eve, eve_securities, Moment.of(book), marks, changes, shares, changes.contracts)

    def row(self) -> dict[str, Any]:
        marked = {name: getattr(self.marks, name)[:-1] for name in ("price", "short_price", "haircut")}
        return {
            "day": self.moment.day,
            "moment": self.moment.model_dump_json(),
            "marks": pack_tables({Marks.NAME: marked}, compress=False),
            "eve": self.eve.model_dump_json(),
            "eve_securities": pack_tables({Securities.NAME: self.eve_securities.columns()}),
            "share_movements": pack_tables({Movements.NAME: self.share_movements.columns()}),
        }

    def drawers(self) -> Iterator[tuple[int, bytes]]:
        """Each drawer that has anything in it, and that packed."""
        return chain.from_iterable(map(_packed_drawers, self.changes))


def _packed_drawers(changes: Changes) -> Iterator[tuple[int, bytes]]:
    filed: dict[int, dict[str, Any]] = {}
    for table in changes.tables:
        drawer = table.client // CLIENTS_A_DRAWER
        # numpy sorts 16-bit numbers by radix.
        order = np.argsort(
            drawer.astype(np.uint16) if drawer.max(initial=0) < 2**16 else drawer, kind="stable"
        )
        counts = np.bincount(drawer)
        ends = np.cumsum(counts).tolist()
        for number in np.flatnonzero(counts).tolist():
            filed.setdefault(number, {})[table.NAME] = (
                table,
                order[ends[number] - counts[number] : ends[number]],
            )
    for number in sorted(filed):
        tables = filed[number].items()
        yield number, pack_tables({name: table.take(rows).columns() for name, (table, rows) in tables})


def add(connection: Connection, record: DayRecord, book: Book, corrected_by: int = 0) -> None:
    days, movements, ended, day = schema.days, schema.movements, schema.ended_loans, record.moment.day
    if corrected_by:
        supersede(connection, days, corrected_by, days.c.day == day)
        for some in bulk.in_lists(record.replaced_drawers or ()):
            supersede(
                connection, movements, corrected_by, movements.c.day == day, movements.c.drawer.in_(some)
            )
    connection.execute(days.insert(), record.row() | {"corrected_by": corrected_by})
    rows = ((number, day, packed, corrected_by) for number, packed in record.drawers())
    bulk.insert_rows(connection, movements, movements.c.keys(), rows)
    ended_rows = ((*row, corrected_by) for row in loans.ended_rows(book, record.ended))
    bulk.insert_rows(connection, ended, ended.c.keys(), ended_rows)


def replace(connection: Connection, records: list[DayRecord], book: Book, entry: int) -> None:
    """A loan may now end on another day, so all the old endings go before any new one comes."""
    ended = schema.ended_loans
    for some in bulk.in_lists([number for record in records for number in record.replaced_numbers]):
        supersede(connection, ended, entry, ended.c.number.in_(some))
    for record in records:
        add(connection, record, book, entry)


def unpacked(kind: type[Table], packed: bytes) -> Table:
    return table_of(kind, unpack_tables(packed).get(kind.NAME, {}))


def recall_shares(
    connection: Connection, book: Book, actions: Sequence[Action], before: int | None = None
) -> None:
    """Give the book the movements that tell what was held on the ex-dates of actions that come late."""
    first_day, days = (
        min((day_of(action.date) for action in actions), default=book.day + 1),
        as_of(schema.days, before),
    )
    query = sa.select(days.c.share_movements).where(days.c.day.between(first_day, book.day))
    batches = bulk.select_rows(connection, query.order_by(days.c.day), 10) if first_day <= book.day else ()
    book.earlier_share_movements = [unpacked(Movements, packed) for rows in batches for (packed,) in rows]


def _drawers(
    connection: Connection, first_day: int, last_day: int, clients: Ints | None, before: int | None
) -> Iterator[tuple[int, dict[str, Columns]]]:
    """Those that some clients are in, or all; in order of day and number."""
    movements = as_of(schema.movements, before)
    query = sa.select(movements.c.day, movements.c.drawer, movements.c.data).where(
        movements.c.day.between(first_day, last_day)
    )
    wanted = None if clients is None else set(np.unique(clients // CLIENTS_A_DRAWER).tolist())
    if wanted is not None and len(wanted) <= bulk.VALUES_IN_A_LIST:
        query = query.where(movements.c.drawer.in_(sorted(wanted)))
    for rows in bulk.select_rows(connection, query.order_by(movements.c.day, movements.c.drawer), 50):
        yield from (
            (day, unpack_tables(packed)) for day, drawer, packed in rows if wanted is None or drawer in wanted
        )


def changes_since(
    connection: Connection,
    first_day: int,
    last_day: int,
    clients: Ints,
    before: int | None = None,
    others: bool = False,
) -> dict[int, Changes]:
    """By day, the latest first, for the days on which anything happened to these clients.

    With `others`, it is instead what happened to the other clients in their drawers.
    """
    parts: dict[int, list[Changes]] = {}
    is_chosen = np.full(int(clients.max(initial=0)) + CLIENTS_A_DRAWER, others)
    is_chosen[clients] = not others
    for day, tables in _drawers(connection, first_day, last_day, clients, before):
        chosen = {name: is_chosen[columns["client"]] for name, columns in tables.items()}
        tables = {
            name: {key: values[chosen[name]] for key, values in columns.items()}
            for name, columns in tables.items()
            if chosen[name].any()
        }
        if tables:
            kinds = (Movements, Accounts, EndedContracts, EndedHoldings)
            found: list[Any] = [table_of(kind, tables.get(kind.NAME, {})) for kind in kinds]
            parts.setdefault(day, []).append(Changes(*found))
    return {day: Changes.joined(parts[day]) for day in sorted(parts, reverse=True)}


def ended_positions(
    connection: Connection, first_day: int, last_day: int, before: int
) -> Iterator[tuple[Ints, Ints]]:
    """The clients and the symbols of the holdings and contracts that ended on some days."""
    for _, tables in _drawers(connection, first_day, last_day, None, before):
        for name in (EndedHoldings.NAME, EndedContracts.NAME):
            if name in tables:
                yield tables[name]["client"], tables[name]["symbol"]


def closes_since(connection: Connection, first_day: int, last_day: int) -> Iterator[tuple[Moment, Marks]]:
    """The latest first."""
    days = schema.days
    query = sa.select(days.c.moment, days.c.marks).where(days.c.day.between(first_day, last_day))
    for rows in bulk.select_rows(connection, query.order_by(days.c.day.desc()), 50):
        yield from ((Moment.model_validate_json(moment), unpacked(Marks, marks)) for moment, marks in rows)


def recorded_days(
    connection: Connection, first_day: int, last_day: int, before: int | None = None
) -> list[int]:
    days = as_of(schema.days, before)
    return list(
        connection.scalars(
            sa.select(days.c.day).where(days.c.day.between(first_day, last_day)).order_by(days.c.day)
        )
    )


def eve(connection: Connection, day: int, before: int | None = None) -> tuple[Moment, Securities, Movements]:
    """Where the book stood before a day that is on record; and that day's movements of shares."""
    days = as_of(schema.days, before)
    row = connection.execute(
        sa.select(days.c.eve, days.c.eve_securities, days.c.share_movements).where(days.c.day == day)
    ).one()
    return Moment.model_validate_json(row[0]), unpacked(Securities, row[1]), unpacked(Movements, row[2])


def eve_of(connection: Connection, book: Book, clients: Ints, day: int) -> Book:
    """Some clients of a stored book as they stood before `day`, which must be on record."""
    part, _ = go_back(book, clients, changes_since(connection, day, book.day, clients))
    moment, part.securities, _ = eve(connection, day)
    moment.set(part)
    return part
