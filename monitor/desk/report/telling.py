"""Who had to be told, and what became of each notice."""

from typing import Literal, NamedTuple

from monitor.book import events as kinds
from monitor.book.events import Event, NoticeDelivered, NoticeFailed
from monitor.desk.queries.notices import Tries, Try
from monitor.desk.report.record import Record

# From the worst. `unrecorded` is a notice that nobody has reported trying to send.
Result = Literal["failed", "retrying", "unrecorded", "delivered"]

OWED = (
    kinds.SaleOrdered,
    kinds.Liquidation,
    kinds.MarginCall,
    kinds.CallWithdrawn,
    kinds.LiquidationWithdrawn,
    kinds.CallCured,
    kinds.MarginWarning,
)


class OwedNotice(NamedTuple):
    """An event that is owed to a client. `tries` has, for each address, its delivery or its last failure."""

    event: Event
    tries: list[Try]

    @property
    def result(self) -> Result:
        failures = [each for each in self.tries if isinstance(each, NoticeFailed)]
        if len(failures) < len(self.tries):
            return "delivered"
        if not failures:
            return "unrecorded"
        return "failed" if all(each.final for each in failures) else "retrying"


def notices_of(record: Record) -> list[OwedNotice]:
    """The most urgent kinds first. A withdrawal that came after the next close is in that day's report."""
    tries = Tries(each for each in record.among(NoticeDelivered, NoticeFailed) if isinstance(each, Try))
    return [
        OwedNotice(event, tries.of(event))
        for kind in OWED
        for event in record.among(kind)
        if event.date <= record.date
    ]
