"""Opening a store: who may write to it, and which format it is in."""

import re
import sqlite3
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import filelock
import sqlalchemy as sa
from sqlalchemy import Connection

from monitor.errors import InputError, MonitorError
from monitor.settings import StoreSettings, secret
from monitor.store import checkpoint, repertoire, schema

if TYPE_CHECKING:
    from monitor.store.postgres import Server

FILE_NAME = "book.sqlite"
# Oldest first. A test holds this to what `migrations/` has.
FORMATS = ("0001", "0002")
BUSY_SECONDS = 5.0
# A writer that has just stopped takes a moment to let go.
HANDOVER_SECONDS = 1.0
# Ids are scattered over their index, so one message of inputs changes about 1,000 pages, SQLite's default.
_CHECKPOINT_PAGES = 20_000

_POSTGRES = re.compile(r"postgres(ql)?(\+\w+)?://|\w+ *=")
# The classes of SQLSTATE for a bad value, a broken constraint, and a value past the server's limits.
_REFUSALS = ("22", "23", "54")


class StoreError(MonitorError):
    """The database cannot be used now. It may come back."""


class DataRefused(StoreError):
    """The database works, and will never take what it was given."""


class StoreInUse(MonitorError):
    """Another process is the writer."""


class _Tried(Exception):
    pass


