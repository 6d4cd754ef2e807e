"""`stress`: what a shock to the next closes would do to a stored book."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli import options
from monitor.cli.options import DEFAULT_DATA_DIR
from monitor.cli.progress import progress_bar
from monitor.cli.stores import existing_store
from monitor.errors import InputError

if TYPE_CHECKING:
    from monitor.book.engine import Engine
    from monitor.desk.parameters import Shock
    from monitor.desk.responses import Stress


def stress(
    data_dir: options.DataDir = DEFAULT_DATA_DIR,
    market: Annotated[
        str | None, typer.Option(metavar="PERCENT", help="The move in every price: -10 or -10%.")
    ] = None,
    symbol: Annotated[
        list[str] | None,
        typer.Option(metavar="SYMBOL=PERCENT", help="One symbol's move instead; may be repeated."),
    ] = None,
    days: Annotated[
        int | None, typer.Option(min=1, max=30, metavar="N", help="Repeat the moves on so many closes.")
    ] = None,
    limit_down: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=30,
            metavar="DAYS",
            help="Close at the lower limit on so many days. What has no limit moves by --market, or -10%.",
        ),
    ] = None,
    keep_suspended: Annotated[
        bool, typer.Option("--keep-suspended", help="Leave suspended symbols without a close.")
    ] = False,
    confirm: Annotated[bool, typer.Option("--confirm", help="Count held prices as confirmed.")] = False,
    top: Annotated[int, typer.Option(min=1, max=1000, help="How many calls to show.")] = 10,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every new call as CSV.")] = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Show the calls, top-ups and losses that a shock would bring. The book is not changed."""
    from monitor.desk.http.download import stress_csv
    from monitor.desk.parameters import BadField, Shock, StressPaging
    from monitor.desk.queries.index import Indexes
    from monitor.desk.queries.stress import run_stress
    from monitor.desk.queries.stress_page import stress_page

    if market is None and not symbol and not limit_down:
        raise InputError("give a shock: --market -10, --symbol 600000=-20, or --limit-down 5")
    if days and limit_down:
        raise InputError("--days: --limit-down already says how many")
    shock = Shock(
        **({} if market is None else {"market_percent": _percent("--market", market)}),
        symbols_percent=_moves(symbol or []),
        days=limit_down or days or 1,
        limit_down=bool(limit_down),
        keep_suspended=keep_suspended,
        confirm=confirm,
    )
    with progress_bar("Stressing") as progress:
        index = Indexes().of(_stored_engine(data_dir, config))
        try:
            outcome = run_stress(index, shock, progress)
        except BadField as error:
            where = "--symbol" if error.field == "symbols_percent" else data_dir
            raise InputError(f"{where}: {error.message}") from None
    if out is not None:
        try:
            with out.open("wb") as file:
                file.writelines(stress_csv(index, outcome.calls))
        except OSError as error:
            raise InputError(f"{out}: cannot be written: {error.strerror}") from None
    result = stress_page(index, outcome, StressPaging(limit=top))
    if as_json:
        print(result.model_dump_json())
        return
    _show(shock, result)


def _percent(option: str, text: str) -> float:
    try:
        percent = float(text.strip().removesuffix("%"))
    except ValueError:
        raise InputError(f"{option}: {text!r} is not a percentage such as -10") from None
    if not -100 < percent <= 1000:
        raise InputError(f"{option}: {text} must be above -100 and at most 1000")
    return percent


def _moves(given: list[str]) -> dict[str, float]:
    from monitor import limits
    from monitor.market.symbols import canonical_symbol

    moves: dict[str, float] = {}
    for text in given:
        written, _, percent = text.rpartition("=")
        name = canonical_symbol(written)
        if not (0 < len(name) <= limits.SYMBOL_LENGTH and name.isprintable()):
            raise InputError(f"--symbol: {text!r} is not SYMBOL=PERCENT, such as 600000=-20")
        if name in moves:
            raise InputError(f"--symbol: {name} is given twice")
        moves[name] = _percent("--symbol", percent)
    return moves


