"""History through the daemon's own cycle, with no broker and no store."""

import datetime as dt
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

from monitor.arrays import Columns
from monitor.book.day import Day
from monitor.book.engine import Engine
from monitor.book.events import Event
from monitor.book.standing import figures_of
from monitor.book.steps.doubts import UNASKED_DOUBT_SESSIONS, doubted_and_held
from monitor.errors import InputError
from monitor.files.days import Inputs
from monitor.market.day_doubts import Comparison, shortcoming, skips_in
from monitor.market.days import day_of
from monitor.market.market import Gap
from monitor.research.replay.findings import notes_on
from monitor.research.replay.outcomes import Outcomes
from monitor.rules import Rules

# So many stay in the processor's cache while they are written, counted and freed.
_EVENTS_AT_A_TIME = 500


def _unattended(rules: Rules) -> Engine:
    engine = Engine(rules)
    engine.has_operator = engine.advises_margins = False
    return engine


class Replay:
    """Closes before `start` are history; without it, those before the first loan, trade or snapshot."""

    def __init__(
        self, inputs: Inputs, rules: Rules, start: dt.date | None = None, end: dt.date | None = None
    ) -> None:
        self.inputs, self.engine = inputs, _unattended(rules)
        self.outcomes = Outcomes()
        self._spare: Engine | None = None
        self._gaps: dict[dt.date, tuple[Gap | None, str | None]] = {}
        start = start or inputs.first_booking_date
        self.schedule = inputs.schedule(self.engine.market.calendar, start, end)
        if not self.schedule.days:
            raise InputError(
                f"there are no closes to replay from {start or 'the start'} to {end or 'the end'}"
            )
        dates = [*self.schedule.history.dates[-1:], *self.schedule.days.dates]
        self.warnings = [*self.schedule.warnings, *skips_in(self.engine.market.calendar, dates)]
        if later := self.schedule.later_instructions:
            self.warnings.append(
                f"{len(later)} loans or instructions are dated after the last close, "
                f"{self.schedule.days.dates[-1]}, and were not applied; the first is {later[0].id}"
            )
        if late := self.schedule.later_snapshots:
            self.warnings.append(
                f"the snapshots from {late.dates[0]} on are dated after the last close, and were not applied"
            )
        if inputs.actions and not rules.market.adjust:
            self.warnings.append("corporate actions were not applied, because market.adjust is false")

    def days(self, progress: Callable[[int, int], None] | None = None) -> Iterator[list[Event]]:
        """Run, yielding each day's events. Between days, `engine` holds the book as of that close."""
        self._learn_history(self.engine)
        self._spare = self.engine.snapshot()
        eve = self.schedule.history[-1] if self.schedule.history else None
        for done, day in enumerate(self.schedule.days, 1):
            if eve:
                self._examine(eve, day)
            yield self.engine.close_day(self.as_closed(day))
            eve = day
            if progress:
                progress(done, len(self.schedule.days))

    def engine_at_the_start(self) -> Engine:
        """One that has learnt the history, to run the days again on."""
        engine, self._spare = self._spare, None
        return engine or self._learn_history(_unattended(self.engine.rules))

    def _learn_history(self, engine: Engine) -> Engine:
        for day in self.schedule.history:
            engine.learn(day)
        return engine

    def _examine(self, eve: Day, day: Day) -> None:
        """A day that the daemon would hold is closed as an operator would force it, with nothing implied."""
        recorded = {each.symbol for each in day.actions}
        comparison = Comparison(
            day_of(eve.date), eve.closes, day.closes, self.engine.rules.market.tick, recorded
        )
        gap, lacks = shortcoming(comparison, comparison.doubt())
        if gap is not None:
            self._gaps[day.date] = gap, "; ".join(lacks)

    def as_closed(self, day: Day) -> Day:
        """A day that has been run, with whatever it was found to lack."""
        gap, missing = self._gaps.get(day.date, (day.gap, day.missing))
        return replace(day, gap=gap, missing=missing)

    def run(
        self, sink: Callable[[list[Event]], object], progress: Callable[[int, int], None] | None = None
    ) -> Outcomes:
        """Hand the events, in batches, to `sink`, and gather what became of the loans."""
        outcomes = self.outcomes
        outcomes.has_accounts = self.orders_sales
        doubted: set[str] = set()
        for events in self.days(progress):
            while events:
                sink(batch := events[:_EVENTS_AT_A_TIME])
                outcomes.take(batch)
                del events[:_EVENTS_AT_A_TIME]
            doubted.update(self.engine.book.symbols.of(doubted_and_held(self.engine.book)))
            outcomes.look_at(self.engine.book)
        value = self.engine.value()
        contracts = value.contracts
        outcomes.settle(set(contracts.loan[value.accounts.is_called()[contracts.account_row]].tolist()))
        past_term = contracts.is_loan() & (value.contract_days_left <= 0)
        if (stuck := past_term & value.contract_stale & (value.contract_shares > 0)).any():
            self.warnings.append(
                f"{stuck.sum()} loans are past their term on symbols that had stopped trading, such as "
                f"{value.book.symbols[contracts.symbol[stuck][0]]}; a delisting needs a settle instruction"
            )
        if rejected := outcomes.first_rejections:
            self.warnings.append(
                f"{outcomes.counts['instruction_rejected']} loans, instructions or actions were rejected; "
                f"the first is {rejected[0].instruction}: {rejected[0].reason}"
            )
        if doubted:
            self.warnings.append(
                f"accounts were held on doubted prices of {len(doubted):,} symbols, such as {min(doubted)}. "
                f"With no operator, such a price stands after {UNASKED_DOUBT_SESSIONS} sessions, so a bonus "
                "issue with no record counts as a fall; give the corporate actions"
            )
        self.warnings += notes_on(outcomes)
        return outcomes

    @cached_property
    def figures(self) -> Columns:
        """Each client's, once it has run."""
        return figures_of(self.engine)

    @property
    def orders_sales(self) -> bool:
        return self.engine.rules.liquidation.mode == "order"

    def summary(self, outcomes: Outcomes) -> dict[str, Any]:
        rules = self.engine.rules
        summary = outcomes.summary()
        if outcomes.has_accounts:
            summary["accounts"] = len(equity := self.figures["equity"])
            summary["uncovered"] = round(float(abs(equity[equity < 0].sum())), 2)
        if self.orders_sales:
            summary["realised_cpnr"] = None  # Nothing is written off, so no call is seen to end in a loss.
        return summary | {
            "policy": rules.margin.policy,
            "target_cpnr": rules.margin.target_cpnr,
            "settings": self.engine.fingerprint,
            "notes": self.warnings,
        }
