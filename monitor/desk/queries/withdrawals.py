"""Which calls and sales a correction has taken back."""

import datetime as dt
from collections.abc import Iterable
from typing import Any

from monitor.book import events as kinds
from monitor.book.events import Event


class Withdrawals:
    """Those among some events, which come in order of `seq`."""

    def __init__(self, events: Iterable[Event]) -> None:
        self._last_seq = {
            _subject(each): each.seq
            for each in events
            if isinstance(each, kinds.CallWithdrawn | kinds.LiquidationWithdrawn)
        }

    def cover(self, event: Event) -> bool:
        """A call or a sale that was made again after its withdrawal stands."""
        return self._last_seq.get(_subject(event), 0) > event.seq


def first_day(event: Event) -> dt.date:
    """For a withdrawal, the day of what it withdraws."""
    match event:
        case kinds.CallWithdrawn():
            return event.called
        case kinds.LiquidationWithdrawn():
            return event.sold
    return event.date


def _subject(event: Event) -> tuple[Any, ...]:
    """The same for a call or a sale and for its withdrawal."""
    match event:
        case kinds.MarginCall() | kinds.CallWithdrawn():
            return first_day(event), event.account, event.loan
        case kinds.Liquidation() | kinds.LiquidationWithdrawn():
            return first_day(event), event.account, event.loan, event.symbol, event.shares, event.price
    return ()
