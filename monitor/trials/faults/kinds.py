"""The faults. Each finds the system at rest, feeds it, hurts it, and takes the hurt away."""

import asyncio
import contextlib
import os
import resource
import signal
import sqlite3
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass

import psycopg

from monitor.trials.faults.child import Trap
from monitor.trials.faults.plan import Broken, Round
from monitor.trials.faults.proxy import Proxy
from monitor.trials.faults.rig import MOST_DAYS_A_FAULT, Rig
from monitor.trials.faults.scenario import SYMBOLS, Message

Fault = Callable[[Rig], Awaitable[None]]


@dataclass(frozen=True)
class Kind:
    """`needs` names the broker, store or commits without which it makes no sense."""

    strike: Fault
    needs: frozenset[str]

    def fits(self, plan: Round) -> bool:
        return self.needs <= {plan.broker, plan.store, plan.commits}


KINDS: dict[str, Kind] = {}


def _fault(*needs: str) -> Callable[[Fault], Fault]:
    def register(strike: Fault) -> Fault:
        KINDS[strike.__name__] = Kind(strike, frozenset(needs))
        return strike

    return register


async def _die_at(rig: Rig, trap: Trap) -> None:
    await rig.feed_into(trap)
    await rig.kill_daemon()
    await rig.start_daemon()


@_fault()
async def kill_at_random(rig: Rig) -> None:
    await rig.feed_until_some_moment()
    await rig.kill_daemon()
    await rig.start_daemon()


@_fault()
async def kill_before_inputs_commit(rig: Rig) -> None:
    await _die_at(rig, Trap("inputs_written", rig.chance.randint(1, SYMBOLS)))


@_fault()
async def kill_before_receipts(rig: Rig) -> None:
    await _die_at(rig, Trap("inputs_committed", rig.chance.randint(1, SYMBOLS)))


@_fault()
async def kill_mid_day(rig: Rig) -> None:
    await _die_at(rig, Trap("day_written", rig.chance.randint(1, 5)))


@_fault("two")
async def kill_between_commits(rig: Rig) -> None:
    await _die_at(rig, Trap("calls_committed"))


@_fault()
async def kill_before_publish(rig: Rig) -> None:
    await _die_at(rig, Trap("day_committed"))


@_fault()
async def kill_mid_publish(rig: Rig) -> None:
    await _die_at(rig, Trap("event_sent", rig.chance.randint(1, 10)))


@_fault()
async def kill_again_in_recovery(rig: Rig) -> None:
    await rig.feed_into(Trap("day_written", 2))
    await rig.kill_daemon()
    rig.daemon.launch(Trap("day_written", rig.chance.randint(1, 5)))
    await rig.until_trapped()
    await rig.kill_daemon()
    await rig.start_daemon()


@_fault()
async def missed_days(rig: Rig) -> None:
    """Mosquitto queues the days meanwhile. The embedded broker is down too, so the sender keeps them."""
    if status := await asyncio.to_thread(rig.daemon.stop):
        raise Broken(f"SIGTERM ended the daemon with status {status}")
    rig.daemon.kill()
    rig.feed(rig.chance.randint(3, MOST_DAYS_A_FAULT))
    if rig.plan.broker == "mosquitto":
        await rig.until(lambda: rig.sender.has_sent_all_it_may, "the broker to take the missed days")
    await rig.start_daemon()


@_fault("mosquitto", "postgresql")
async def failover(rig: Rig) -> None:
    standby = rig.new_daemon()
    standby.launch()
    await rig.until_answer("/healthz", 200, standby)
    await rig.until(lambda: "standing by" in standby.log_path.read_text(), "a standby")
    await asyncio.sleep(rig.chance.random())  # Anywhere between two of its tries for the lock.
    await rig.feed_until_some_moment()
    rig.mended()
    await rig.kill_daemon()
    rig.daemon = standby
    await rig.until_answer("/readyz", 200)
    rig.figures.takeover_seconds.append(time.monotonic() - rig.mended_at)


@_fault()
async def kill_broker(rig: Rig) -> None:
    embedded_pid = await asyncio.to_thread(rig.daemon.arm, None)
    await rig.feed_until_some_moment()
    if embedded_pid:
        os.kill(embedded_pid, signal.SIGKILL)
    else:
        rig.mosquitto.kill()
        await asyncio.sleep(rig.chance.uniform(0, 0.5))
        rig.mosquitto.start()
    rig.mended()
    rig.feed()


