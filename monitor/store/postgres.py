"""Connections to a PostgreSQL server, and the lock that makes one of them a book's writer."""

import contextlib
import os
import selectors
import socket
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import psycopg
import structlog
from psycopg import sql

from monitor.errors import InputError
from monitor.store import postgres_url, repertoire

Connection = psycopg.Connection[Any]
log = structlog.get_logger()

# A writer whose process lives is still hung if it has sent nothing for this many times `silence_seconds`.
# Between transactions a daemon speaks twice a second; inside one, it may be working out a large day.
SILENCES_BETWEEN_TRANSACTIONS, SILENCES_IN_A_TRANSACTION = 4, 60

# Either end notices within seconds that the other's machine is gone. Keepalives do that only while nothing
# is on its way; `tcp_user_timeout` covers the rest. Whatever the URL sets outranks these.
_CLIENT_DEFAULTS = {
    "connect_timeout": "5",
    "tcp_user_timeout": "15000",
    "keepalives_idle": "2",
    "keepalives_interval": "1",
    "keepalives_count": "3",
}
_SERVER_DEFAULTS = {
    "tcp_user_timeout": "5000",
    "tcp_keepalives_idle": "2",
    "tcp_keepalives_interval": "1",
    "tcp_keepalives_count": "3",
    "client_connection_check_interval": "1000",
}
# The usual compression of large values would take a third of a large day.
_WRITER_DEFAULTS = {"default_toast_compression": "lz4"}
_VARIABLES = {"connect_timeout": "PGCONNECT_TIMEOUT", "target_session_attrs": "PGTARGETSESSIONATTRS"}
_PULSE = "margin-monitor pulse of "

# The schema that has the book or would get it, and the one whose name release 0.1.0 takes for its key.
_SCHEMAS = """
    SELECT coalesce(
        (SELECT nspname FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
         WHERE pg_class.oid = to_regclass('alembic_version')),
        current_schema()
    ), current_schema()
"""
_END_HUNG_HOLDER = """
    SELECT holder.pid, pg_terminate_backend(holder.pid)
    FROM pg_locks JOIN pg_stat_activity AS holder USING (pid)
    WHERE locktype = 'advisory' AND granted AND database = holder.datid AND datname = current_database()
    AND (classid, objid, objsubid) = (hashtext('margin-monitor')::oid, hashtext(%(schema)s)::oid, 2)
    AND holder.state_change < now() - %(seconds)s * interval '1 second' * (
        SELECT CASE
            WHEN max(pulse.state_change) < now() - %(seconds)s * interval '1 second' THEN 1
            WHEN holder.state = 'idle' THEN %(between)s
            WHEN holder.wait_event_type = 'Client' THEN %(within)s
        END
        FROM pg_stat_activity AS pulse WHERE pulse.application_name = %(pulse)s || holder.pid
        HAVING count(*) > 0
    )
"""