class Store:
    """A database. Any number may read it; one at a time, the holder of `writer`, changes the book."""

    def __init__(self, place: "Path | Server", sealed: bool = False) -> None:
        self._sealed = sealed
        # The file that this process is the writer of, while it is.
        self._inode: int | None = None
        if isinstance(place, Path):
            self.path: Path | None = place.resolve()
            self.name, self._server = str(self.path), None
            self._engine = sa.create_engine(
                "sqlite://", creator=self._open_file, poolclass=sa.NullPool, hide_parameters=True
            )
        else:
            self.path, self.name, self._server = None, place.name, place
            self._engine = sa.create_engine(
                "postgresql+psycopg://",
                creator=lambda: place.connect(),
                pool_pre_ping=True,
                hide_parameters=True,
            )

    @classmethod
    def at(cls, data_dir: Path, settings: StoreSettings) -> Self:
        """The store that the settings name, or else the SQLite file in `data_dir`."""
        if (text := secret(settings.url, settings.url_file)) is None:
            return cls.file(data_dir / FILE_NAME)
        if _POSTGRES.match(text):
            from monitor.store.postgres import Server

            return cls(
                Server(lambda: secret(settings.url, settings.url_file) or "", settings.silence_seconds)
            )
        with suppress(sa.exc.ArgumentError, ValueError):
            url = sa.make_url(text)
            if url.drivername == "sqlite" and url.database and url.database != ":memory:":
                return cls.file(Path(url.database))
        raise InputError("store.url: expected postgresql://USER@HOST/DATABASE or sqlite:///FILE")

    @classmethod
    def file(cls, path: Path, sealed: bool = False) -> Self:
        """Nobody writes to a `sealed` one. It is read without making any file beside it."""
        return cls(path, sealed)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._engine.dispose()

    def opened(self) -> Self:
        """For a command that reads: the store must exist, and is brought to the present format."""
        if self.path is not None and not self.path.exists():
            raise InputError(f"{self.path.parent}: there is no book here; `run` or `import` makes one")
        if (found := self.format()) is None:
            raise InputError(f"{self.name}: there is no book here; `run` or `import` makes one")
        if found != FORMATS[-1]:
            with self.file_lock(), self.writer():
                pass
        return self

    def format(self) -> str | None:
        """None if it holds no book."""
        with self.read() as connection:
            return self._format(connection)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """One consistent view, which holds up no writer."""
        with self.errors(), self._connect() as connection:
            connection.exec_driver_sql(
                "BEGIN" if self.path else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"
            )
            self.refuse_another_file()
            yield connection

    @contextmanager
    def amend(self) -> Iterator[Connection]:
        """A transaction beside the writer, for what does not touch the book: orders and pruning."""
        with self.errors(), self._connect() as connection:
            if self.path:
                connection.exec_driver_sql("PRAGMA busy_timeout = 120000")
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection
            connection.commit()

    @contextmanager
    def file_lock(self) -> Iterator[None]:
        """Hold this around `writer`. On SQLite it is what keeps a second writer out."""
        with ExitStack() as stack:
            if self.path is not None:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                try:
                    stack.enter_context(
                        filelock.FileLock(f"{self.path}.lock", thread_local=False).acquire(HANDOVER_SECONDS)
                    )
                except filelock.Timeout:
                    raise StoreInUse(
                        f"{self.name} is in use by another daemon; stop that one first"
                    ) from None
            yield

    @contextmanager
    def writer(self, create: bool = True) -> Iterator["Writer"]:
        """Become the writer, making or migrating the store. On PostgreSQL, raise `StoreInUse` if one is."""
        with ExitStack() as stack:
            with self.errors():
                if self.path is not None:
                    # Taken before it is opened, or a file that took its place just then would pass for it.
                    self._inode = self._require_file(self.path, create)
                    stack.callback(setattr, self, "_inode", None)
                connection = self._connect()
                stack.callback(_discard, connection)
                if self._server is None:
                    self._prepare_file(connection, create)
                else:
                    driver: Any = connection.connection.driver_connection
                    if not self._server.lock(driver, HANDOVER_SECONDS, BUSY_SECONDS):
                        raise StoreInUse(f"{self.name} is in use by another daemon")
                    stack.enter_context(self._server.pulse(driver))
            writer = Writer(self, connection)
            with writer.transaction():
                self._migrate(connection, create)
            yield writer

    @contextmanager
    def errors(self) -> Iterator[None]:
        driver = self._engine.dialect.loaded_dbapi
        try:
            yield
        except (sa.exc.DBAPIError, driver.Error) as error:
            original = getattr(error, "orig", error)
            cause = str(original).strip().splitlines()
            refused = isinstance(original, driver.DataError | driver.IntegrityError) or (
                getattr(original, "sqlstate", None) or ""
            ).startswith(_REFUSALS)
            kind = DataRefused if refused else StoreError
            raise kind(f"{self.name}: {cause[0] if cause else type(error).__name__}") from None

    def refuse_another_file(self) -> None:
        """SQLite would go on committing to a file that was deleted, and read whatever took its place."""
        if self.path is not None and (held := self._inode) is not None and _inode_of(self.path) != held:
            raise StoreError(f"{self.name}: the file was moved or deleted")

    def _require_file(self, path: Path, create: bool = False) -> int:
        if not path.exists():
            if not create:
                raise StoreError(f"{self.name}: the file is gone")
            try:
                path.touch()
            except OSError as error:
                raise StoreError(f"{self.name}: {error.strerror}") from None
        return _inode_of(path) or -1

    def _connect(self) -> Connection:
        if self.path is not None:
            self._require_file(self.path)
        return self._engine.connect()

    def _open_file(self) -> sqlite3.Connection:
        assert self.path is not None
        # Opening never makes the file: SQLite deletes the write-ahead log beside an empty one.
        address = f"{self.path.as_uri()}?{'immutable=1' if self._sealed else 'mode=rw'}"
        connection = sqlite3.connect(
            address, BUSY_SECONDS, isolation_level=None, check_same_thread=False, uri=True
        )
        # On macOS a plain fsync stops at the drive's cache. Any connection may be the one that checkpoints.
        connection.execute("PRAGMA fullfsync = ON")
        return connection

    def _prepare_file(self, connection: Connection, create: bool) -> None:
        self.refuse_another_file()
        if self._format(connection) is not None or create:
            for pragma in ("journal_mode = WAL", "synchronous = FULL", "cache_size = -131072"):
                connection.exec_driver_sql(f"PRAGMA {pragma}")
            connection.exec_driver_sql("PRAGMA journal_size_limit = 268435456")
        connection.commit()

    def _format(self, connection: Connection) -> str | None:
        if not sa.inspect(connection).has_table("alembic_version"):
            return None
        found = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
        if found not in FORMATS:
            raise MonitorError(
                f"{self.name} is in format {found}, written by a newer version; this one reads up to "
                f"{FORMATS[-1]}. It was not touched: upgrade margin-monitor"
            )
        return str(found)

    def _migrate(self, connection: Connection, create: bool) -> None:
        if (found := self._format(connection)) == FORMATS[-1]:
            return
        if found is None and not create:
            raise StoreError(f"{self.name}: the book is gone")
        if found is None and (encoding := repertoire.narrow_encoding(connection)):
            raise InputError(
                f"{self.name}: its encoding, {encoding}, cannot hold every name; "
                "use a database made with ENCODING 'UTF8'"
            )
        from alembic import command
        from alembic.config import Config

        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", "monitor.store:migrations")
        command.upgrade(config, "head")
        if found is None:
            new = {"id": new_book_id(), "first_seq": 1, "last_seq": 0, "published_seq": 0}
            connection.execute(schema.book.insert(), new)
        else:
            checkpoint.leave(connection)


