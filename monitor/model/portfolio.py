"""The `portfolio` policy: the least ratio whose CPNR meets the target, on the whole account's risk.

A *gap* is how far the account's positions may still move against it, in log price, between the call and a
loss. The regime chain gives the gap that an account's volatility needs, and the gap gives the ratio.
"""

from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats, Ints, sum_by_row
from monitor.model.policy import (
    Curve,
    Decisions,
    Exposures,
    Reason,
    Session,
    Windows,
    flat_decisions,
    least_ratios,
    ratio_grid,
)
from monitor.model.portfolio_tracker import MARKET_WEIGHT, PortfolioTracker, nearest_regime
from monitor.model.regime_chain import GAPS, SCALES
from monitor.rules import Rules

# The chances at which a curve is worked out. Between them it is interpolated.
_CHANCES = np.geomspace(0.9, 1e-4, 120)
# What the equity formula asks of a short at all but low prices.
_SHORT_REQUIREMENT = 0.30
# Sums of whole multiples of this are exact, so they do not depend on the order of the rows.
_GRAIN = 2.0**-44
# Far above any cap. It stands for a target that no gap meets.
_ENDLESS_GAP = 50.0


class Portfolios(NamedTuple):
    """Accounts at a close, in whole cents. An account may have several positions in one symbol."""

    cash: Floats
    debt: Floats  # in money, so without the shares that are owed
    account: Ints  # this and the rest run by position
    symbol: Ints
    value: Floats  # below 0 for a short


class Risks(NamedTuple):
    """Variances are of a day's move, as a share of all that the account holds and is short of."""

    longs: Floats
    shorts: Floats
    beta: Floats
    market_variance: Floats
    own_variance: Floats
    limit: Floats  # the daily price limit of the position with the most risk of its own
    known: Flags  # most of it is in symbols with enough history

    @property
    def volatility(self) -> Floats:
        """That which the chain runs on."""
        volatility: Floats = np.sqrt(MARKET_WEIGHT * self.market_variance + self.own_variance)
        return volatility


class Drivers(NamedTuple):
    """One account's positions, a row a symbol. The shares of risk add up to 1; a hedge's is below 0."""

    symbol: Ints
    value: Floats
    beta: Floats
    own_volatility: Floats
    risk_share: Floats


