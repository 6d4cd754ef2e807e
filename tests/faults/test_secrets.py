"""No password or token is written anywhere, least of all when it is refused."""

import http.client
import socket
import subprocess
from urllib.parse import quote

import psycopg
import pytest

from monitor.errors import InputError, MonitorError
from monitor.settings import StoreSettings
from monitor.store.database import Store
from monitor.trials.postgres import Postgres, find_postgres
from monitor.trials.processes import wait_until
from tests.faults.support import deposit, receipts_for

MARK = "hush"


def assert_unsaid(daemon):
    files = [daemon.log_path, daemon.log_path.with_suffix(".out"), *daemon.data_dir.rglob("*")]
    assert [file for file in files if file.is_file() and MARK.encode() in file.read_bytes()] == []


def until_logged(daemon, text):
    wait_until(lambda: text in daemon.log_path.read_text(), f"{text!r} in the log", 60)


def get(daemon, path, token):
    connection = http.client.HTTPConnection(daemon.http_url.removeprefix("http://"))
    connection.request("GET", path, headers={"Authorization": f"Bearer {token}"})
    with connection.getresponse() as response:
        assert MARK.encode() not in response.read()
    connection.close()
    return response.status


async def test_secrets_stay_out_of_the_log_whether_they_work_or_not(start_subject, start_mosquitto, tmp_path):
    if find_postgres() is None:
        pytest.skip("PostgreSQL is not installed")
    users = tmp_path / "users"
    subprocess.run(["mosquitto_passwd", "-c", "-b", users, "daemon", "hush-old"], check=True)
    broker = start_mosquitto(f"password_file {users}")
    with Postgres() as postgres, psycopg.connect(postgres.url(), autocommit=True) as server:
        (postgres.folder / "data/pg_hba.conf").write_text("host all all 127.0.0.1/32 scram-sha-256\n")
        server.execute("ALTER USER monitor PASSWORD 'hush-old'; SELECT pg_reload_conf()")
        (tmp_path / "url").write_text(postgres.url().replace("@", f":{quote('hush@/:hush', safe='')}@"))
        login = {"username": "daemon", "password": "hush-broker"}
        daemon = start_subject(
            wait=False,
            log__level="debug",
            store__url_file=tmp_path / "url",
            http__token="hush-token",
            broker__url=broker.url,
            **{f"broker__{key}": value for key, value in login.items()},
        )
        until_logged(daemon, "password authentication failed")
        assert get(daemon, "/healthz", "hush-token") == 503
        server.execute("ALTER USER monitor PASSWORD 'hush@/:hush'")
        until_logged(daemon, "Not authorized")
        subprocess.run(["mosquitto_passwd", "-b", users, *login.values()], check=True)
        broker.restart()
        daemon.wait_ready()
        assert (await receipts_for(broker.url, [deposit("a")], **login))[0]["status"] == "stored"
        assert [get(daemon, "/metrics", token) for token in ("hush-token", "hush-wrong")] == [200, 401]
        postgres.crash()
        until_logged(daemon, "Connection refused")
        assert daemon.stop() == 0
    assert_unsaid(daemon)


def test_the_embedded_brokers_password_reaches_no_file(start_subject):
    daemon = start_subject(broker__username="daemon", broker__password="hush-broker", log__level="debug")
    assert daemon.stop() == 0
    assert_unsaid(daemon)


@pytest.mark.parametrize(
    "settings",
    [
        {"broker__url": "mqtt://daemon:hush@127.0.0.1:{port}"},
        {"store__url": "mysql://monitor:hush@127.0.0.1:{port}/book"},
        {"store__url": "postgresql://monitor@127.0.0.1:hush/book"},
        {"http__tokn": "hush"},
    ],
)
def test_a_secret_in_a_wrong_setting_is_not_repeated(start_subject, settings):
    with socket.socket() as own, pytest.raises(MonitorError, match="status 2: error: ") as raised:
        own.bind(("127.0.0.1", 0))
        start_subject(**{key: value.format(port=own.getsockname()[1]) for key, value in settings.items()})
    assert MARK not in str(raised.value)


@pytest.mark.parametrize("password", ["a@hush", "a@b/hush", "a@b?hush", "a@b?hush=1", "a@b:1/hush"])
def test_a_bare_at_sign_in_the_stores_password_is_refused(tmp_path, password):
    with pytest.raises(InputError, match=r"store\.url: write an @ in the password as %40"):
        Store.at(tmp_path, StoreSettings(url=f"postgresql://monitor:{password}@127.0.0.1/book"))
