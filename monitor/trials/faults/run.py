"""Rounds of faults, in turn or side by side, until one fails."""

import asyncio
import itertools
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from random import Random

from monitor.book.events import encode_event
from monitor.errors import InputError, MonitorError, first_error
from monitor.research.parallel import Progress, run_tasks
from monitor.rules import Rules
from monitor.service.logs import configure_logs
from monitor.settings import LogSettings, load_settings
from monitor.trials.faults import checks
from monitor.trials.faults.kinds import KINDS
from monitor.trials.faults.plan import BROKERS, COMMITS, STORES, Figures, Round, share_out
from monitor.trials.faults.rig import Rig
from monitor.trials.mosquitto import find_mosquitto
from monitor.trials.postgres import find_postgres


def plan_rounds(
    wanted: Round,
    brokers: Sequence[str] = BROKERS,
    stores: Sequence[str] = STORES,
    commits: Sequence[str] = COMMITS,
) -> list[Round]:
    """Share the faults among the setups. Each round has a seed of its own, so it can be repeated alone."""
    if unknown := set(wanted.only) - set(KINDS):
        raise InputError(f"--only: {min(unknown)} is not one of {', '.join(KINDS)}")
    setups = [
        (broker, store, mode)
        for mode, store, broker in itertools.product(commits, stores, brokers)
        if _fitting(replace(wanted, broker=broker, store=store, commits=mode))
    ]
    if not setups:
        raise InputError(
            f"--only: {wanted.only[0]} needs {' and '.join(sorted(KINDS[wanted.only[0]].needs))}"
        )
    return [
        replace(wanted, seed=seed, faults=faults, broker=broker, store=store, commits=mode)
        for seed, (faults, (broker, store, mode)) in enumerate(share_out(wanted.faults, setups), wanted.seed)
    ]


def draw_kinds(plan: Round) -> list[str]:
    """Shuffled decks, so that every kind comes once before any comes again."""
    chance, deck = Random(plan.seed), _fitting(plan)
    decks = (chance.sample(deck, len(deck)) for _ in itertools.count())
    return list(itertools.islice(itertools.chain.from_iterable(decks), plan.faults))


def _fitting(plan: Round) -> list[str]:
    return [name for name, kind in KINDS.items() if kind.fits(plan) and name in (plan.only or KINDS)]


def run_rounds(rounds: Sequence[Round], progress: Progress | None = None, jobs: int = 1) -> Figures:
    """A round that fails keeps its folder, and ends the run: any others under way stop and are checked."""
    _require_servers(rounds)
    figures, done, total = Figures(), itertools.count(1), sum(plan.faults for plan in rounds)
    with tempfile.TemporaryDirectory(prefix="margin-faults-") as shared:
        failed = Path(shared, "failed")
        if jobs > 1:
            found = run_tasks(partial(_play_apart, failed), rounds, progress=progress, jobs=jobs)
        else:
            found = [_play(failed, plan, lambda: progress and progress(next(done), total)) for plan in rounds]
    for each in found:
        figures.add(each)
    return figures


def quieten_logs() -> None:
    """The harness's subscribers would report every lost connection."""
    configure_logs(LogSettings(level="error"))


def _play_apart(failed: Path, plan: Round) -> Figures:
    quieten_logs()
    return _play(failed, plan, lambda: None)


def _play(failed: Path, plan: Round, fault_done: Callable[[], object]) -> Figures:
    """The file `failed` is there once any round has."""
    figures = Figures()
    if failed.exists():
        return figures
    # Only the rules are taken: whatever the settings say, no real broker or book is touched.
    rules = Rules.model_validate_json(load_settings(plan.config).as_json()).changed(
        shard={"index": 0, "count": 1}
    )
    folder = Path(tempfile.mkdtemp(prefix=f"margin-faults-{plan.name}-"))
    try:
        asyncio.run(_run_round(Rig(plan, rules, folder, figures), failed, fault_done))
    except Exception as raised:
        failed.touch()
        error = first_error(raised)
        figures.failure = str(error) if isinstance(error, MonitorError) else repr(error)
        figures.repeat, figures.folder = plan.command, str(folder)
    else:
        figures.rounds.append(plan.name)
        shutil.rmtree(folder)
    return figures


def _require_servers(rounds: Sequence[Round]) -> None:
    if sys.platform != "linux":
        raise MonitorError("the fault harness runs only on Linux")
    if any(plan.broker == "mosquitto" for plan in rounds) and not find_mosquitto():
        raise MonitorError("Mosquitto is not installed; install it, or give --broker embedded")
    if any(plan.store == "postgresql" for plan in rounds) and not find_postgres():
        raise MonitorError("PostgreSQL is not installed; install it, or give --store sqlite")


async def _run_round(rig: Rig, failed: Path, fault_done: Callable[[], object]) -> None:
    async with rig.running():
        rig.feed()
        await rig.settle()
        for number, name in enumerate(draw_kinds(rig.plan), 1):
            with (rig.folder / "faults.log").open("a") as log:
                print(time.strftime("%FT%TZ", time.gmtime()), number, name, file=log)
            # A fault's draws do not depend on how the ones before it went.
            rig.chance.seed(f"{rig.plan.seed} {number}")
            await KINDS[name].strike(rig)
            await rig.settle()
            rig.figures.recovery_seconds[name].append(time.monotonic() - rig.mended_at)
            fault_done()
            if failed.exists():
                break
        await _check(rig)
    _count(rig)


async def _check(rig: Rig) -> None:
    record = rig.record.read()
    record.compare(rig.scenario.expected)
    checks.store_verifies(rig.store)
    checks.book_is_true(rig.store, rig.scenario.engine)
    checks.publications_are_true(rig.tap.payloads, record.payloads)
    for reader in rig.readers:
        name = f"the subscriber to {reader.account or 'everything'}"
        theirs = [encode_event(each) for each in record.events if reader.account in (None, each.account)]
        await _until_read(rig, reader.payloads, len(theirs), name)
        checks.same_events(name, reader.payloads, theirs)


async def _until_read(rig: Rig, payloads: list[bytes], count: int, name: str) -> None:
    await rig.until(lambda: len(payloads) >= count, f"{name} to have {count} events")


def _count(rig: Rig) -> None:
    types = Counter(event.type for event in rig.scenario.expected)
    rig.figures.totals.update(
        days=types["day_closed"],
        inputs=len(rig.sender.receipted),
        inputs_resent=rig.sender.resent,
        duplicate_receipts=rig.sender.duplicates,
        events=types.total(),
        calls=types["margin_call"],
        sales=types["liquidation"] + types["sale_ordered"],
        trades=types["trade_booked"],
        book_differences=types["book_difference"],
        days_held=rig.record.counts["day_held"],
        closes_corrected=rig.record.counts["close_corrected"],
        inputs_set_aside=rig.record.counts["input_set_aside"],
        notices=rig.record.counts["notice_delivered"],
        events_heard_again=rig.tap.repeats,
        account_events=len(rig.readers[1].payloads),
    )
