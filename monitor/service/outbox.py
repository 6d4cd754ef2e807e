"""Everything that the daemon says: events, receipts, its status, and answers to those catching up."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable

import msgspec
import structlog

from monitor.bus.connection import LARGEST_PACKET_BYTES, SAFE_PACKET_BYTES, Connection, room
from monitor.bus.errors import BusError, Refusal, Refused
from monitor.bus.publisher import Publisher
from monitor.desk.view import View
from monitor.errors import InputError
from monitor.files.records import parse_json
from monitor.market.days import date_of
from monitor.service import catch_up
from monitor.service.health import Metrics
from monitor.store import events
from monitor.store.database import StoreError
from monitor.wire.abridging import abridge, encode_receipt
from monitor.wire.messages import VERSION, CatchUpRequest, DaemonStatus, Receipt
from monitor.wire.topics import Topics

log = structlog.get_logger()

STATUS_SECONDS = 5
# The first batch is small, so that the first call is not kept waiting while thousands are read.
FIRST_BATCH, BATCH, BATCH_BYTES = 100, 5_000, 8_000_000
# A batch that was lost goes again in this many parts, to find any event that the broker hangs up on.
PARTS = 70
_REQUEST_BYTES = 300_000
_NAMED_EVENTS = 20
_REMEMBERED_ASKERS = 1_000


class Outbox:
    def __init__(self, view: View, metrics: Metrics, book_id: str, sent: Callable[[], None]) -> None:
        self._view, self._metrics, self._book_id, self._sent = view, metrics, book_id, sent
        self._topics = Topics.of(view.settings)
        self.wake = asyncio.Event()
        self._last_day: int | None = None
        self._publisher = Publisher(self._publish_status)
        self._packet_bytes = LARGEST_PACKET_BYTES
        self._lost_through_seq, self._part_size = 0, BATCH
        # Reply name -> hash of its last request, or None once it has had to repeat one.
        self._asked: dict[str, int | None] = {}

    def status(self, online: bool) -> bytes:
        # A subscriber who sees a day in the status must already have been sent its events.
        engine = self._view.engine
        if engine and engine.market.days and engine.last_seq <= self._view.published_seq:
            self._last_day = max(engine.market.days[-1], self._last_day or engine.market.days[-1])
        last_day = None if self._last_day is None else date_of(self._last_day)
        status = DaemonStatus(
            online=online,
            last_day=last_day,
            seq=self._view.published_seq,
            book=self._book_id,
            version=VERSION,
            max_packet_bytes=self._packet_bytes
            if self._packet_bytes < LARGEST_PACKET_BYTES
            else msgspec.UNSET,
        )
        return msgspec.json.encode(status)

    async def publish_forever(self, bus: Connection) -> None:
        while True:
            self.wake.clear()
            await self.drain(bus)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(STATUS_SECONDS):
                    await self.wake.wait()

    async def drain(self, bus: Connection, online: bool = True) -> None:
        """Publish all that is recorded, then the status."""
        view = self._view
        reading: asyncio.Task[list[events.Stored]] | None = None
        try:
            while view.published_seq < view.last_seq:
                rows = await (reading or self._read(view.published_seq, FIRST_BATCH))
                # The next batch is read while the broker works on this one.
                is_last = rows[-1].seq >= view.last_seq
                reading = None if is_last else asyncio.create_task(self._read(rows[-1].seq, BATCH))
                await self._publish_batch(bus, rows)
                if view.published_seq < view.last_seq:
                    await self._publish_status(bus)
        finally:
            if reading:
                reading.cancel()
        await self._publish_status(bus, online)

    async def _publish_batch(self, bus: Connection, rows: list[events.Stored]) -> None:
        try:
            await self._publish_events(bus, rows)
        except BusError:
            if len(rows) > 1:
                self._lost_through_seq, self._part_size = rows[-1].seq, max(len(rows) // PARTS, 1)
            raise
        for kind, count in (counts := Counter([row.type for row in rows])).items():
            self._metrics.published.labels(kind).inc(count)
        if "day_closed" in counts:
            self._last_day = next(row.day for row in reversed(rows) if row.type == "day_closed")
        self._view.published_seq = rows[-1].seq
        self._sent()

    async def _publish_events(self, bus: Connection, rows: list[events.Stored]) -> None:
        """One that the broker refuses is passed over. Subscribers see the gap in `seq`, and fetch it."""
        packet_bytes = self._publisher.packet_bytes(bus)
        topics = [self._topics.event(row.type, row.account) for row in rows]
        payloads = [row.payload.encode() for row in rows]
        if max(map(len, payloads)) > room(packet_bytes, max(topics, key=len)):
            payloads = [
                self._to_fit(packet_bytes, *each) for each in zip(rows, topics, payloads, strict=True)
            ]
        pairs = list(zip(topics, payloads, strict=True))
        if refusals := await self._publisher.send(bus, pairs):
            seqs = [msgspec.json.decode(each.payload)["seq"] for each in refusals[:_NAMED_EVENTS]]
            self._tell_refused("events, which can still be fetched", refusals, seqs=seqs)

    def _to_fit(self, packet_bytes: int, row: events.Stored, topic: str, payload: bytes) -> bytes:
        if len(payload) <= (room_bytes := room(packet_bytes, topic)):
            return payload
        log.warning(
            "an event is too large for the broker, and is sent abridged",
            seq=row.seq,
            topic=topic,
            event_bytes=len(payload),
            packet_bytes=packet_bytes,
        )
        self._metrics.abridged.inc()
        return abridge(payload, room_bytes)

    async def _publish_status(self, bus: Connection, online: bool = True) -> None:
        self._packet_bytes = self._publisher.packet_bytes(bus)
        try:
            await bus.publish(self._topics.status, self.status(online), retain=True)
        except Refused as error:
            self._tell_refused("the status, which clients wait for", error.refusals)

    async def publish_receipts(self, bus: Connection, receipts: list[Receipt]) -> None:
        topic = self._topics.receipts
        room_bytes = room(self._publisher.packet_bytes(bus), topic)
        try:
            await bus.publish_many((topic, encode_receipt(each, room_bytes)) for each in receipts)
        except Refused as error:
            self._tell_refused("receipts, though their inputs are stored", error.refusals)

    def _tell_refused(self, what: str, refusals: list[Refusal], **more: object) -> None:
        self._metrics.refused.inc(len(refusals))
        first = refusals[0]
        log.error(
            f"the broker refused {what}", count=len(refusals), topic=first.topic, reason=first.reason, **more
        )

    async def _read(self, after: int, most: int) -> list[events.Stored]:
        most = self._part_size if after < self._lost_through_seq else most

        def page() -> list[events.Stored]:
            with self._view.store.read() as connection:
                return events.page(connection, after, most, most_bytes=BATCH_BYTES)

        if rows := await asyncio.to_thread(page):
            return rows
        raise StoreError(f"{self._view.store.name}: the events after seq {after} are gone")

    async def answer_forever(self, bus: Connection) -> None:
        while True:
            for delivery in await bus.receive(1):
                try:
                    request = msgspec.convert(parse_json(delivery.payload[:_REQUEST_BYTES]), CatchUpRequest)
                except (InputError, msgspec.ValidationError) as error:
                    log.warning("a catch-up request was refused", reason=str(error)[:200])
                else:
                    topic = self._topics.catch_up_replies(request.reply)
                    packet_bytes = self._publisher.packet_bytes(bus)
                    if self._has_repeated(request.reply, delivery.payload):
                        packet_bytes = min(packet_bytes, SAFE_PACKET_BYTES)
                    room_bytes = room(packet_bytes, topic)
                    answer = await asyncio.to_thread(self._answer, request, room_bytes)
                    if refusals := await self._publisher.send(bus, [(topic, answer)]):
                        self._tell_refused("an answer to a subscriber", refusals)
                bus.ack(delivery)

    def _has_repeated(self, reply: str, request: bytes) -> bool:
        """Such a subscriber gets small answers from then on, since a broker may drop a large one unseen."""
        if len(self._asked) >= _REMEMBERED_ASKERS:
            self._asked.clear()
        has_repeated = self._asked.get(reply, 0) in (None, hash(request))
        self._asked[reply] = None if has_repeated else hash(request)
        return has_repeated

    def _answer(self, request: CatchUpRequest, most_bytes: int) -> bytes:
        with self._view.store.read() as connection:
            return catch_up.answer(connection, request, most_bytes)
