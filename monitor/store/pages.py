"""The book as it stands, kept as it is held: by column, in pages of rows. A day rewrites those it changed."""

from collections.abc import Iterator
from enum import IntEnum
from itertools import groupby
from typing import Any, Self, TypeVar

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray
from sqlalchemy import Connection

from monitor.arrays import Columns
from monitor.book.state.book import Book
from monitor.book.state.past import Moment
from monitor.book.state.table import BookTable
from monitor.book.state.tables import Accounts, Contracts, Holdings, Securities
from monitor.market.names import Names
from monitor.rules import Section, ShardRules
from monitor.store import bulk, schema
from monitor.store.packing import pack_column, unpack_column
from monitor.store.schema import pages

Table = TypeVar("Table", bound=BookTable)

# Part of the format: a page's number says which rows it has.
PAGE_ROWS = 8_192


class Edition(IntEnum):
    CURRENT = 0
    CHECKPOINT = 1


class Position(Section):
    """What the book holds apart from its pages, and the counts that `status` shows."""

    moment: Moment
    shard: ShardRules
    last_numbers: dict[str, int]
    clients: int
    symbols: int
    open_loans: int
    called_loans: int

    @classmethod
    def of(cls, book: Book, shard: ShardRules) -> Self:
        contracts = book.contracts
        return cls(
            moment=Moment.of(book),
            shard=shard,
            last_numbers=book.last_numbers,
            clients=len(book.clients),
            symbols=len(book.symbols),
            open_loans=contracts.count_open(),
            called_loans=int((book.accounts.is_called()[contracts.account_row] & contracts.is_open()).sum()),
        )


def position(connection: Connection) -> Position | None:
    """None until a day has closed."""
    text = connection.scalar(sa.select(schema.book.c.position))
    return None if text is None else Position.model_validate_json(text)


def table_of(kind: type[Table], columns: Columns) -> Table:
    return kind.of(len(next(iter(columns.values()), ())), **columns)


def load(connection: Connection, at: Position, edition: Edition = Edition.CURRENT) -> Book:
    book = Book(at.moment.interest, load_names(connection, "symbols"))
    at.moment.set(book)
    book.clients, book.last_numbers = load_names(connection, "clients"), dict(at.last_numbers)
    book.accounts = _load_table(connection, edition, Accounts)
    book.contracts = _load_table(connection, edition, Contracts)
    book.holdings = _load_table(connection, edition, Holdings)
    book.securities = _load_table(connection, edition, Securities)
    return book


def symbols_in_doubt(connection: Connection) -> list[str]:
    doubted = np.flatnonzero(_load_table(connection, Edition.CURRENT, Securities).in_doubt())
    return sorted(load_names(connection, "symbols").of(doubted))


def load_names(connection: Connection, which: str) -> Names:
    """Names only ever grow, so every edition shares them."""
    stored = dict(_columns(connection, Edition.CURRENT, "names", which))
    return Names(stored[which].tolist() if stored else ())


def _load_table(connection: Connection, edition: Edition, kind: type[Table]) -> Table:
    table = None
    for name, values in _columns(connection, edition, kind.NAME):
        table = kind.of(len(values)) if table is None else table
        if len(values) != len(table):
            raise ValueError(f"the stored column {kind.NAME}.{name} has lost rows")
        getattr(table, name)[:] = values
    return kind.of(0) if table is None else table


def _columns(
    connection: Connection, edition: Edition, table: str, only: str | None = None
) -> Iterator[tuple[str, NDArray[Any]]]:
    query = sa.select(pages.c.column_name, pages.c.data).order_by(pages.c.column_name, pages.c.page)
    query = query.where(pages.c.edition == int(edition), pages.c.table_name == table)
    query = query if only is None else query.where(pages.c.column_name == only)
    rows = (row for batch in bulk.select_rows(connection, query, 100) for row in batch)
    for name, group in groupby(rows, key=lambda row: row[0]):
        yield name, np.concatenate([unpack_column(data) for _, data in group])


def save(connection: Connection, before: Book, after: Book, shard: ShardRules) -> None:
    """Write the pages in which `after` differs from `before`, which is the book as it is stored."""
    was, now = position(connection), Position.of(after, shard)
    for old, new in zip((*before.tables, before.securities), (*after.tables, after.securities), strict=True):
        for name, values in new.columns().items():
            stored, kept = getattr(old, name), min(len(old), len(new))
            differs = np.flatnonzero(stored[:kept] != values[:kept]) // PAGE_ROWS
            changed = set(np.flatnonzero(np.bincount(differs)).tolist()) | _pages_between(len(old), len(new))
            _write(connection, new.NAME, name, values, changed)
    for which in ("clients", "symbols"):
        grown = _pages_between(getattr(was, which, 0), getattr(now, which))
        _write(connection, "names", which, getattr(after, which).names, grown)
    connection.execute(schema.book.update().values(position=now.model_dump_json()))


def _pages_between(*lengths: int) -> set[int]:
    least, most = sorted(lengths)
    return set(range(least // PAGE_ROWS, (most - 1) // PAGE_ROWS + 1)) if most > least else set()


def _write(
    connection: Connection, table: str, name: str, values: NDArray[Any] | list[str], numbers: set[int]
) -> None:
    """A page that lies past the end of `values` is deleted."""
    if not numbers:
        return
    key = (int(Edition.CURRENT), table, name)
    cut = {page: values[page * PAGE_ROWS : (page + 1) * PAGE_ROWS] for page in sorted(numbers)}
    bulk.delete_rows(connection, pages, [(*key, page) for page, part in cut.items() if not len(part)])
    rows = [
        (*key, page, pack_column(np.array(part, object) if isinstance(part, list) else part))
        for page, part in cut.items()
        if len(part)
    ]
    bulk.replace_blobs(connection, pages, rows)
