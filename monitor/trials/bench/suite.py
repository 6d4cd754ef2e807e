"""The whole benchmark, and its table."""

import contextlib
import platform
import tempfile
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table

from monitor.model.cores import usable_cores
from monitor.trials.bench import yardsticks
from monitor.trials.bench.book import Shape
from monitor.trials.bench.live import measure_live
from monitor.trials.bench.notices import measure_notices
from monitor.trials.bench.real import measure_real
from monitor.trials.bench.replay_speed import help_seconds, measure_replay, replay_inputs
from monitor.trials.bench.scaling import measure_scaling
from monitor.trials.mosquitto import Mosquitto
from monitor.trials.postgres import Postgres

REPLAY_LOANS, REPLAY_DAYS = 100_000, 120

_LIVE = {
    "open_loans": "Open loans",
    "calls": "Calls on the day",
    "events": "Events on the day",
    "first_call_seconds": "Last close to first call, s",
    "last_call_seconds": "Last close to last call, s",
    "whole_day_seconds": "Whole day committed, s",
    "last_event_seconds": "Last close to last event, s",
    "next_day_sales": "Sales on the next day",
    "next_day_first_call_seconds": "Its first call, s",
    "next_day_last_call_seconds": "Its last call, s",
    "next_day_last_event_seconds": "Its last event, s",
    "peak_megabytes": "Daemon's peak memory, MB",
    "restart_seconds": "Restart to ready, s",
    "desk_p95_milliseconds": "Desk, 95th percentile, ms",
    "desk_slowest_milliseconds": "Desk, slowest, ms",
    "stress_seconds": "A stress of -10%, s",
    "intake_seconds": "Storing all the opens, s",
    "take_on_seconds": "Booking them in one day, s",
    "take_on_megabytes": "Peak memory then, MB",
    "store_megabytes": "Store, MB",
    "day_growth_megabytes": "Added by the day, MB",
}
_REAL = {
    "calls": "Calls",
    "trades": "Trades",
    "ordered_sales": "Ordered sales",
    "events": "Events",
    "first_call_seconds": "Last close to first call, s",
    "last_call_seconds": "Last close to last call, s",
    "whole_day_seconds": "Whole day committed, s",
    "last_event_seconds": "Last close to last event, s",
    "peak_megabytes": "Daemon's peak memory, MB",
    "restart_seconds": "Restart to ready, s",
    "correction_seconds": "A corrected close, s",
    "desk_p95_milliseconds": "Desk, 95th percentile, ms",
    "desk_slowest_milliseconds": "Desk, slowest, ms",
    "take_on_seconds": "First snapshot, read to booked, s",
    "snapshot_seconds": "Second, read to reconciled, s",
    "snapshot_feed_seconds": "Of which `feed`, s",
    "differences": "Accounts that differed",
    "feeder_megabytes": "Feeder's peak memory, MB",
    "snapshot_megabytes": "Daemon's peak memory then, MB",
}
_SCALING = {
    "seconds": "Processor time, s",
    "tenfold_seconds": "At ten times the size, s",
    "times": "Times as long",
}
_NOTICES = {
    "first_notice_seconds": "Close to first notice, s",
    "last_notice_seconds": "Close to last notice, s",
    "recorded_seconds": "Close to all on record, s",
    "processor_seconds": "Notifier's processor time, s",
    "peak_megabytes": "Notifier's peak memory, MB",
    "spool_megabytes": "Its folder, MB",
}
_REPLAY = {
    "loan_days": "Loan-days",
    "seconds": "Whole process, s",
    "microseconds_a_loan_day": "µs a loan-day",
    "peak_megabytes": "Peak memory, MB",
    "calls": "Calls, the same as the script's",
    "cpu_seconds": "Processor time, s",
    "numpy_cpu_seconds": "A numpy script's, s",
    "times_numpy": "Times the script's",
}


