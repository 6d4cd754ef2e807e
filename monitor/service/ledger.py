"""The book and its store, kept in step. All of it is synchronous and runs on one thread.

After any exception a ledger is spent: the book in memory may be ahead of the store. Open another. One that
an input caused is not raised: the ledger sets that input aside, and loads itself again.
"""

import copy
import datetime as dt
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Protocol

from sqlalchemy import Connection

from monitor.book.events import DayClosed, Event, FeedLate, MarginCall, SettingsChanged
from monitor.market.day_doubts import Doubt
from monitor.market.days import date_of, day_of
from monitor.printable import printable
from monitor.service import late_inputs, new_day, poison, recording
from monitor.service.intake import Intake
from monitor.service.kept_book import KeptBook
from monitor.service.open_days import OpenDay, OpenDays
from monitor.service.rule_changes import differences
from monitor.settings import Settings
from monitor.store import events, inbox, journal
from monitor.store.database import Writer
from monitor.store.past_book import with_holidays
from monitor.wire.messages import Receipt

_FIRST_CALLS = 100
LATE_QUIET_SECONDS = 2.0


class Listener(Protocol):
    """Called on the ledger's thread, after a commit."""

    def recorded(self, last_seq: int) -> None:
        """More events of a day are stored, ahead of its book."""

    def alerts_recorded(self, last_seq: int) -> None:
        """A large book's calls are stored, and the rest of its day waits for this to return."""

    def changed(self, closing_seconds: float | None) -> None:
        """There are new events; if a day closed, it took `closing_seconds`."""


def _through_first_call(alerts: list[Event]) -> int:
    """How many alerts to commit so that the first calls need not wait while thousands more are written."""
    first = next((place for place, event in enumerate(alerts) if isinstance(event, MarginCall)), len(alerts))
    return min(first + _FIRST_CALLS, len(alerts))


def _ends_the_day(batch: list[Event]) -> bool:
    return bool(batch) and isinstance(batch[-1], DayClosed)


