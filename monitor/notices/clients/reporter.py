"""Hands the spool's reports to the daemon, again and again until each has its receipt."""

import asyncio
import contextlib
import time
from typing import Any

import structlog

from monitor.bus.connection import Connection, room, visit
from monitor.bus.reconnecting import stay_connected
from monitor.notices.clients.spool import Spool
from monitor.settings import Settings
from monitor.wire.batching import MOST_RECORDS, record_batches
from monitor.wire.messages import DaemonStatus, Receipt, read_message
from monitor.wire.topics import Topics

log = structlog.get_logger()

RESEND_SECONDS = 5.0
# Each message costs the daemon a commit, so reports gather for this long.
_GATHER_SECONDS = 0.25
_LAST_SECONDS = 3.0
_MESSAGE_BYTES = 60_000


class Reporter:
    """`settings` name the broker that was found."""

    def __init__(self, settings: Settings, shard: int, book: str, spool: Spool) -> None:
        self._settings, self._book, self._spool = settings, book, spool
        self._topics = Topics.of(settings, shard)
        self._status = DaemonStatus(online=False)
        # A report's id, and its number in the spool.
        self._awaited: dict[str, int] = {}

    async def run(self) -> None:
        broker = self._settings.broker
        await stay_connected(lambda: visit(broker, "notify"), self._session, retry_denied=False)

    async def drain(self) -> None:
        """Give `run` a moment to hand in the last reports. Any that are left go at the next start."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LAST_SECONDS):
                while self._status.online and self._spool.unrecorded(1):
                    await asyncio.sleep(0.05)

    async def _session(self, connection: Connection) -> None:
        self._status = DaemonStatus(online=False)
        await connection.subscribe(self._topics.receipts, self._topics.status, qos=0)
        topic = self._topics.input("notices")
        while True:
            is_listening = self._status.online and self._status.book == self._book
            numbers = {each.id: (number, each) for number, each in self._spool.unrecorded(MOST_RECORDS)}
            if not (is_listening and numbers):
                await self._listen(connection, _GATHER_SECONDS)
                continue
            packet_bytes = self._status.max_packet_bytes or _MESSAGE_BYTES
            limits = _MESSAGE_BYTES, self._settings.limits.message_bytes, connection.room(topic)
            reports: list[Any] = [report for _, report in numbers.values()]
            batch = next(record_batches("notices", reports, min(*limits, room(packet_bytes, topic))))
            self._awaited = {name: numbers[name][0] for name in batch.records}
            await connection.publish(topic, batch.payload(batch.records))
            deadline = time.monotonic() + RESEND_SECONDS
            while self._awaited and (left_seconds := deadline - time.monotonic()) > 0:
                await self._listen(connection, left_seconds)
            if self._awaited:
                log.warning("the daemon has not recorded some notices; reporting them again", topic=topic)
            elif len(batch.records) == len(numbers) < MOST_RECORDS:
                await asyncio.sleep(_GATHER_SECONDS)

    async def _listen(self, connection: Connection, seconds: float) -> None:
        recorded = []
        for delivery in await connection.receive(10_000, seconds):
            if delivery.topic == self._topics.status:
                self._status = read_message(delivery.payload, DaemonStatus) or self._status
            elif (receipt := read_message(delivery.payload, Receipt)) and receipt.id in self._awaited:
                recorded.append(self._awaited.pop(receipt.id))
                if receipt.status == "rejected":
                    log.error("the daemon rejected a notice's report", id=receipt.id, reason=receipt.reason)
        self._spool.mark_recorded(recorded)
