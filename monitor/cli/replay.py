"""`replay`."""

import gc
import os
from typing import Annotated

import typer

from monitor.cli import options
from monitor.cli.options import layout_from, settings_from
from monitor.cli.progress import progress_bar
from monitor.errors import InputError


def replay(
    closes: options.ClosesPath,
    out: options.Out,
    loans: options.LoansPath = None,
    instructions: options.InstructionsPath = None,
    actions: options.ActionsPath = None,
    snapshot: options.SnapshotPath = None,
    complete: options.Complete = False,
    trades: options.TradesPath = None,
    as_of: options.AsOf = None,
    securities: options.SecuritiesPath = None,
    start: options.From = None,
    to: options.To = None,
    chart: Annotated[
        list[str] | None, typer.Option(metavar="LOAN", help="Chart this loan; may be repeated.")
    ] = None,
    config: options.Config = None,
    column: options.Columns = None,
    date_format: options.DateFormat = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Run loans or accounts through history with the daemon's own cycle. It needs no broker."""
    # The libraries, the inputs and the outcomes stay to the end, so the collector has little to find.
    gc.set_threshold(200_000, 50, 100)
    # Otherwise numpy's idle threads, one for each core, spin for a while before they sleep.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    from monitor.files.days import read_inputs
    from monitor.notices.wording import counted
    from monitor.research.replay.files import refuse_to_overwrite, replay_into
    from monitor.research.replay.run import Replay

    refuse_to_overwrite(out, [closes, loans, instructions, actions, trades, snapshot, securities])
    if snapshot and out.resolve().is_relative_to(snapshot.resolve()):
        raise InputError(
            f"--out: the results would overwrite or join the tables in {snapshot}; choose another folder"
        )
    if not (loans or instructions or snapshot or trades):
        raise InputError("give --loans, --snapshot or --trades, or --instructions that open some")
    settings = settings_from(config)
    layout = layout_from(settings, column, date_format, decimal, encoding, as_of)
    with progress_bar("Reading") as progress:
        inputs = read_inputs(
            closes,
            loans,
            instructions,
            actions,
            layout,
            progress,
            trades=trades,
            snapshot=snapshot,
            complete=complete,
            formula=settings.margin.formula,
            securities=securities,
        )
        run = Replay(inputs, settings, start, to)
    with progress_bar("Replaying") as progress:
        summary = replay_into(out, run, chart or (), progress)
    options.warn(run.warnings)
    told = [counted(summary["days"], "day")]
    told += [counted(summary["accounts"], "account")] if "accounts" in summary else []
    told += [counted(summary["loans"], "loan")] if summary["loans"] or "accounts" not in summary else []
    sales = (
        "{} ordered; {uncovered:,.2f} of debt is not covered.".format(
            counted(summary["sales_ordered"], "sale"), **summary
        )
        if run.orders_sales
        else "{}; {losses:,} at a loss, {loss:,.2f} in all.".format(
            counted(summary["liquidations"], "sale"), **summary
        )
    )
    print(", ".join([*told, counted(summary["calls"], "call"), sales]))
    print(f"See {out / 'report.html'}")
    _abandon(run)


def _abandon(run: object) -> None:
    """Leave it for the system to free at exit, which is far quicker than Python's freeing of each loan."""
    cycle = [run]
    cycle.append(cycle)
    gc.freeze()