class Writer:
    """The connection that holds the lock. Every change to the book goes through it, so that one
    which has lost the lock can commit nothing: after any failure it refuses all further work."""

    def __init__(self, store: Store, connection: Connection) -> None:
        self.store = store
        self._connection = connection
        self._failed = False
        self._cause = ""

    @contextmanager
    def transaction(self, changes: bool = True, urgent: bool = False) -> Iterator[Connection]:
        """An `urgent` one is as durable as any, but leaves SQLite's checkpoint to the next."""
        if self._failed or self._connection.closed:
            raise StoreError(f"{self._cause or self.store.name}: this process is no longer the writer")
        self._failed = True
        try:
            with self.store.errors(), self._connection.begin():
                if self.store.path:
                    pages = 0 if urgent else _CHECKPOINT_PAGES
                    self._connection.exec_driver_sql(f"PRAGMA wal_autocheckpoint = {pages}")
                    self._connection.exec_driver_sql("BEGIN IMMEDIATE" if changes else "BEGIN")
                yield self._connection
                self.store.refuse_another_file()
        except StoreError as error:
            # Work that was queued behind this fails too, and may be the first to be heard of.
            self._cause = "" if isinstance(error, DataRefused) else str(error)
            raise
        self._failed = False

    def forgive(self) -> None:
        """Go on after work that failed through no fault of the store, and so with the lock still held."""
        self._failed = bool(self._cause) or self._connection.invalidated

    @contextmanager
    def trial(self) -> Iterator[Connection]:
        """A transaction that is always rolled back. It may follow work that failed, and counts as such."""
        self.forgive()
        with suppress(_Tried), self.transaction() as connection:
            yield connection
            raise _Tried

    def prove(self) -> None:
        """Commit a change that changes nothing. A full, locked or read-only store opens like any other."""
        with self.transaction() as connection:
            if self.store.path is None:
                tables = ", ".join(schema.metadata.tables)
                connection.exec_driver_sql(f"LOCK TABLE {tables} IN ROW EXCLUSIVE MODE")
            # In two steps, since SQLite does not write a row that is set to what it was.
            for step in (1, -1):
                connection.execute(schema.book.update().values(last_seq=schema.book.c.last_seq + step))


def _inode_of(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except OSError:
        return None


def _discard(connection: Connection) -> None:
    """Never back to the pool: the lock must end with the connection."""
    with suppress(sa.exc.SQLAlchemyError):
        connection.invalidate()
        connection.close()


def new_book_id() -> str:
    return uuid.uuid4().hex[:16]