def run_suite(
    shape: Shape,
    sizes: Sequence[int],
    policies: Sequence[str],
    parts: Sequence[str],
    mosquitto: bool,
    progress: Callable[[int, int], None],
    accounts: Sequence[int] = (),
    stores: Sequence[str] = ("sqlite",),
    calls: Sequence[int] = (),
) -> dict[str, Any]:
    """The replays are at each size for 120 days, and at the middle size for ten times the days."""
    middle = min(max(sizes), REPLAY_LOANS)
    lives = [(count, policy) for count in sizes for policy in policies if "live" in parts]
    replays = (
        sorted({*((count, REPLAY_DAYS) for count in (*sizes, middle)), (middle, 10 * REPLAY_DAYS)})
        if "replay" in parts
        else []
    )
    results: dict[str, Any] = {
        "machine": {
            "cores": usable_cores(),
            "system": platform.platform(),
            "python": platform.python_version(),
        },
        "seed": shape.seed,
        "symbols": shape.symbols,
        "history_days": shape.history_days,
        "broker": "mosquitto" if mosquitto else "embedded",
        "help_seconds": help_seconds(),
        "live": [],
        "replay": [],
        "real": [],
        "notices": [],
        "scaling": [],
    }
    for done, (count, policy) in enumerate(lives):
        progress(done, len(lives) + len(replays))
        with tempfile.TemporaryDirectory(prefix="margin-bench-") as folder, contextlib.ExitStack() as stack:
            broker = stack.enter_context(Mosquitto(Path(folder))).url if mosquitto else None
            (data_dir := Path(folder, "data")).mkdir()
            results["live"].append(measure_live(data_dir, shape, count, policy, broker))
    for done, (count, days) in enumerate(replays, len(lives)):
        progress(done, len(lives) + len(replays))
        closes, loans = replay_inputs(shape, count, days)
        with tempfile.TemporaryDirectory(prefix="margin-bench-") as folder:
            results["replay"].append(replayed := measure_replay(Path(folder, "replay"), closes, loans))
        if (count, days) == (middle, REPLAY_DAYS):
            peer = yardsticks.bt_margin(closes, loans)
            results["yardsticks"] = {
                "numpy_microseconds_a_loan_day": yardsticks.bare_numpy(closes, loans),
                "bt_microseconds_a_loan_day": peer,
                "replay_times_bt": peer and peer / replayed["microseconds_a_loan_day"],
            }
    for done, (count, store) in enumerate(reals := list(product(accounts, stores)) * ("real" in parts)):
        progress(done, len(reals))
        with tempfile.TemporaryDirectory(prefix="margin-bench-") as folder, contextlib.ExitStack() as stack:
            broker = stack.enter_context(Mosquitto(Path(folder))).url if mosquitto else None
            url = stack.enter_context(Postgres()).url() if store == "postgresql" else None
            results["real"].append(measure_real(Path(folder), shape, count, broker, url))
    for done, count in enumerate(calls if "notices" in parts else ()):
        progress(done, len(calls))
        with tempfile.TemporaryDirectory(prefix="margin-bench-") as folder:
            results["notices"].append(measure_notices(Path(folder), count))
    if "scaling" in parts:
        results["scaling"] = measure_scaling(shape, min(accounts), progress)
    return results


def tables(results: dict[str, Any]) -> list[Table]:
    others = results.get("yardsticks", {}) | results
    labels = {
        "numpy_microseconds_a_loan_day": "Bare numpy L_i, µs a loan-day",
        "bt_microseconds_a_loan_day": "bt.algos.Margin, µs a loan-day",
        "replay_times_bt": "Replay's rate over bt's",
        "help_seconds": "--help, s",
    }
    found = [
        _table("The paper's book in a crash", _LIVE, results["live"], "{loans:,}\n{policy}"),
        _table("Replay at a fixed ratio", _REPLAY, results["replay"], "{loans:,}\n{days:,} days"),
        _table("A real book's worst day", _REAL, results["real"], "{accounts:,}\n{store}"),
        _table("Notices to a local webhook", _NOTICES, results["notices"], "{calls:,}\ncalls"),
        _table("A real book, tenfold", _SCALING, results["scaling"], "{size:,}\n{of}\n{work}"),
        _table("Yardsticks", {key: label for key, label in labels.items() if key in others}, [others], ""),
    ]
    return [table for table in found if len(table.columns) > 1]


def _table(title: str, labels: dict[str, str], runs: list[dict[str, Any]], heading: str) -> Table:
    table = Table(title, box=box.SIMPLE_HEAD, pad_edge=False)
    for run in runs:
        table.add_column(heading.format_map(run), justify="right", no_wrap=True)
    for key, label in labels.items():
        table.add_row(label, *(_figure(run[key]) for run in runs))
    return table


def _figure(value: float | None) -> str:
    return "not measured" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
