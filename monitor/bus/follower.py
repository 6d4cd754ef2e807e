"""Turns a bus that drops, repeats and reorders into one daemon's events, whole and in order."""

import asyncio
import datetime as dt
import secrets
import time
from collections.abc import AsyncGenerator, Callable, Iterable
from dataclasses import dataclass
from typing import Self, TypeVar

import msgspec
import structlog

from monitor import limits
from monitor.book.events import EVENT_TYPES, Event, decode_event
from monitor.bus.backlog import Delivery
from monitor.bus.connection import SAFE_PACKET_BYTES, Connection, room, visit
from monitor.bus.position import PositionFile
from monitor.bus.reconnecting import stay_connected
from monitor.errors import InputError, MonitorError
from monitor.settings import BrokerSettings
from monitor.wire.abridging import is_abridged
from monitor.wire.messages import (
    VERSION,
    CatchUpPage,
    CatchUpRequest,
    DaemonStatus,
    EventPiece,
    read_event,
    read_message,
)
from monitor.wire.topics import Topics, account_level

Answer = TypeVar("Answer", CatchUpPage, EventPiece)
log = structlog.get_logger()

FIRST_RETRY_SECONDS = 2.0
LONGEST_RETRY_SECONDS = 16.0
_MOST_ACCOUNTS = 500


class EventsPruned(MonitorError):
    """Events that the subscriber has not seen are gone. It can go on with `after=first_seq - 1`."""

    def __init__(self, after: int, first_seq: int) -> None:
        super().__init__(
            f"events {after + 1} to {first_seq - 1} were pruned before they were read; "
            f"to go on without them, start again with --after {first_seq - 1}"
        )
        self.first_seq = first_seq


