"""Making events: each gets its `seq` and its id, and its lists are kept to a size that a broker takes."""

import datetime as dt
import hashlib
from collections.abc import Callable, Iterator
from itertools import starmap
from typing import Any

import msgspec

from monitor import limits
from monitor.book.events import Event, encode_event
from monitor.book.structs import by_position


def _surely_fit(names: list[str], bytes_each: int) -> bool:
    return len(names) * (4 * limits.ID_LENGTH + bytes_each) <= limits.LIST_BYTES


def runs_that_fit(names: list[str], bytes_each: int = 3) -> Iterator[slice]:
    """Cut a list into runs that each fit one event, given the bytes that go with each name."""
    start = size = 0
    if not _surely_fit(names, bytes_each):
        for index, name in enumerate(names):
            cost = len(encode_event(name)) + bytes_each
            if size + cost > limits.LIST_BYTES:
                yield slice(start, index)
                start, size = index, 0
            size += cost
    yield slice(start, len(names))


def as_many_as_fit(names: list[str], bytes_each: int = 3) -> list[str]:
    return names[:] if _surely_fit(names, bytes_each) else names[next(runs_that_fit(names, bytes_each))]


def _hashed(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=12).hexdigest()


def _all_hashed(stem: str, subjects: list[str]) -> list[str]:
    """`_hashed(stem + subject)` for each. Copying a hash that has begun is quicker than beginning one."""
    begun, ids = hashlib.blake2b(stem.encode(), digest_size=12).copy, []
    for subject in subjects:
        (digest := begun()).update(subject.encode())
        ids.append(digest.hexdigest())
    return ids


class Recorder:
    """Numbers one date's events and gives each an id that depends on what it is about, not on `seq`."""

    def __init__(self, date: dt.date, last_seq: int, scope: str = "") -> None:
        self.last_seq, self._scope = last_seq, scope
        self.move_to(date)
        self._events: list[Event] = []
        self.overflow: Callable[[list[Event]], None] | None = None

    def move_to(self, date: dt.date) -> None:
        self.date, self._stem = date, f"{self._scope}\0{date}\0"

    def add_missed(self, event: Event, tag: str) -> None:
        """One that should have come before, under an id that no event has had."""
        self.last_seq += 1
        self._events.append(
            msgspec.structs.replace(event, seq=self.last_seq, id=_hashed(f"{event.id}\0{tag}"), missed=True)
        )

    def add(self, kind: type[Event], subject: str, /, **fields: Any) -> None:
        """`subject` tells this event from every other of its kind and date."""
        self.last_seq += 1
        name = _hashed(f"{self._stem}{kind.__struct_config__.tag}\0{subject}")
        self._events.append(kind(seq=self.last_seq, id=name, date=self.date, **fields))

    def add_many(self, kind: type[Event], subjects: list[str], columns: dict[str, list[Any]]) -> None:
        stem = f"{self._stem}{kind.__struct_config__.tag}\0"
        ids = _all_hashed(stem, subjects)
        numbers = range(self.last_seq + 1, self.last_seq + 1 + len(ids))
        rows = zip(numbers, ids, [self.date] * len(ids), *columns.values(), strict=True)
        self._events += starmap(by_position(kind, "seq", "id", "date", *columns), rows)
        self.last_seq += len(ids)

    def amend(self, seq: int, **fields: Any) -> None:
        """Fill in fields of an event that has not been taken yet."""
        place = seq - self.last_seq - 1
        self._events[place] = msgspec.structs.replace(self._events[place], **fields)

    def relieve(self) -> None:
        """Hand what has gathered to `overflow`, so that taking on a large book need not hold it all."""
        if self.overflow:
            self.overflow(self.take())

    def take(self) -> list[Event]:
        """The events added since the last call."""
        events, self._events = self._events, []
        return events