class Server:
    """`read_url` is asked again at each connection, so that a password can change under a running daemon."""

    def __init__(self, read_url: Callable[[], str], silence_seconds: float) -> None:
        self._read_url, self._silence_seconds = read_url, silence_seconds
        given = postgres_url.parse(read_url())
        self.name = postgres_url.describe(given)
        defaults = dict(_CLIENT_DEFAULTS)
        if "," in given.get("host", "") + given.get("hostaddr", ""):
            defaults["target_session_attrs"] = "read-write"
        defaults = {
            key: value for key, value in defaults.items() if _VARIABLES.get(key, "") not in os.environ
        }
        self._parameters: dict[str, Any] = defaults | given | {"client_encoding": "UTF8"}
        self._connections: weakref.WeakSet[Connection] = weakref.WeakSet()
        self._guard = threading.Lock()

    def connect(self, **more: Any) -> Connection:
        # While its file is missing or half written, the last password is the best there is.
        with contextlib.suppress(InputError):
            if password := postgres_url.parse(self._read_url()).get("password"):
                self._parameters["password"] = password
        connection = psycopg.connect(**self._parameters | more)
        with self._guard:
            self._connections.add(connection)
        repertoire.adopt(connection)
        return connection

    def lock(self, connection: Connection, wait_seconds: float, busy_seconds: float) -> bool:
        """Take the book's lock for the life of the connection. False if a writer that is alive has it."""
        with _autocommit(connection):
            waiting = {"lock_timeout": f"{busy_seconds * 1000:.0f}"}
            _configure(connection, _SERVER_DEFAULTS | _WRITER_DEFAULTS | waiting)
            [(home, current)] = connection.execute(_SCHEMAS).fetchall()
            if home is None:
                raise InputError(
                    f"{self.name}: no schema of its search_path exists and may be used; "
                    "create one, or name one in the URL with ?options=-csearch_path%3DNAME"
                )
            if not all(self._take(connection, each, wait_seconds) for each in dict.fromkeys((home, current))):
                return False
            # So that the holder of a schema's lock writes in no other, whatever is created later.
            connection.execute(sql.SQL("SET search_path = {}").format(sql.Identifier(home)))
            if connection.execute("SHOW synchronous_commit").fetchall() == [("off",)]:
                connection.execute("SET synchronous_commit = on")
        return True

    def _take(self, connection: Connection, schema: str, wait_seconds: float) -> bool:
        query = "SELECT pg_try_advisory_lock(hashtext('margin-monitor'), hashtext(%s))"
        deadline = time.monotonic() + wait_seconds
        while connection.execute(query, [schema]).fetchall() != [(True,)]:
            if time.monotonic() > deadline:
                self._end_hung_holder(connection, schema)
                return False
            time.sleep(0.1)
        return True

    def _end_hung_holder(self, connection: Connection, schema: str) -> None:
        """Its session ends, and with it the lock and all that it had not committed.

        The server's own idle timeouts cannot do this: they would end a long day's work, and not a client
        that stopped in a COPY. A holder with no pulse at all is an older release, and is left alone.
        """
        values = {
            "schema": schema,
            "seconds": self._silence_seconds,
            "pulse": _PULSE,
            "between": SILENCES_BETWEEN_TRANSACTIONS,
            "within": SILENCES_IN_A_TRANSACTION,
        }
        with contextlib.suppress(psycopg.errors.InsufficientPrivilege):
            for pid, _ in connection.execute(_END_HUNG_HOLDER, values):
                log.warning("the daemon that held the book hangs, so its session was ended", backend=pid)

    @contextlib.contextmanager
    def pulse(self, writer: Connection) -> Iterator[None]:
        """Show standbys that the writer's process lives, and give the server up if it falls silent."""
        stop, name = threading.Event(), f"{_PULSE}{writer.info.backend_pid}"
        threading.Thread(target=self._beat, args=(self._open_pulse(name), name, stop), daemon=True).start()
        try:
            yield
        finally:
            stop.set()

    def _open_pulse(self, name: str) -> Connection | None:
        """A server that has no connection to spare must not keep the writer from working."""
        with contextlib.suppress(psycopg.Error):
            connection = self.connect(application_name=name, autocommit=True)
            _configure(connection, _SERVER_DEFAULTS)
            return connection
        return None

    def _beat(self, connection: Connection | None, name: str, stop: threading.Event) -> None:
        while not stop.wait(min(self._silence_seconds / 5, 1)):
            if connection is None or connection.closed:
                connection = self._open_pulse(name)
            elif not _answers(connection, self._silence_seconds) and not stop.is_set():
                log.error("the database has fallen silent", seconds=self._silence_seconds)
                self._hang_up()
        if connection is not None:
            connection.close()

    def _hang_up(self) -> None:
        """Whatever waits on a connection fails. Behind a proxy, TCP alone would wait for ever."""
        with self._guard:
            connections = list(self._connections)
        for each in connections:
            with (
                contextlib.suppress(psycopg.Error, OSError),
                socket.socket(fileno=socket.dup(each.fileno())) as twin,
            ):
                twin.shutdown(socket.SHUT_RDWR)


def _answers(connection: Connection, seconds: float) -> bool:
    """An error is an answer too."""
    try:
        connection.pgconn.send_query(b"")
        with selectors.DefaultSelector() as selector:
            selector.register(connection.fileno(), selectors.EVENT_READ)
            # Asked twice, as a wait that this process slept through ends without a look.
            if not (selector.select(seconds) or selector.select(0)):
                connection.close()
                return False
        while connection.pgconn.get_result() is not None:
            pass
    except psycopg.Error:
        connection.close()
    return True


def _configure(connection: Connection, defaults: dict[str, str]) -> None:
    """An older server lacks some of these, and one on Windows, or built without LZ4, refuses some."""
    query = "SELECT set_config(name, %s, false) FROM pg_settings WHERE name = %s AND source <> 'client'"
    for name, value in defaults.items():
        with contextlib.suppress(psycopg.errors.InvalidParameterValue):
            connection.execute(query, [value, name])


@contextlib.contextmanager
def _autocommit(connection: Connection) -> Iterator[None]:
    connection.autocommit = True
    yield
    connection.autocommit = False
