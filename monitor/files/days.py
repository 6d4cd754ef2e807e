"""A user's files, dealt out into trading days. Replay and the feeder both start here."""

import datetime as dt
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, groupby
from operator import attrgetter
from pathlib import Path
from typing import TypeVar, overload

import pandas as pd

from monitor.book.day import Day
from monitor.book.instructions import Instruction, Open, Pledge, Snapshot, Trade, kind_of
from monitor.errors import InputError
from monitor.files.actions import read_actions
from monitor.files.clashes import reading
from monitor.files.closes_by_date import ClosesByDate, FrameCloses, NoCloses, StoredCloses
from monitor.files.instructions import read_instructions
from monitor.files.layout import Layout
from monitor.files.loans import read_loans
from monitor.files.mismatches import (
    symbols_of,
    tell_of_adjusted_closes,
    tell_of_alike_accounts,
    tell_of_unapplied_payouts,
    tell_of_unpriced,
)
from monitor.files.securities import read_securities
from monitor.files.snapshots import Snapshots, read_snapshots
from monitor.files.telling import Findings, gathering
from monitor.files.trades import read_trades
from monitor.market.actions import Action
from monitor.market.calendars import Calendar
from monitor.market.days import date_of
from monitor.market.securities import SecurityFacts

Dated = TypeVar("Dated", Instruction, Action, SecurityFacts)

_BOOKINGS, _NEED_PRICES = (Open, Trade, Snapshot), (Open, Pledge)


class Days(Sequence[Day]):
    """Days that are each built when asked for, so that a long run holds one at a time."""

    def __init__(self, dates: list[dt.date], build: Callable[[dt.date], Day]) -> None:
        self.dates = dates
        self._build = build

    def __len__(self) -> int:
        return len(self.dates)

    def __iter__(self) -> Iterator[Day]:
        return map(self._build, self.dates)

    @overload
    def __getitem__(self, index: int) -> Day: ...
    @overload
    def __getitem__(self, index: slice) -> "Days": ...
    def __getitem__(self, index: int | slice) -> "Day | Days":
        if isinstance(index, slice):
            return Days(self.dates[index], self._build)
        return self._build(self.dates[index])


@dataclass(frozen=True)
class Schedule:
    """`history` is the days before the start. What is dated after the last day, up to the end, is `later`."""

    history: Days
    days: Days
    later_instructions: list[Instruction]
    later_actions: list[Action]
    warnings: list[str]
    later_snapshots: Snapshots | tuple[()] = ()
    later_securities: list[SecurityFacts] = field(default_factory=list)


