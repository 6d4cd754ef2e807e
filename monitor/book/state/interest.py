"""How cash and debt grow."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from monitor import limits
from monitor.arrays import Flags, Floats, Ints, Smalls
from monitor.book.money import round_cents, whole
from monitor.book.state.movements import Cause, Log
from monitor.book.state.table import ClientTable, Selection
from monitor.book.state.tables import NOT_SET, Contracts
from monitor.rules import InterestRules

# A session and a day: two numbers, or an array of each with a value a row.
When = tuple[Any, Any]


class Accrual(NamedTuple):
    """A rate under a convention: compounded each trading day, or simple on calendar days."""

    convention: str
    rate: Any  # a simple rate may be an array, with a value a row

    @property
    def compounds(self) -> bool:
        return self.convention == "per_day"

    def clock(self, when: When) -> Any:
        return when[0] if self.compounds else when[1]

    def grown(self, principal: Any, interest: Any, elapsed: Any) -> Any:
        if not self.compounds:
            return principal * (1 + self.rate * elapsed / int(self.convention[-3:])) + interest
        most = int(elapsed.max(initial=0)) if isinstance(elapsed, np.ndarray) else elapsed
        return (principal + interest) * _powers(self.rate, most // 1024 * 1024 + 1024)[elapsed]


@lru_cache(maxsize=64)
def _powers(rate: float, count: int) -> Floats:
    with np.errstate(over="ignore"):
        powers: Floats = np.minimum((1 + rate) ** np.arange(float(count)), limits.STORED)
    return powers


class Balance:
    """Cash, over three columns of a table. It is good until the table grows or the day changes.

    What is stored changes only when money moves: `interest` is what `principal` had earned by `since`. So no
    rounding piles up, and a quiet day writes nothing.
    """

    NAME = "cash"
    INTEREST_GOES_FIRST = True  # when money goes out

    def __init__(self, table: ClientTable, terms: InterestRules, now: When, log: Log) -> None:
        self._table, self._terms, self._now, self._log = table, terms, now, log
        self._names = (f"{self.NAME}_cents", f"{self.NAME}_interest_cents", f"{self.NAME}_since")
        self.principal: Ints = getattr(table, self._names[0])
        self.interest: Ints = getattr(table, self._names[1])
        self.since: Smalls = getattr(table, self._names[2])
        self.accrual = Accrual(terms.convention, terms.cash_rate if self.NAME == "cash" else terms.loan_rate)

    def _other_terms(self, rows: Selection | int) -> tuple[Any, Accrual] | None:
        """Those of `rows` that do not run under `accrual`, and what they run under."""
        return None

    def clock(self, rows: Selection, when: When | None = None) -> Any:
        """What `since` is for figures that run from now, or from `when`."""
        when, other = when or self._now, self._other_terms(rows)
        usual = self.accrual.clock(when)
        return usual if other is None else np.where(other[0], other[1].clock(when), usual)

    def value(self, rows: Selection = slice(None), when: When | None = None) -> Floats:
        """In cents, not rounded."""
        principal, interest, since = self.principal[rows], self.interest[rows], self.since[rows]
        if not (principal.any() or interest.any()):
            return np.zeros(len(principal))

        def under(accrual: Accrual, applies: Flags | None = None) -> Any:
            elapsed = np.maximum(np.subtract(accrual.clock(when or self._now), since, dtype=np.int64), 0)
            return accrual.grown(principal, interest, elapsed if applies is None else elapsed * applies)

        if (other := self._other_terms(rows)) is None:
            value = under(self.accrual)
        elif other[0].all():
            value = under(other[1])
        else:
            value = np.where(other[0], under(other[1], other[0]), under(self.accrual, ~other[0]))
        bounded: Floats = value.clip(-limits.STORED, limits.STORED)
        return bounded

    def whole_cents(self, rows: Selection = slice(None), when: When | None = None) -> Ints:
        written, grown = self.principal[rows] + self.interest[rows], whole(self.value(rows, when))
        return np.where(self.since[rows] == self.clock(rows, when), written, grown.astype(np.int64))

    def cents(self, row: int) -> int:
        """`whole_cents` for one row, without the cost of arrays."""
        return self._one(row)[0]

    def _one(self, row: int) -> tuple[int, int]:
        principal, interest, since = self.principal.item(row), self.interest.item(row), self.since.item(row)
        other = self._other_terms(row)
        accrual = self.accrual if other is None else other[1]
        if since == (now := accrual.clock(self._now)):
            return principal + interest, now
        value = float(accrual.grown(principal, interest, max(now - since, 0)))
        return round_cents(max(min(value, limits.STORED), -limits.STORED)), now

    def capitalise(self, rows: Ints) -> None:
        """Write down the interest up to now, in whole cents."""
        principal = self.principal[rows]
        self.state(rows, principal, self.whole_cents(rows) - principal, cause=Cause.INTEREST)

    def state(
        self, rows: Ints, principal: Any, interest: Any, when: When | None = None, cause: Cause | None = None
    ) -> None:
        """Give rows figures that run from now, or from `when`."""
        self._log.set(self._table, rows, cause=cause, **{self._names[0]: principal, self._names[1]: interest})
        self._log.set(self._table, rows, cause=cause, **{self._names[2]: self.clock(rows, when)})

    def clear(self, rows: Ints) -> None:
        self.capitalise(rows)
        self.state(rows, 0, 0)

    def add(self, row: int, cents: int) -> int:
        """Move money in or out, and return the new balance."""
        value, now = self._one(row)
        if not cents:
            return value
        interest = value - (principal := int(self.principal[row]))
        self._log.set_one(self._table, row, self._names[1], interest, cause=Cause.INTEREST)
        self._log.set_one(self._table, row, self._names[2], now, cause=Cause.INTEREST)
        from_interest = min(max(-cents, 0), interest) * self.INTEREST_GOES_FIRST
        principal, interest = principal + cents + from_interest, interest - from_interest
        principal = max(min(principal, limits.STORED - interest), -limits.STORED - interest)
        self._log.set_one(self._table, row, self._names[0], principal)
        self._log.set_one(self._table, row, self._names[1], interest)
        return principal + interest

    def add_each(self, rows: Ints, cents: Ints) -> None:
        """`add`, for many rows."""
        rows, cents = rows[cents != 0], cents[cents != 0]
        if not len(rows):
            return
        self.capitalise(rows)
        from_interest = np.minimum(np.maximum(-cents, 0), self.interest[rows]) * self.INTEREST_GOES_FIRST
        principal, interest = (
            self.principal[rows] + cents + from_interest,
            self.interest[rows] - from_interest,
        )
        principal = principal.clip(-limits.STORED - interest, limits.STORED - interest)
        self._log.set(self._table, rows, cause=None, **{self._names[0]: principal, self._names[1]: interest})


class Debt(Balance):
    """A contract's own rate is yearly and simple, on 360 days unless the convention says 365."""

    NAME = "debt"
    _table: Contracts

    def _other_terms(self, rows: Selection | int) -> tuple[Any, Accrual] | None:
        rate = self._table.rate[rows]
        own = rate != NOT_SET
        if not (own.any() if own.ndim else own):
            return None
        return own, Accrual("act/360" if self.accrual.compounds else self.accrual.convention, rate)


class OwnCash(Balance):
    """An account's. Below 0 it is an overdraft, at the rate of a loan.

    Its interest is kept apart, since a back office states cash without what it has yet to credit.
    """

    INTEREST_GOES_FIRST = False

    def _other_terms(self, rows: Selection | int) -> tuple[Any, Accrual] | None:
        # The sign of what bears interest decides, and simple interest bears none itself.
        overdrawn = self.principal[rows] + self.interest[rows] * self.accrual.compounds < 0
        if not (overdrawn.any() if overdrawn.ndim else overdrawn):
            return None
        return overdrawn, Accrual(self._terms.convention, self._terms.loan_rate)
