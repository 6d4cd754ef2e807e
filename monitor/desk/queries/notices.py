"""Who was told what, from the record of each try."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import sqlalchemy as sa
from msgspec.structs import asdict

from monitor.book.events import Event, NoticeDelivered, NoticeFailed, decode_event
from monitor.desk import responses
from monitor.market.days import day_of
from monitor.notices.catalogue import Language
from monitor.notices.wording import failure
from monitor.store import bulk
from monitor.store.database import Store
from monitor.store.schema import events

Try = NoticeDelivered | NoticeFailed
TYPES = ("notice_delivered", "notice_failed")


class LastTry(NamedTuple):
    """The last try at one address. `reached` is whether it was delivered at any of the account's."""

    tried: Try
    reached: bool
    contacted_by: str | None = None

    @property
    def state(self) -> responses.NoticeState:
        if isinstance(self.tried, NoticeDelivered):
            return "delivered"
        return "no_address" if self.tried.address is None else "failed"

    @property
    def is_settled(self) -> bool:
        return self.reached or self.contacted_by is not None

    def record(self, language: Language) -> responses.Notice:
        fields = asdict(self.tried) | {"reached": self.reached, "contacted_by": self.contacted_by}
        if isinstance(self.tried, NoticeFailed):
            fields["text"] = failure(self.tried.reason, language)
        return responses.Notice.model_validate(fields | {"state": self.state})


class Tries:
    """Each notice's last try at each address, from tries in order of `seq`.

    Once it is delivered at an address it stays so, whatever is reported after that. That there was no
    address counts only until one is tried.
    """

    def __init__(self, tries: Iterable[Try] = ()) -> None:
        self._by_event: dict[tuple[str | None, str], dict[str | None, Try]] = {}
        for each in tries:
            self.add(each)

    def add(self, tried: Try) -> None:
        addresses = self._by_event.setdefault((tried.account, tried.event), {})
        if not isinstance(addresses.get(tried.address), NoticeDelivered):
            addresses[tried.address] = tried
        if len(addresses) > 1:
            addresses.pop(None, None)

    def of(self, event: Event) -> list[Try]:
        return list(self._by_event.get((event.account, event.id), {}).values())

    def latest(self) -> list[LastTry]:
        """The newest first."""
        found: list[LastTry] = []
        for addresses in self._by_event.values():
            reached = any(isinstance(each, NoticeDelivered) for each in addresses.values())
            found += (LastTry(each, reached) for each in addresses.values())
        return sorted(found, key=lambda each: -each.tried.seq)


def tries_of(store: Store, accounts: list[str], *terms: sa.ColumnElement[bool]) -> Tries:
    tries = Tries()
    with store.read() as connection:
        for start in range(0, len(accounts), bulk.VALUES_IN_A_LIST):
            theirs = events.c.account.in_(accounts[start : start + bulk.VALUES_IN_A_LIST])
            query = sa.select(events.c.payload).where(theirs, events.c.type.in_(TYPES), *terms)
            for event in map(decode_event, connection.scalars(query.order_by(events.c.seq))):
                assert isinstance(event, Try)
                tries.add(event)
    return tries


def add_notices(store: Store, calls: list[dict[str, Any]]) -> None:
    """Say of each call whether the account's notices of that day's calls arrived; the worst counts."""
    if not calls:
        return
    since = events.c.day >= day_of(min(call["called"] for call in calls))
    tries = tries_of(store, sorted({call["account"] for call in calls}), since)
    states: dict[tuple[object, ...], responses.NoticeState] = {}
    for each in tries.latest():
        key = (each.tried.account, each.tried.date)
        if each.tried.event_type == "margin_call" and states.get(key, "delivered") == "delivered":
            states[key] = "delivered" if each.reached else each.state
    for call in calls:
        call["notice"] = states.get((call["account"], call["called"]))
