"""Time the desk of a real daemon that holds a million loans: `python -m tests.desk.load DIR`.

The book is built in DIR on the first run. This is a measurement and not a test.
"""

import random
import sys
import time
from collections import defaultdict
from pathlib import Path

import httpx
import numpy as np
import psutil

from monitor.files.days import Inputs
from monitor.market.calendars import Calendar
from monitor.settings import Settings
from monitor.trials.processes import DaemonProcess
from monitor.trials.synthetic import synthetic_closes, synthetic_loans
from tests.desk.support import open_desk

LOANS, SYMBOLS, HISTORY = 1_000_000, 5_000, 260


def build(folder):
    closes = synthetic_closes(1, SYMBOLS, HISTORY + 3, crash_at=HISTORY)
    dates = [stamp.date() for stamp in closes["date"].drop_duplicates()]
    first, last = dates[HISTORY], dates[HISTORY + 1]
    loans = synthetic_loans(1, closes, LOANS, first, last, margins=(0.18, 0.8), loans_an_account=1.6)
    schedule = Inputs(closes, loans).schedule(Calendar(Settings().market), first)
    with open_desk(folder, schedule.history) as desk:
        desk.events = lambda after: None
        desk.close(*schedule.days)
        # Or the daemon would spend its first minutes sending the book's whole past.
        desk.ledger.mark_published(desk.view.last_seq)


def requests(choose, accounts):
    def listing(path, sorts, rows):
        order = {"sort": choose.choice(sorts.split()), "order": choose.choice(["asc", "desc"])}
        return path, order | {"offset": choose.randrange(rows)}

    account, loan = choose.choice(accounts), f"L{choose.randint(1, LOANS):07}"
    return {
        "summary": ("summary", {}),
        "accounts": listing("accounts", "cushion account debt ratio top_up", 400_000),
        "calls": listing("calls", "shortfall due account symbol ratio", 40_000),
        "symbols": listing("symbols", "debt symbol loans", 4_000),
        "search": (
            choose.choice(["accounts", "calls"]),
            {"q": choose.choice([account, loan])[: choose.randint(1, 8)]},
        ),
        "account": (f"accounts/{account}", {}),
        "loan": (f"loans/{loan}", {}),
        "history": ("history", {"account": account}),
        "events": ("events", {"after": choose.randrange(LOANS), "type": "margin_call"}),
        "quote": ("quote", {"symbol": f"SYN{choose.randint(1, SYMBOLS):04}"}),
    }


def measure(daemon, client):
    def timed(method, path, **options):
        started = time.perf_counter()
        response = client.request(method, path, **options).raise_for_status()
        return time.perf_counter() - started, response

    def memory(when):
        print(f"memory {when}: {psutil.Process(daemon.process.pid).memory_info().rss / 1e6:.0f} MB")

    memory("at start")
    seconds, response = timed("GET", "summary")
    summary = response.json()
    print(
        f"{summary['loans']:,} loans, {summary['accounts']:,} accounts, {summary['states']['called']:,} calls"
    )
    print(f"first request after a close: {seconds:.2f} s")
    accounts = [each["account"] for each in client.get("accounts?limit=1000&offset=99999").json()["items"]]
    choose, times = random.Random(1), defaultdict(list)
    for _ in range(100):
        for name, (path, query) in requests(choose, accounts).items():
            times[name].append(timed("GET", path, params=query)[0] * 1000)
    for name, each in times.items():
        print(
            "{:10} median {:4.0f} ms, 95th percentile {:4.0f} ms, most {:4.0f} ms".format(
                name, *np.percentile(each, [50, 95, 100])
            )
        )
    memory("after pages")
    print(f"calls.csv: {timed('GET', 'calls.csv')[0]:.1f} s")
    seconds, response = timed("POST", "stress", json={"market_percent": -10})
    print(f"stress of -10%: {seconds:.1f} s, {response.json()['new_calls']:,} new calls")
    memory("after the stress")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    if not folder.exists():
        build(folder)
    with (
        DaemonProcess(folder) as daemon,
        httpx.Client(base_url=f"{daemon.http_url}/api/v1/", timeout=600, trust_env=False) as client,
    ):
        measure(daemon, client)
        daemon.stop()
