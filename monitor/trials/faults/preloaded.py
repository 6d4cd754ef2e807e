"""What the process that daemons are forked from has loaded, since a run starts hundreds of them."""

from importlib import import_module

from monitor.rules import Rules
from monitor.trials.faults.scenario import Scenario

for name in (
    "alembic.command",
    "exchange_calendars",
    "holidays.countries.china",
    "monitor.cli",
    "monitor.notices.clients.notifier",
    "monitor.service.daemon",
    "monitor.trials.faults.child",
    "psycopg",
    "sqlalchemy.dialects.postgresql",
    "sqlalchemy.dialects.sqlite",
):
    import_module(name)

# The model's compiled code is loaded on first use.
Scenario(0, 2, Rules()).take(2)
