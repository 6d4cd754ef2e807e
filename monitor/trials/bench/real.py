"""A real book's worst week, through the real `feed`, broker, daemon, store and subscriber.

A snapshot takes the book on, and another reconciles it. Then come three days of a crash.
"""

import asyncio
import datetime as dt
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from monitor.arrays import Floats
from monitor.book.day import Day
from monitor.demo.synthetic import FIRST_DATE, synthetic_closes
from monitor.errors import MonitorError
from monitor.files.days import Inputs
from monitor.market.calendars import Calendar
from monitor.market.closes import Closes
from monitor.market.days import date_of, day_of
from monitor.market.history import to_tick
from monitor.service.importing import import_history
from monitor.settings import Settings, load_settings
from monitor.store.database import Store
from monitor.trials.bench import timing
from monitor.trials.bench.book import Shape, apart, next_crash
from monitor.trials.bench.memory import peak_megabytes, run_for_peak
from monitor.trials.bench.real_book import RealBook
from monitor.trials.processes import DaemonProcess

PROFILE, POLICY, CRASH_DAYS = "sse-broker", "portfolio", 3


class Week:
    """The inputs, made a day at a time. `prices` are the closes of `date`."""

    def __init__(self, shape: Shape, count: int, settings: Settings, times: int | None = None) -> None:
        self._calendar = calendar = Calendar(settings.market)
        closes = synthetic_closes(shape.seed, shape.symbols, shape.history_days)
        counts = np.arange(1, shape.history_days + 1, dtype=np.int32)
        sessions = calendar.sessions_from(day_of(FIRST_DATE), counts)
        closes["date"] = pd.to_datetime(sessions, unit="D").repeat(shape.symbols)
        self.history = Inputs(closes).schedule(calendar).days
        last = closes.groupby("symbol", observed=True)["close"].last()
        self.symbols, self.prices = list(last.index), last.to_numpy(float)
        self.previous = self.date = date_of(sessions[-1])
        self.book = RealBook(shape.seed, count, self.symbols, self.prices, self._next_date(), times)
        self._random = np.random.default_rng(shape.seed)

    def quiet_day(self) -> Day:
        return self._day(self.prices, self.calm_moves())

    def calm_moves(self) -> Floats:
        return self._random.normal(1, 0.003, len(self.prices))

    def crash_day(self, fallen: Closes) -> Day:
        return self.trading_day(fallen.close / fallen.prev_close)

    def trading_day(self, moves: Floats) -> Day:
        """With ex-dates and trades."""
        actions, references = self.book.actions(self._next_date(), self.prices)
        day = self._day(to_tick(references, 0.01), moves)
        return replace(day, actions=actions, instructions=list(self.book.trades(day.date, self.prices)))

    def _next_date(self) -> dt.date:
        return date_of(self._calendar.session_after(day_of(self.date)))

    def _day(self, references: Floats, moves: Floats) -> Day:
        self.previous, self.date = self.date, self._next_date()
        self.prices = np.maximum(to_tick(references * moves, 0.01), 0.01)
        return Day(self.date, Closes.of(self.symbols, self.prices, references))


def measure_real(
    folder: Path, shape: Shape, count: int, broker: str | None, store_url: str | None
) -> dict[str, Any]:
    """The crash's figures are those of its worst day, each for itself."""
    store = {"url": store_url} if store_url else {}
    settings = load_settings(PROFILE).changed(margin={"policy": POLICY}, store=store)
    week, data_dir = Week(shape, count, settings), folder / "data"
    data_dir.mkdir()
    with Store.at(data_dir, settings.store) as opened, opened.writer() as writer:
        import_history(writer, settings, week.history)
    daemon = DaemonProcess(
        data_dir,
        *["--config", PROFILE, *(["--broker", broker] if broker else [])],
        **{"margin__policy": POLICY} | ({"store__url": store_url} if store_url else {}),
    )
    with daemon:
        taken_on, reconciled = (_night(daemon, settings, week, folder) for _ in range(2))
        daemon.stop()
        daemon.start()
        days, desk = [], []
        for number in range(CRASH_DAYS):
            day = week.crash_day(apart(next_crash, data_dir, settings, shape.seed, count).closes)
            days.append(timing.time_day(daemon, settings, day, week.previous))
            desk += timing.desk_milliseconds(daemon, shape.seed + number)
            if number == 1:
                correction_seconds = asyncio.run(_correct(daemon, settings, week, day))
        peak = daemon.process and peak_megabytes(daemon.process.pid)
        daemon.stop()
        started = time.perf_counter()
        daemon.start()
        restart_seconds = time.perf_counter() - started
        daemon.stop()
    return {
        "accounts": count,
        "store": "PostgreSQL" if store_url else "SQLite",
        **{name: max(day[name] for day in days) for name in days[0]},
        "peak_megabytes": peak,
        "restart_seconds": restart_seconds,
        "correction_seconds": correction_seconds,
        "desk_p95_milliseconds": float(np.percentile(desk, 95)),
        "desk_slowest_milliseconds": max(desk),
        "take_on_seconds": taken_on["snapshot_seconds"],
        **reconciled,
        "days": days,
    }


def _night(daemon: DaemonProcess, settings: Settings, week: Week, folder: Path) -> dict[str, Any]:
    """From the start of `feed` to the day's last event."""
    day = week.quiet_day()
    (files := folder / str(day.date)).mkdir()
    week.book.write_snapshot(files, day.date)
    options = ["--config", PROFILE, "--broker", daemon.broker_url, "--data-dir", daemon.data_dir]
    started = time.perf_counter()
    feeder_megabytes = run_for_peak(
        ["feed", *options, "--timeout", timing.PATIENCE_SECONDS, "--snapshot", files, "--complete"], folder
    )
    fed_seconds = time.perf_counter() - started
    timed = timing.time_day(daemon, settings, day, week.previous)
    if timed["snapshots"] != week.book.count:
        raise MonitorError(f"the daemon booked {timed['snapshots']} of {week.book.count} snapshots")
    return {
        "differences": timed["differences"],
        "snapshot_seconds": fed_seconds + timed["last_event_seconds"],
        "snapshot_feed_seconds": fed_seconds,
        "feeder_megabytes": feeder_megabytes,
        "snapshot_megabytes": daemon.process and peak_megabytes(daemon.process.pid),
    }


async def _correct(daemon: DaemonProcess, settings: Settings, week: Week, day: Day) -> float:
    """The first symbol had closed 1% higher than was sent."""
    week.prices[0] = to_tick(week.prices[:1] * 1.01 + 0.01, 0.01)[0]
    closes = Closes.of(week.symbols[:1], week.prices[:1], day.closes.prev_close[:1])
    return await timing.time_correction(daemon, settings, Day(day.date, closes), week.previous)
