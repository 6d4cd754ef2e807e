"""The story of a called loan in a replay's report: its account is run again, and its barriers are drawn."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from matplotlib.figure import Figure

from monitor.book.events import Event, Liquidation, MarginCall
from monitor.book.instructions import Instruction, Open
from monitor.book.valuation import Valuation
from monitor.research.replay.accounts import AccountTrace
from monitor.research.replay.outcomes import LoanOutcome
from monitor.research.replay.run import Replay
from monitor.research.reporting import charts


@dataclass
class LoanTrace:
    """One loan by day. A barrier is the price at which, all else equal, it is called or loses money."""

    dates: list[dt.date] = field(default_factory=list)
    price: list[float] = field(default_factory=list)
    call_barrier: list[float] = field(default_factory=list)
    loss_barrier: list[float] = field(default_factory=list)
    calls: list[tuple[dt.date, float]] = field(default_factory=list)
    sales: list[tuple[dt.date, float]] = field(default_factory=list)

    def add(self, date: dt.date, price: float, call_barrier: float, loss_barrier: float) -> None:
        self.dates.append(date)
        self.price.append(price)
        self.call_barrier.append(call_barrier)
        self.loss_barrier.append(loss_barrier)

    def draw(self, figure: Figure) -> None:
        axes, dates = figure.subplots(), np.array(self.dates)
        axes.plot(dates, self.price, label="Price", color=charts.BLUE, linestyle="-")
        axes.plot(dates, self.call_barrier, label="Call barrier", color=charts.ORANGE, linestyle="--")
        axes.plot(dates, self.loss_barrier, label="Loss barrier", color=charts.RED, linestyle=":")
        for label, points, marker in (("Call", self.calls, "v"), ("Sale", self.sales, "X")):
            if points:
                axes.plot(
                    *zip(*points, strict=True),
                    label=label,
                    marker=marker,
                    linestyle="",
                    color=charts.INK,
                    markersize=8,
                )
        charts.date_axis(axes)
        charts.legend(axes, 5)


def trace_loans(
    replay: Replay, chosen: Sequence[LoanOutcome], also: Mapping[str, AccountTrace] | None = None
) -> dict[str, LoanTrace]:
    """Run the chosen loans' accounts again, and `also` others. No other account has any bearing on them."""
    traces, also = {loan.loan: LoanTrace() for loan in chosen}, also or {}
    if not (accounts := {loan.account for loan in chosen} | set(also)):
        return traces

    @cache
    def others() -> set[str]:
        opens = (each for each in replay.inputs.instructions if isinstance(each, Open))
        return {each.loan for each in opens if each.account not in accounts}

    def is_theirs(each: Instruction) -> bool:
        account = getattr(each, "account", None)
        return account in accounts if account else getattr(each, "loan", None) not in others()

    last = dt.date.max if also else max(loan.end_date or dt.date.max for loan in chosen)
    engine = replay.engine_at_the_start()
    for day in map(replay.as_closed, replay.schedule.days):
        if day.date > last:
            break
        instructions = list(filter(is_theirs, day.instructions))
        snapshots = [each for each in day.snapshots if each.account in accounts]
        stages = engine.stages(replace(day, instructions=instructions, snapshots=snapshots))
        # After the first stage, the ratios are still those that the day was judged by.
        events, value = next(stages), engine.value()
        _note_barriers(value, day.date, traces)
        for name, trace in also.items():
            trace.note_close(day.date, value, name)
        events += [event for batch in stages for event in batch]
        _note_events(events, traces)
        for event in events:
            if event.account and event.account in also:
                also[event.account].note_event(event)
    return traces


def _note_barriers(value: Valuation, date: dt.date, traces: dict[str, LoanTrace]) -> None:
    contracts, shares = value.contracts, value.contract_shares
    margin, equity = value.remaining_margin(), value.assets - value.debt
    for row in np.flatnonzero(shares).tolist():
        if trace := traces.get(contracts.loan[row]):
            price, account_row = float(value.marks.price[contracts.symbol[row]]), contracts.account_row[row]
            trace.add(
                date,
                price,
                *(max(price - spare[account_row] / 100 / shares[row], 0) for spare in (margin, equity)),
            )


def _note_events(events: list[Event], traces: dict[str, LoanTrace]) -> None:
    for event in events:
        if isinstance(event, MarginCall):
            for trace in filter(None, map(traces.get, event.loans or [event.loan or ""])):
                trace.calls += [(event.date, price) for price in trace.price[-1:]]
        elif isinstance(event, Liquidation) and not event.pledged and event.loan in traces:
            trace = traces[event.loan]
            trace.sales.append((event.date, event.price))
            if trace.dates and trace.dates[-1] != event.date:
                trace.add(event.date, event.price, trace.call_barrier[-1], trace.loss_barrier[-1])


def loan_title(loan: LoanOutcome) -> str:
    return f"Loan {loan.loan} of account {loan.account}, on {loan.symbol}"


def loan_caption(loan: LoanOutcome) -> str:
    story = [f"{loan.debt:,.2f} lent on {loan.opened}"]
    story += [f"first called on {loan.call_date}"] if loan.call_date else []
    story += (
        [f"{loan.status} on {loan.end_date} with a result of {loan.result:,.2f}"]
        if loan.result is not None
        else [f"{loan.status} on {loan.end_date}" if loan.end_date else "still open"]
    )
    return "; ".join(story) + "."
