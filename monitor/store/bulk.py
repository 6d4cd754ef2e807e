"""Many rows at a time, through the driver: SQLAlchemy would spend more on each than the database does."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain, islice
from typing import Any

import sqlalchemy as sa
from sqlalchemy import Connection, Table

from monitor.store import repertoire

ROWS_AT_A_TIME = 20_000
VALUES_IN_A_LIST = 900
_BLOBS_IN_A_RUN = 16
_POSTGRES_TYPES = {sa.Text: "text", sa.Integer: "int4", sa.BigInteger: "int8", sa.LargeBinary: "bytea"}


def _cursor(connection: Connection, name: str | None = None) -> Any:
    driver: Any = connection.connection.driver_connection
    return closing(driver.cursor(name) if name and not _is_sqlite(connection) else driver.cursor())


def _is_sqlite(connection: Connection) -> bool:
    return connection.dialect.name == "sqlite"


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def insert_rows(
    connection: Connection, table: Table, names: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    with _cursor(connection) as cursor:
        if _is_sqlite(connection):
            _insert_in_runs(cursor, table, names, iter(rows), VALUES_IN_A_LIST // len(names))
        else:
            # Binary is quicker, but would go round the escaping that a narrow encoding needs.
            form = "text" if repertoire.narrow_encoding(connection) else "binary"
            with cursor.copy(f"COPY {table.name} ({_listed(names)}) FROM STDIN (FORMAT {form})") as copy:
                if form == "binary":
                    copy.set_types([_POSTGRES_TYPES[type(table.c[name].type)] for name in names])
                for row in rows:
                    copy.write_row(row)


def _insert_in_runs(
    cursor: Any, table: Table, names: Sequence[str], rows: Iterator[Sequence[Any]], most: int, end: str = ""
) -> None:
    """Many rows to a statement, since each statement lets go of the interpreter and waits to get it back.

    FAIL spares SQLite a journal for each. There are only two sizes, as each size keeps its last values.
    """
    start, one = (
        f"INSERT OR FAIL INTO {table.name} ({_listed(names)}) VALUES",
        f"({', '.join('?' * len(names))})",
    )
    full = f"{start} {', '.join([one] * most)} {end}"
    while len(run := list(islice(rows, most))) == most:
        cursor.execute(full, list(chain.from_iterable(run)))
    cursor.executemany(f"{start} {one} {end}", run)


def replace_blobs(connection: Connection, table: Table, rows: Sequence[Sequence[Any]]) -> None:
    """Each row is a primary key and then one value. SQLite writes only the parts of it that have changed."""
    *keys, value = names = table.c.keys()
    if _is_sqlite(connection):
        with _cursor(connection) as cursor:
            end = f'ON CONFLICT ({_listed(keys)}) DO UPDATE SET "{value}" = excluded."{value}"'
            _insert_in_runs(cursor, table, names, iter(rows), _BLOBS_IN_A_RUN, end)
    else:
        delete_rows(connection, table, [row[:-1] for row in rows])
        insert_rows(connection, table, names, rows)


def delete_rows(connection: Connection, table: Table, keys: Sequence[Sequence[Any]]) -> None:
    """By primary key."""
    place = "?" if _is_sqlite(connection) else "%s"
    match = " AND ".join(f'"{column.name}" = {place}' for column in table.primary_key)
    with _cursor(connection) as cursor:
        cursor.executemany(f"DELETE FROM {table.name} WHERE {match}", keys)


def select_rows(
    connection: Connection, query: sa.Select[Any] | sa.Select[*tuple[Any, ...]], size: int = ROWS_AT_A_TIME
) -> Iterator[list[tuple[Any, ...]]]:
    """A query's rows in batches, without holding them all."""
    compiled = query.compile(connection, compile_kwargs={"render_postcompile": True})
    values = compiled.construct_params()
    ordered = [values[name] for name in compiled.positiontup or ()] if compiled.positional else values
    if not _is_sqlite(connection):
        # Or else it is planned to give its first row soon, which may mean walking a whole table in order.
        connection.exec_driver_sql("SET LOCAL cursor_tuple_fraction = 1")
    with _cursor(connection, f"rows_{id(compiled)}") as cursor:
        cursor.execute(str(compiled), ordered)
        while rows := cursor.fetchmany(size):
            yield rows


def in_lists(values: Sequence[Any]) -> Iterator[Sequence[Any]]:
    """As many at a time as one query can name."""
    return (values[start : start + VALUES_IN_A_LIST] for start in range(0, len(values), VALUES_IN_A_LIST))


def look_up(
    connection: Connection, key: sa.Column[Any], value: sa.Column[Any], keys: list[str]
) -> dict[str, Any]:
    """The value of each of `keys` that the table has."""
    found: dict[str, Any] = {}
    place = "?" if _is_sqlite(connection) else "%s"
    query = f'SELECT "{key.name}", "{value.name}" FROM {key.table.name} WHERE "{key.name}" IN '
    with _cursor(connection) as cursor:
        for some in in_lists(keys):
            found.update(cursor.execute(f"{query}({', '.join([place] * len(some))})", some).fetchall())
    return found


def next_key(connection: Connection, key: sa.Column[Any]) -> int:
    return int(connection.scalar(sa.select(sa.func.max(key))) or 0) + 1
