"""History through the daemon's own cycle, with no broker and no store."""

import datetime as dt
from collections.abc import Callable, Iterator

from monitor.book.engine import Engine
from monitor.book.events import Event
from monitor.errors import InputError
from monitor.files.days import Inputs
from monitor.rules import Rules


class Replay:
    """Closes before `start` are history; without it, those before the first loan."""

    def __init__(
        self, inputs: Inputs, rules: Rules, start: dt.date | None = None, end: dt.date | None = None
    ) -> None:
        self.engine = Engine(rules)
        start = start or inputs.first_loan_date
        self.schedule = inputs.schedule(self.engine.market.calendar, start, end)
        if not self.schedule.days:
            raise InputError(
                f"there are no closes to replay from {start or 'the start'} to {end or 'the end'}"
            )
        self.warnings = list(self.schedule.warnings)
        if later := self.schedule.later_instructions:
            self.warnings.append(
                f"{len(later)} loans or instructions are dated after the last close, "
                f"{self.schedule.days.dates[-1]}, and were not applied; the first is {later[0].id}"
            )
        if inputs.actions and not rules.market.adjust:
            self.warnings.append("corporate actions were not applied, because market.adjust is false")

    def days(self, progress: Callable[[int, int], None] | None = None) -> Iterator[list[Event]]:
        """Run, yielding each day's events. Between days, `engine` holds the book as of that close."""
        for day in self.schedule.history:
            self.engine.learn(day)
        for done, day in enumerate(self.schedule.days, 1):
            yield self.engine.close_day(day)
            if progress:
                progress(done, len(self.schedule.days))
