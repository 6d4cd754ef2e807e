"""What the store has on record for a day: its events, and the messages that were refused.

A day's events are those dated that day, whenever they came, and all others from its close to the next.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import sqlalchemy as sa
from sqlalchemy import Connection

from monitor.book import events as kinds
from monitor.book import instructions
from monitor.book.events import Event, decode_event
from monitor.desk.queries.withdrawals import Withdrawals, first_day
from monitor.market.days import date_of
from monitor.store import bulk, journal, schema
from monitor.store.events import head

Kind = TypeVar("Kind", bound=Event)

_OVERRIDES = ("extend_call", "waive_call", "set_ratio", "remark", "confirm", "settle", "reverse")
# The totals have these, and a large book has a million a day.
_ROUTINE = ("ratio_changed", "corporate_action", "loan_matured", "loan_repaid")
_WITHDRAWALS = ("call_withdrawn", "liquidation_withdrawn")

_REFUSED_BY_THE_BOOK = ("action", *(str(kind.__struct_config__.tag) for kind in instructions.KINDS))


class Record:
    def __init__(self, connection: Connection, day: int, pause: Callable[[], None]) -> None:
        closing, following = journal.closing_of(connection, day), journal.next_closed(connection, day)
        assert closing is not None
        entries = schema.journal.c
        previous = connection.execute(
            sa.select(entries.entry, entries.day, entries.after_seq)
            .where(entries.kind == "closed", entries.day < day)
            .order_by(entries.day.desc())
            .limit(1)
        ).first()
        self.date, self.settings = date_of(day), closing.rules
        self.rules = journal.rules_named(connection, closing.rules)
        self.is_pruned = head(connection).first_seq > closing.after_seq + 1
        self._events: dict[type, list[Any]] = defaultdict(list)

        def read(*terms: sa.ColumnElement[bool]) -> Iterator[Event]:
            query = sa.select(log.payload).where(log.type.not_in(_ROUTINE), *terms).order_by(log.seq)
            for rows in bulk.select_rows(connection, query, 2_000):
                pause()
                yield from filter(_is_reported, (decode_event(payload) for (payload,) in rows))

        log, last_seq = schema.events.c, following.after_seq if following else 2**62
        before = log.seq.between(previous.after_seq + 1 if previous else 0, closing.after_seq)
        found = [*read(before, log.day == day), *read(log.seq.between(closing.after_seq + 1, last_seq))]
        later = read(log.seq > last_seq, (log.day == day) | log.type.in_(_WITHDRAWALS))
        for event in (*found, *(each for each in later if first_day(each) == self.date)):
            self._events[type(event)].append(event)
        self.withdrawals = Withdrawals(self.among(kinds.CallWithdrawn, kinds.LiquidationWithdrawn))
        ordered = read(before, log.type == "sale_ordered", log.day == previous.day) if previous else ()
        self.earlier_orders = [each for each in ordered if isinstance(each, kinds.SaleOrdered)]
        # The list also has what the book refused later, and the events tell of that.
        told = {(each.instruction, each.reason) for each in self.of(kinds.InstructionRejected)}
        refused = _rejections(
            connection, previous.entry if previous else None, following.number if following else None
        )
        self.rejections = [each for each in refused if (each["id"], each["reason"]) not in told]
        among = self.among(kinds.InstructionApplied, kinds.TradeBooked, kinds.DayClosed)
        self.overrides = _with_arrivals(connection, list(filter(_is_override, among)))

    def of(self, kind: type[Kind]) -> list[Kind]:
        return self._events.get(kind, [])

    def among(self, *wanted: type[Event]) -> list[Event]:
        """In order of `seq`."""
        return sorted((each for kind in wanted for each in self.of(kind)), key=lambda each: each.seq)

    def own(self, kind: type[Kind]) -> list[Kind]:
        """Without those of other days, which a correction brought."""
        return [each for each in self.of(kind) if each.date == self.date]

    def standing(self, kind: type[Kind]) -> list[Kind]:
        return [each for each in self.own(kind) if not self.withdrawals.cover(each)]


def _is_override(event: Event) -> bool:
    """It was a person's decision: by its kind, or because it names who made it."""
    is_of_kind = isinstance(event, kinds.InstructionApplied) and event.kind in _OVERRIDES
    return is_of_kind or bool(getattr(event, "by", None))


def _with_arrivals(connection: Connection, events: list[Event]) -> list[tuple[Event, dt.datetime | None]]:
    """In order, with the times at which their instructions came. A day that was closed by hand is first."""
    ids = [getattr(each, "instruction", "") for each in events]
    times = bulk.look_up(connection, schema.inbox.c.id, schema.inbox.c.received_at, ids)
    timed = sorted(zip(events, (times.get(each, "") for each in ids), strict=True), key=lambda each: each[1])
    return [(event, dt.datetime.fromisoformat(time) if time else None) for event, time in timed]


def _is_reported(event: Event) -> bool:
    match event:
        case kinds.LoanOpened() | kinds.InstructionApplied():
            return not event.adequate or _is_override(event)
        case kinds.TradeBooked():
            return not event.adequate or _is_override(event) or event.side in ("sell", "cover")
    return True


def _rejections(connection: Connection, previous: int | None, following: int | None) -> list[dict[str, Any]]:
    """They have a time and no day. These came between the closes of the entries before and after."""
    inbox, refused = schema.inbox.c, schema.rejections.c
    query = sa.select(refused.received_at, refused.kind, refused.id, refused.reason).order_by(refused.number)
    query = query.where(refused.kind.not_in(_REFUSED_BY_THE_BOOK))

    def arrival(pick: Any, entry: int | None) -> str | None:
        closes = sa.select(pick(inbox.received_at)).where(inbox.entry == entry, inbox.kind == "closes")
        return None if entry is None else connection.scalar(closes)

    if since := arrival(sa.func.max, previous):
        query = query.where(refused.received_at >= since)
    if until := arrival(sa.func.min, following):
        query = query.where(refused.received_at <= until)
    rows = connection.execute(query).mappings()
    return [{**row, "time": dt.datetime.fromisoformat(row["received_at"])} for row in rows]
