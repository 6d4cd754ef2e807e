"""What the recent events leave for a person to do.

Events have no index by type, and a close may bring a million. So each is looked at once, as it comes.
"""

import threading
from dataclasses import dataclass
from typing import Any, TypeVar

import sqlalchemy as sa

from monitor.book.engine import Engine
from monitor.book.events import (
    BookDifference,
    Event,
    InputSetAside,
    InstructionApplied,
    InstructionRejected,
    Liquidation,
    PriceAnomaly,
    TradeBooked,
    decode_event,
)
from monitor.book.instructions import OPENING_SIDES
from monitor.desk import responses
from monitor.desk.queries import notices
from monitor.desk.queries.withdrawals import Withdrawals
from monitor.store import bulk
from monitor.store.database import Store
from monitor.store.events import head
from monitor.store.schema import events, inbox, journal, rejections

Kind = TypeVar("Kind")

# A notice that failed is listed for so many closes.
RECENT_CLOSES = 5
_KEPT = ("price_anomaly", "instruction_rejected", "book_difference", "liquidation", "liquidation_withdrawn")
_TYPES = (*_KEPT, *notices.TYPES, "sale_ordered", "trade_booked", "instruction_applied", "input_set_aside")


@dataclass(frozen=True)
class Evening:
    """Each list has the newest first, but for `anomalies`, and `failed` has what is still to do first."""

    anomalies: list[PriceAnomaly]
    rejected: list[InstructionRejected | InputSetAside]
    differences: list[BookDifference]
    sales: list[Liquidation | TradeBooked]
    delivered: list[notices.LastTry]
    failed: list[notices.LastTry]
    # What the last day was closed without.
    missing: str | None
    # When the close before the last got its final input. What intake has refused since is this evening's.
    began_at: str

    def failures(self, state: responses.NoticeState) -> list[notices.LastTry]:
        """An account with no address is given once."""
        found = [each for each in self.failed if each.state == state]
        if state == "no_address":
            firsts: dict[str | None, notices.LastTry] = {}
            found = [each for each in found if firsts.setdefault(each.tried.account, each) is each]
        return found


class Evenings:
    def __init__(self, store: Store) -> None:
        self._store, self._lock = store, threading.Lock()
        self._read_seq = 0
        self._day: int | None = None
        self._starts, self._began_at = [0], ""
        self._missing: str | None = None
        self._events: list[Event] = []
        self._ordered: dict[str | None, int] = {}
        self._evening: Evening | None = None

    def of(self, engine: Engine) -> Evening:
        with self._lock, self._store.read() as connection:
            if self._day != engine.book.day:
                self._move_to(connection, engine.book.day)
            last_seq = head(connection).last_seq
            if self._evening is None or last_seq != self._read_seq:
                self._read(connection, last_seq)
                self._evening = self._summed_up()
            return self._evening

    def _move_to(self, connection: sa.Connection, day: int) -> None:
        closed = sa.select(journal.c.entry, journal.c.after_seq, journal.c.missing).where(
            journal.c.kind == "closed", journal.c.day <= day
        )
        entries = connection.execute(closed.order_by(journal.c.day.desc()).limit(RECENT_CLOSES)).all()
        self._began_at, self._missing = "", entries[0].missing if entries else None
        if len(entries) > 1:
            last = sa.select(sa.func.max(inbox.c.number)).where(inbox.c.entry == entries[1].entry)
            received = sa.select(inbox.c.received_at).where(inbox.c.number == last.scalar_subquery())
            self._began_at = connection.scalar(received) or ""
        self._day, self._starts = day, [each.after_seq for each in entries] or [0]
        self._events = [each for each in self._events if each.seq > self._starts[-1]]
        self._ordered = {name: seq for name, seq in self._ordered.items() if seq > self._starts[:2][-1]}
        self._read_seq, self._evening = max(self._read_seq, self._starts[-1]), None

    def _read(self, connection: sa.Connection, last_seq: int) -> None:
        query = sa.select(events.c.seq, events.c.type, events.c.account, events.c.payload).where(
            events.c.seq.between(self._read_seq + 1, last_seq), events.c.type.in_(_TYPES)
        )
        for rows in bulk.select_rows(connection, query.order_by(events.c.seq)):
            for seq, kind, account, payload in rows:
                if kind == "sale_ordered":
                    self._ordered[account] = seq
                elif kind == "trade_booked":
                    # An order is for the next session, and is made again at each close while it stands.
                    if self._ordered.get(account, 0) > self._starts[:2][-1]:
                        self._events.append(decode_event(payload))
                elif kind != "instruction_applied" or '"kind":"remark"' in payload:
                    self._events.append(decode_event(payload))
                self._read_seq = seq
        self._read_seq = last_seq

    def _summed_up(self) -> Evening:
        tonight = [each for each in reversed(self._events) if each.seq > self._starts[0]]

        def of(kind: type[Kind]) -> list[Kind]:
            return [each for each in tonight if isinstance(each, kind)]

        tries = notices.Tries(each for each in self._events if isinstance(each, notices.Try))
        remarks = {each.account: each for each in self._events if isinstance(each, InstructionApplied)}
        delivered, failed = [], []
        for notice in tries.latest():
            tried, remark = notice.tried, remarks.get(notice.tried.account)
            if notice.state != "delivered":
                is_since = remark is not None and remark.date >= tried.date
                failed.append(
                    notice._replace(contacted_by=remark.by or "") if remark and is_since else notice
                )
            elif tried.seq > self._starts[0]:
                delivered.append(notice)
        return Evening(
            anomalies=[each for each in self._events if isinstance(each, PriceAnomaly)],
            rejected=[each for each in tonight if isinstance(each, InstructionRejected | InputSetAside)],
            differences=of(BookDifference),
            sales=_sales(tonight),
            delivered=delivered,
            failed=sorted(failed, key=lambda each: each.is_settled),
            missing=self._missing,
            began_at=self._began_at,
        )


def _sales(newest_first: list[Event]) -> list[Liquidation | TradeBooked]:
    """Forced sales that no correction has taken back, and the fills of ordered ones."""
    withdrawals = Withdrawals(reversed(newest_first))
    return [
        each
        for each in newest_first
        if (isinstance(each, Liquidation) and not withdrawals.cover(each))
        or (isinstance(each, TradeBooked) and each.side not in OPENING_SIDES)
    ]


def refused_at_intake(store: Store, since: str, offset: int, limit: int) -> tuple[int, list[dict[str, Any]]]:
    """How many there are, and a page of them, the newest first.

    One whose id is in the inbox was refused by the book, and has an event; or it has since come corrected.
    """
    is_stored = sa.exists().where(inbox.c.id == rejections.c.id)
    recent = (rejections.c.received_at >= since) & (~is_stored | rejections.c.reason.startswith("id: "))
    shown = (rejections.c.id, rejections.c.kind, rejections.c.reason, rejections.c.received_at)
    with store.read() as connection:
        total = connection.scalar(sa.select(sa.func.count(rejections.c.number)).where(recent)) or 0
        query = sa.select(*shown).where(recent).order_by(rejections.c.number.desc())
        return total, [dict(row) for row in connection.execute(query.offset(offset).limit(limit)).mappings()]
