"""What restores accounts whose holdings all back all of their debts. It works on their sums, many at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from monitor.arrays import Flags, Floats, Ints
from monitor.book.closing import Closing
from monitor.book.margin import Sums, short_requirement
from monitor.book.money import whole
from monitor.book.sharing import in_turn, totals
from monitor.book.state.table import in_rounds, places_in_runs
from monitor.book.steps.paying import principal_left
from monitor.book.steps.selling.seller import Estate, Position

# A position, and the shares to sell or buy back: none if it is wanted and cannot be traded.
Step = tuple[Position, int]


def _columns(rows: list[tuple[Any, ...]], *types: type) -> list[Any]:
    return [np.array([row[place] for row in rows], dtype) for place, dtype in enumerate(types)]


def _among(whose: Ints, owners: Ints) -> tuple[Ints, Ints]:
    """Of rows in order of `whose`: those of some owners, and their owners' places among those."""
    starts = whose.searchsorted(owners)
    place = np.repeat(np.arange(len(owners)), whose.searchsorted(owners, "right") - starts)
    return starts[place] + places_in_runs(place), place


class Plan:
    """`steps` has a list for each estate. Nothing in the book is changed.

    A name such as `held` is for places among all the estates' positions, no two of one estate.
    """

    def __init__(self, closing: Closing, estates: list[Estate]) -> None:
        self._closing, self._rules, contracts = closing, closing.rules, closing.book.contracts
        self._sums = np.array([each.sums for each in estates], np.float64).reshape(-1, len(Sums._fields)).T
        self._positions = [each for estate in estates for each in estate.positions]
        self._estate = np.repeat(np.arange(len(estates)), [len(each.positions) for each in estates])
        self._symbol, self._shares, self._price, self._haircut, self._is_short, self._is_stuck = _columns(
            [(p.symbol, p.shares, p.price, p.haircut, p.origin is None, p.obstacle) for p in self._positions],
            *(np.int64, np.int64, np.float64, np.float64, bool, bool),
        )
        symbols, which = np.unique(self._symbol, return_inverse=True)
        self._least, self._lot = (
            each[which] for each in _columns(list(map(closing.lots, symbols.tolist())), np.int64, np.int64)
        )
        self._debtor, self._debt_symbol, self._debt_cents, self._debt_ratio = _columns(
            [(place, *debt) for place, estate in enumerate(estates) for debt in _debts(estate)],
            *(np.int64, np.int64, np.int64, np.float64),
        )
        self._short_position, rows = _columns(
            [(held, row) for held in np.flatnonzero(self._is_short) for row in self._positions[held].rows],
            *(np.int64, np.int64),
        )
        self._short_shares, self._short_principal = contracts.shares[rows], contracts.debt_cents[rows]
        self._short_interest = closing.book.debt.whole_cents(rows) - self._short_principal
        self.steps: list[list[Step]] = [[] for _ in estates]
        self._restore()

    def _restore(self) -> None:
        """Sell while that pays financing, then buy back shorts, then sell to pay for those."""
        lacking = ~self.restored(self._rules.liquidation.room)
        for short in (False, True, False):
            chosen = np.flatnonzero((self._is_short == short) & lacking[self._estate])
            for held in in_rounds(chosen, self._estate[chosen]):
                if len(held := held[lacking[self._estate[held]] & (self._shares[held] > 0)]):
                    (self._cover if short else self._sell)(held)
                    estates = self._estate[held]
                    lacking[estates] = ~self._restored(self._of(estates), self._rules.liquidation.room)

    def pay_from_cash(self, estates: Ints) -> Ints:
        """With what is not the proceeds of shorts. Return what that paid."""
        sums = self._pooled(self._of(estates))
        proceeds = totals(self._estate[self._short_position], self._short_principal, len(self.steps))[estates]
        cents = np.maximum(sums.own_cash - proceeds, 0).astype(np.int64)
        rows, whose = _among(self._debtor, estates)
        paid = in_turn(whose, self._debt_cents[rows], cents)
        self._sums[:, estates] = self._after_paying(sums, rows, whose, paid)
        return totals(whose, paid, len(estates))

    def restored(self, room: float = 0) -> Flags:
        return self._restored(Sums(*self._sums), room)

    def _restored(self, sums: Sums, room: float) -> Flags:
        restored: Flags = (sums.debt < 0.5) | (sums.to_restore(self._rules, room) <= 0)
        return restored

    def _of(self, estates: Ints) -> Sums:
        return Sums(*self._sums[:, estates])

    @staticmethod
    def _pooled(sums: Sums) -> Sums:
        return sums._replace(deposits=0 * sums.deposits, own_cash=sums.own_cash + sums.deposits)

    def _free(self, held: Ints) -> Ints:
        self._note(stuck := held[self._is_stuck[held]], np.zeros(len(stuck), np.int64))
        free: Ints = held[~self._is_stuck[held]]
        return free

    def _note(self, held: Ints, shares: Ints) -> None:
        for estate, place, count in zip(
            self._estate[held].tolist(), held.tolist(), shares.tolist(), strict=True
        ):
            self.steps[estate].append((self._positions[place], count))

    def _fewest(self, held: Ints, is_enough: Callable[[Ints], Flags]) -> Ints:
        """The least order, or that and whole lots more; or else all."""
        least, lot, shares = self._least[held], self._lot[held], self._shares[held]
        low, high = np.zeros(len(held), np.int64), np.maximum(-((least - shares) // lot), 0)
        while (searching := low < high).any():
            enough = is_enough(least + lot * (middle := (low + high) // 2))
            low, high = (
                np.where(searching & ~enough, middle + 1, low),
                np.where(searching & enough, middle, high),
            )
        fewest: Ints = np.minimum(least + lot * low, shares)
        return fewest

    def _cents(self, held: Ints, shares: Ints) -> Ints:
        return whole(shares * self._price[held] * 100).astype(np.int64)

    def _payable(self, held: Ints) -> Floats:
        rows, whose = _among(self._debtor, estates := self._estate[held])
        return totals(whose, self._debt_cents[rows], len(held)) + whole(self._of(estates).overdraft)

    def _after_paying(self, sums: Sums, rows: Ints, whose: Ints, paid: Ints) -> Sums:
        total = totals(whose, paid, len(sums.owed))
        required = sums.required - np.bincount(whose, self._debt_ratio[rows] * paid, len(total))
        return sums._replace(own_cash=sums.own_cash - total, owed=sums.owed - total, required=required)

    def _sell(self, held: Ints) -> None:
        """Proceeds pay that symbol's financing first, as a real fill's do."""
        # Under the ratio formula, proceeds that pay nothing off change nothing.
        only_to_pay = self._rules.margin.formula == "ratio"
        held = self._free(held[self._payable(held) > 0] if only_to_pay else held)
        sums, payable = self._of(estates := self._estate[held]), self._payable(held)
        rows, whose = _among(self._debtor, estates)
        rows = rows[np.lexsort((self._debt_symbol[rows] != self._symbol[held][whose], whose))]

        def after(shares: Ints) -> tuple[Sums, Ints]:
            cents, worth = self._cents(held, shares), shares * self._price[held] * 100
            sold = sums._replace(
                longs=sums.longs - worth * (1 - self._haircut[held]), own_cash=sums.own_cash + cents
            )
            paid = in_turn(whose, self._debt_cents[rows], cents)
            return self._after_paying(sold, rows, whose, paid), paid

        shares = self._fewest(held, lambda each: self._restored(after(each)[0], self._rules.liquidation.room))
        if only_to_pay:
            shares = np.minimum(shares, self._fewest(held, lambda each: self._cents(held, each) >= payable))
        self._sums[:, estates], paid = after(shares)
        self._debt_cents[rows] -= paid
        self._shares[held] -= shares
        self._note(held, shares)

    def _cover(self, held: Ints) -> None:
        held = self._free(held)
        sums, price = self._of(estates := self._estate[held]), self._price[held]

        def after(shares: Ints, odd: Ints | int = 0) -> Sums:
            worth = shares * price * 100
            return sums._replace(
                own_cash=sums.own_cash - self._cents(held, shares + odd),
                longs=sums.longs + odd * price * 100,
                shorts=sums.shorts - worth,
                short_requirement=sums.short_requirement - short_requirement(shares, worth),
            )

        shares = self._fewest(held, lambda each: self._restored(after(each), self._rules.liquidation.room))
        # An exchange takes an order to sell an odd lot but not to buy one, so a last cover buys more.
        over_least = shares - self._least[held]
        odd = (
            np.where(over_least < 0, -over_least, -over_least % self._lot[held]) * self._closing.orders_sales
        )
        interest, sums = self._give_back(held, shares), self._pooled(after(shares, odd))
        self._sums[:, estates] = sums._replace(
            own_cash=sums.own_cash - interest,
            owed=sums.owed - interest,
            required=sums.required - sums.ratio * interest,
        )
        self._shares[held] -= shares
        self._note(held, shares + odd)

    def _give_back(self, held: Ints, shares: Ints) -> Ints:
        """Return the interest of the shorts that this ends."""
        rows, whose = _among(self._short_position, held)
        given = in_turn(whose, self._short_shares[rows], shares)
        rows, whose, owed = rows[given > 0], whose[given > 0], self._short_shares[rows[given > 0]]
        left = self._short_shares[rows] = owed - given[given > 0]
        self._short_principal[rows] = principal_left(self._short_principal[rows], left, owed)
        return totals(whose, self._short_interest[rows] * (left == 0), len(held))


def _debts(estate: Estate) -> list[tuple[int, int, float]]:
    """Their symbols, cents and ratios. Those that all have one ratio count as one debt."""
    debts = [(each.symbol, each.debt_cents, each.ratio) for each in estate.debts]
    if len(ratios := {each.ratio for each in estate.debts}) == 1:
        return [(debts[0][0], sum(each.debt_cents for each in estate.debts), ratios.pop())]
    return debts
