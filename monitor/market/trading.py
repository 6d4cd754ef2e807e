"""Judging a day's trades against the prices before them."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats, Ints
from monitor.market.actions import Adjustment
from monitor.market.closes import LEAST_PRICE, Closes
from monitor.market.doubts import (
    Anomaly,
    AnomalyCause,
    Doubt,
    distance,
    is_power_of_ten,
    nearest_power_of_ten,
)
from monitor.market.evidence import (
    contradicts,
    could_move,
    implausible,
    is_far_nearer,
    is_near,
    no_action_gives,
)
from monitor.market.history import differs
from monitor.market.price_limits import locks

if TYPE_CHECKING:
    from monitor.market.market import Market, Moves

# Without a setting of its own, a move is an anomaly at this many times the price limit.
_LIMITS_TO_AN_ANOMALY = 1.5
# More absent rows than this in a run are a suspension, not a loss.
_MOST_LOST_ROWS = 2
# A reference price may be off a record's by this share of the action, as when one of them is net of tax.
_AFTER_TAX = 0.25
# A smaller action than this share of the price is not what a far close is at odds with.
_LARGE_ACTION = 0.05


class Trades(NamedTuple):
    """The symbols that traded on a day; the fields are those of `model.policy.Session`.

    One that is in doubt has no `reference`, so no move is learnt from it.
    """

    symbol: Ints
    close: Floats
    reference: Floats
    limit: Floats
    limit_down: Flags
    idle_days: Ints


class Trading:
    """One day's. Every array has a row for each symbol that traded."""

    def __init__(
        self, market: "Market", moves: "Moves", symbols: Ints, closes: Closes, traded: Flags
    ) -> None:
        self._market, self._moves, self._symbols, self._day = market, moves, symbols, market.days[-1]
        self._close, prev_close = closes.close[traded], closes.prev_close[traded]
        self._prev_close = np.where(prev_close >= LEAST_PRICE, prev_close, np.nan)
        self._limit_prices = closes.down_limit[traded], closes.up_limit[traded]
        self._last, self._tick = market.board["price"][symbols], market.board["tick"][symbols]
        self._limit, self._unheard = market.board["limit"][symbols], market.board["unheard"][symbols]
        self._idle_days = np.where(self._last > 0, market.board["idle_days"][symbols] - 1, 0)
        self._shows_action = np.zeros(len(symbols), bool)
        self._anomalies: dict[int, Anomaly] = {}

    def take_in(self) -> None:
        market, symbols, close, board = self._market, self._symbols, self._close, self._market.board
        doubted_rows = np.flatnonzero(np.isin(symbols, list(market.doubts))).tolist() if market.doubts else []
        regained = [row for row in doubted_rows if self._regain(row)]
        self._follow_refuted_records()
        self._find_slipped_points()
        self._check_references()
        official = np.where(self._prev_close > 0, self._prev_close, self._last)
        locked = locks(close, official, self._limit, self._tick, *self._limit_prices)
        self._find_moves(official, locked.limit, regained)
        for rows, limit_price in zip((locked.under, locked.over), self._limit_prices, strict=True):
            self._flag(rows, "limit_price", limit_price)
        self._check_records()

        # Whatever the action was, the day's return is from the exchange's reference price.
        reference = np.where(self._shows_action, self._prev_close, self._last)
        if market.keeps_history:
            market.history.append(self._day, symbols, close)
        for row in sorted({*doubted_rows, *self._anomalies, *np.flatnonzero(self._shows_action).tolist()}):
            reference[row] = self._conclude(row, float(reference[row]), row in regained)
        self._moves.anomalies += [self._anomalies[row] for row in sorted(self._anomalies)]
        self._moves.trades = Trades(
            symbols, close, reference, locked.limit, locked.fell_so_far, self._idle_days
        )
        board["price"][symbols], board["traded_day"][symbols] = close, self._day
        board["limit_down"][symbols], board["limit_up"][symbols] = locked.down, locked.up
        for name in ("idle_days", "announced", "unheard"):
            board[name][symbols] = 0

    def _flag(
        self, rows: Flags, cause: AnomalyCause, reference: Floats, always: bool = False, never: bool = False
    ) -> None:
        """The first cause that is found for a symbol stands."""
        for row in rows.nonzero()[0].tolist():
            prices = float(self._close[row]), float(reference[row])
            anomaly = Anomaly(int(self._symbols[row]), *prices, cause, float(self._last[row]), always, never)
            self._anomalies.setdefault(row, anomaly)

    def _regain(self, row: int) -> bool:
        """A close that has come back is judged against the price that was believed."""
        doubt, last = self._market.doubts[int(self._symbols[row])], float(self._last[row])
        if (level := doubt.level_regained(float(self._close[row]), last)) is None:
            return False
        self._last[row], self._unheard[row] = level, True
        if not distance(self._prev_close[row], level) < distance(self._prev_close[row], last):
            self._prev_close[row] = np.nan
        return True

    def _follow_refuted_records(self) -> None:
        """A record that the close refutes may still show that there was some action."""
        for symbol, reference in self._moves.refuted.items():
            rows = self._symbols == symbol
            self._prev_close[rows] = reference
            self._flag(rows & np.isnan(reference), "record", self._last, always=True)
        # One that was applied during a suspension can only now be checked.
        board, symbols = self._market.board, self._symbols
        if (rows := board["announced"][symbols] & (self._idle_days > 0)).any():
            close, last, unadjusted = self._close, self._last, board["unadjusted"][symbols]
            rows &= ~could_move(last, close, self._limit, self._tick, self._idle_days + 1)
            rows &= ~(np.abs(self._prev_close - last) <= 1.5 * self._tick)
            rows[rows] = is_far_nearer(close[rows], unadjusted[rows], last[rows])
            self._flag(rows, "record", last, always=True)

    def _check_records(self) -> None:
        """Tell of records that were believed although a price is at odds with them."""
        board, last = self._market.board, self._last
        if not (announced := board["announced"][self._symbols]).any():
            return
        size, gap = np.abs(board["unadjusted"][self._symbols] - last), np.abs(self._prev_close - last)
        at_odds = announced & (gap > np.maximum(1.5 * self._tick, _AFTER_TAX * size))
        beyond = ~could_move(last, self._close, self._limit, self._tick, self._idle_days + 1)
        self._flag(announced & beyond & np.isnan(gap) & (size > _LARGE_ACTION * last), "record", last)
        self._flag(at_odds, "record", self._prev_close, never=True)

    def _find_slipped_points(self) -> None:
        close, last, given = self._close, self._last, self._prev_close
        # The closes of a day that is only tried are meant as they are.
        if not self._market.keeps_history or not ((close > 2 * last) | (close < last / 2)).any():
            return
        slipped = is_power_of_ten(close / last)
        slipped |= is_power_of_ten(given / last) & ~implausible(given, last, close)
        after_action = is_power_of_ten(close / given) & is_near(given, last)
        self._flag(slipped | after_action, "power_of_ten", np.where(slipped, last, given), True)

    def _check_references(self) -> None:
        """Where `prev_close` is not the last close: an action, a close that was lost, or an error."""
        market, count = self._market, len(self._symbols)
        if not len(rows := np.flatnonzero(differs(self._prev_close, self._last, self._tick))):
            return

        def of_all(chosen: Flags) -> Flags:
            spread = np.zeros(count, bool)
            spread[rows] = chosen
            return spread

        symbols, tick, limit = self._symbols[rows], self._tick[rows], self._limit[rows]
        close, last, given = self._close[rows], self._last[rows], self._prev_close[rows]
        slipped = np.array([row in self._anomalies for row in rows.tolist()])
        wrong = implausible(given, last, close) & ~(slipped & is_near(given, last))
        if market.rules.adjust:
            # After a lost close, prev_close differs because the price moved: no action may hide that move.
            shown = ~wrong & ~market.board["announced"][symbols] & ~self._unheard[rows]
            absent = market.board["absent_days"][symbols]
            if (lost := shown & (absent > 0) & (absent <= _MOST_LOST_ROWS)).any():
                lost &= could_move(last, given, limit, tick, absent)
            refuted = no_action_gives(given, last, tick) | contradicts(close, given, last, limit, tick)
            wrong |= shown & refuted & ~lost & ~slipped
            # One symbol's absence may as well be a suspension, and an ex-date can fall in one.
            moved = lost & ((given > last) | (self._moves.elapsed_days > 1))
            self._shows_action = of_all(shown & ~wrong & ~moved)
            if not market.rules.imply_actions:
                self._flag(self._shows_action, "unrecorded_action", self._last, True)
            self._flag(of_all(lost), "missing_close", self._last)
        self._flag(of_all(wrong), "reference", self._prev_close)
        self._prev_close[rows[wrong]] = np.nan

    def _find_moves(self, official: Floats, limit: Floats, regained: list[int]) -> None:
        rules = self._market.rules
        if not (rules.anomaly_move or limit.any()):
            return
        expected = np.where(self._shows_action, official, self._last) if rules.adjust else official.copy()
        expected[regained] = official[regained]
        threshold = rules.anomaly_move or limit * _LIMITS_TO_AN_ANOMALY
        self._flag((threshold > 0) & (np.abs(self._close / expected - 1) > threshold), "move", expected)

    def _conclude(self, row: int, reference: float, regained: bool) -> float:
        """Imply an action, or begin, lengthen or end a doubt. Return the model's reference price."""
        market, symbol, last = self._market, int(self._symbols[row]), float(self._last[row])
        doubt, anomaly = market.doubts.get(symbol), self._anomalies.get(row)
        if anomaly and not anomaly.is_doubted(market.rules.hold_anomalies):
            anomaly = None
        if doubt and regained and not anomaly:
            self._come_back(row, doubt)
            return reference
        action = Adjustment(symbol, self._day, 0.0, last / reference, reference, implied=True)
        implies = self._shows_action[row] and market.rules.imply_actions
        if not doubt and not anomaly:
            if implies:
                market.scale_history(symbol, self._day, reference / last)
                market.record(action, self._moves)
            return reference

        if implies:
            market.withheld[symbol] = (*market.withheld.get(symbol, ()), action)
        doubt = doubt or Doubt(last, self._day)
        doubt = replace(
            doubt,
            left_its_level=doubt.left_its_level or bool(anomaly and anomaly.left_its_level),
            closes=doubt.closes + 1,
            closes_at_level=1 if anomaly else doubt.closes_at_level + 1,
            factor=doubt.factor * reference / last,
            units=1 if regained else doubt.units,
        )
        if anomaly and anomaly.cause == "power_of_ten":
            doubt = replace(doubt, units=doubt.units * float(nearest_power_of_ten(anomaly.price / reference)))
        if doubt.stands:
            self._idle_days[row] += doubt.closes - 1
            market.believe(symbol, doubt)
            return doubt.trusted * doubt.factor * doubt.units
        market.doubts[symbol] = doubt
        if market.keeps_history:
            market.history.doubted[symbol] = doubt.closes
        return np.nan

    def _come_back(self, row: int, doubt: Doubt) -> None:
        """The doubted closes are forgotten, and so are any false actions that came with them."""
        market, symbol, level = self._market, int(self._symbols[row]), float(self._last[row])
        close, doubted = float(self._close[row]), float(market.board["price"][symbol])
        self._idle_days[row] += doubt.closes
        if market.keeps_history:
            market.history.forget_doubted(symbol)
        if level == doubt.trusted:
            market.drop_withheld(symbol, doubt.since_day)
        market.believe(symbol, replace(doubt, units=1))
        slipped = market.keeps_history and bool(is_power_of_ten(np.array(close / doubted)))
        cause: AnomalyCause = "power_of_ten" if slipped else "move"
        self._moves.regained.append(Anomaly(symbol, close, doubted, cause, doubted, slipped))
