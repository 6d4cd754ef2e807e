"""A trading day's inputs."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

from monitor.book.instructions import Instruction
from monitor.market.actions import Action
from monitor.market.closes import Closes
from monitor.market.market import Gap


@dataclass(frozen=True)
class Day:
    """The closes of `date`, and every action and instruction dated up to it that is not yet applied."""

    date: dt.date
    closes: Closes
    actions: Sequence[Action] = ()
    instructions: Sequence[Instruction] = ()
    gap: Gap | None = None
    missing: str | None = None
