"""Many rows at a time, through the driver: SQLAlchemy would spend more on each than the database does."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray
from sqlalchemy import Connection, Table

ROWS_AT_A_TIME = 20_000
_VALUES_IN_A_LIST = 900
# No name holds a control character.
_BETWEEN = "\x1f"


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
            places = ", ".join("?" * len(names))
            cursor.executemany(f"INSERT INTO {table.name} ({_listed(names)}) VALUES ({places})", rows)
        else:
            with cursor.copy(f"COPY {table.name} ({_listed(names)}) FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)


def update_rows(connection: Connection, table: Table, columns: Mapping[str, list[Any]]) -> None:
    """The first of `columns` is the key."""
    key, *names = columns
    with _cursor(connection) as cursor:
        if _is_sqlite(connection):
            changes = ", ".join(f'"{name}" = ?' for name in names)
            rows = zip(*(columns[name] for name in (*names, key)), strict=True)
            cursor.executemany(f'UPDATE {table.name} SET {changes} WHERE "{key}" = ?', rows)
        else:
            changes = ", ".join(f'"{name}" = new."{name}"' for name in names)
            arrays = ", ".join(f"%s::{table.c[name].type.compile(connection.dialect)}[]" for name in columns)
            cursor.execute(
                f"UPDATE {table.name} SET {changes} FROM unnest({arrays}) AS new ({_listed(columns)}) "
                f'WHERE {table.name}."{key}" = new."{key}"',
                list(columns.values()),
            )


def select_rows(
    connection: Connection, query: sa.Select[Any] | sa.Select[*tuple[Any, ...]], size: int = ROWS_AT_A_TIME
) -> Iterator[list[tuple[Any, ...]]]:
    """A query's rows in batches, without holding them all."""
    compiled = query.compile(connection, compile_kwargs={"render_postcompile": True})
    values = compiled.construct_params()
    ordered = [values[name] for name in compiled.positiontup or ()] if compiled.positional else values
    with _cursor(connection, f"rows_{id(compiled)}") as cursor:
        cursor.execute(str(compiled), ordered)
        while rows := cursor.fetchmany(size):
            yield rows


def select_columns(
    connection: Connection, columns: Sequence[sa.ColumnElement[Any]], *terms: sa.ColumnElement[bool]
) -> list[NDArray[Any]]:
    """Columns of whole numbers or of names, never null, with their rows in one order that is not specified.

    The database joins each into one string, which is several times quicker than a Python object a value.
    """
    is_text = [isinstance(column.type, sa.Text) for column in columns]
    joined = (
        sa.func.aggregate_strings(
            column if text or _is_sqlite(connection) else sa.cast(column, sa.Text), _BETWEEN if text else ","
        )
        for column, text in zip(columns, is_text, strict=True)
    )
    count, *strings = connection.execute(sa.select(sa.func.count(), *joined).where(*terms)).one()
    arrays = [
        np.array(string.split(_BETWEEN) if count else [], object)
        if text
        else np.fromstring(string or "", np.int64, sep=",")
        for string, text in zip(strings, is_text, strict=True)
    ]
    if any(len(array) != count for array in arrays):
        raise ValueError("a stored value is not of its column's kind")
    return arrays


def look_up(
    connection: Connection, key: sa.Column[Any], value: sa.Column[Any], keys: list[str]
) -> dict[str, Any]:
    """The value of each of `keys` that the table has."""
    found: dict[str, Any] = {}
    place = "?" if _is_sqlite(connection) else "%s"
    query = f'SELECT "{key.name}", "{value.name}" FROM {key.table.name} WHERE "{key.name}" IN '
    with _cursor(connection) as cursor:
        for start in range(0, len(keys), _VALUES_IN_A_LIST):
            some = keys[start : start + _VALUES_IN_A_LIST]
            found.update(cursor.execute(f"{query}({', '.join([place] * len(some))})", some).fetchall())
    return found


def next_key(connection: Connection, key: sa.Column[Any]) -> int:
    return int(connection.scalar(sa.select(sa.func.max(key))) or 0) + 1
