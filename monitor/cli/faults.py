"""`faults`: hurt real daemons, and check that nothing is lost."""

import enum
import json
from typing import Annotated, Any

import typer

from monitor.cli import options
from monitor.cli.progress import progress_bar
from monitor.errors import MonitorError


class BrokerKind(enum.StrEnum):
    embedded = "embedded"
    mosquitto = "mosquitto"


class StoreKind(enum.StrEnum):
    sqlite = "sqlite"
    postgresql = "postgresql"


class Commits(enum.StrEnum):
    one = "one"
    two = "two"


def faults(
    seed: Annotated[
        int | None,
        typer.Option(min=0, max=2**62, help="Fixes the market and the faults; by default a new one."),
    ] = None,
    count: Annotated[int, typer.Option("--faults", min=1, max=100_000, help="How many, in all.")] = 240,
    broker: Annotated[BrokerKind | None, typer.Option(help="By default both.")] = None,
    store: Annotated[StoreKind | None, typer.Option(help="By default both.")] = None,
    commits: Annotated[
        Commits | None, typer.Option(help="A day in one commit, or its calls first; by default both.")
    ] = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="KIND", help="Only this fault; repeatable.")
    ] = None,
    acknowledge_early: Annotated[
        bool, typer.Option("--acknowledge-early", help="Break the daemon on purpose, to see the run fail.")
    ] = False,
    as_json: options.Json = False,
    config: options.Config = None,
    brisk: Annotated[
        bool, typer.Option("--brisk", help="Shorten the daemon's timeouts, for a quicker run.")
    ] = False,
    jobs: Annotated[int, typer.Option(min=1, max=64, help="Rounds to run at once; they mostly wait.")] = 1,
) -> None:
    """Kill, cut and starve daemons of its own, and check that nothing is lost. Exits 1 if anything is."""
    import secrets

    from monitor.trials.faults.plan import Round
    from monitor.trials.faults.run import plan_rounds, quieten_logs, run_rounds

    quieten_logs()
    seed = secrets.randbelow(10**6) if seed is None else seed
    rounds = plan_rounds(
        Round(seed, count, only=tuple(only or ()), hasty=acknowledge_early, config=config, brisk=brisk),
        *(
            [str(chosen)] if chosen else list(map(str, kind))
            for chosen, kind in ((broker, BrokerKind), (store, StoreKind), (commits, Commits))
        ),
    )
    with progress_bar(f"Faults from seed {seed}") as progress:
        figures = run_rounds(rounds, progress, jobs)
    summary = {"seed": seed} | figures.summary()
    print(json.dumps(summary) if as_json else _report(summary))
    if figures.failure:
        raise MonitorError(
            f"{figures.failure}\nRepeat it with: {figures.repeat}\nIts store and logs are in {figures.folder}"
        )


def _report(summary: dict[str, Any]) -> str:
    lines = [f"{'Fault':28}{'Count':>6}{'Recovery, median':>18}{'Longest':>9}"]
    spreads = summary["kinds"] | (
        {"(the takeover alone)": summary["takeovers"]} if summary["takeovers"] else {}
    )
    lines += [
        "{:28}{count:6}{median_seconds:16.1f} s{longest_seconds:7.1f} s".format(name, **spread)
        for name, spread in spreads.items()
    ]
    if summary["landings"]:
        lines += ["", "Kills of the daemon landed"]
        lines += [f"{place:28}{count:6}" for place, count in summary["landings"].items()]
    if summary["passed"]:
        lines.append(
            "\nSeed {seed}: {faults:,} faults over {days:,} days. "
            "All {inputs:,} receipted inputs are stored.\n"
            "The store and the subscribers hold the replay's {events:,} events "
            "({calls:,} calls, {sales:,} sales, {trades:,} trades), and the book is the replay's.".format_map(
                summary
            )
        )
    return "\n".join(lines)
