"""A broker, a store, a daemon and its clients, put together for one round."""

import asyncio
import contextlib
import datetime as dt
import json
import signal
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path
from random import Random
from typing import Any

from monitor.market.calendars import Calendar
from monitor.rules import Rules
from monitor.service.importing import import_history
from monitor.settings import Settings
from monitor.store.database import FILE_NAME, Store
from monitor.trials.faults import checks
from monitor.trials.faults.child import BRISK_SILENCE_SECONDS, Trap
from monitor.trials.faults.clients import Reader, Sender, Tap
from monitor.trials.faults.plan import Broken, Figures, Round
from monitor.trials.faults.proxy import Proxy
from monitor.trials.faults.scenario import Message, Scenario
from monitor.trials.faults.subject import Subject
from monitor.trials.mosquitto import Mosquitto
from monitor.trials.postgres import Postgres

# MQTT takes two keepalives, a minute, to give up on a silent connection.
PATIENCE_SECONDS = 120
MOST_DAYS_A_FAULT = 6


@contextlib.contextmanager
def held_port() -> Iterator[int]:
    """A port for a server that will be killed, which no other round is given while the server is down.

    Linux hands out no port that is bound, but lets a server listen on it if both set `SO_REUSEADDR`.
    """
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


class Rig:
    """Use it inside `running`. The tap and the checks go round the proxies; all else goes through them."""

    daemon: Subject
    store: Store
    mosquitto: Mosquitto
    postgres: Postgres
    clients_link: Proxy
    broker_link: Proxy
    store_link: Proxy

    def __init__(self, plan: Round, rules: Rules, folder: Path, figures: Figures) -> None:
        self.plan, self.folder, self.figures, self._rules = plan, folder, figures, rules
        self.chance = Random(plan.seed)
        self.scenario = Scenario(plan.seed, MOST_DAYS_A_FAULT * plan.faults + 40, rules)
        # A folder of its own, so that it can be taken away as a disk is.
        self.volume = folder / "volume"
        self.mended_at = 0.0
        self._burst: list[Message] = []
        self._processes = 0
        # The cut-off is in force, but half a day away: `feed_late` is no part of a replay.
        far_off = dt.datetime.now(Calendar(rules.market).timezone) + dt.timedelta(hours=12)
        self._settings: dict[str, object] = {
            "schedule__enabled": True,
            "schedule__cutoff": f"{far_off:%H:%M}",
        }
        self._settings |= {name: json.dumps(keys) for name, keys in json.loads(rules.as_json()).items()}
        if plan.commits == "two":
            self._settings["store__early_alerts_from"] = 0
        if plan.brisk:
            self._settings["store__silence_seconds"] = BRISK_SILENCE_SECONDS

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with contextlib.AsyncExitStack() as self._stack:
            await self._make_store()
            port = await self._make_broker()
            self.clients_link = await self._stack.enter_async_context(Proxy(port))
            direct, proxied = (
                Settings().changed(broker={"url": f"mqtt://127.0.0.1:{each}"})
                for each in (port, self.clients_link.port)
            )
            self.broker_url = direct.broker.url
            self.sender, self.tap = Sender(proxied), Tap(direct)
            self.readers = [
                Reader(proxied, self.folder / "position-all.json"),
                Reader(proxied, self.folder / "position-account.json", self.scenario.account),
            ]
            self.daemon = self.new_daemon()
            await self.start_daemon()
            async with asyncio.TaskGroup() as self._tasks:
                clients = [self._tasks.create_task(each.run()) for each in (self.sender, self.tap)]
                self.start_readers()
                yield
                for task in (*clients, *self._reading):
                    task.cancel()

    async def _make_store(self) -> None:
        if self.plan.store == "sqlite":
            url = self._settings["store__url"] = f"sqlite:///{self.volume / FILE_NAME}"
        else:
            self.postgres = self._stack.enter_context(Postgres(self._stack.enter_context(held_port())))
            self.store_link = await self._stack.enter_async_context(Proxy(self.postgres.port))
            url = self.postgres.url()
            self._settings["store__url"] = url.replace(f":{self.postgres.port}/", f":{self.store_link.port}/")
        self.store = self._stack.enter_context(
            Store.at(self.folder, Settings().changed(store={"url": url}).store)
        )
        with self.store.file_lock(), self.store.writer() as writer:
            import_history(writer, self._rules, self.scenario.history)
        self.record = checks.Record(self.store)
        if self.plan.store == "postgresql":
            self._stack.push(lambda failed, *_: checks.keep_copy(self.store, self.folder) if failed else None)

    async def _make_broker(self) -> int:
        port = self._stack.enter_context(held_port())
        if self.plan.broker == "embedded":
            self._settings["broker__embedded_listen"] = f"127.0.0.1:{port}"
            return port
        self.mosquitto = self._stack.enter_context(Mosquitto(self.folder / "mosquitto", port=port))
        self.broker_link = await self._stack.enter_async_context(Proxy(self.mosquitto.port))
        self._settings["broker__url"] = f"mqtt://127.0.0.1:{self.broker_link.port}"
        return self.mosquitto.port

    def new_daemon(self) -> Subject:
        return self.new_process("daemon", self._settings)

    def new_process(self, name: str, settings: dict[str, Any]) -> Subject:
        """It is killed when the round ends, if not before."""
        self._processes += 1
        flags: dict[str, Any] = {"hasty": self.plan.hasty, "brisk": self.plan.brisk}
        process = Subject(self.folder / f"{name}-{self._processes}", **flags | settings)
        self._stack.callback(process.kill)
        return process

    async def start_standby(self) -> Subject:
        standby = self.new_daemon()
        standby.launch()
        await self.until_answer("/healthz", 200, standby)
        await self.until(lambda: "standing by" in standby.log_path.read_text(), "a standby")
        return standby

    async def start_daemon(self) -> None:
        self.mended()
        self.daemon.launch()
        await self.until_answer("/readyz", 200)

    def start_readers(self) -> None:
        self._reading = [self._tasks.create_task(reader.run()) for reader in self.readers]

    async def stop_readers(self) -> None:
        for task in self._reading:
            task.cancel()
        await asyncio.wait(self._reading)

    def mended(self) -> None:
        """The fault is over, and recovery is timed from here."""
        self.mended_at = time.monotonic()

    def feed(
        self, days: int = 1, mangle: Callable[[list[Message]], list[Message]] = list, whole_book: int = 0
    ) -> list[Message]:
        """Start sending the next days."""
        self._burst = self.scenario.take(days, whole_book)
        self.sender.send(mangle(self._burst))
        return self._burst

    async def feed_until_some_moment(self) -> None:
        """Return in the middle of a day's burst or, as often, about when the day is closed and published."""
        burst = self.feed()
        left = self.chance.choice((0, self.chance.randrange(len(burst))))
        delay_seconds = self.chance.uniform(0, 0.005 if left else 0.05)
        await self.until(lambda: len(self.sender.waiting) <= left, "receipts", 0.001)
        await asyncio.sleep(delay_seconds)

    async def feed_into(self, trap: Trap, whole_book: int = 0) -> None:
        await asyncio.to_thread(self.daemon.arm, trap)
        self.feed(whole_book=whole_book)
        await self.until_trapped(self.daemon)

    async def until_trapped(self, daemon: Subject) -> None:
        def is_dead() -> bool:
            if self.plan.hasty:
                checks.receipts_are_stored(self.store, self.sender.receipted)
            return daemon.exit_status is not None

        await self.until(is_dead, "the daemon to reach its trap")
        if daemon.exit_status != -signal.SIGKILL:
            raise Broken(f"the daemon stopped by itself, with status {daemon.exit_status}")

    async def until_told(self, kind: str) -> None:
        """Wait for an event that a slip must add to the replay's."""
        record = self.record
        record.slips[kind] += 1
        await self.until(lambda: record.read().counts[kind] >= record.slips[kind], f"a {kind}", 0.05)

    async def kill_daemon(self, place: str | None = None) -> None:
        """Kill it unless it is dead, and count where that landed: by default, where in the day."""
        self.daemon.kill()
        await asyncio.sleep(0.05)  # What it had already sent is still on its way to the tap.
        self.figures.landings[place or checks.landing(self.store, self._burst, self.tap)] += 1
        checks.receipts_are_stored(self.store, self.sender.receipted)

    async def settle(self) -> None:
        """Wait until all that was sent is stored, closed and published."""
        await self.until_answer("/readyz", 200)
        await self.until(lambda: not self.sender.waiting and self.sender.has_sent_all_it_may, "every receipt")
        checks.receipts_are_stored(self.store, self.sender.receipted)
        date = self.scenario.last_day.date
        await self.until(
            lambda: self.tap.status.online and self.tap.status.last_day == date,
            f"a status with the day {date}",
        )
        self.record.read().compare(self.scenario.expected)
        await self.until(
            lambda: self.tap.status.seq >= len(self.record.events), "every event to be published"
        )

    async def until(self, condition: Callable[[], object], what: str, pause_seconds: float = 0.01) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            if time.monotonic() > deadline:
                raise Broken(f"waited {PATIENCE_SECONDS} s for {what}")
            await asyncio.sleep(pause_seconds)

    async def answer(self, path: str, daemon: Subject | None = None) -> int | None:
        # On a thread, since the daemon's connections pass through this event loop.
        return await asyncio.to_thread((daemon or self.daemon).answer, path)

    async def until_answer(self, path: str, status: int, daemon: Subject | None = None) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while await self.answer(path, daemon) != status:
            if time.monotonic() > deadline:
                raise Broken(f"waited {PATIENCE_SECONDS} s for {path} to answer {status}")
            await asyncio.sleep(0.05)