def _stored_engine(data_dir: Path, config: str | None) -> "Engine":
    """The book as of its last finished close. It takes no lock, so the daemon may be running."""
    from monitor.book.engine import Engine
    from monitor.store import journal, pages
    from monitor.store.past_book import with_holidays

    with existing_store(data_dir, config) as (store, settings), store.read() as connection:
        if config is None and (rules := journal.latest_rules(connection)):
            settings = settings.model_copy(update=dict(rules))
        # A stress uses the ratios in force and never refits them, so no model need be loaded.
        settings = with_holidays(connection, settings).changed(margin={"policy": "fixed"})
        position = pages.position(connection)
        book = None if position is None else pages.load(connection, position)
        return Engine(settings, book, journal.history(connection))


def _show(shock: "Shock", result: "Stress") -> None:
    from monitor.notices.wording import counted, money

    moves = ["limit-down" if shock.limit_down else f"market {shock.market_percent:+g}%"]
    moves += [f"{name} {percent:+g}%" for name, percent in shock.symbols_percent.items()]
    several = shock.days > 1
    print(f"Shock on {f'each of {shock.days} days from ' * several}{result.date}: {', '.join(moves)}")
    lines = {
        "new calls": f"{result.new_calls:,}, asking for {money(result.top_up)}",
        "new warnings": f"{result.warnings:,}",
        "calls cured": f"{result.cured:,}",
        "sales those days" if several else "sales that day": (
            f"{result.at_close.sales:,}, losing {money(result.at_close.loss)}"
        ),
        "sales deferred": f"{result.deferred:,}",
        "sales that follow": f"{result.later.sales:,}, losing {money(result.later.loss)} if nobody pays",
        "cannot be sold": f"{result.unsold:,}, with {money(result.unsold_uncovered)} uncovered",
        "book's ratio": f"{_ratio(result.ratio_before)} to {_ratio(result.ratio_after)}",
    }
    for name, text in lines.items():
        print(f"{name:20}{text}")
    if result.without_limit:
        free = counted(result.without_limit, "symbol")
        print(f"With no price limit, {free} moved {shock.market_percent:+g}% a day and could be sold.")
    if result.mode == "order":
        when = "a session later, or once the limit opens" if several else "at these prices"
        print(f"Sales are those that would be ordered, taken as filled {when}.")
    if result.held_loans:
        held = counted(result.held_loans, "loan")
        options.warn([f"{held} would wait for a price to be confirmed and are not called; try --confirm"])
    if several:
        _show_days(result)
    if result.calls.items:
        _show_calls(result)


def _show_days(result: "Stress") -> None:
    from monitor.notices.wording import money

    rows = [
        (
            *(str(day.date), f"{day.new_calls:,}", money(day.top_up), f"{day.sales:,}", f"{day.deferred:,}"),
            *(money(day.loss), money(day.uncovered), _ratio(day.ratio)),
        )
        for day in result.days
    ]
    _print_table(["date"], ["calls", "top-ups", "sales", "deferred", "loss", "uncovered", "ratio"], rows)


def _show_calls(result: "Stress") -> None:
    from monitor.notices.wording import counted, money

    rows = [
        (
            f"{call.account} {call.name}" if call.name else call.account,
            call.loan or counted(call.loans, "contract" if call.stands_alone else "loan"),
            call.symbol or "",
            *(_ratio(call.ratio), _ratio(call.required_ratio)),
            *(money(call.top_up), str(call.due), money(call.loss)),
        )
        for call in result.calls.items
    ]
    _print_table(["account", "loan", "symbol"], ["ratio", "required", "top-up", "due", "loss"], rows)
    if result.new_calls > len(rows):
        print(f"and {result.new_calls - len(rows):,} more; --out writes them all")


def _ratio(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:.1%}"


def _print_table(names: list[str], figures: list[str], rows: Sequence[Sequence[str]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from monitor.printable import printable

    table = Table(box=None, pad_edge=False)
    for header in (*names, *figures):
        table.add_column(header, justify="left" if header in names else "right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    print()
    # Wide enough that no name or amount is ever cut short.
    Console(width=1000).print(table)
