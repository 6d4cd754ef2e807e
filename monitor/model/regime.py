"""The `regime` policy: the least ratio whose CPNR on the regime chain meets the target."""

import numpy as np

from monitor.arrays import Floats, Ints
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
from monitor.model.regime_chain import GAPS
from monitor.model.regime_tracker import RegimeTracker
from monitor.rules import Rules


class RegimePolicy:
    """A ratio follows from the symbol's regime and limit, and the share of the debt that cash covers."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._ratios = ratio_grid(rules.margin.floor, rules.margin.cap)
        self._tracker = RegimeTracker()

    def observe(self, session: Session) -> None:
        self._tracker.observe(session)

    def decide(self, history: Windows, loans: Exposures) -> Decisions:
        decisions = flat_decisions(self._rules.margin, len(loans.symbol), Reason.SHORT_HISTORY)
        known = self._tracker.has_history(loans.symbol, self._rules.markov.min_history)
        uncovered = _uncovered(loans)[known]
        growth = self._least_growth(loans.symbol[known])
        # With the whole debt covered by cash no sale can lose, whatever the chain says.
        needed = 1 + uncovered * np.where(uncovered > 0, growth, 0)
        decisions.ratio[known], decisions.reason[known] = least_ratios(self._ratios, needed)
        return decisions

    def curve(self, history: Windows, loan: Exposures) -> Curve | None:
        if not self._tracker.has_history(loan.symbol, self._rules.markov.min_history)[0]:
            return None
        symbol, uncovered = loan.symbol[0], _uncovered(loan)[0]
        limit, regime = (self._tracker.symbols[name][symbol] for name in ("limit", "regime"))
        cpnr = np.zeros(len(self._ratios))
        if uncovered > 0:
            place = np.searchsorted(1 + uncovered * self._growths(), self._ratios, side="right") - 1
            cpnr = self._table(limit)[regime, place]

        barrier = (self._ratios * loan.debt[0] - loan.cash[0]) / loan.shares[0]
        possible = barrier > 0
        distance = np.log(loan.price[0] / barrier[possible]) / self._tracker.long_run_volatility
        by_state = self._tracker.chain(limit).call_probability(int(loan.days_left[0]))
        by_distance = by_state[regime, int(self._tracker.after_jolt(loan.symbol)[0])]
        calls = np.zeros(len(self._ratios))
        calls[possible] = np.interp(distance, GAPS, by_distance, left=1)
        return Curve(self._ratios.copy(), np.where(possible, cpnr, np.nan), calls)

    def _least_growth(self, symbols: Ints) -> Floats:
        """For each of `symbols`, the least of `_growths` that meets the target; infinite if none does."""
        limits, regimes = self._tracker.symbols["limit"], self._tracker.symbols["regime"]
        growths = np.append(self._growths(), np.inf)
        by_symbol = np.zeros(len(limits))
        wanted = np.bincount(symbols, minlength=len(limits)) > 0
        for limit in np.unique(limits[wanted]):
            # CPNR never rises with the gap, so the misses all come before the first gap that meets it.
            misses = (self._table(limit) > self._rules.margin.target_cpnr).sum(axis=1)
            by_symbol[limits == limit] = growths[misses][regimes[limits == limit]]
        return by_symbol[symbols]

    def _growths(self) -> Floats:
        """By how much of itself the loss barrier lies under the call barrier, at each of GAPS."""
        return np.expm1(GAPS * self._tracker.long_run_volatility)

    def _table(self, limit: float) -> Floats:
        return self._tracker.cpnr_table(limit, self._rules.liquidation)


def _uncovered(loans: Exposures) -> Floats:
    """The share of the debt that cash leaves. Call barrier / loss barrier = 1 + (ratio - 1) / this."""
    return np.maximum(1 - loans.cash / loans.debt, 0)