class BookChanged(MonitorError):
    """The position does not belong to the daemon's book: that is another, or was restored from a backup."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}; choose where to start with --after (0 for everything)")


@dataclass(frozen=True)
class Selection:
    """Events of any of `accounts` and of any of `types`. An empty one does not narrow."""

    accounts: tuple[str, ...] = ()
    types: tuple[str, ...] = ()

    @classmethod
    def of(cls, accounts: Iterable[str], types: Iterable[str]) -> Self:
        # A bare string would otherwise be read as its letters, and match nothing.
        self = cls(*(tuple(sorted({x} if isinstance(x, str) else set(x))) for x in (accounts, types)))
        if unknown := [name for name in self.types if name not in EVENT_TYPES]:
            raise InputError(f"type: {unknown[0]!r} is not one of {', '.join(EVENT_TYPES)}")
        if len(self.accounts) > _MOST_ACCOUNTS:
            raise InputError(f"account: give at most {_MOST_ACCOUNTS}, or none to follow them all")
        for name in self.accounts:
            if not 0 < len(name) <= limits.ID_LENGTH or any("\ud800" <= c <= "\udfff" for c in name):
                raise InputError(f"account: {name[:40]!r} is not text of 1 to {limits.ID_LENGTH} characters")
        return self

    def filters(self, topics: Topics) -> list[str]:
        if self.accounts:
            return [f"{topics.output}/events/+/{account_level(name)}" for name in self.accounts]
        return [f"{topics.output}/events/{name}/+" for name in self.types or ("+",)]


@dataclass(frozen=True)
class Batch:
    """The selected events since the last batch, up to `through`.

    If `caught_up`, the daemon had no more, and all of the days up to `closed_day` have been given.
    """

    book: str
    through: int
    events: list[Event]
    caught_up: bool = False
    closed_day: dt.date | None = None


class Follower:
    """Starts from `after`, else from the position, else from now. The caller moves the position."""

    def __init__(
        self,
        broker: BrokerSettings,
        topics: Topics,
        selection: Selection,
        position: PositionFile,
        after: int | None,
    ) -> None:
        if after is not None and not 0 <= after <= 2**62:
            raise InputError(f"after: {after} is not a seq, or 0 for everything")
        self.position = position
        self._broker, self._topics, self._selection, self._after = broker, topics, selection, after
        self._batches: asyncio.Queue[Batch | Exception] = asyncio.Queue(2)
        self._under_events, self._status_topic = f"{topics.output}/events/", topics.status
        self._book: str | None = None
        self._seq = 0
        self._status = DaemonStatus(online=False)
        # Reasons to ask the daemon: the highest seq heard of, and anything that may have hidden one.
        self._heard_seq = 0
        self._unsure = True
        self._first_live_seq: int | None = None

    async def batches(self) -> AsyncGenerator[Batch, None]:
        """A batch may hold no events and only move `through`."""
        task = asyncio.create_task(self._run())
        try:
            while isinstance(batch := await self._batches.get(), Batch):
                yield batch
            raise batch
        finally:
            task.cancel()
            self.position.save()
            await asyncio.wait([task])

    async def _run(self) -> None:
        try:
            await stay_connected(lambda: visit(self._broker, "watch"), self._session, retry_denied=False)
        except Exception as error:
            await self._batches.put(error)

    async def _session(self, connection: Connection) -> None:
        reply = secrets.token_hex(12)
        own = (self._topics.catch_up_replies(reply), self._topics.status)
        # Whatever is lost is asked for again, so the broker need not store anything for this client.
        await connection.subscribe(*self._selection.filters(self._topics), *own, qos=0)
        self._status, self._unsure = DaemonStatus(online=False), True
        said_waiting = False
        while True:
            if self._status.online and (self._unsure or self._heard_seq > self._seq):
                said_waiting = False
                await self._catch_up(connection, reply)
            elif deliveries := await connection.receive(5_000, 3):
                await self._take_live(deliveries)
            elif not (self._status.online or said_waiting):
                said_waiting = True
                log.warning("no daemon is online; waiting for one", topic=self._topics.status)

    async def _take_live(self, deliveries: list[Delivery]) -> None:
        """Only a subscriber to everything can tell from `seq` that it has missed nothing."""
        events: list[Event] = []
        follows_all = self._selection == Selection()
        for delivery in deliveries:
            if delivery.topic == self._status_topic:
                await self._note_status(delivery)
            event = self._note_event(delivery)
            trusted = follows_all and self._status.online and not self._unsure
            if event is not None and trusted and event.seq == self._seq + 1:
                events.append(event)
                self._seq = event.seq
        if events:
            await self._give(events)

    def _note_event(self, delivery: Delivery) -> Event | None:
        if not delivery.topic.startswith(self._under_events) or delivery.retained:
            return None
        try:
            event = decode_event(delivery.payload)
        except (ValueError, RecursionError, msgspec.MsgspecError):
            # Rubbish, or a type from a later release: the daemon's page tells which.
            self._unsure = True
            return None
        if event.seq > self._heard_seq:
            self._heard_seq = event.seq
        self._first_live_seq = self._first_live_seq or event.seq
        return None if is_abridged(delivery.payload) else event

    async def _note_status(self, delivery: Delivery) -> None:
        if not (status := read_message(delivery.payload, DaemonStatus)):
            return
        before, self._status = self._status, status
        if not status.online:
            self._unsure = True
            return
        if self._book is None:
            await self._begin(status.book or "", status.seq)
        self._heard_seq = max(self._heard_seq, status.seq)
        # A new closed day is news to a digest even when it brings no new event.
        new_day = status.last_day != before.last_day and self._selection != Selection()
        self._unsure |= new_day or status.book != before.book

    async def _begin(self, book: str, published_seq: int) -> None:
        place = self.position.load(book)
        if self._after is not None:
            self._seq = self._after
        elif place is None:
            self._seq = max(0, min(published_seq, (self._first_live_seq or published_seq + 1) - 1))
        elif place.book == book:
            self._seq = place.seq
        else:
            raise BookChanged(f"the saved position is in book {place.book}, but the daemon has book {book}")
        self._book = book
        # A seq that the user gave is not saved until the daemon has shown that it has such an event.
        if self._after is None:
            await self._give([])

    async def _catch_up(self, connection: Connection, reply: str) -> None:
        self._unsure, self._heard_seq = False, 0
        closed_day = self._status.last_day
        while page := await self._ask(
            connection, self._request(connection, reply), CatchUpPage, lambda page: page.after == self._seq
        ):
            self._check(page)
            if (events := await self._events_in(page, connection, reply)) is None:
                self._unsure = True
                return
            self._seq = max(self._seq, page.through)
            caught_up = page.through >= page.last_seq
            await self._give(events, caught_up, closed_day)
            if caught_up:
                return

    async def _events_in(self, page: CatchUpPage, connection: Connection, reply: str) -> list[Event] | None:
        """None if the whole of an abridged event cannot be had now."""
        events, accounts = [], set(self._selection.accounts)
        for raw in page.events:
            if (event := _read(raw)) is None or (accounts and event.account not in accounts):
                continue
            if is_abridged(memoryview(raw)):
                whole = await self._fetch(connection, reply, event.seq)
                if whole is None or (event := _read(msgspec.Raw(whole))) is None:
                    return None
            events.append(event)
        return events

    async def _fetch(self, connection: Connection, reply: str, seq: int) -> bytes | None:
        """None if the daemon goes offline, or no longer has the event; its next page then shows why."""
        whole = bytearray()

        def is_next(piece: EventPiece) -> bool:
            return (piece.seq, piece.offset) == (seq, len(whole))

        while True:
            request = CatchUpRequest(reply=reply, after=seq - 1, offset=len(whole), version=VERSION)
            piece = await self._ask(connection, request, EventPiece, is_next)
            if piece is None or piece.book != self._book or not piece.data:
                return None
            whole += piece.data
            if len(whole) >= piece.length:
                return bytes(whole)

    async def _ask(
        self,
        connection: Connection,
        request: CatchUpRequest,
        kind: type[Answer],
        fits: Callable[[Answer], bool],
    ) -> Answer | None:
        """None if the daemon goes offline first. An answer that does not fit was to an earlier request."""
        pause_seconds, replies = FIRST_RETRY_SECONDS, self._topics.catch_up_replies(request.reply)
        while True:
            await connection.publish(self._topics.catch_up_requests, msgspec.json.encode(request))
            deadline = time.monotonic() + pause_seconds
            while (left_seconds := deadline - time.monotonic()) > 0:
                answer = None
                for delivery in await connection.receive(5_000, left_seconds):
                    if delivery.topic == self._status_topic:
                        await self._note_status(delivery)
                    elif delivery.topic != replies:
                        self._note_event(delivery)
                    elif (message := read_message(delivery.payload, kind)) and fits(message):
                        answer = message
                if answer or not self._status.online:
                    return answer
            if pause_seconds > FIRST_RETRY_SECONDS:
                log.warning("the daemon has not answered; asking again", topic=self._topics.catch_up_requests)
            pause_seconds = min(2 * pause_seconds, LONGEST_RETRY_SECONDS)

    def _request(self, connection: Connection, reply: str) -> CatchUpRequest:
        version = min(VERSION, self._status.version)
        request = CatchUpRequest(
            reply=reply,
            after=self._seq,
            accounts=list(self._selection.accounts),
            types=list(self._selection.types),
            version=version if version > 1 else msgspec.UNSET,
        )
        # With more names than a packet surely holds, it asks for every account and picks its own.
        packet_bytes = min(connection.packet_bytes, self._status.max_packet_bytes or SAFE_PACKET_BYTES)
        if len(msgspec.json.encode(request)) > room(packet_bytes, self._topics.catch_up_requests):
            return msgspec.structs.replace(request, accounts=[])
        return request

    def _check(self, page: CatchUpPage) -> None:
        if page.book != self._book:
            raise BookChanged(f"the daemon now has book {page.book} in place of {self._book}")
        if page.last_seq < self._seq:
            raise BookChanged(f"the daemon's last event is {page.last_seq}, which is before {self._seq}")
        if page.first_seq > self._seq + 1:
            if self._after != 0 or self._seq != 0:
                raise EventsPruned(self._seq, page.first_seq)
            log.warning("earlier events were pruned", first_seq=page.first_seq)

    async def _give(
        self, events: list[Event], caught_up: bool = False, closed_day: dt.date | None = None
    ) -> None:
        await self._batches.put(Batch(self._book or "", self._seq, events, caught_up, closed_day))


def _read(payload: msgspec.Raw) -> Event | None:
    try:
        return read_event(payload)
    except msgspec.MsgspecError as error:
        raise MonitorError(f"cannot read an event; is the daemon a newer version? {error}") from None