@dataclass(frozen=True)
class Inputs:
    """`closes` is a table as `read_closes` gives it, or closes that wait on disk."""

    closes: pd.DataFrame | ClosesByDate
    instructions: Sequence[Instruction] = ()
    actions: Sequence[Action] = ()
    snapshots: Snapshots | None = None
    securities: Sequence[SecurityFacts] = ()
    findings: Findings = field(default_factory=Findings)
    # False for a feed, whose daemon has earlier closes.
    all_prices: bool = True

    @property
    def _by_date(self) -> ClosesByDate:
        return FrameCloses(self.closes) if isinstance(self.closes, pd.DataFrame) else self.closes

    @property
    def first_booking_date(self) -> dt.date | None:
        """That of the first loan, trade or snapshot."""
        dates = [each.date for each in self.instructions if isinstance(each, _BOOKINGS)]
        return min(dates + (self.snapshots.dates if self.snapshots else []), default=None)

    def check_symbols(self, where: object = "loans") -> None:
        """A loan on a symbol with no prices could never be called."""
        if cause := self.unpriced():
            raise InputError(f"{where}: {cause}")

    def unpriced(self) -> str | None:
        """The first loan or pledge of a symbol that these closes do not price."""
        priced = self._by_date.priced
        for each in self.instructions:
            if isinstance(each, _NEED_PRICES) and each.symbol not in priced:
                some = ", ".join(sorted(priced)[:5]) + (", …" if len(priced) > 5 else "")
                whose = f"loan {each.loan}" if each.loan else f"account {each.account}"
                return f"{whose}: symbol {each.symbol} has no prices; the closes hold {some or 'none'}"
        return None

    def schedule(
        self, calendar: Calendar, start: dt.date | None = None, end: dt.date | None = None
    ) -> Schedule:
        """Give each instruction, action and fact to the first day on or after its date."""
        if start and end and start > end:
            raise InputError(f"the first day, {start}, is after the last, {end}")
        by_date = self._by_date
        bounds = by_date.spans
        refused = [date_of(day) for day in bounds if not calendar.accepts(day)]
        rows = {date_of(day): span for day, span in bounds.items() if calendar.accepts(day)}
        dates = [date for date in rows if end is None or date <= end]
        first = 0 if start is None else bisect_left(dates, start)
        instructions, later_instructions = _deal(self.instructions, dates[first:], end)
        actions, later_actions = _deal(self.actions, dates, end)
        snapshots, later_snapshots = self._deal_snapshots(dates[first:], end)
        # A feed sends no history, so the first day repeats the facts that the history has.
        facts, later_facts = _deal(self.securities, dates[first:], end)
        facts = _deal(self.securities, dates[:first], end)[0] | facts

        def build(date: dt.date) -> Day:
            return Day(
                date,
                by_date.closes(rows[date]),
                actions.get(date, ()),
                instructions.get(date, ()),
                snapshots=snapshots.get(date, ()),
                securities=facts.get(date, ()),
            )

        warnings = self.findings.lines() + self._mismatches(by_date)
        if refused := [date for date in refused if end is None or date <= end]:
            some = ", ".join(map(str, refused[:5])) + (f" and {len(refused) - 5} more" if refused[5:] else "")
            warnings.append(f"closes were left out on days when {calendar.name} did not trade: {some}")
        history, days = Days(dates[:first], build), Days(dates[first:], build)
        return Schedule(
            history, days, later_instructions, later_actions, warnings, later_snapshots, later_facts
        )

    def _mismatches(self, closes: ClosesByDate) -> list[str]:
        stated = self.snapshots
        with gathering() as findings:
            if self.actions and closes.spans:
                tell_of_adjusted_closes(self.findings, self.actions, closes)
            tell_of_unapplied_payouts(self.findings, self.actions)
            if self.all_prices and (self.instructions or stated or self.securities):
                tell_of_unpriced(self._uses(closes.priced), closes.priced)
            accounts = (name for each in self.instructions if (name := getattr(each, "account", None)))
            tell_of_alike_accounts(chain(accounts, stated.accounts() if stated else ()))
        return findings.lines()

    def _uses(self, priced: set[str]) -> Iterator[tuple[str, str]]:
        for each in self.instructions:
            if isinstance(each, Open) and each.symbol in priced:
                continue  # as nearly all of a large book's are
            for symbol in symbols_of(each):
                if symbol not in priced:
                    yield symbol, f"the {kind_of(each)} instruction of {each.date}"
        yield from (
            (symbol, "the snapshot") for symbol in (self.snapshots.symbols() if self.snapshots else ())
        )
        yield from ((each.symbol, f"the securities row of {each.date}") for each in self.securities)

    def _deal_snapshots(
        self, dates: list[dt.date], end: dt.date | None
    ) -> tuple[dict[dt.date, Snapshots], Snapshots | tuple[()]]:
        if (snapshots := self.snapshots) is None:
            return {}, ()
        dealt, later = _deal(snapshots.completions(), dates, end)
        return (
            {date: snapshots.on(each.date for each in listed) for date, listed in dealt.items()},
            snapshots.on(each.date for each in later),
        )


def read_inputs(
    closes: Path | None,
    loans: Path | None = None,
    instructions: Path | None = None,
    actions: Path | None = None,
    layout: Layout | None = None,
    progress: Callable[[int, int], None] | None = None,
    *,
    trades: Path | None = None,
    snapshot: Path | None = None,
    complete: bool = False,
    formula: str = "ratio",
    all_prices: bool = True,
    securities: Path | None = None,
) -> Inputs:
    """With `all_prices` there are no closes but these, so a loan on another symbol is refused."""
    if complete and not snapshot:
        raise InputError("--complete says that a snapshot is the whole book; give --snapshot too")
    layout = layout or Layout()
    with reading(keep=True) as findings:
        opens: list[Instruction] = [*read_loans(loans, layout)] if loans else []
        others = read_instructions(instructions, layout) if instructions else []
        if clash := _shared_ids(others, opens):
            raise InputError(f"{instructions}: id {min(clash)} is also that of a loan in {loans}")
        fills = read_trades(trades, layout) if trades else []
        if clash := _shared_ids(fills, opens + others):
            raise InputError(f"{trades}: id {min(clash)} is also that of a loan or an instruction")
        snapshots = read_snapshots(snapshot, layout, formula, progress) if snapshot else None
        table = StoredCloses(closes, layout, progress) if closes else NoCloses()
        announced = read_actions(actions, layout) if actions else []
        facts = read_securities(securities, layout) if securities else []
    if all_prices:
        Inputs(table, opens).check_symbols(loans)
        Inputs(table, others).check_symbols(instructions)
    others += [*fills, *(snapshots.completions() if snapshots and complete else ())]
    return Inputs(table, opens + others, announced, snapshots, facts, findings, all_prices)


def _shared_ids(some: Sequence[Instruction], others: Sequence[Instruction]) -> set[str]:
    return {each.id for each in some}.intersection(each.id for each in others) if some else set()


def _deal(
    records: Sequence[Dated], dates: list[dt.date], end: dt.date | None
) -> tuple[dict[dt.date, list[Dated]], list[Dated]]:
    dealt: dict[dt.date, list[Dated]] = defaultdict(list)
    later: list[Dated] = []
    for date, run in groupby(records, attrgetter("date")):
        if (index := bisect_left(dates, date)) < len(dates):
            dealt[dates[index]] += run
        elif end is None or date <= end:
            later += run
    return dealt, later