async def _cut(rig: Rig, link: Proxy) -> None:
    link.cut(rig.chance.randint(1, 12_000), half_open=rig.chance.random() < 0.5)
    rig.feed(2)
    await rig.until(lambda: link.is_cut, "the connection to be cut")
    await asyncio.sleep(rig.chance.uniform(0.05, 0.5))
    link.mend()
    rig.mended()


@_fault()
async def cut_clients(rig: Rig) -> None:
    await _cut(rig, rig.clients_link)


@_fault("mosquitto")
async def cut_daemon(rig: Rig) -> None:
    await _cut(rig, rig.broker_link)


@_fault()
async def duplicate_and_reorder(rig: Rig) -> None:
    def mangle(messages: list[Message]) -> list[Message]:
        doubled = messages + rig.chance.choices(messages, k=len(messages) // 2)
        return rig.chance.sample(doubled, len(doubled))

    burst = rig.feed(3, mangle)
    await rig.settle()
    rig.mended()
    # Once more, now that their days have closed.
    rig.sender.send(rig.chance.sample(burst, 30))
    rig.feed()


@_fault()
async def subscribers_away(rig: Rig) -> None:
    await rig.feed_until_some_moment()
    await rig.stop_readers()
    rig.feed(2)
    await rig.settle()
    rig.start_readers()
    rig.mended()
    await rig.until(
        lambda: len(rig.readers[0].payloads) >= len(rig.scenario.expected), "a subscriber's return"
    )


async def _store_outage(rig: Rig, outage: AbstractAsyncContextManager[object]) -> None:
    """The daemon must say that it is unhealthy, keep saying so, and give no receipt."""
    await rig.feed_until_some_moment()
    async with outage:
        sent_since = {message.id for message in rig.feed()}
        await rig.until_answer("/healthz", 503)
        # Long enough for the daemon to try the store again.
        deadline = time.monotonic() + rig.chance.uniform(1.5, 2.5)
        while time.monotonic() < deadline:
            if (status := await rig.answer("/healthz")) != 503:
                raise Broken(f"/healthz answered {status} while the store could not be used")
            await asyncio.sleep(0.05)
        if promised := sent_since & rig.sender.receipted:
            raise Broken(f"{min(promised)} got a receipt while the store could not be used")
    rig.mended()


@_fault("sqlite")
async def full_disk(rig: Rig) -> None:
    """The kernel refuses every write to a file: the store's, the log's and the embedded broker's."""

    @contextlib.asynccontextmanager
    async def outage(pids: list[int]) -> AsyncIterator[None]:
        soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
        for pid in pids:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, hard))
        yield
        for pid in {rig.daemon.pid, rig.daemon.arm(None) or rig.daemon.pid}:
            with contextlib.suppress(ProcessLookupError):
                resource.prlimit(pid, resource.RLIMIT_FSIZE, (soft, hard))

    embedded_pid = await asyncio.to_thread(rig.daemon.arm, None)
    await _store_outage(rig, outage([rig.daemon.pid, *filter(None, [embedded_pid])]))


@_fault()
async def locked_store(rig: Rig) -> None:
    """Someone else's transaction is in the way for longer than the daemon will wait."""

    @contextlib.asynccontextmanager
    async def outage() -> AsyncIterator[None]:
        if rig.store.path:
            with contextlib.closing(sqlite3.connect(rig.store.path, timeout=60)) as connection:
                connection.execute("BEGIN IMMEDIATE")
                yield
        else:
            with psycopg.connect(rig.postgres.url()) as server:
                await asyncio.to_thread(server.execute, "LOCK TABLE inbox IN EXCLUSIVE MODE")
                yield

    await _store_outage(rig, outage())


@_fault()
async def lost_store(rig: Rig) -> None:
    """SQLite's folder is taken away; PostgreSQL crashes."""

    @contextlib.asynccontextmanager
    async def outage() -> AsyncIterator[None]:
        if rig.store.path:
            away = rig.volume.rename(rig.folder / "volume-away")
            yield
            away.rename(rig.volume)
        else:
            await asyncio.to_thread(rig.postgres.crash)
            yield
            await asyncio.to_thread(rig.postgres.start)

    await _store_outage(rig, outage())


@_fault("postgresql")
async def cut_store(rig: Rig) -> None:
    @contextlib.asynccontextmanager
    async def outage() -> AsyncIterator[None]:
        rig.store_link.cut()
        yield
        rig.store_link.mend()

    await _store_outage(rig, outage())
