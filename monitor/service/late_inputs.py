"""Taking into the journal and the book what came for a day that had closed."""

from dataclasses import replace
from functools import partial

from sqlalchemy import Connection

from monitor.book.day import Day
from monitor.market.closes import Closes
from monitor.market.days import date_of, day_of
from monitor.service import corrections, recording
from monitor.service.kept_book import KeptBook
from monitor.service.open_days import waiting_closes
from monitor.service.rerun import Rerun
from monitor.store import history, inbox, journal, loans, pages


def take_late(kept: KeptBook, connection: Connection, forced_day: int | None) -> journal.Entry | None:
    """For the earliest day that has any. Return its journal entry, if it changed anything."""
    window = kept.window(connection)
    days = [day for day in kept.open_days.days if day <= window.last_day]
    if (day := forced_day or min(filter(None, [*days, window.first_late_day()]), default=None)) is None:
        kept.open_days.late_heard_at = None
        return None
    if day in days and not forced_day and not kept.holds(connection).admits(kept.open_days.days[day]):
        return None
    if (entry := _late_entry(kept, connection, window, day)) is not None:
        journal.add(connection, entry)
        (run_again if entry.kind == "rerun" else _correct_history)(kept, connection, entry)
    return entry


def _late_entry(
    kept: KeptBook, connection: Connection, window: corrections.Window, day: int
) -> journal.Entry | None:
    """None if nothing that came changes anything."""
    number, known = journal.next_number(connection), journal.day_known(connection, day)
    sent = waiting_closes(connection, day) if day in kept.open_days.days else Closes.of([], [])
    changed = corrections.changes(known.closes if known else None, sent)
    if known is None and not kept.engine.market.calendar.expects(day):
        reason = f"date: closes for {date_of(day)} were set aside, as the next day passed over it"
        inbox.add_rejections(connection, [inbox.Rejection(None, "closes", reason, None)])
        changed = Closes.of([], [])
    if day in kept.open_days.days:
        inbox.claim(connection, number if changed else inbox.NO_ENTRY, ["closes"], day, day)
        del kept.open_days.days[day]
    if not changed and window.first_late_day() != day:
        return None
    inputs, rules = Day(date_of(day), changed), journal.remember_rules(connection, kept.settings)
    if known and known.gap and _makes_whole(kept, connection, known, changed):
        inputs = replace(inputs, missing=journal.NOTHING)
    if not window.covers(day):
        return journal.Entry(number, "corrected", rules, kept.engine.last_seq, True, inputs)
    if known is None and (following := journal.next_closed(connection, day)):
        inputs, rules = corrections.missing_day(day, changed, following.day), following.rules
    window.claim_late(number, day)
    inputs = corrections.with_records(connection, number, inputs)
    return journal.Entry(number, "rerun", rules, kept.engine.last_seq, True, inputs)


def _makes_whole(kept: KeptBook, connection: Connection, known: Day, changed: Closes) -> bool:
    """Whether a day that was closed in spite of a doubt would raise none with these closes."""
    holds, day = kept.holds(connection), day_of(known.date)
    was, now = (holds.with_eve(day, each) for each in (known.closes, Closes.joined([known.closes, changed])))
    return bool(was and now and (was.lacks_many or was.doubt()) and not (now.lacks_many or now.doubt()))


def run_again(kept: KeptBook, connection: Connection, entry: journal.Entry) -> None:
    book = kept.engine.book
    told, records, engine = Rerun(connection, book, entry, kept.learnt).apply()
    kept.shrink()
    recording.record(connection, told)
    history.replace(connection, records, book, entry.number)
    pages.save(connection, kept.snapshot.book, book, kept.settings.shard)
    kept.engine.last_seq = entry.after_seq + len(told)
    if engine.fingerprint == kept.engine.fingerprint:
        kept.adopt(engine, kept.engine.last_seq)
    else:
        kept.relearn(connection)


def _correct_history(kept: KeptBook, connection: Connection, entry: journal.Entry) -> None:
    """The day is too old to run again, or is from before the book. Only the model's history changes."""
    day, book = day_of(entry.day.date), kept.engine.book
    first_closed, recorder = journal.first_closed_day(connection), kept.engine.recorder(day)
    known = next(iter(list(journal.history(connection, day, day, entry.number))), None)
    open_then = partial(loans.open_on, connection, book, day)
    corrections.tell_closes(
        recorder,
        known,
        entry.day.closes,
        entry.number,
        open_then,
        first_closed is None or day < first_closed,
    )
    recording.record(connection, recorder.take())
    kept.engine.last_seq = recorder.last_seq
    kept.relearn(connection)
