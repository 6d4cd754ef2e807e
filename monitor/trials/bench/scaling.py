"""How a real book's time grows with ten times the accounts, the holdings in an account, or the days.

The daemon's ledger runs in this process, on SQLite and with no broker. Its processor time is counted, from
the inputs' messages to the day's last commit.
"""

import gc
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from monitor.book.day import Day
from monitor.errors import MonitorError
from monitor.files.snapshots import read_snapshots
from monitor.market.closes import Closes
from monitor.market.days import day_of
from monitor.service.importing import import_history
from monitor.service.ledger import Ledger
from monitor.settings import load_settings
from monitor.store.database import Store
from monitor.trials.bench.book import Shape, apart, crash_after
from monitor.trials.bench.real import CRASH_DAYS, POLICY, PROFILE, Week
from monitor.wire.batching import closes_batches, instruction_batches, record_batches

_WIDE_ACCOUNTS, _MEAN_HOLDINGS, _MOST_HOLDINGS = 40, 5, 9
_MOST_RISE = 1.09


@dataclass(frozen=True)
class Size:
    """A swing is the days of a crash, and as many that take it back. `times` is as in `RealBook`.

    No order is filled, so crashes leave ever more of them standing. `calm` days have the same trades and
    ex-dates, at prices that hardly move.
    """

    accounts: int
    times: int | None = None
    swings: int = 1
    calm: bool = False


class _Meter:
    """Seconds and inputs, by kind of work. Making the inputs is not counted."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.seconds: dict[str, float] = {"snapshots": 0, "days": 0}
        self.inputs = Counter[str]()

    def close(self, work: str, day: Day, week: Week) -> None:
        size_bytes = self._ledger.settings.limits.message_bytes
        batches = chain(
            record_batches("actions", day.actions, size_bytes),
            instruction_batches(day.instructions, day.snapshots, size_bytes, size_bytes),
            closes_batches(day, week.previous, size_bytes),
        )
        messages = [(batch.kind, batch.payload(batch.records)) for batch in batches]
        started = time.process_time()
        for message in messages:
            self._ledger.receive([message])
        while self._ledger.step():
            pass
        self.seconds[work] += time.process_time() - started
        self.inputs[work] += len(day.instructions) + sum(len(each.holdings) for each in day.snapshots)
        if self._ledger.last_day != day_of(day.date):
            raise MonitorError(f"{day.date} did not close")


def measure_scaling(
    shape: Shape, accounts: int, progress: Callable[[int, int], None]
) -> list[dict[str, Any]]:
    """At ten times the holdings, the largest accounts hold nearly every symbol."""
    times = max(shape.symbols // (10 * _MOST_HOLDINGS), 1)
    usual, wide, calm = Size(accounts), Size(_WIDE_ACCOUNTS, times), Size(accounts, calm=True)
    pairs = [
        ("accounts", accounts, usual, replace(usual, accounts=10 * accounts)),
        ("holdings", _MEAN_HOLDINGS * times, wide, replace(wide, times=10 * times)),
        ("days", 2 * CRASH_DAYS, usual, replace(usual, swings=10)),
        ("calm days", 2 * CRASH_DAYS, calm, replace(calm, swings=10)),
    ]
    sizes, runs = list(dict.fromkeys(size for pair in pairs for size in pair[2:])), {}
    for done, size in enumerate(sizes):
        progress(done, len(sizes))
        runs[size] = apart(_run, shape, size)
    return [
        {
            "of": name,
            "size": count,
            "work": work,
            "inputs": runs[small][1][work],
            "tenfold_inputs": runs[large][1][work],
            "seconds": runs[small][0][work],
            "tenfold_seconds": runs[large][0][work],
            "times": runs[large][0][work] / runs[small][0][work],
        }
        for name, count, small, large in pairs
        for work in (("days",) if large.swings > 1 else ("snapshots", "days"))
    ]


def _run(shape: Shape, size: Size) -> tuple[dict[str, float], Counter[str]]:
    """A snapshot takes the book on, and another reconciles it. Then come the swings."""
    settings = load_settings(PROFILE).changed(margin={"policy": POLICY})
    week = Week(shape, size.accounts, settings, size.times)
    with (
        tempfile.TemporaryDirectory(prefix="margin-bench-") as folder,
        Store.at(Path(folder), settings.store) as store,
        store.writer() as writer,
    ):
        import_history(writer, settings, week.history)
        meter = _Meter(ledger := Ledger(writer, settings))
        gc.freeze()  # As the daemon does.
        for _ in range(2):
            day = week.quiet_day()
            (files := Path(folder, str(day.date))).mkdir()
            week.book.write_snapshot(files, day.date)
            meter.close("snapshots", replace(day, snapshots=read_snapshots(files)), week)
        for day in _swings(ledger, week, shape, size):
            meter.close("days", day, week)
    return meter.seconds, meter.inputs


def _swings(ledger: Ledger, week: Week, shape: Shape, size: Size) -> Iterator[Day]:
    """Close each day before taking the next: a fall is fitted to the book as it then stands."""
    if size.calm:
        for _ in range(2 * CRASH_DAYS * size.swings):
            yield week.trading_day(week.calm_moves())
        return
    falls: list[Closes] = []
    for _ in range(CRASH_DAYS):
        falls.append(crash_after(ledger.snapshot, shape.seed, size.accounts).closes)
        yield week.crash_day(falls[-1])
    rises = [
        Closes.of(each.symbols, np.minimum(each.prev_close, each.close * _MOST_RISE), each.close)
        for each in falls
    ]
    for moves in rises + (falls + rises) * (size.swings - 1):
        yield week.crash_day(moves)
