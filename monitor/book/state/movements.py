"""Every change to a client's rows, with its day and its cause.

All writes to an existing row go through `Log`. So the movements give an account's history, the shares held
on an ex-date and, taken back in reverse, the book on the eve of a day.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Ints, Smalls
from monitor.book.state.table import BookTable, ClientTable, column, rows_within

# What can move. A field's place here is stored, so new ones go at the end.
FIELDS = (
    "holdings.shares",
    "contracts.cash_cents",
    "contracts.cash_interest_cents",
    "contracts.cash_since",
    "contracts.debt_cents",
    "contracts.debt_interest_cents",
    "contracts.debt_since",
    "contracts.term_days",
    "contracts.required_ratio",
    "contracts.reason",
    "contracts.blind",
    "contracts.previous_ratio",
    "contracts.ratio_day",
    "contracts.deferred",
    "accounts.warned",
    "accounts.called_day",
    "accounts.due_session",
    "accounts.due_day",
    "accounts.top_up_cents",
    "accounts.paid_in_doubt",
    "accounts.ended_day",
    "contracts.ended_day",
    "holdings.ended_day",
    # The next two move between accounts' numbers, since rows do not last.
    "contracts.account_row",
    "holdings.account_row",
    "contracts.shares",
    "contracts.due_day",
    "contracts.due_told",
    "contracts.rate",
    "contracts.margin_ratio",
    "contracts.opened_day",
    "holdings.fraction",
    "accounts.cash_cents",
    "accounts.cash_interest_cents",
    "accounts.cash_since",
    "accounts.required_ratio",
    "accounts.reason",
    "accounts.blind",
    "accounts.previous_ratio",
    "accounts.ratio_day",
    "accounts.deferred",
    "accounts.stands_alone",
    "accounts.stated_day",
    "accounts.waived_session",
    "contracts.symbol",
    "holdings.unpaid_cents",
    "holdings.pay_day",
)
FIELD = {name: code for code, name in enumerate(FIELDS)}
SHARES, CONTRACT_SHARES = FIELD["holdings.shares"], FIELD["contracts.shares"]


class Cause(IntEnum):
    """The numbers are stored."""

    RULES = 0  # a change of interest terms or of scope
    INTEREST = 1  # what had accrued was written down, ahead of another movement
    ACTION = 2
    OPEN = 3
    DEPOSIT = 4
    PLEDGE = 5
    REPAY = 6
    EXTEND = 7
    RELEASE = 8
    WITHDRAW = 9
    SETTLE = 10
    CURE = 11
    SALE = 12
    CALL = 13
    WARNING = 14
    MATURITY = 15
    REFIT = 16
    RETURNED = 17  # shares left the book with a contract that ended
    CARRIED = 18  # and came to another; the reference is the number of the holding that they left
    TRADE = 19
    SNAPSHOT = 20
    OVERRIDE = 21
    REVERSE = 22  # the reference is the id of the instruction that was taken back


# What `reverse` can take back, and its own mark.
REVERSIBLE = (
    *(Cause.DEPOSIT, Cause.WITHDRAW, Cause.PLEDGE, Cause.RELEASE),
    *(Cause.REPAY, Cause.EXTEND, Cause.TRADE, Cause.REVERSE),
)
_IS_REVERSIBLE = np.isin(np.arange(len(Cause)), REVERSIBLE)


@dataclass(eq=False)
class Movements(BookTable):
    """In the order in which they were made. A float is held by its bits."""

    NAME = "movements"

    client: Smalls = column(np.int32)
    field: NDArray[np.int8] = column(np.int8)
    number: Ints = column(np.int64)  # of a row in the field's table
    before: Ints = column(np.int64)
    after: Ints = column(np.int64)
    dated: Smalls = column(np.int32)  # the day it counts from: an ex-date, an opening day, or its own day
    cause: NDArray[np.int8] = column(np.int8)
    after_calls: NDArray[np.bool_] = column(np.bool_)  # made once the day's calls were being decided
    reference: NDArray[np.object_] = column(object, "")  # the instruction's id, if there was one


def moves_shares(field: Any) -> Any:
    return (field == SHARES) | (field == CONTRACT_SHARES)


def as_bits(values: NDArray[Any]) -> Ints:
    return values.view(np.int64) if values.dtype.kind == "f" else values.astype(np.int64, copy=False)


def from_bits(bits: Ints, dtype: np.dtype[Any]) -> NDArray[Any]:
    return bits.view(np.float64) if dtype.kind == "f" else bits.astype(dtype)


def _of_clients(batch: dict[str, Any], clients: range) -> dict[str, Any]:
    if len(rows := rows_within(batch["client"], clients)) == len(batch["client"]):
        return batch
    return {name: each[rows] if isinstance(each, np.ndarray) else each for name, each in batch.items()}


def _joined(batches: list[dict[str, Any]]) -> Movements:
    found, start = Movements.of(sum(len(each["number"]) for each in batches)), 0
    for batch in batches:
        end = start + len(batch["number"])
        for name, values in batch.items():
            getattr(found, name)[start:end] = values
        start = end
    return found


class Log:
    """Changes rows, and keeps one day's movements."""

    def __init__(self, day: int) -> None:
        self.day = day
        self.after_calls = False
        self.because(Cause.RULES)
        # Most of a day's movements are never read, so they are put into columns only when asked for.
        self._batches: list[dict[str, Any]] = []
        self._singles: list[tuple[Any, ...]] = []

    def because(self, cause: Cause, reference: str = "") -> None:
        """The cause of what follows."""
        self._cause = cause
        self._reference: Callable[[Any], Any] = lambda _: reference

    def because_each(self, cause: Cause, clients: Ints, references: NDArray[np.object_]) -> None:
        """For what follows for some clients, given in order, each on an instruction of its own."""
        self._cause, self._reference = cause, lambda client: references[clients.searchsorted(client)]

    def set(self, table: ClientTable, rows: Ints, *, cause: Cause | None = None, **columns: Any) -> None:
        """Give `rows`, which has no repeats, new values."""
        for name, values in columns.items() if len(rows) else ():
            stored = getattr(table, name)
            before = stored[rows]
            stored[rows] = values
            after = stored[rows]
            if (moved := before != after).any():
                self.note(table, name, rows[moved], before[moved], after[moved], cause=cause)

    def set_one(self, table: ClientTable, row: int, name: str, value: int, **about: Any) -> None:
        """`set`, quickly, for a whole number in one row. `about` may give `cause`, `dated`, `reference`."""
        stored = getattr(table, name)
        if (before := stored.item(row)) != value:
            stored[row] = value
            self._singles.append(
                (
                    client := table.client.item(row),
                    FIELD[f"{table.NAME}.{name}"],
                    table.number.item(row),
                    before,
                    value,
                    about.get("dated", self.day),
                    about.get("cause", self._cause),
                    self.after_calls,
                    about.get("reference", self._reference(client)),
                )
            )

    def note(
        self,
        table: ClientTable,
        name: str,
        rows: Ints,
        before: NDArray[Any],
        after: NDArray[Any],
        *,
        cause: Cause | None = None,
        dated: Ints | None = None,
    ) -> None:
        """Record a change that the caller makes."""
        self._gather_singles()
        self._batches.append(
            {
                "client": table.client[rows],
                "field": FIELD[f"{table.NAME}.{name}"],
                "number": table.number[rows],
                "before": as_bits(before),
                "after": as_bits(after),
                "dated": self.day if dated is None else dated,
                "cause": self._cause if cause is None else cause,
                "after_calls": self.after_calls,
                "reference": self._reference(table.client[rows]),
            }
        )

    def movements(self, only_shares: bool = False) -> Movements:
        """All so far."""
        self._gather_singles()
        batches = [each for each in self._batches if not only_shares or np.any(moves_shares(each["field"]))]
        found = _joined(batches)
        return found.take(moves_shares(found.field)) if only_shares else found

    def count(self) -> int:
        return len(self._singles) + sum(len(each["number"]) for each in self._batches)

    def of_clients(self, clients: range) -> Movements:
        """Theirs so far."""
        self._gather_singles()
        return _joined([_of_clients(each, clients) for each in self._batches])

    def reversible(self) -> Movements:
        """Those so far that an instruction made, and that can be taken back."""
        self._gather_singles()
        found = _joined([each for each in self._batches if _IS_REVERSIBLE[each["cause"]].any()])
        return found.take(_IS_REVERSIBLE[found.cause])

    def _gather_singles(self) -> None:
        if self._singles:
            columns = dict(zip(Movements.of(0).columns(), zip(*self._singles, strict=True), strict=True))
            self._batches.append(Movements.of(len(self._singles), **columns).columns())
            self._singles = []
