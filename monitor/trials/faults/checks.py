"""What must hold, however the daemon was treated."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path

from monitor.errors import MonitorError
from monitor.market.days import day_of
from monitor.service.verify import verify
from monitor.store import events, inbox, journal, upkeep
from monitor.store.database import Store
from monitor.trials.faults.clients import Tap
from monitor.trials.faults.plan import Broken
from monitor.trials.faults.scenario import Message


def receipts_are_stored(store: Store, receipted: Iterable[str]) -> None:
    ids = sorted(receipted)
    with store.read() as connection:
        known = inbox.digests(connection, ids)
    if lost := [name for name in ids if name not in known]:
        raise Broken(f"{len(lost)} inputs got a receipt and are not in the store; the first is {lost[0]}")


def same_events(holder: str, found: Sequence[bytes], expected: Sequence[bytes]) -> None:
    for number, (theirs, right) in enumerate(zip_longest(found, expected), 1):
        if theirs != right:
            raise Broken(f"event {number} of {holder} is {theirs!r}, and in the replay {right!r}")


def publications_are_true(heard: Mapping[int, bytes], expected: Sequence[bytes]) -> None:
    for seq, payload in heard.items():
        if [payload] != expected[seq - 1 : seq]:
            raise Broken(f"seq {seq} was published as {payload!r}, which is not the replay's")


def store_is_true(store: Store, expected: Sequence[bytes]) -> None:
    with store.read() as connection:
        stored = events.page(connection, 0, len(expected) + 1)
        same_events("the store", [row.payload.encode() for row in stored], expected)
        if faults := verify(connection).faults:
            raise Broken(f"verify failed: {faults[0]}")


def landing(store: Store, burst: Sequence[Message], tap: Tap) -> str:
    """Where a kill landed, judged by what it left behind rather than by where it was aimed."""
    with store.read() as connection:
        head = events.head(connection)
        if journal.unfinished(connection):
            return "between a day's two commits"
        if len(inbox.digests(connection, [message.id for message in burst])) < len(burst):
            return "mid-burst"
        if journal.last_day(connection) != day_of(burst[-1].date):
            return "mid-day"
    if head.published_seq == head.last_seq:
        return "after the day was published"
    return "mid-publish" if head.published_seq + 1 in tap.payloads else "between commit and publish"


def keep_copy(store: Store, folder: Path) -> None:
    """A round's PostgreSQL does not outlive it, so a failed round leaves a backup to look at."""
    with contextlib.suppress(MonitorError, OSError):
        upkeep.back_up(store, folder / "postgresql-backup.sqlite")
