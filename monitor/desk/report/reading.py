"""Everything that a day's report says, read from one view of the store. It takes no lock."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from monitor.arrays import Floats
from monitor.desk import responses
from monitor.desk.parameters import Shock, StressPaging
from monitor.desk.queries import stress
from monitor.desk.queries.index import Index, Indexes
from monitor.desk.queries.shadow import Shadow, shadow_figures
from monitor.desk.queries.stress_page import stress_page
from monitor.desk.report.bridge import Bridge, read_bridge
from monitor.desk.report.record import Record
from monitor.desk.report.telling import OwedNotice, notices_of
from monitor.settings import Settings
from monitor.store.database import Store
from monitor.store.past_book import engine_as_of

Pause = Callable[[], None]

# The report shows this one day by day.
LIMIT_DOWN = Shock(limit_down=True, days=5, confirm=True)


@dataclass(frozen=True)
class DayReport:
    index: Index  # of the book at the day's close, as corrected since
    bridge: Bridge
    record: Record
    notices: list[OwedNotice]
    stresses: list[tuple[Shock, responses.Stress]]
    shadow: Shadow | None

    @property
    def date(self) -> dt.date:
        return self.record.date


def read_report(
    store: Store,
    date: dt.date | None = None,
    pause: Pause = lambda: None,
    stresses: bool = True,
    shadow: bool = True,
) -> DayReport:
    """By default of the last closed day. `pause` comes between steps; it may wait, or raise to give up."""
    with store.read() as connection:
        engine = engine_as_of(connection, Settings(), date, own_rules=True)
        bridge, record = read_bridge(connection, engine, pause), Record(connection, engine.book.day, pause)
        pause()
        beside = shadow_figures(connection, record.rules, engine.book.day) if shadow else None
    index = Indexes().of(engine)
    outcomes = [
        (shock, stress_page(index, stress.run_stress(index, shock, lambda *_: pause()), StressPaging()))
        for shock in (standard_shocks(index) if stresses else ())
    ]
    return DayReport(index, bridge, record, notices_of(record), outcomes, beside)


def held_cents(index: Index) -> Floats:
    """What each symbol of `index.symbols` counts for in clients' collateral."""
    columns = index.symbols.columns
    held: Floats = columns["value"] + columns["pledged"] + columns["owned"]
    return held


def standard_shocks(index: Index) -> list[Shock]:
    """Held prices count as confirmed, or a large shock would be doubted and call nobody."""
    if not index.summary.debt:
        return []
    moves = (0, -10, -20, 20) if index.summary.short else (0, -10, -20)
    shocks = [Shock(market_percent=percent, confirm=True) for percent in moves]
    if (held := held_cents(index)).any():
        largest = index.engine.book.symbols[index.symbols.columns["symbol"][np.argmax(held)]]
        shocks.append(Shock(symbols_percent={largest: -50}, confirm=True))
    return [*shocks, LIMIT_DOWN.model_copy(update={"days": 3}), LIMIT_DOWN]
