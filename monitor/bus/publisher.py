"""Gets messages past the few that a broker will not take, even if it only hangs up on them.

MQTT 3.1.1 has no way to refuse a message, so a broker either drops it or closes the connection.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable

import structlog

from monitor.bus.connection import SAFE_PACKET_BYTES, Connection, room
from monitor.bus.errors import BusError, Refusal, Refused

log = structlog.get_logger()

# A message must fail this often, alone and in a row, before the fault is taken to be its own.
STRIKES = 3
# All is then tried afresh, in case the broker's settings were mended.
MEMORY_SECONDS = 600
# Once this many sibling topics are barred, and none was ever taken, the rest are not tried one by one.
SIBLINGS = 10


def _parent(topic: str) -> str:
    return topic.rpartition("/")[0]


class Publisher:
    """It outlives connections. `probe` publishes something that a working broker takes."""

    def __init__(self, probe: Callable[[Connection], Awaitable[None]]) -> None:
        self._probe = probe
        # One call at a time, or a message could be blamed for another's hang-up.
        self._turn = asyncio.Lock()
        self._strikes = Counter[str]()
        self._taken_parents: set[str] = set()
        self._barred: set[str] = set()
        self._barred_under = Counter[str]()
        self._large_barred = False
        self._forget_at = 0.0

    def packet_bytes(self, bus: Connection) -> int:
        self._forget_in_time()
        return min(bus.packet_bytes, SAFE_PACKET_BYTES) if self._large_barred else bus.packet_bytes

    async def send(self, bus: Connection, pairs: list[tuple[str, bytes]]) -> list[Refusal]:
        """Publish in order, and return what was refused. Only a message that goes alone can take the blame.

        After a BusError, make the messages again before sending them: `packet_bytes` may have fallen.
        """
        async with self._turn:
            self._forget_in_time()
            refusals: list[Refusal] = []
            if self._barred:
                reason = "it has hung up on this topic or its like; an ACL may deny it"
                refusals = [Refusal(*pair, reason) for pair in pairs if self._is_barred(pair[0])]
                pairs = [pair for pair in pairs if not self._is_barred(pair[0])]
            alone = pairs[0] if len(pairs) == 1 else None
            if alone and self._strikes[alone[0]]:
                await self._probe(bus)
            try:
                await bus.publish_many(pairs)
            except Refused as error:
                refusals += error.refusals
            except BusError:
                if alone:
                    self._strike(*alone)
                raise
            else:
                self._taken_parents |= {_parent(topic) for topic, _ in pairs}
            if alone:
                del self._strikes[alone[0]]
            return refusals

    def _is_barred(self, topic: str) -> bool:
        parent = _parent(topic)
        return topic in self._barred or (
            self._barred_under[parent] >= SIBLINGS and parent not in self._taken_parents
        )

    def _strike(self, topic: str, payload: bytes) -> None:
        self._forget_at = time.monotonic() + MEMORY_SECONDS
        self._strikes[topic] += 1
        if self._strikes[topic] < STRIKES:
            return
        del self._strikes[topic]
        if len(payload) > room(SAFE_PACKET_BYTES, topic):
            self._large_barred = True
            log.error(
                "the broker keeps failing on a large message; set broker.max_packet_bytes to its limit",
                failed_bytes=len(payload),
                assumed_bytes=SAFE_PACKET_BYTES,
            )
        else:
            self._barred.add(topic)
            self._barred_under[_parent(topic)] += 1

    def _forget_in_time(self) -> None:
        if time.monotonic() > self._forget_at:
            self._large_barred = False
            for memory in (self._strikes, self._barred, self._barred_under):
                memory.clear()
