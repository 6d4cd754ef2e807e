"""The two formulas of margin, on sums that may be one account's or arrays by account. Money is in cents."""

from typing import Any, NamedTuple

import numpy as np

from monitor.book.money import NOISE_CENTS, whole
from monitor.rules import Rules

# FINRA Rule 4210(c), and the 2,000 of 4210(b)(4).
LEAST_EQUITY_RATIO = 4 / 3  # which asks for 25% of a long position
SHORT_SHARE, SHORT_CENTS_A_SHARE = 0.30, 500
LOW_PRICE_CENTS, LOW_CENTS_A_SHARE = 500, 250
LEAST_EQUITY_CENTS = 200_000


def _plus(sums: Any, more: Any) -> Any:
    """A book of loans alone has one 0 for all that it lacks, and is spared the adding."""
    return sums if isinstance(more, float) and not more else sums + more


class Sums(NamedTuple):
    deposits: Any  # loans'
    own_cash: Any  # below 0 it is owed
    longs: Any
    owed: Any  # financing, and the interest on every contract
    required: Any  # each of those times its maintenance ratio
    shorts: Any  # the shares owed, at their price
    short_requirement: Any  # FINRA's
    ratio: Any  # the account's own maintenance ratio, for its shorts and its overdraft

    @property
    def overdraft(self) -> Any:
        return (abs(self.own_cash) - self.own_cash) / 2

    @property
    def assets(self) -> Any:
        return _plus(self.deposits, (abs(self.own_cash) + self.own_cash) / 2) + self.longs

    @property
    def debt(self) -> Any:
        return _plus(self.owed, self.overdraft + self.shorts)

    @property
    def weighted_debt(self) -> Any:
        """w debt."""
        return _plus(self.required, self.ratio * (self.overdraft + self.shorts))

    @property
    def mean_ratio(self) -> Any:
        debt = self.debt
        return np.where(debt > 0, self.weighted_debt / np.maximum(debt, 1e-9), self.ratio)

    def requirement(self, rules: Rules, extra: float = 0) -> Any:
        """What assets must exceed or, under the equity formula, equity; with `extra` added to every w."""
        if rules.margin.formula == "ratio":
            return self.weighted_debt + extra * self.debt if extra else self.weighted_debt
        ratio = np.maximum(self.mean_ratio, LEAST_EQUITY_RATIO)
        return self._equity_requirement(ratio, ratio + extra)

    def _equity_requirement(self, ratio: Any, aim: Any) -> Any:
        """A long needs 1 - 1/w of its value. An aim above w asks as much more of shorts as of longs."""
        return self.longs * (1 - 1 / aim) + self.short_requirement + self.shorts * (1 / ratio - 1 / aim)

    def remaining(self, rules: Rules, extra: float = 0) -> Any:
        """L, in whole cents."""
        cover = self.assets if rules.margin.formula == "ratio" else self.assets - self.debt
        return whole(cover - self.requirement(rules, extra))

    def to_restore(self, rules: Rules, extra: float = 0) -> Any:
        """The deposit that lifts L above 0 and the ratio to the restore level. 0 or less: it is there."""
        needed, level = 1 - self.remaining(rules, extra), rules.liquidation.restore_ratio
        if rules.margin.formula == "equity":
            if level is not None:
                ratio = np.maximum(self.mean_ratio, LEAST_EQUITY_RATIO)
                lacking = self._equity_requirement(ratio, np.maximum(ratio, level)) - (
                    self.assets - self.debt
                )
                needed = np.maximum(needed, np.ceil(lacking - NOISE_CENTS))
            return needed
        needed = self._paid_in(needed, self.ratio + extra)
        if level is not None:
            needed = np.maximum(
                needed, self._paid_in(np.ceil(level * self.debt - self.assets - NOISE_CENTS), level)
            )
        return needed

    def _paid_in(self, lacking: Any, ratio: Any) -> Any:
        """A deposit that pays off an overdraft does the work of `ratio` times as much."""
        if not np.any(overdraft := self.overdraft):
            return lacking
        ratio = np.maximum(ratio, 1)
        return np.ceil(np.maximum(lacking / ratio, lacking - (ratio - 1) * overdraft) - NOISE_CENTS)


def short_requirement(shares: Any, value: Any) -> Any:
    """FINRA's, for so many shares owed at that value."""
    is_low = value < shares * LOW_PRICE_CENTS - NOISE_CENTS
    usual = np.maximum(SHORT_SHARE * value, SHORT_CENTS_A_SHARE * shares)
    return np.where(is_low, np.maximum(value, LOW_CENTS_A_SHARE * shares), usual)