class PortfolioPolicy:
    """An account's ratio depends on the sessions seen so far and on that account, never on the others."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._ratios = ratio_grid(rules.margin.floor, rules.margin.cap)
        self._tracker = PortfolioTracker()

    def observe(self, session: Session) -> None:
        self._tracker.observe(session)

    def decide(self, history: Windows, loans: Exposures) -> Decisions:
        return self.decide_portfolios(_each_alone(loans))

    def curve(self, history: Windows, loan: Exposures) -> Curve | None:
        return self.portfolio_curve(_each_alone(loan), int(loan.days_left[0]))

    def decide_portfolios(self, accounts: Portfolios) -> Decisions:
        """One that owes nothing, or has no position, takes the fixed ratio."""
        risks = self.risks(accounts)
        decisions = flat_decisions(self._rules.margin, len(accounts.cash), Reason.FIXED)
        decisions.reason[at_risk := _at_risk(accounts, risks)] = Reason.SHORT_HISTORY
        modelled, volatility, gap = at_risk & risks.known, risks.volatility, np.zeros(len(at_risk))
        for limit in np.unique(risks.limit[modelled]).tolist():
            rows = modelled & (risks.limit == limit)
            gap[rows] = self._gaps(limit, volatility[rows], self._rules.margin.target_cpnr)
        needed = self._ratio_for(gap, accounts, risks)[modelled]
        decisions.ratio[modelled], decisions.reason[modelled] = least_ratios(self._ratios, needed)
        return decisions

    def portfolio_curve(self, account: Portfolios, days: int) -> Curve | None:
        """What one account's ratio was read from, with the chance of a call within `days`."""
        risks = self.risks(account)
        if not (_at_risk(account, risks) & risks.known)[0]:
            return None
        limit, chances = float(risks.limit[0]), np.union1d(_CHANCES, self._rules.margin.target_cpnr)[::-1]
        gaps = np.concatenate([self._gaps(limit, risks.volatility, chance) for chance in chances])
        cpnr = np.interp(self._ratios, self._ratio_for(gaps, account, risks), chances, right=0)

        # A call needs no jump, so here the market counts in full.
        multiple = np.sqrt(risks.market_variance + risks.own_variance) / self._tracker.unit
        [regime], move = nearest_regime(multiple), self._move_to_call(account, risks)
        possible = move < 1
        distance = -np.log1p(-move[possible]) / self._tracker.unit * SCALES[regime] / max(multiple[0], 1e-9)
        calls = np.zeros(len(self._ratios))
        by_distance = self._tracker.chain(limit).call_probability(days)[regime, 0]
        calls[possible] = np.interp(distance, GAPS, by_distance, left=1)
        return Curve(self._ratios.copy(), np.where(possible | (risks.shorts > 0), cpnr, np.nan), calls)

    def risks(self, accounts: Portfolios) -> Risks:
        factors, count = self._tracker.factors, len(accounts.cash)
        longs, shorts = (
            sum_by_row(accounts.account, np.maximum(sign * accounts.value, 0), count) for sign in (1, -1)
        )
        account, symbol, value = _netted(accounts)
        is_new = ~self._tracker.has_history(symbol, self._rules.markov.min_history)
        symbol = np.minimum(symbol, len(factors.beta) - 1)
        weight = value / (longs + shorts)[account]
        own = weight**2 * factors.own_variance[symbol]
        beta, own_variance, in_new = (
            sum_by_row(account, np.rint(each / _GRAIN) * _GRAIN, count)
            for each in (weight * factors.beta[symbol], own, np.abs(weight) * is_new)
        )
        most, limit = np.zeros(count), np.zeros(count)
        np.maximum.at(most, account, own)
        riskiest = own == most[account]
        np.maximum.at(limit, account[riskiest], factors.limit[symbol[riskiest]])
        return Risks(
            longs, shorts, beta, beta**2 * factors.market_variance, own_variance, limit, in_new <= 0.5
        )

    def drivers(self, account: Portfolios) -> Drivers:
        """Of one account, with the greatest share of its risk first."""
        factors, risks = self._tracker.factors, self.risks(account)
        _, symbol, value = _netted(account)
        row = np.minimum(symbol, len(factors.beta) - 1)
        weight, beta, own = value / (risks.longs + risks.shorts), factors.beta[row], factors.own_variance[row]
        part = weight * (MARKET_WEIGHT * factors.market_variance * risks.beta * beta + weight * own)
        order = np.argsort(-part, kind="stable")
        columns = (symbol, value, beta, np.sqrt(own), part / (part.sum() or 1))
        return Drivers._make(each[order] for each in columns)

    def _gaps(self, limit: float, volatility: Floats, chance: float) -> Floats:
        """The least with that CPNR. It is interpolated between regimes, and in proportion beyond them."""
        unit, table = self._tracker.unit, self._tracker.cpnr_table(limit, self._rules.liquidation)
        by_regime = [np.interp(-chance, -row, GAPS * unit, right=_ENDLESS_GAP) for row in table]
        multiple = volatility / unit
        within = multiple.clip(SCALES[0], SCALES[-1])
        gaps: Floats = np.interp(within, SCALES, np.maximum.accumulate(by_regime)) * multiple / within
        return np.minimum(gaps, _ENDLESS_GAP)

    def _ratio_for(self, gap: Floats, accounts: Portfolios, risks: Risks) -> Floats:
        """The account's ratio at the point from which a move of `gap` against it would leave no equity.

        On the way there, longs fall and shorts rise by the same share of their value.
        """
        growth = np.exp(gap)
        if self._rules.margin.formula == "equity":
            # It asks for a share of the longs, whatever the cash; a short's share is set by law.
            return growth
        spare, longs, shorts = accounts.cash - accounts.debt, risks.longs, risks.shorts
        with np.errstate(divide="ignore", invalid="ignore"):
            move = (spare + longs / growth - shorts * growth) / (longs / growth + shorts * growth)
            # Once one side is worth nothing, the other goes on alone.
            longs_then = np.where(move < -1, -spare * growth, longs * np.maximum(1 - move, 0))
            shorts_then = np.where(move > 1, spare / growth, shorts * np.maximum(1 + move, 0))
            ratio = (accounts.cash + longs_then) / (accounts.debt + shorts_then)
        # With no short, cash that covers the debt leaves nothing to lose.
        return np.where((shorts == 0) & (spare >= 0), 1, ratio)

    def _move_to_call(self, account: Portfolios, risks: Risks) -> Floats:
        """At each ratio, the share by which longs must fall, and shorts rise, to bring a call."""
        if self._rules.margin.formula == "equity":
            longs, shorts, debt = (
                risks.longs / self._ratios,
                risks.shorts * (1 + _SHORT_REQUIREMENT),
                account.debt,
            )
        else:
            longs, shorts, debt = risks.longs, risks.shorts * self._ratios, account.debt * self._ratios
        move: Floats = (account.cash + longs - shorts - debt) / (longs + shorts)
        return move


def _each_alone(loans: Exposures) -> Portfolios:
    cash, debt, value = (np.rint(each * 100) for each in (loans.cash, loans.debt, loans.shares * loans.price))
    return Portfolios(cash, debt, np.arange(len(cash)), loans.symbol, value)


def _at_risk(accounts: Portfolios, risks: Risks) -> Flags:
    return (risks.shorts > 0) | ((accounts.debt > 0) & (risks.longs > 0))


def _netted(accounts: Portfolios) -> tuple[Ints, Ints, Floats]:
    """One position for each account and symbol, without those that come to nothing."""
    symbols = int(accounts.symbol.max(initial=0)) + 1
    keys, place = np.unique(accounts.account * symbols + accounts.symbol, return_inverse=True)
    value = sum_by_row(place, accounts.value, len(keys))
    account, symbol = np.divmod(keys[value != 0], symbols)
    return account, symbol, value[value != 0]