class Ledger(KeptBook):
    def __init__(self, writer: Writer, settings: Settings, cache_dir: Path | None = None) -> None:
        super().__init__(settings, cache_dir)
        self._writer, self._configured = writer, settings
        self.listener: Listener | None = None
        self._open()

    def _open(self) -> None:
        writer = self._writer
        with writer.transaction(changes=False) as connection:
            self.settings = with_holidays(connection, self._configured)
            self.book_id = events.head(connection).id
            interrupted = self.load(connection)
        if interrupted:
            with self._without_poison(day_of(interrupted.day.date)), writer.transaction() as connection:
                new_day.resume(self, connection, interrupted)
        with writer.transaction(changes=False) as connection:
            if self.engine.fingerprint != self.settings.fingerprint():
                self.relearn(connection)
            self.open_days = OpenDays(connection, self.engine.market.calendar)
        with writer.transaction() as connection:
            self._adopt_rules(connection)

    def receive(self, messages: Sequence[tuple[str, bytes]], from_the_desk: bool = False) -> list[Receipt]:
        def take_again(connection: Connection, places: list[int]) -> None:
            self._forget_receiving(connection)
            self._take(connection, [messages[place] for place in places], from_the_desk, {})

        try:
            with self._transaction() as connection:
                return self._take(connection, messages, from_the_desk, {})
        except Exception as error:
            places = range(len(messages))
            if not poison.may_be_poison(error):
                raise
            if not (culprits := poison.find(self._writer, places, take_again, len(places))):
                raise
        self._writer.forgive()
        with self._writer.transaction() as connection:
            self._forget_receiving(connection)
            receipts = self._take(connection, messages, from_the_desk, culprits)
        self._tell()
        return receipts

    def decide(self, instructions: Sequence[bytes]) -> list[Receipt]:
        """Take an operator's instructions, and apply them at once."""
        receipts = self.receive([("instructions", each) for each in instructions], from_the_desk=True)
        self.obey_orders()
        while self.open_days.late_heard_at is not None and self._correct():
            pass
        return receipts

    def step(self) -> bool:
        """Do the next thing that is due: take in what came late for a closed day, or close a complete one."""
        ready, heard_at = self.open_days.ready(self.last_day), self.open_days.late_heard_at
        # A large book's correction takes seconds. So it lets calls go first, and waits for all of a feed.
        must_wait = (
            self.is_large
            and heard_at is not None
            and (ready or time.monotonic() < heard_at + LATE_QUIET_SECONDS)
        )
        if heard_at is not None and not must_wait and self._correct():
            return True
        if ready:
            with self._without_poison(ready.day):
                if self._admits(ready):
                    self._close(ready)
        return bool(ready)

    def close_through(self, last: int) -> None:
        """At the cut-off: close every open day up to `last` with what it has, unless it must be held."""
        while days := [day for day in self.open_days.after(self.last_day) if day.day <= last]:
            if days[0].previous in self.open_days.held:
                return
            with self._without_poison(days[0].day):
                if self._admits(days[0], waits_for_the_rest=False):
                    self._close(days[0])

    def force_through(self, last: int) -> None:
        """On an operator's word: close every day up to `last`, or correct that one, even if it is held."""
        while days := [
            day
            for day in (*self.open_days.days, *self.open_days.held)
            if day == last or (day < last and (self.last_day is None or day > self.last_day))
        ]:
            with self._transaction() as connection:
                doubt = self.holds(connection).force(day := min(days))
            if self.last_day is not None and day <= self.last_day:
                self._correct(day)
            else:
                with self._without_poison(day):
                    self._close(self.open_days.days[day], doubt)

    def report_late(self, day: int) -> bool:
        """Raise `feed_late`, once for a day."""
        with self._transaction() as connection:
            if (told := events.head(connection).late_day) is not None and told >= day:
                return False
            last_day = None if self.last_day is None else date_of(self.last_day)
            recording.announce(connection, self.engine, FeedLate, day, "", last_day=last_day)
            events.mark_late(connection, day)
        return True

    def obey_orders(self) -> None:
        """Carry out what operators have asked for. It also shows that the store is still there."""
        with self._writer.transaction(changes=False) as connection:
            to_close, to_discard = (inbox.ordered_days(connection, kind) for kind in ("close", "discard"))
            settings = with_holidays(connection, self._configured)
        if settings.market != self.settings.market:
            with self._writer.transaction() as connection:
                self.settings = settings
                self.relearn(connection)
                self.open_days.calendar = self.engine.market.calendar
                self._adopt_rules(connection)
            self._tell()
        for day in to_discard:
            with self._writer.transaction() as connection:
                if day in self.open_days.held:
                    self.holds(connection).discard(day, "an operator asked")
                inbox.set_order(connection, "discard", day, stands=False)
        for day in to_close:
            self.force_through(day)
            with self._writer.transaction() as connection:
                inbox.set_order(connection, "close", day, stands=False)

    def mark_published(self, seq: int) -> None:
        with self._writer.transaction() as connection:
            events.mark_published(connection, seq)

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        """One that may record events from outside the cycle."""
        last_seq = self.engine.last_seq
        with self._writer.transaction() as connection:
            yield connection
        if self.engine.last_seq != last_seq:
            self._tell()

    def _take(
        self,
        connection: Connection,
        messages: Sequence[tuple[str, bytes]],
        from_the_desk: bool,
        culprits: dict[int, str],
    ) -> list[Receipt]:
        intake = Intake(self.settings, self.open_days, self.engine.market.days, from_the_desk)
        reasons = {place: poison.refusal(reason) for place, reason in culprits.items()}
        receipts = intake.store(connection, messages, reasons)
        self.holds(connection).hold_those_ahead()
        if any(kind == "instructions" for kind, _ in messages):
            self.engine.book.prepare()
        recording.record_notices(connection, self.engine, intake.notices)
        for place, reason in culprits.items():
            (kind, _), (name, *_) = messages[place], intake.ids_in(*messages[place])
            today = day_of(dt.datetime.now(self.open_days.calendar.timezone).date())
            fields = {"input": name, "kind": printable(kind[:64]), "reason": reason}
            poison.tell(connection, self.engine, self.last_day or today, fields)
        return receipts

    def _forget_receiving(self, connection: Connection) -> None:
        """All that `_take` changes in memory."""
        self.open_days = OpenDays(connection, self.engine.market.calendar)
        self.engine.last_seq = events.head(connection).last_seq

    @contextmanager
    def _without_poison(self, day: int, forced_day: int | None = None) -> Iterator[None]:
        """If closing or correcting fails on some inputs, set them aside. The caller then looks again."""
        try:
            yield
        except Exception as error:
            if not poison.may_be_poison(error) or not (culprits := self._culprits(day, forced_day)):
                raise
            self._writer.forgive()
            with self._writer.transaction() as connection:
                self.engine.last_seq = events.head(connection).last_seq
                poison.set_aside(connection, self.engine, day, culprits)
            self._open()
            self._tell()

    def _culprits(self, day: int, forced_day: int | None) -> dict[int, str]:
        with self._writer.trial() as connection:
            self.load(connection)
            loaded, suspects = self.engine, poison.suspects_of(connection, day)

        def try_with(connection: Connection, kept: list[int]) -> None:
            poison.leave_out(connection, sorted(set(suspects) - set(kept)))
            self.engine, self.snapshot = copy.deepcopy(loaded), loaded
            self._try(connection, day, forced_day)

        return poison.find(self._writer, suspects, try_with, poison.MOST_A_DAY)

    def _try(self, connection: Connection, day: int, forced_day: int | None) -> None:
        """Finish, close or correct a day, in one transaction."""
        days = self.open_days = OpenDays(connection, self.engine.market.calendar)
        if interrupted := journal.unfinished(connection):
            new_day.resume(self, connection, interrupted)
        elif self.last_day is not None and day <= self.last_day:
            late_inputs.take_late(self, connection, forced_day)
        else:
            doubt = self.holds(connection).force(day) if day in days.days else None
            entry = new_day.begin(self, connection, days.days.get(day, OpenDay(day)), doubt)
            stages = new_day.stages_of(self, connection, entry, recording.record)
            new_day.finish(self, connection, entry, stages, recording.record)

    def _admits(self, day: OpenDay, waits_for_the_rest: bool = True) -> bool:
        with self._transaction() as connection:
            return self.holds(connection).admits(day, waits_for_the_rest)

    def _adopt_rules(self, connection: Connection) -> None:
        previous, market = journal.latest_rules(connection), self.engine.market
        has_closed = journal.first_closed_day(connection) is not None
        if previous and has_closed and (changes := differences(previous, self.settings)):
            day = market.calendar.session_after(market.days[-1])
            fields = {"settings": self.settings.fingerprint(), "changes": changes}
            recording.announce(connection, self.engine, SettingsChanged, day, None, **fields)
        journal.run_under(connection, self.settings)
        self.holds(connection).hold_those_ahead()
        self.holds(connection).review()

    def _close(self, open_day: OpenDay, doubt: Doubt | None = None) -> None:
        started = time.monotonic()
        with self._writer.transaction(urgent=True) as connection:
            entry = new_day.begin(self, connection, open_day, doubt)
            stages = new_day.stages_of(self, connection, entry, recording.record)
            alerts = next(stages)
            # A small book commits its day at once. A large one lets the calls go first; should it stop
            # after that, the day's inputs are fixed and a restart finishes it before anything else.
            calls_first = (
                bool(alerts)
                and self.engine.book.contracts.count_open() >= self.settings.store.early_alerts_from
            )
            if calls_first:
                first = _through_first_call(alerts)
                recording.record(connection, alerts[:first])
            else:
                new_day.finish(self, connection, entry, chain([alerts], stages), recording.record)
        if calls_first:
            self._send_ahead(alerts, first)
            del alerts
            self._finish_in_parts(entry, stages)
        del self.open_days.days[open_day.day]
        self._review_holds()
        self._tell(time.monotonic() - started)
        self.shrink()
        if self.learnt.is_behind(len(self.engine.market.days)):
            with self._writer.transaction(changes=False) as connection:
                self.relearn(connection)

    def _finish_in_parts(self, entry: journal.Entry, stages: new_day.Stages) -> None:
        """Trades, orders and warnings travel during the refit, and the ratios while the book is written."""
        with self._ahead_of_the_book() as connection:
            recording.record(connection, next(stages))
        with self._ahead_of_the_book() as connection:
            while not _ends_the_day(batch := next(stages)):
                recording.record(connection, batch)
        with self._writer.transaction(urgent=True) as connection:
            new_day.finish(self, connection, entry, chain([batch], stages), recording.record)

    @contextmanager
    def _ahead_of_the_book(self) -> Iterator[Connection]:
        with self._writer.transaction(urgent=True) as connection:
            yield connection
            last_seq = events.head(connection).last_seq
        if self.listener:
            self.listener.recorded(last_seq)

    def _review_holds(self) -> None:
        if self.open_days.held:
            with self._writer.transaction() as connection:
                self.holds(connection).review()

    def _send_ahead(self, alerts: list[Event], stored: int) -> None:
        """Let the alerts that are stored go, and then store the others and let them go too."""
        if self.listener:
            self.listener.alerts_recorded(alerts[stored - 1].seq)
        if alerts[stored:]:
            with self._writer.transaction(urgent=True) as connection:
                recording.record(connection, alerts[stored:])
            if self.listener:
                self.listener.alerts_recorded(alerts[-1].seq)

    def _correct(self, forced_day: int | None = None) -> bool:
        """Take in what came late for the earliest closed day that has any; False if there is none."""
        if self.last_day is None:
            self.open_days.late_heard_at = None
            return False
        with self._without_poison(self.last_day, forced_day):
            with self._transaction() as connection:
                entry = late_inputs.take_late(self, connection, forced_day)
            if entry is not None:
                self._review_holds()
                self._tell()
                self.shrink()
        return self.open_days.late_heard_at is not None

    def _tell(self, closing_seconds: float | None = None) -> None:
        if self.listener:
            self.listener.changed(closing_seconds)
