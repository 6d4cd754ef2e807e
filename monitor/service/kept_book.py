"""What the daemon keeps in memory of a stored book."""

import contextlib
import ctypes
import gc
from pathlib import Path
from typing import Any

from sqlalchemy import Connection

from monitor.book.engine import Engine
from monitor.book.events import Event
from monitor.errors import InputError
from monitor.service import corrections, recording
from monitor.service.holds import Holds
from monitor.service.learnt import Learnt
from monitor.service.open_days import OpenDays
from monitor.settings import Settings
from monitor.store import events, journal, pages

_LEAST_LARGE = 1_000


class KeptBook:
    """`snapshot` is a copy of `engine` as it was last stored, which other threads may read."""

    engine: Engine
    snapshot: Engine
    open_days: OpenDays

    def __init__(self, settings: Settings, cache_dir: Path | None) -> None:
        self.settings, self.learnt = settings, Learnt(cache_dir, settings.store.undo_days)

    @property
    def last_day(self) -> int | None:
        """The last day that was closed or imported."""
        return self.engine.market.days[-1] if self.engine.market.days else None

    def load(self, connection: Connection) -> journal.Entry | None:
        """Return the day that was interrupted, if any. The engine then has that day's rules."""
        interrupted = journal.unfinished(connection)
        rules = journal.rules_named(connection, interrupted.rules) if interrupted else self.settings
        position = pages.position(connection)
        if position and position.shard != self.settings.shard:
            shard = position.shard
            raise InputError(
                f"shard: this book is shard {shard.index} of {shard.count}, and cannot become another"
            )
        book = pages.load(connection, position) if position else None
        self.adopt(self.learnt.engine(connection, rules, book), events.head(connection).last_seq)
        return interrupted

    def relearn(self, connection: Connection) -> None:
        """Rebuild the market and the model, after a change to the rules or to history."""
        self.adopt(self.learnt.engine(connection, self.settings, self.engine.book), self.engine.last_seq)

    def adopt(self, engine: Engine, last_seq: int) -> None:
        """One that is as the store has it."""
        self.engine, engine.last_seq = engine, last_seq
        self.snapshot = engine.snapshot()

    @property
    def is_large(self) -> bool:
        least = max(self.settings.store.early_alerts_from, _LEAST_LARGE)
        return self.engine.book.contracts.count_open() >= least

    def shrink(self) -> None:
        """glibc keeps what a thread has freed for that thread, so the peaks of all of them would add up."""
        if self.is_large:
            gc.collect()
            with contextlib.suppress(AttributeError, OSError, TypeError):  # Other C libraries lack it.
                ctypes.CDLL(None).malloc_trim(0)

    def holds(self, connection: Connection) -> Holds:
        def announce(kind: type[Event], day: int, **fields: Any) -> Event:
            return recording.announce(connection, self.engine, kind, day, **fields)

        return Holds(connection, self.open_days, self.engine.market, announce)

    def window(self, connection: Connection) -> corrections.Window:
        return corrections.Window(connection, self.settings, self.engine.market.days)
