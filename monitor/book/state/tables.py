"""Accounts, contracts, holdings and securities.

A day is as in `market.days`; a session counts trading days from the book's first.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Flags, Floats, Ints, Smalls
from monitor.book.state.table import NEVER, NO_SYMBOL, BookTable, ClientTable, column

# In a column of rates or margins: the settings decide. In one of rows: there is none.
NOT_SET = -1


class Obstacle(IntEnum):
    """What keeps a sale from being made. The numbers are stored, and the lower-case names are in events."""

    NONE = 0
    SUSPENDED = 1
    LIMIT_DOWN = 2  # or, for a short, up
    UNCONFIRMED_PRICE = 3


class Origin(IntEnum):
    """How shares came to be held. The numbers are stored."""

    BOUGHT = 0  # with a loan's money; each loan has exactly one such holding
    PLEDGED = 1  # they count after a haircut
    LEFT = 2  # bought by a loan that has ended; they still count in full, and can be released
    OWNED = 3  # the account's, by a trade or a snapshot, however they were paid for


class Kind(IntEnum):
    """Of contract. The numbers are stored."""

    LOAN = 0  # made by `open`: it has its own deposit, shares, term and maintenance ratio
    FINANCING = 1
    SHORT = 2


@dataclass(eq=False)
class Margined(ClientTable):
    """Cash and a maintenance ratio. A loan has its own; for everything else they are the account's."""

    cash_cents: Ints = column(np.int64)
    cash_interest_cents: Ints = column(np.int64)
    cash_since: Smalls = column(np.int32)

    required_ratio: Floats = column(np.float64)
    reason: NDArray[np.int8] = column(np.int8)
    blind: Flags = column(np.bool_)
    previous_ratio: Floats = column(np.float64)
    ratio_day: Smalls = column(np.int32, NEVER)  # the close at which `previous_ratio` was replaced
    deferred: NDArray[np.int8] = column(np.int8)  # the `Obstacle` to its sale that was last told


@dataclass(eq=False)
class Accounts(Margined):
    """What is called together: all that a client has or, under loan scope, each loan alone.

    One that only groups loans ends with them. One that `stands_alone` has cash and holdings of its own, and
    lasts until it is closed; a client has at most one of those.
    """

    NAME = "accounts"

    stands_alone: Flags = column(np.bool_)
    name: NDArray[np.object_] = column(object, "")  # only ever shown, so a change of it is no movement
    stated_day: Smalls = column(np.int32, NEVER)  # of its latest snapshot
    waived_session: Smalls = column(np.int32, NEVER)  # no call is made up to this one
    warned: Flags = column(np.bool_)
    called_day: Smalls = column(np.int32, NEVER)
    due_session: Smalls = column(np.int32, NEVER)
    due_day: Smalls = column(np.int32, NEVER)
    top_up_cents: Ints = column(np.int64)
    paid_in_doubt: Flags = column(np.bool_)  # a payment waits to be judged at a confirmed price

    def is_called(self) -> Flags:
        called: Flags = self.called_day != NEVER
        return called


@dataclass(eq=False)
class Contracts(Margined):
    """Money or shares lent. A short's debt columns hold its proceeds, on which it pays interest."""

    NAME = "contracts"
    FIXED = (*ClientTable.FIXED, "loan", "kind", "opened_session")

    account_row: Smalls = column(np.int32)
    loan: NDArray[np.object_] = column(object, "")  # its id
    kind: NDArray[np.int8] = column(np.int8)
    symbol: Smalls = column(np.int32, NO_SYMBOL)
    opened_day: Smalls = column(np.int32)
    opened_session: Smalls = column(np.int32, NEVER)  # with `term_days`, for a loan
    term_days: Smalls = column(np.int32)
    due_day: Smalls = column(np.int32, NEVER)  # for the others
    due_told: Flags = column(np.bool_)

    debt_cents: Ints = column(np.int64)
    debt_interest_cents: Ints = column(np.int64)
    debt_since: Smalls = column(np.int32)
    shares: Ints = column(np.int64)  # financed or owed; a loan's are a holding
    rate: Floats = column(np.float64, NOT_SET)
    margin_ratio: Floats = column(np.float64, NOT_SET)

    def is_loan(self) -> Flags:
        is_loan: Flags = self.kind == Kind.LOAN.value  # The member would widen the column first.
        return is_loan


@dataclass(eq=False)
class Holdings(ClientTable):
    """A row stays when its shares have gone, since a late action may still be owed to it."""

    NAME = "holdings"
    FIXED = (*ClientTable.FIXED, "contract_row", "symbol", "origin")

    account_row: Smalls = column(np.int32)
    contract_row: Smalls = column(np.int32, NOT_SET)  # the loan that it backs, if it is not the account's own
    symbol: Smalls = column(np.int32)
    origin: NDArray[np.int8] = column(np.int8)
    shares: Ints = column(np.int64)
    fraction: Floats = column(np.float64)  # of one more share; it is kept, and counts for nothing
    unpaid_cents: Ints = column(np.int64)  # dividends that count as cash, but cannot leave before `pay_day`
    pay_day: Smalls = column(np.int32, NEVER)

    def is_watched(self) -> Flags:
        """Those whose price matters: all with shares, and a contract's own until it ends."""
        watched: Flags = (self.shares > 0) | ((self.origin == Origin.BOUGHT) & self.is_open())
        return watched


@dataclass(eq=False)
class Securities(BookTable):
    """What the book knows of each symbol beyond its prices. A symbol's number is its row."""

    NAME = "securities"

    doubted_session: Smalls = column(np.int32, NEVER)  # since when its price waits for a confirmation
    trusted_price: Floats = column(np.float64)  # while it does, the price that was expected
    withheld_from: Smalls = column(np.int32, NEVER)  # what is implied from this day on has not been applied
    settled_day: Smalls = column(np.int32, NEVER)
    settled_close: Floats = column(np.float64)  # its last close before it was settled
    settled_price: Floats = column(np.float64)  # what its shares fetched

    def in_doubt(self) -> Flags:
        doubted: Flags = self.doubted_session != NEVER
        return doubted
