"""What PostgreSQL asks of a store: its URLs, its encodings, and a lock that outlives no writer."""

import asyncio
import contextlib
import ctypes
import socket
import struct
import sys

import psycopg
import pytest

from monitor.errors import InputError
from monitor.settings import Settings, StoreSettings
from monitor.store import events, inbox, upkeep
from monitor.store import postgres as server_module
from monitor.store import postgres_url as urls
from monitor.store.database import Store, StoreError, StoreInUse
from monitor.trials.faults.proxy import Proxy
from monitor.trials.processes import wait_until
from tests.ledgers import Books
from tests.markets import BUSY
from tests.scenario import opening
from tests.store.test_formats import unpack

RELEASED_LOCK = "SELECT pg_try_advisory_lock(hashtext('margin-monitor'), hashtext(current_schema()))"


@pytest.fixture(autouse=True)
def _no_handover(monkeypatch):
    monkeypatch.setattr("monitor.store.database.HANDOVER_SECONDS", 0)


def store_at(url, **more):
    return Store.at(None, StoreSettings(url=url, **more))


def can_write(url, **more):
    with contextlib.suppress(StoreInUse), store_at(url, **more) as store, store.writer():
        return True
    return False


def run(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.description and cursor.fetchone()[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("postgresql://u@a:1,b:2/d", {"user": "u", "host": "a,b", "port": "1,2", "dbname": "d"}),
        ("postgres://[::1]:5/d", {"host": "::1", "port": "5", "dbname": "d"}),
        ("postgresql+psycopg:///d?host=/run/pg", {"host": "/run/pg", "dbname": "d"}),
        ("postgresql://%2Frun%2Fpg/d", {"host": "/run/pg", "dbname": "d"}),
        ("postgresql:///d?host=a:1&host=b:2", {"host": "a,b", "port": "1,2", "dbname": "d"}),
        ("postgresql://u:p/%25%40@a", {"user": "u", "password": "p/%@", "host": "a"}),
        ("postgresql://u@site:p@a", {"user": "u@site", "password": "p", "host": "a"}),
        ("postgresql://a:5/d?user=u@site", {"user": "u@site", "host": "a", "port": "5", "dbname": "d"}),
        ("postgresql://a?options=-c+x%3D1+-cy%3D2", {"host": "a", "options": "-c x=1 -cy=2"}),
        ("host=a dbname='my book'", {"host": "a", "dbname": "my book"}),
    ],
)
def test_each_form_of_url_is_read(text, expected):
    assert urls.parse(text) == expected


@pytest.mark.parametrize("text", ["postgresql://u:hush@a?sslmod=require", "host=a pasword=hush"])
def test_a_url_that_libpq_refuses_is_not_repeated(text):
    with pytest.raises(InputError, match="libpq cannot read it") as raised:
        store_at(text)
    assert "hush" not in str(raised.value)


def test_the_urls_options_outrank_the_defaults_and_a_dead_host_is_passed_over(postgres_url):
    options = "?connect_timeout=33&keepalives_idle=44&options=-ctcp_user_timeout%3D9000"
    with socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        url = postgres_url.replace("@", f"@127.0.0.1:{dead.getsockname()[1]},") + options
        with store_at(url) as store, store.writer() as writer, writer.transaction() as connection:
            used = connection.connection.driver_connection.info.get_parameters()
            assert connection.exec_driver_sql("SHOW tcp_user_timeout").scalar() == "9000"
    names = ("connect_timeout", "keepalives_idle", "keepalives_count", "target_session_attrs")
    assert [used[name] for name in names] == ["33", "44", "3", "read-write"]


def test_a_new_schema_lets_no_second_writer_in_and_starts_no_second_book(postgres_url):
    with store_at(postgres_url) as store:
        with store.writer() as writer, writer.transaction() as connection:
            book_id = events.head(connection).id
            assert not run(postgres_url, RELEASED_LOCK)
            run(postgres_url, "CREATE SCHEMA monitor")
            assert not can_write(postgres_url)
        wait_until(lambda: can_write(postgres_url), "the lock")
    wait_until(lambda: run(postgres_url, RELEASED_LOCK), "the lock")
    with store_at(postgres_url) as store, store.read() as connection:
        assert events.head(connection).id == book_id


def test_a_released_daemon_keeps_a_new_one_out_under_either_key(postgres_url):
    assert can_write(postgres_url)
    for before in ("SELECT 1", "CREATE SCHEMA monitor"):
        run(postgres_url, before)
        with psycopg.connect(postgres_url, autocommit=True) as old:
            wait_until(lambda: old.execute(RELEASED_LOCK).fetchone()[0], "the lock")
            assert not can_write(postgres_url)


def test_books_in_two_schemas_have_two_locks_and_no_schema_is_an_error(postgres_url):
    other = f"{postgres_url}?options=-csearch_path%3Dother"
    with pytest.raises(InputError, match="no schema of its search_path exists"):
        can_write(other)
    run(postgres_url, "CREATE SCHEMA other")
    with store_at(postgres_url) as store, store.writer():
        assert can_write(other)


