"""The shipped configuration, ACL and passwords, on a real Mosquitto."""

import asyncio
import contextlib
import getpass
import json
import re
import subprocess

import pytest
import trustme

from monitor.bus.connection import connect, visit
from monitor.bus.embedded.ports import free_port
from monitor.bus.errors import AccessDenied
from monitor.settings import BrokerSettings
from monitor.trials.mosquitto import find_mosquitto
from monitor.trials.processes import environment, wait_until
from tests.commands import COMMAND, run_command
from tests.deploy.conftest import DEPLOY


class ShippedMosquitto:
    """Only the user, paths and ports differ. The TLS listener's lines lose their comment marks."""

    def __init__(self, deployed):
        self.folder, self.secrets = deployed / "mosquitto", deployed / "secrets"
        self.port, self.tls_port = free_port(), free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        text = re.sub(r"(?m)^#(?=\w)", "", (self.folder / "mosquitto.conf").read_text())
        for shipped, own in {
            "/run/secrets": self.secrets,
            "/mosquitto/config": self.folder,
            "/mosquitto/data": self.folder,
            "\nlistener 1883": f"\nlistener {self.port} 127.0.0.1",
            "\nlistener 8883": f"\nlistener {self.tls_port} 127.0.0.1",
        }.items():
            assert shipped in text
            text = text.replace(shipped, str(own))
        (self.folder / "own.conf").write_text(f"user {getpass.getuser()}\n{text}")
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.folder / "ca.pem")
        for name, subject in (("server", "127.0.0.1"), ("client", "client.test")):
            issued = authority.issue_cert(subject)
            issued.cert_chain_pems[0].write_to_path(self.folder / f"{name}.pem")
            issued.private_key_pem.write_to_path(self.folder / f"{name}.key")

    def start(self):
        log = self.folder / "log"
        with log.open("w") as file:
            self.process = subprocess.Popen([find_mosquitto(), "-c", self.folder / "own.conf"], stderr=file)
        wait_until(lambda: self.process.poll() is not None or " running" in log.read_text(), "Mosquitto")
        assert self.process.poll() is None, log.read_text()

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def login(self, user, **more):
        return {"url": self.url, "username": user, "password_file": self.secrets / f"{user}-password"} | more

    def tls(self):
        files = {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.key"}
        return {"url": f"mqtts://127.0.0.1:{self.tls_port}"} | {k: self.folder / v for k, v in files.items()}


@pytest.fixture
def broker(deployed):
    shipped = ShippedMosquitto(deployed)
    shipped.start()
    yield shipped
    shipped.stop()


def as_settings(login):
    return {f"broker__{key}": value for key, value in login.items()}


def notify_as_its_unit_does(tmp_path):
    [command] = re.findall(r"ExecStart=\S+ (.*)", (DEPLOY / "margin-monitor-notify.service").read_text())
    (tmp_path / "settings.toml").write_text("")
    # The called account, A/1, has no address, so nothing is sent.
    (tmp_path / "contacts.csv").write_text("account,url\nB,json://127.0.0.1:9/\n")
    return [*COMMAND, *re.sub("/var/lib|/etc/margin-monitor", str(tmp_path), command).split()]


def test_the_daemon_feed_watch_and_notify_work_each_as_its_own_user(broker, start_daemon, tmp_path):
    (tmp_path / "X.csv").write_text("date,close\n2024-03-04,10\n2024-03-05,9.1\n2024-03-06,9\n")
    (tmp_path / "loans.csv").write_text(
        "loan,account,symbol,date,shares,cash,term\nL1,A/1,X,2024-03-04,1000,3500,30\n"
    )
    daemon = start_daemon(
        margin__policy="fixed", **as_settings(broker.login("daemon", protocol="5", **broker.tls()))
    )
    files = ("--closes", tmp_path / "X.csv", "--loans", tmp_path / "loans.csv")
    run_command("feed", *files, "--to", "2024-03-05", env=environment(**as_settings(broker.login("feeder"))))
    with subprocess.Popen(
        [*COMMAND, "watch", "--after", "0", "--account", "A/1"],
        env=environment(**as_settings(broker.login("subscriber", **broker.tls()))),
        stdout=subprocess.PIPE,
    ) as watch:
        try:
            types = (json.loads(line)["type"] for line in watch.stdout)
            assert "margin_call" in types  # Sent before it started, so got by catching up.
            run_command("feed", *files, env=environment(**as_settings(broker.login("feeder"))))
            assert next(types) == "liquidation"
        finally:
            watch.kill()
    with subprocess.Popen(
        [*notify_as_its_unit_does(tmp_path), "--after", "0"],
        env=environment(**as_settings(broker.login("notifier"))),
    ) as notify:
        try:
            wait_until(lambda: "no_address" in daemon.get("/api/v1/notices?account=A/1")[1], "the record")
        finally:
            notify.terminate()
    assert (notify.returncode, daemon.stop()) == (0, 0)


@pytest.mark.parametrize("output", ["margin", "margin/shard/1"])
async def test_each_user_can_do_its_own_job_and_no_other(broker, output):
    # Topic -> who may write to it, and who may read it.
    rights = {
        **{f"margin/in/{kind}": ({"feeder"}, {"daemon"}) for kind in ("closes", "instructions", "actions")},
        "margin/in/notices": ({"feeder", "notifier"}, {"daemon"}),
        f"{output}/receipts": ({"daemon"}, {"feeder", "notifier"}),
        f"{output}/events/margin_call/A1": ({"daemon"}, {"subscriber", "notifier"}),
        f"{output}/catchup": ({"subscriber", "notifier"}, {"daemon"}),
        f"{output}/catchup/reply": ({"daemon"}, {"subscriber", "notifier"}),
        f"{output}/status": ({"daemon"}, {"feeder", "subscriber", "notifier"}),
    }
    async with contextlib.AsyncExitStack() as stack, asyncio.timeout(60):
        buses = {}
        for user in ("daemon", "feeder", "notifier", "subscriber"):
            login = BrokerSettings(**broker.login(user, protocol="5"))
            buses[user] = await stack.enter_async_context(visit(login, user))
            await buses[user].subscribe("#")
        for topic, (writers, _) in rights.items():
            for user, bus in buses.items():
                with contextlib.nullcontext() if user in writers else pytest.raises(AccessDenied):
                    await bus.publish(topic, user.encode())
        # The broker keeps order, so whoever has heard these has heard all that came before.
        await buses["daemon"].publish(f"{output}/status", b"end")
        await buses["feeder"].publish("margin/in/closes", b"end")
        for user, bus in buses.items():
            heard = []
            while (delivery := (await bus.receive(1))[0]).payload != b"end":
                heard.append((delivery.topic, delivery.payload.decode()))
            assert heard == [
                (topic, writer)
                for topic, (writers, readers) in rights.items()
                if user in readers
                for writer in sorted(writers)
            ]


async def test_nobody_gets_in_without_a_password(broker):
    for login in ({"url": broker.url}, broker.tls(), broker.login("daemon", password="wrong")):
        with pytest.raises(AccessDenied):
            async with visit(BrokerSettings(**login), "stranger"):
                pass


async def test_the_queue_holds_a_burst_over_a_restart_of_the_broker(broker):
    def daemon():
        return connect(BrokerSettings(**broker.login("daemon")), client_id="daemon", persistent=True)

    async with daemon() as bus:
        await bus.subscribe("margin/in/closes")
    sent, heard = [b"%d" % number for number in range(3_000)], []
    async with visit(BrokerSettings(**broker.login("feeder")), "feeder") as bus:
        await bus.publish_many(("margin/in/closes", payload) for payload in sent)
    broker.stop()
    broker.start()
    async with daemon() as bus, asyncio.timeout(60):
        while len(heard) < len(sent):
            for delivery in await bus.receive(1_000):
                heard.append(delivery.payload)
                bus.ack(delivery)
    assert heard == sent
