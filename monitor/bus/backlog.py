"""Messages that were received and not yet read, in bounded memory."""

import pickle
import tempfile
from collections import deque
from typing import IO

import msgspec

FULL_COUNT = 10_000
FULL_BYTES = 8 << 20


class Delivery(msgspec.Struct, frozen=True, gc=False):
    """One message. The last two fields are for `Connection.ack`; a `packet_id` of 0 means QoS 0."""

    topic: str
    payload: bytes
    retained: bool = False
    packet_id: int = 0
    connection_id: int = 0

    @property
    def size_bytes(self) -> int:
        return len(self.topic) + len(self.payload)


class Backlog:
    """A queue whose owner stops reading the socket while it is `full`.

    Acknowledgements share that socket, so a publisher has to read on. What arrives then goes to unnamed
    temporary files, a full queue's worth in each.
    """

    def __init__(self) -> None:
        self.count = 0
        self.size_bytes = 0
        self._oldest: deque[Delivery] = deque()
        self._files: deque[IO[bytes]] = deque()
        self._newest: list[Delivery] = []
        self._newest_bytes = 0

    @property
    def full(self) -> bool:
        return self.count >= FULL_COUNT or self.size_bytes >= FULL_BYTES

    def add(self, delivery: Delivery) -> None:
        if len(self._newest) >= FULL_COUNT or self._newest_bytes >= FULL_BYTES:
            self._set_aside()
        self._newest.append(delivery)
        self._newest_bytes += (size_bytes := delivery.size_bytes)
        self.count += 1
        self.size_bytes += size_bytes

    def take(self, most: int) -> list[Delivery]:
        """The oldest messages, up to `most` of them and about `FULL_BYTES`."""
        if self.count == len(self._newest) <= most:
            self.count = self.size_bytes = 0
            return self._take_newest()
        taken: list[Delivery] = []
        floor_bytes = self.size_bytes - FULL_BYTES
        while self.count and len(taken) < most and self.size_bytes > floor_bytes:
            if not self._oldest:
                self._oldest.extend(self._next_part())
            taken.append(self._oldest.popleft())
            self.count -= 1
            self.size_bytes -= taken[-1].size_bytes
        return taken

    def close(self) -> None:
        while self._files:
            self._files.pop().close()

    def _set_aside(self) -> None:
        if not self._oldest and not self._files:
            self._oldest.extend(self._take_newest())
            return
        self._files.append(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
        pickle.dump(self._take_newest(), self._files[-1])

    def _next_part(self) -> list[Delivery]:
        if not self._files:
            return self._take_newest()
        with self._files.popleft() as file:
            file.seek(0)
            part: list[Delivery] = pickle.load(file)
        return part

    def _take_newest(self) -> list[Delivery]:
        part, self._newest, self._newest_bytes = self._newest, [], 0
        return part
