"""What the clock means for the book: the cut-off, a late feed, and the end of the calendar."""

import datetime as dt
import time

from monitor.market.calendars import Calendar
from monitor.market.days import date_of, day_of
from monitor.service.ledger import Ledger
from monitor.settings import ScheduleSettings

CALENDAR_NOTICE_DAYS = 60
# After connecting, the broker gets this long to hand over what it has queued before a day is judged.
SETTLING_SECONDS = 10


def last_due_day(calendar: Calendar, schedule: ScheduleSettings, now: dt.datetime) -> int:
    """The latest day, trading or not, whose cut-off has passed."""
    local = now.astimezone(calendar.timezone)
    return day_of(local.date()) - (local.time() < schedule.cutoff)


def last_due_session(calendar: Calendar, schedule: ScheduleSettings, now: dt.datetime) -> int:
    day = last_due_day(calendar, schedule, now)
    while not calendar.expects(day):
        day -= 1
    return day


def feed_lag_seconds(
    calendar: Calendar, schedule: ScheduleSettings, last_day: int | None, now: dt.datetime
) -> float:
    """How long ago the next trading day should have closed; 0 if it is not due."""
    if last_day is None:
        return 0
    due = dt.datetime.combine(date_of(calendar.session_after(last_day)), schedule.cutoff, calendar.timezone)
    return max((now - due).total_seconds(), 0)


def has_settled(schedule: ScheduleSettings, listening_seconds: float) -> bool:
    return listening_seconds >= min(SETTLING_SECONDS, schedule.quiet_seconds)


def enforce(ledger: Ledger, now: dt.datetime, listening_seconds: float, at_cutoff: bool) -> None:
    """Close the days that are past their cut-off with what they have, and report one that has nothing.

    At the cut-off itself, that day closes at once. A day that is already overdue may be a backlog that is
    still coming in, so it closes only when it has heard nothing for a while.
    """
    schedule, calendar = ledger.settings.schedule, ledger.engine.market.calendar
    due = last_due_day(calendar, schedule, now)
    open_days = ledger.open_days.after(ledger.last_day)
    heard_at = max((day.heard_at for day in open_days if day.day <= due), default=0)
    is_quiet = min(listening_seconds, time.monotonic() - heard_at) >= schedule.quiet_seconds
    if is_quiet or (at_cutoff and any(day.day == due for day in open_days)):
        ledger.close_through(due)

    session, last_day = last_due_session(calendar, schedule, now), ledger.last_day
    if (last_day is not None and last_day >= session) or session in ledger.open_days.days:
        return
    # A cut-off that passed while the daemon was down counts too, unless the book is living in the past.
    is_current = last_day is not None and session - last_day <= ledger.settings.limits.gap_days
    if (at_cutoff and session == due) or (is_quiet and is_current):
        ledger.report_late(session)


def calendar_warning(calendar: Calendar, today: dt.date, last_day: int | None) -> str | None:
    until = calendar.known_until
    latest = today if last_day is None else max(today, date_of(last_day))
    if until is None or (until - latest).days > CALENDAR_NOTICE_DAYS:
        return None
    return (
        f"the {calendar.name} calendar {'ended' if latest > until else 'ends'} on {until}; after that every "
        f"weekday counts as a trading day. List the closures of {until.year + 1} in market.calendar_file"
    )
