"""`bench`."""

from typing import Annotated

import typer

from monitor.cli import options
from monitor.cli.options import settings_from
from monitor.cli.progress import progress_bar
from monitor.errors import InputError

SIZES = (10_000, 100_000, 1_000_000)
POLICIES, PARTS = ("markov", "regime", "fixed"), ("live", "replay", "real", "notices", "scaling")
ACCOUNTS, STORES = (1_000_000,), ("sqlite", "postgresql")
CALLS, SCALING_ACCOUNTS = (50_000,), (10_000,)


def bench(
    loans: Annotated[
        list[int] | None,
        typer.Option(min=100, help="A size; may be repeated. By default 10,000 to 1,000,000."),
    ] = None,
    policy: Annotated[
        list[str] | None, typer.Option(help="May be repeated. By default markov and regime.")
    ] = None,
    only: Annotated[
        str | None,
        typer.Option(metavar="PART", help="live or replay; or, only if asked, real, notices or scaling."),
    ] = None,
    accounts: Annotated[
        list[int] | None,
        typer.Option(
            min=100,
            help="A size of the real book; may be repeated. By default 1,000,000; for scaling 10,000.",
        ),
    ] = None,
    store: Annotated[
        list[str] | None, typer.Option(help="For the real book: sqlite, the default, or postgresql, or both.")
    ] = None,
    calls: Annotated[
        list[int] | None,
        typer.Option(min=1, help="Calls to send as notices; may be repeated. By default 50,000."),
    ] = None,
    symbols: Annotated[int, typer.Option(min=2, help="Symbols in the market.")] = 5_000,
    history: Annotated[int, typer.Option(min=2, metavar="DAYS", help="Days of history.")] = 800,
    mosquitto: Annotated[bool, typer.Option("--mosquitto", help="Start a Mosquitto as the broker.")] = False,
    seed: Annotated[int, typer.Option(min=0)] = 1,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Time seeded books through a crash, live and in replay. All sizes take some minutes."""
    import json

    from rich.console import Console

    from monitor.trials.bench.book import Shape
    from monitor.trials.bench.suite import run_suite, tables

    if config is not None:
        settings_from(config)
        options.warn(["the benchmark runs under its own settings, so that its figures can be compared"])
    for name, given, allowed in (
        ("--policy", policy or [], POLICIES),
        ("--store", store or [], STORES),
        ("--only", [only] if only else [], PARTS),
    ):
        if wrong := set(given) - set(allowed):
            raise InputError(f"{name}: {min(wrong)} is not one of {', '.join(allowed)}")
    with progress_bar("Measuring") as progress:
        asked = [*PARTS[:2], *["real"] * bool(accounts or store), *["notices"] * bool(calls)]
        shape, parts = Shape(seed, symbols, history), [only] if only else asked
        results = run_suite(
            shape,
            loans or SIZES,
            policy or POLICIES[:2],
            parts,
            mosquitto,
            progress,
            accounts or (SCALING_ACCOUNTS if only == "scaling" else ACCOUNTS),
            store or STORES[:1],
            calls or CALLS,
        )
    if as_json:
        print(json.dumps(results, indent=2))
        return
    print("{cores} cores, {system}, Python {python}".format_map(results["machine"]))
    print("{symbols:,} symbols with {history_days:,} days of history; {broker} broker".format_map(results))
    console = Console()
    console.width = max(console.width, 110)
    for table in tables(results):
        console.print(table)
