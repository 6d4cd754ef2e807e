import asyncio
import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest

from monitor.bus.address import Address
from monitor.bus.connection import connect, visit
from monitor.bus.embedded import nats
from monitor.bus.embedded.broker import EmbeddedBroker
from monitor.bus.embedded.discovery import find_broker
from monitor.bus.errors import AccessDenied
from monitor.bus.reconnecting import stay_connected
from monitor.errors import InputError, MonitorError
from monitor.settings import BrokerSettings
from tests.bus.support import at, take, until

DEFAULT = BrokerSettings()
MESSAGES = [("in/a", b"%d" % n) for n in range(500)]
PARENT = """
import asyncio, pathlib, sys
from monitor.bus.embedded.broker import EmbeddedBroker
from monitor.settings import BrokerSettings
async def main():
    async with EmbeddedBroker(pathlib.Path(sys.argv[1]), BrokerSettings()) as broker:
        print(broker.pid, flush=True)
        await asyncio.sleep(60)
asyncio.run(main())
"""


def daemon_on(broker):
    return connect(at(broker), client_id="daemon", persistent=True)


async def queue_for_daemon(broker, messages):
    async with daemon_on(broker) as daemon:
        await daemon.subscribe("in/#")
    async with visit(at(broker), "sender") as sender:
        await sender.publish_many(messages)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


async def test_it_is_restarted_after_kill_9_and_has_lost_nothing(embedded):
    await queue_for_daemon(embedded, MESSAGES)
    killed = embedded.pid
    os.kill(killed, signal.SIGKILL)
    received = await stay_connected(
        lambda: daemon_on(embedded), lambda daemon: take(daemon, len(MESSAGES), ack=True)
    )
    assert [(each.topic, each.payload) for each in received] == MESSAGES
    assert embedded.pid != killed


async def test_a_later_run_has_the_same_port_and_the_messages(tmp_path):
    folder = tmp_path / 'a "folder" 数据 $HOME'
    async with EmbeddedBroker(folder, DEFAULT) as first:
        await queue_for_daemon(first, MESSAGES)
    assert is_gone(first.pid)
    async with EmbeddedBroker(folder, DEFAULT) as second, daemon_on(second) as daemon:
        assert second.url == first.url
        assert len(await take(daemon, len(MESSAGES), ack=True)) == len(MESSAGES)
    assert [path.name for path in tmp_path.iterdir()] == [folder.name]


async def test_a_remembered_port_that_is_taken_is_given_up_but_a_chosen_one_is_not(tmp_path):
    async with EmbeddedBroker(tmp_path, DEFAULT) as first:
        port = Address.parse(first.url).port
    with socket.create_server(("127.0.0.1", port)):
        async with EmbeddedBroker(tmp_path, DEFAULT) as second:
            assert second.url != first.url
        with pytest.raises(MonitorError, match=r"embedded_listen.*in use"):
            await EmbeddedBroker(tmp_path, BrokerSettings(embedded_listen=f"127.0.0.1:{port}")).__aenter__()


async def test_kill_9_of_the_parent_leaves_no_orphan_and_no_address(tmp_path):
    with subprocess.Popen([sys.executable, "-c", PARENT, tmp_path], stdout=subprocess.PIPE) as parent:
        try:
            pid = int(next(line for line in parent.stdout if line.strip().isdigit()))
            assert find_broker(DEFAULT, None).url
        finally:
            parent.kill()
    await until(lambda: is_gone(pid))
    with pytest.raises(MonitorError, match="no embedded broker is running"):
        find_broker(DEFAULT, None)


async def test_it_listens_on_loopback_alone(embedded):
    sockets = psutil.Process(embedded.pid).net_connections()
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


@pytest.mark.parametrize("keys", [{}, {"username": "desk"}, {"username": "desk", "password": ""}])
def test_another_address_is_refused_without_credentials(tmp_path, keys):
    with pytest.raises(InputError, match=r"broker\.password"):
        EmbeddedBroker(tmp_path, BrokerSettings(embedded_listen="0.0.0.0:0", **keys))


async def test_credentials_are_demanded_and_never_written(tmp_path):
    login = {"username": "007", "password": 'hunter2 "\\ $HOME 密码'}
    async with EmbeddedBroker(tmp_path, BrokerSettings(**login)) as broker:
        async with visit(at(broker, **login), "known") as known:
            await known.publish("a", b"")
        with pytest.raises(AccessDenied):
            await visit(at(broker), "stranger").__aenter__()
    assert not any(b"hunter2" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


async def test_an_abandoned_session_cannot_fill_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(nats, "QUEUE_BYTES", 1_000_000)
    async with EmbeddedBroker(tmp_path, DEFAULT) as broker:
        await queue_for_daemon(broker, [("in/a", b"x" * 100_000)] * 400)
    assert sum(path.stat().st_size for path in tmp_path.rglob("*")) < 12_000_000


async def test_a_message_sent_again_while_it_is_held_is_read_once(tmp_path, monkeypatch):
    monkeypatch.setattr(nats, "ACK_WAIT", "100ms")
    async with EmbeddedBroker(tmp_path, DEFAULT) as broker:
        await queue_for_daemon(broker, MESSAGES[:3])
        async with daemon_on(broker) as daemon:
            assert len(await take(daemon, 3)) == 3
            await asyncio.sleep(0.6)
            await daemon.publish("in/a", b"new")
            assert [each.payload for each in await take(daemon, 1)] == [b"new"]


async def test_discovery_finds_one_and_names_several(tmp_path):
    async with EmbeddedBroker(tmp_path / "quiet", DEFAULT, announce=False) as quiet:
        assert find_broker(DEFAULT, tmp_path / "quiet").url == quiet.url
        with pytest.raises(MonitorError, match="another daemon"):
            await EmbeddedBroker(tmp_path / "quiet", DEFAULT).__aenter__()
        async with EmbeddedBroker(tmp_path / "one", BrokerSettings(prefix="desk/7")) as one:
            assert find_broker(DEFAULT, None) == at(one, prefix="desk/7")
            assert find_broker(at(quiet), None) == at(quiet)
            with pytest.raises(MonitorError, match=r"running in .*elsewhere"):
                find_broker(DEFAULT, tmp_path / "elsewhere")
            async with EmbeddedBroker(tmp_path / "two", DEFAULT):
                with pytest.raises(MonitorError, match=r"several.*--data-dir"):
                    find_broker(DEFAULT, None)


async def test_requests_on_two_control_connections_each_get_their_own_answer(embedded):
    """After a restart, the queue is bounded while the daemon is already rewinding it."""
    port, login = embedded._control_port, embedded._login
    async with nats._control(port, login) as bounding, nats._control(port, login) as rewinding:
        for _ in range(3):
            assert (await rewinding("CONSUMER.LIST.$MQTT_msgs", ""))["consumers"] == []
            assert (await bounding("STREAM.INFO.$MQTT_msgs", ""))["config"]["max_bytes"] == nats.QUEUE_BYTES
