"""Follows each symbol's regime from day to day and counts the moves that the chain is fitted to."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Flags, Floats, Ints
from monitor.model.policy import Session
from monitor.model.regime_chain import FALLS, SCALES, SHOCK, STEP, ZERO, Counts, RegimeChain, prior_counts
from monitor.rules import LiquidationRules

# The market's volatility is a mean over many symbols, so it can follow the last few days without noise.
MARKET_HALF_LIFE_DAYS = 4
OWN_HALF_LIFE_DAYS = 15
# The market's share in a symbol's variance; the rest is its own.
MARKET_SHARE = 2 / 3
# Stocks move together, so a day of 5,000 is no better evidence than a day of this many.
FULL_DAY = 100
# One bad print must not hold the volatility up for months.
LARGEST_MOVE = 0.2
PRIOR_VOLATILITY = 0.025
LEAST_VOLATILITY = 0.002
# A regime is entered at once, and left only when volatility is this many regimes below where it begins.
STICKINESS = 1
REFIT_DAYS = 20
# Moves are pooled, so a new symbol needs only enough closes to show its own volatility.
OWN_CLOSES = 20

_COLUMNS = {
    "closes": np.int64,
    "limit": np.float64,
    "variance": np.float64,
    "regime": np.int64,
    # The last move. It is counted at the next close, since a limit-down run may yet lengthen it.
    "move": np.float64,
    "move_regime": np.int64,
    "move_after_jolt": np.bool_,
    "move_locked": np.bool_,
    "has_move": np.bool_,
}


class RegimeTracker:
    """`counts` and `long_run_volatility` change every REFIT_DAYS; the symbols' states change daily."""

    def __init__(self) -> None:
        self.days = 0
        self.counts = prior_counts()
        self.long_run_volatility = PRIOR_VOLATILITY
        self.symbols: dict[str, NDArray[Any]] = {name: np.zeros(0, kind) for name, kind in _COLUMNS.items()}
        self._counts = prior_counts()
        self._market_variance = PRIOR_VOLATILITY**2
        self._squares, self._weight = FULL_DAY * PRIOR_VOLATILITY**2, float(FULL_DAY)
        self._cpnr_tables: dict[tuple[float, int, str], Floats] = {}

    def observe(self, session: Session) -> None:
        for old, new in session.renamed:
            self._make_room(max(old, new) + 1)
            for column in self.symbols.values():
                column[new] = column[old]
        if not len(session.symbol) and not session.renamed:
            return
        self._make_room(int(session.symbol.max(initial=0)) + 1)
        self.symbols["closes"][session.symbol] += 1
        self.symbols["limit"][session.symbol] = session.limit
        moved = session.reference > 0
        if moved.any():
            symbols = session.symbol[moved]
            falls = np.log(session.reference[moved] / session.close[moved])
            weight = min(1.0, FULL_DAY / len(symbols))
            locked = session.limit_down[moved]
            # Only a reopening may pass the limit. Any other such fall is older than the limit, or wrong.
            capped = locked & (session.idle_days[moved] == 0)
            allowed = np.where(capped, np.minimum(falls, -np.log1p(-session.limit[moved])), falls)
            self._count_moves(symbols, allowed, locked, weight)
            self._follow_volatility(symbols, falls, weight)
        self.days += 1
        if self.days % REFIT_DAYS == 0:
            self.counts = Counts(*(table.copy() for table in self._counts))
            self.long_run_volatility = max(math.sqrt(self._squares / self._weight), LEAST_VOLATILITY)
            self._cpnr_tables.clear()
        self._set_regimes()

    @property
    def unit(self) -> float:
        """The volatility of the first regime, in which the chain measures falls."""
        return self.long_run_volatility

    def chain(self, limit: float) -> RegimeChain:
        """For symbols with this daily price limit; 0 is none."""
        return RegimeChain(self.counts, -math.log1p(-limit) / self.unit if limit else math.inf)

    def cpnr_table(self, limit: float, sale: LiquidationRules) -> Floats:
        """The chain's CPNR by regime and gap. It is kept until the next refit."""
        if (key := (limit, sale.grace_days, sale.fill)) not in self._cpnr_tables:
            self._cpnr_tables[key] = self.chain(limit).cpnr(1 + sale.grace_days, sale.fill == "next_tradable")
        return self._cpnr_tables[key]

    def has_history(self, symbols: Ints, least_days: int) -> Flags:
        closes = self.symbols["closes"]
        enough = np.append(closes >= min(OWN_CLOSES, least_days), False) & (self.days >= least_days)
        known: Flags = enough[np.minimum(symbols, len(closes))]
        return known

    def after_jolt(self, symbols: Ints) -> Flags:
        jolt: Flags = self.symbols["move_locked"][symbols] | (self.symbols["move"][symbols] >= SHOCK)
        return jolt

    def _make_room(self, count: int) -> None:
        missing = count - len(self.symbols["closes"])
        if missing > 0:
            self.symbols = {name: np.pad(column, (0, missing)) for name, column in self.symbols.items()}

    def _count_moves(self, symbols: Ints, falls: Floats, limit_down: Flags, weight: float) -> None:
        state = self.symbols
        runs_on = state["move_locked"][symbols] & limit_down
        fresh = symbols[~runs_on]
        ended = fresh[state["has_move"][fresh]]
        place = np.clip(np.rint(state["move"][ended] / STEP) + ZERO, 0, len(FALLS) - 1).astype(np.int64)
        np.add.at(self._counts.moves, (state["move_after_jolt"][ended].view(np.int8), place), weight)
        switch = (self.after_jolt(ended).view(np.int8), state["move_regime"][ended], state["regime"][ended])
        np.add.at(self._counts.switches, switch, weight)

        state["move_after_jolt"][fresh] = self.after_jolt(fresh)
        state["move_regime"][fresh] = state["regime"][fresh]
        state["move"][fresh] = 0
        state["move"][symbols] += falls / (self.unit * SCALES[state["move_regime"][symbols]])
        state["move_locked"][symbols] = limit_down
        state["has_move"][symbols] = True

    def _follow_volatility(self, symbols: Ints, falls: Floats, weight: float) -> None:
        squares = np.minimum(falls**2, LARGEST_MOVE**2)
        total = math.fsum(squares.tolist())
        self._squares += weight * total
        self._weight += weight * len(symbols)
        variance = self.symbols["variance"]
        own = np.where(self.symbols["closes"][symbols] <= 2, self._market_variance, variance[symbols])
        variance[symbols] = own + (1 - 0.5 ** (1 / OWN_HALF_LIFE_DAYS)) * (squares - own)
        self._market_variance += (1 - 0.5 ** (1 / MARKET_HALF_LIFE_DAYS)) * (
            total / len(symbols) - self._market_variance
        )

    def _set_regimes(self) -> None:
        """A suspended symbol's regime follows the market too: it will reopen into that market."""
        variance = MARKET_SHARE * self._market_variance + (1 - MARKET_SHARE) * self.symbols["variance"]
        multiple = np.sqrt(variance) / self.long_run_volatility
        edges = SCALES[1:]
        at_least = np.searchsorted(edges, multiple)
        at_most = np.searchsorted(edges, multiple * SCALES[1] ** STICKINESS)
        self.symbols["regime"] = np.minimum(np.maximum(self.symbols["regime"], at_least), at_most)
