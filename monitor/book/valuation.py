"""A book marked to a close. Every figure of margin, wherever it is shown, comes from here."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Flags, Floats, Ints, Smalls, sum_by_row
from monitor.book.margin import LOW_CENTS_A_SHARE, Sums, short_requirement
from monitor.book.money import whole
from monitor.book.state.book import Book
from monitor.book.state.interest import When
from monitor.book.state.table import NEVER, NO_SYMBOL, BookTable, column
from monitor.book.state.tables import NOT_SET, Kind, Origin
from monitor.model.policy import Exposures
from monitor.rules import Rules

# Given prices, their symbols, the accounts that they are for, and whether they are of shorts: other prices.
Repricing = Callable[[Floats, Smalls, Smalls, bool], Floats]


@dataclass(eq=False)
class Marks(BookTable):
    """What each symbol counts for at one close. A symbol's number is its row; a last row is `NO_SYMBOL`'s."""

    NAME = "marks"

    close: Floats = column(np.float64)  # the last one, adjusted for the actions since; 0 before the first
    price: Floats = column(np.float64)  # that, less the haircut of a long suspension
    short_price: Floats = column(np.float64)  # and plus it
    haircut: Floats = column(np.float64)  # on pledged shares, in the ratio
    idle_days: Ints = column(np.int64)
    margin_haircut: Floats = column(np.float64)  # on any shares, in the available margin
    initial_margin: Floats = column(np.float64)
    short_margin: Floats = column(np.float64)


class Valuation:
    """Money is in cents, not rounded. An array runs by account, unless its name starts with another table's.

    It values all of the book that it is given, so for some accounts give it `Book.part`.
    """

    def __init__(
        self, book: Book, marks: Marks, rules: Rules, repricings: tuple[Repricing, ...] = ()
    ) -> None:
        self.book, self.marks, self.rules, self._repricings = book, marks, rules, repricings
        self.accounts, self.contracts, self.holdings = book.tables
        contracts, holdings = self.contracts, self.holdings
        # A book of loans alone, which may be a million, is spared the columns that it leaves blank.
        self._only_loans = not self.accounts.stands_alone.any()
        self.holding_price = self._priced(marks.price, holdings.symbol, holdings.account_row, False)
        counted = self.holding_price
        if (holdings.origin == Origin.PLEDGED.value).any():
            counted = counted * (1 - self.holding_haircut)
        self.holding_value: Floats = holdings.shares * counted * 100
        self.contract_cash, self.contract_balance = book.cash.value(), book.debt.value()
        self.contract_short = np.zeros(len(contracts))
        self._short_rows = rows = np.flatnonzero(contracts.kind == Kind.SHORT.value)
        if len(rows):
            price = self._priced(marks.short_price, contracts.symbol[rows], contracts.account_row[rows], True)
            shares = contracts.shares[rows].astype(np.float64)
            # With no price, it is owed at its proceeds, and at no less than FINRA asks for any short.
            guess = np.maximum(contracts.debt_cents[rows], shares * LOW_CENTS_A_SHARE) * (shares > 0)
            priced = marks.short_price[contracts.symbol[rows]] > 0
            self.contract_short[rows] = np.where(priced, shares * price * 100, guess)
        self.own_cash: Any = 0.0 if self._only_loans else book.own_cash.value()

    def _priced(self, by_symbol: Floats, symbol: Smalls, account_row: Smalls, short: bool) -> Floats:
        price = by_symbol.take(symbol)
        for repricing in self._repricings:
            price = repricing(price, symbol, account_row, short)
        return price

    def repriced(self, repricing: Repricing) -> "Valuation":
        return Valuation(self.book, self.marks, self.rules, (*self._repricings, repricing))

    def without_doubted_gains(self) -> "Valuation":
        """With each doubted price no better for the client than the one that was expected."""
        securities = self.book.securities

        def at_worst(price: Floats, symbol: Smalls, _: Smalls, short: bool) -> Floats:
            worse = (np.maximum if short else np.minimum)(price, securities.trusted_price[symbol])
            return np.where(securities.in_doubt()[symbol], worse, price)

        return self.repriced(at_worst) if self.held.any() else self

    def over_contracts(self, values: NDArray[Any]) -> Floats:
        return self._by_account(self.contracts.account_row, values)

    def over_holdings(self, values: NDArray[Any]) -> Floats:
        return self._by_account(self.holdings.account_row, values)

    def _by_account(self, account_row: Smalls, values: NDArray[Any]) -> Floats:
        """In the paper's book each account has one loan and one holding, so there is nothing to add."""
        if len(account_row) == len(self.accounts) and (account_row[1:] > account_row[:-1]).all():
            sums: Floats = np.add(values, 0.0, dtype=np.float64)
            return sums
        return sum_by_row(account_row, values, len(self.accounts))

    def most_over_contracts(self, values: NDArray[Any], least: int = 0) -> Ints:
        most = np.full(len(self.accounts), least)
        np.maximum.at(most, self.contracts.account_row, values.astype(np.int64))
        return most

    # By account

    @cached_property
    def sums(self) -> Sums:
        shorts: Any = 0.0
        needed: Any = 0.0
        if len(rows := self._short_rows):
            account_row, value = self.contracts.account_row[rows], self.contract_short[rows]
            shorts = sum_by_row(account_row, value, len(self.accounts))
            needed = sum_by_row(
                account_row, short_requirement(self.contracts.shares[rows], value), len(self.accounts)
            )
        return Sums(
            self.over_contracts(self.contract_cash),
            self.own_cash,
            self.over_holdings(self.holding_value),
            *self._owed(self.contract_balance, self.contract_ratio),
            shorts,
            needed,
            0.0 if self._only_loans else self.accounts.required_ratio,
        )

    def _owed(self, balance: Floats, ratio: Floats) -> tuple[Floats, Floats]:
        owed = self._without_proceeds(balance)
        return self.over_contracts(owed), self.over_contracts(ratio * owed)

    def _without_proceeds(self, balance: Floats) -> Floats:
        """Of a short's balance only the interest is owed."""
        if len(rows := self._short_rows):
            balance = balance.copy()
            balance[rows] -= self.contracts.debt_cents[rows]
        return balance

    @cached_property
    def cash(self) -> Floats:
        cash: Floats = self.sums.deposits + self.own_cash
        return cash

    @cached_property
    def assets(self) -> Floats:
        assets: Floats = self.sums.assets
        return assets

    @cached_property
    def debt(self) -> Floats:
        debt: Floats = self.sums.debt
        return debt

    @property
    def equity(self) -> Floats:
        return self.assets - self.debt

    def remaining_margin(self, buffer: float = 0) -> Floats:
        """L_i in whole cents: for a loan, cash + shares - w debt. `buffer` is added to every w."""
        remaining: Floats = self.sums.remaining(self.rules, buffer)
        return remaining

    def remaining_under_ratios_before(self, day: int) -> Floats:
        """L_i if no ratio had been changed at the close of `day`."""
        own, loans = (
            np.where((each.ratio_day == day) & (day != NEVER), each.previous_ratio, each.required_ratio)
            for each in (self.accounts, self.contracts)
        )
        ratio = np.where(self.contracts.is_loan(), loans, own[self.contracts.account_row])
        sums = self.sums._replace(required=self._owed(self.contract_balance, ratio)[1], ratio=own)
        remaining: Floats = sums.remaining(self.rules)
        return remaining

    def shortfall(self, when: When | None = None, pays_debt: bool = False) -> Floats:
        """The least whole cents of cash that restore it, with its interest run to its `when`.

        Cash that `pays_debt` first has that rounded, which may be up.
        """
        book, account_row = self.book, self.contracts.account_row
        contract_when = when and (when[0][account_row], when[1][account_row])
        balance = book.debt.value(when=contract_when)
        if pays_debt:
            balance = np.where(
                self.contracts.kind == Kind.SHORT, balance, np.maximum(balance, whole(balance))
            )
        owed, required = self._owed(balance, self.contract_ratio)
        # A deposit rounds the cash that it joins, so the cash is rounded here too.
        sums = self.sums._replace(
            deposits=self.over_contracts(whole(book.cash.value(when=contract_when))),
            own_cash=0.0 if self._only_loans else whole(book.own_cash.value(when=when)),
            owed=owed,
            required=required,
        )
        lacking = sums.to_restore(self.rules)
        owes_nothing = self.accounts.stands_alone & (sums.debt <= 0)
        needed: Floats = np.where(owes_nothing, np.minimum(lacking, 0), lacking)
        return needed

    @cached_property
    def held(self) -> Flags:
        """It has a price that waits for a confirmation."""
        held = np.zeros(len(self.accounts), bool)
        held[self.holdings.account_row[self.holding_doubted]] = True
        held[self.contracts.account_row[self.book.shorts_in_doubt()]] = True
        return held

    @cached_property
    def stale(self) -> Flags:
        """A symbol did not trade that it has a loan on, is short of, or holds as its own."""
        holdings, stale = self.holdings, np.zeros(len(self.accounts), bool)
        stale[self.contracts.account_row[self.contract_stale & (self.contracts.kind != Kind.FINANCING)]] = (
            True
        )
        idle = (
            (holdings.contract_row == NOT_SET)
            & (holdings.shares > 0)
            & (self.marks.idle_days[holdings.symbol] > 0)
        )
        stale[holdings.account_row[idle]] = True
        return stale

    @cached_property
    def first_contract(self) -> Ints:
        """The row of its oldest open contract; with none, one past the last."""
        first, rows = np.full(len(self.accounts), len(self.contracts)), self.contracts.open_rows()
        np.minimum.at(first, self.contracts.account_row[rows], rows)
        return first

    @cached_property
    def only_position(self) -> tuple[Ints, Floats]:
        """The symbol and the price of all that it holds or owes; `NO_SYMBOL` unless that is just one."""
        held, short = self.holdings.shares > 0, self.contract_short > 0
        account_row = np.concatenate([self.holdings.account_row[held], self.contracts.account_row[short]])
        symbol = np.concatenate([self.holdings.symbol[held], self.contracts.symbol[short]])
        only = np.full(len(self.accounts), NO_SYMBOL)
        only[account_row] = symbol
        only[account_row[only[account_row] != symbol]] = NO_SYMBOL
        return only, np.where(self.sums.longs > 0, self.marks.price[only], self.marks.short_price[only])

    def in_order(self, account_rows: Ints) -> Ints:
        """As events tell of them: loans by age, then accounts that stand alone by name.

        Neither depends on the order in which inputs arrived.
        """
        alone = self.accounts.stands_alone[account_rows]
        of_loans, others = account_rows[~alone], account_rows[alone]
        by_name = self.book.clients.order(self.accounts.client[others])
        return np.concatenate([of_loans[np.argsort(self.first_contract[of_loans])], others[by_name]])

    # By holding

    @cached_property
    def holding_haircut(self) -> Floats:
        return np.where(self.holdings.origin == Origin.PLEDGED, self.marks.haircut[self.holdings.symbol], 0)

    @cached_property
    def holding_worth(self) -> Floats:
        """With no haircut for being pledged."""
        return self.holdings.shares * self.holding_price * 100

    @cached_property
    def holding_unpaid(self) -> Ints:
        """Its dividends that count as cash, but have not been paid yet."""
        return np.where(self.holdings.pay_day > self.book.day, self.holdings.unpaid_cents, 0)

    @cached_property
    def holding_doubted(self) -> Flags:
        return self.book.holdings_in_doubt()

    # By contract

    @cached_property
    def contract_debt(self) -> Floats:
        return self._without_proceeds(self.contract_balance) + self.contract_short

    @cached_property
    def contract_ratio(self) -> Floats:
        contracts = self.contracts
        if self._only_loans:
            return contracts.required_ratio
        return np.where(
            contracts.is_loan(), contracts.required_ratio, self.accounts.required_ratio[contracts.account_row]
        )

    @cached_property
    def contract_shares(self) -> Ints:
        """Those that it bought, finances or owes."""
        shares, bought = self.contracts.shares.copy(), self.holdings.origin == Origin.BOUGHT
        bought &= self.holdings.is_open()
        shares[self.holdings.contract_row[bought]] = self.holdings.shares[bought]
        return shares

    @cached_property
    def contract_stale(self) -> Flags:
        """Its symbol did not trade today."""
        stale: Flags = self.marks.idle_days[self.contracts.symbol] > 0
        return stale

    @cached_property
    def contract_unpriced(self) -> Flags:
        """A short whose value is a guess."""
        unpriced: Flags = (self.contract_short > 0) & (self.marks.short_price[self.contracts.symbol] == 0)
        return unpriced

    # By contract, and of meaning only for loans

    def _backing(self, chosen: Flags) -> Floats:
        return sum_by_row(self.holdings.contract_row[chosen], self.holding_value[chosen], len(self.contracts))

    @cached_property
    def contract_stock(self) -> Floats:
        """What the shares that it bought count for."""
        return self._backing(self.holdings.origin == Origin.BOUGHT)

    @cached_property
    def contract_pledged(self) -> Floats:
        """What its other shares count for."""
        return self._backing(
            (self.holdings.origin != Origin.BOUGHT) & (self.holdings.contract_row != NOT_SET)
        )

    @cached_property
    def contract_assets(self) -> Floats:
        return self.contract_cash + self.contract_stock + self.contract_pledged

    @cached_property
    def contract_rank(self) -> Floats:
        """Its own ratio, to sort by. One that owes nothing comes out far ahead."""
        return self.contract_assets / np.maximum(self.contract_debt, 1e-9)

    @cached_property
    def contract_days_left(self) -> Ints:
        contracts = self.contracts
        return (contracts.opened_session + contracts.term_days - self.book.session).astype(np.int64)

    @cached_property
    def contract_at_risk(self) -> Flags:
        """It owes, and has shares that can fall. Only then has a model anything to say."""
        return (self.contract_debt > 0) & (self.contract_stock + self.contract_pledged > 0)

    def exposures(self, contract_rows: Ints) -> Exposures:
        """Pledged shares are taken to move with the loan's own, which gives no credit for spreading risk."""
        symbol = self.contracts.symbol[contract_rows].astype(np.int64)
        price = self.marks.close[symbol]
        shares = self.contract_shares[contract_rows] * (self.marks.price[symbol] / price)
        shares += self.contract_pledged[contract_rows] / (price * 100)
        cash, debt = self.contract_cash[contract_rows] / 100, self.contract_debt[contract_rows] / 100
        days_left = np.maximum(self.contract_days_left[contract_rows], 1)
        return Exposures(symbol, price, shares, cash, debt, days_left)