def deafen(descriptor):
    """The kernel drops whatever comes for this socket, unacknowledged, as if its machine were gone."""
    attach_filter, return_nothing = 26, ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))
    with socket.socket(fileno=socket.dup(descriptor)) as twin:
        twin.setsockopt(
            socket.SOL_SOCKET, attach_filter, struct.pack("HP", 1, ctypes.addressof(return_nothing))
        )


@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's socket filters")
def test_a_primary_that_vanishes_in_mid_query_loses_the_lock(postgres_url, monkeypatch):
    """The answer is on its way, so keepalives do not run; and the pulse lives, so no standby steps in."""
    defaults = server_module._SERVER_DEFAULTS
    monkeypatch.setitem(defaults, "tcp_user_timeout", str(int(defaults["tcp_user_timeout"]) // 5))
    url = f"{postgres_url}?keepalives=0&tcp_user_timeout=0"
    with store_at(url) as store, store.writer() as writer:
        driver = writer._connection.connection.driver_connection
        deafen(driver.fileno())
        driver.pgconn.send_query(b"SELECT 1")
        wait_until(lambda: run(postgres_url, RELEASED_LOCK), "the lock to be free", 60)


def test_a_writer_whose_work_hangs_loses_the_lock_and_one_at_work_keeps_it(postgres_url, monkeypatch):
    monkeypatch.setattr(server_module, "SILENCES_BETWEEN_TRANSACTIONS", 0.01)
    with store_at(postgres_url) as store, store.writer() as writer:
        with writer.transaction() as connection:
            connection.exec_driver_sql("SELECT pg_sleep(0.3)")
            events.mark_published(connection, 0)
            assert not any(can_write(postgres_url) for _ in range(8))
        wait_until(lambda: can_write(postgres_url), "the lock", 60)
        with pytest.raises(StoreError):
            writer.prove()


async def test_across_a_silent_network_the_writer_gives_up_and_a_standby_takes_over(postgres, postgres_url):
    def primary(url, silence):
        with store_at(url, silence_seconds=1) as store, store.writer() as writer:
            silence()
            with pytest.raises(StoreError):
                while True:
                    writer.prove()

    async with Proxy(postgres.port) as link, asyncio.timeout(60):
        url = postgres_url.replace(f":{postgres.port}/", f":{link.port}/")
        await asyncio.to_thread(primary, url, link.silence)
        assert not run(postgres_url, RELEASED_LOCK)
        wait_until(lambda: can_write(postgres_url, silence_seconds=1), "the lock", 60)


def test_a_new_book_is_refused_where_names_would_not_fit(postgres):
    url = postgres.create_database("new_latin1", "LATIN1")
    with pytest.raises(InputError, match="its encoding, LATIN1, cannot hold every name"):
        can_write(url)
    assert run(url, "SELECT count(*) FROM pg_tables WHERE schemaname = 'public'") == 0


@pytest.mark.parametrize(("encoding", "held"), [("LATIN1", ["Zoë"]), ("SQL_ASCII", ["Zoë", "张三"])])
def test_an_existing_book_opens_in_any_encoding_and_rejects_what_it_cannot_hold(
    postgres, tmp_path, encoding, held
):
    settings = Settings(**BUSY, store={"url": postgres.create_database(encoding.lower(), encoding)})
    url = settings.store.url
    unpack("0001", tmp_path, type(url)(f"{url.get_secret_value()}?client_encoding=UTF8"))
    with Books(tmp_path, settings) as books:
        [day] = books.ledger.open_days.days
        symbol = min(books.ledger.open_days.days[day].symbols)
        date = books.events()[-1].date
        for name in ("Zoë", "张三"):
            receipt = books.send(
                "instructions", opening(name, name, symbol) | {"id": name, "date": str(date)}
            )
            assert receipt.reason is None if name in held else "LATIN1, cannot hold U+5F20" in receipt.reason
        assert "unknown field" in books.send("actions", {"id": "x", "李": 1}).reason
        books.ledger.force_through(day)
        books.restart()
        assert [each.account for each in books.events() if each.loan in ("Zoë", "张三")][:2][
            : len(held)
        ] == held
        assert books.faults() == []
        upkeep.back_up(books.store, tmp_path / "backup")
    with Store.file(tmp_path / "backup") as backup, backup.read() as connection:
        assert sorted(inbox.digests(connection, ["Zoë", "张三"])) == held


def test_a_days_inputs_are_found_without_reading_every_earlier_one(postgres_url):
    with store_at(postgres_url) as store, store.writer() as writer, writer.transaction() as connection:
        for day in range(1, 51):
            inputs = [inbox.Input(f"{day}-{n}", "instructions", day, "x" * 200) for n in range(400)]
            inbox.add(connection, inputs)
            inbox.claim(connection, day, ["instructions"], None, day)
    with psycopg.connect(postgres_url, autocommit=True) as connection:
        connection.execute("VACUUM ANALYZE inbox")
    with store_at(postgres_url) as store, store.opened().read() as connection:
        connection.exec_driver_sql("SET LOCAL enable_seqscan = off")  # As on a table of real size.
        assert len(list(inbox.claimed(connection, 50, "instructions"))) == 400
        counts = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'inbox'"
        assert connection.exec_driver_sql(counts).scalar() < 2_000
