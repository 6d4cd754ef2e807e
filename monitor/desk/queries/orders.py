"""The sale that the last close ordered for a call. The book keeps no order, so it is read from the events."""

from typing import Any

import msgspec
import sqlalchemy as sa

from monitor.book.engine import Engine
from monitor.book.events import SaleOrdered, decode_event
from monitor.store import bulk
from monitor.store.database import Store
from monitor.store.schema import events


def add_orders(engine: Engine, store: Store, calls: list[dict[str, Any]]) -> None:
    """An earlier order may have been filled since. One that stands is made again at each close."""
    if not (calls := [call for call in calls if call["sale_ordered"]]):
        return
    names, by_loan = sorted({call["account"] for call in calls}), engine.book.scope == "loan"
    orders: dict[tuple[str | None, str | None], SaleOrdered] = {}
    query = sa.select(events.c.payload).where(
        events.c.type == "sale_ordered", events.c.day == engine.book.day
    )
    with store.read() as connection:
        for some in bulk.in_lists(names):
            theirs = query.where(events.c.account.in_(some)).order_by(events.c.seq)
            for event in map(decode_event, connection.scalars(theirs)):
                assert isinstance(event, SaleOrdered)
                orders[event.account, event.loan if by_loan else None] = event
    for call in calls:
        if order := orders.get((call["account"], call["loan"] if by_loan else None)):
            call["order"] = msgspec.to_builtins(order)
