"""The market as of the last day seen: each symbol's price, whether it trades, and its actions."""

import copy
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.market.actions import Action, Adjustment
from monitor.market.calendars import Calendar
from monitor.market.closes import Closes, is_trade
from monitor.market.doubts import Anomaly, Doubt
from monitor.market.history import History
from monitor.market.names import Names
from monitor.market.records import Records
from monitor.market.securities import FactsInForce, SecurityFacts
from monitor.market.trading import Trades, Trading
from monitor.rules import MarketRules

# What a day that was forced shut lacks: some of its own closes, or a whole day before it.
Gap = Literal["closes", "day"]

_BOOKS_FACTS = ("haircut", "initial_margin", "short_margin", "lot")

_BOARD = np.dtype(
    [
        ("price", "f8"),  # the last traded close, adjusted for the actions since; NaN before the first
        ("last_shown", "f8"),  # the last price in any row, traded or not
        ("idle_days", "i8"),  # trading days since the last trade: 0 if it traded today
        ("absent_days", "i8"),  # trading days in a run on which it had no row at all
        ("traded_day", "i8"),
        ("limit", "f8"),  # this and the tick are a dated fact's, or else the settings'
        ("tick", "f8"),
        ("limit_down", "?"),
        ("limit_up", "?"),
        # The dated facts that the book reads, which outrank the settings; NaN where none was sent.
        *((name, "f8") for name in _BOOKS_FACTS),
        ("announced", "?"),  # an action record has been applied since the last trade
        ("unadjusted", "f8"),  # if so, the price without those records
        ("unheard", "?"),  # the feed is known to have lost a close since the last trade
    ],
    align=True,
)


@dataclass
class Moves:
    """What one day brought."""

    elapsed_days: int
    trades: Trades = field(init=False)
    adjustments: list[Adjustment] = field(default_factory=list)
    refused: list[tuple[Action, str]] = field(default_factory=list)
    unpriced: list[Action] = field(default_factory=list)  # records for symbols that have never traded
    overruled: list[tuple[SecurityFacts, str]] = field(default_factory=list)
    anomalies: list[Anomaly] = field(default_factory=list)
    renamed: list[tuple[int, int]] = field(default_factory=list)  # each old symbol, and its new code
    # Symbols whose close fits neither their records nor their last price; and a reference that fits, or NaN.
    refuted: dict[int, float] = field(default_factory=dict)
    # Doubted prices that came back, each as the anomaly that this is if the doubted one was true.
    regained: list[Anomaly] = field(default_factory=list)


class Market:
    def __init__(self, rules: MarketRules, depth: int, symbols: Names) -> None:
        self.rules = rules
        self.calendar = Calendar(rules)
        self.symbols = symbols
        self.board = np.zeros(0, _BOARD)
        self.history = History(depth)
        self.days: list[int] = []
        self.adjustments: dict[int, tuple[Adjustment, ...]] = {}
        self.doubts: dict[int, Doubt] = {}
        # What `prev_close` implied while a price was in doubt. The book applies these once it believes it.
        self.withheld: dict[int, tuple[Adjustment, ...]] = {}
        self._facts = FactsInForce()
        self.keeps_history = True
        # The names of the last listing, and the numbers of those that have been seen; -1 for the rest.
        self._listed: tuple[object, Ints] = (None, np.zeros(0, np.int64))

    def fork(self) -> "Market":
        """A market to try a day on. It reads this one's history and never writes to it."""
        fork = copy.copy(self)
        fork.board, fork.days, fork.adjustments = self.board.copy(), self.days[:], dict(self.adjustments)
        fork.doubts, fork.withheld = dict(self.doubts), dict(self.withheld)
        fork._facts, fork.keeps_history = self._facts.copy(), False
        return fork

    def snapshot(self) -> "Market":
        """A copy that another thread can read while this one moves on."""
        twin = self.fork()
        twin.history, twin.keeps_history = copy.deepcopy(self.history), True
        return twin

    def priced(self, name: str) -> int | None:
        """A symbol's number, if it has ever traded."""
        symbol = self.symbols.find(name)
        known = symbol is not None and symbol < len(self.board) and self.board["price"][symbol] > 0
        return symbol if known else None

    def admit(self, names: Iterable[str]) -> Ints:
        """Number symbols that accounts hold, even ones that have never had a price."""
        symbols, known = self.symbols.numbers(names), len(self.board)
        self._make_room()
        self.board["idle_days"][known:] = 1
        return symbols

    def marked(self, close: Floats, idle_days: Ints, short: bool = False) -> Floats:
        """The price at which shares count: a long suspension takes a haircut, which raises a short's."""
        haircut = -self.rules.stale_haircut if short else self.rules.stale_haircut
        return np.where(idle_days >= self.rules.stale_days, close * (1 - haircut), close)

    def trading_days_since(self, day: int) -> int:
        if not self.calendar.follows_feed:
            return self.calendar.sessions_between(day, self.days[-1])
        before_the_data = self.calendar.sessions_between(day, self.days[0] - 1)
        return before_the_data + len(self.days) - bisect_right(self.days, day)

    def advance(
        self,
        day: int,
        closes: Closes,
        actions: Sequence[Action],
        gap: Gap | None,
        securities: Sequence[SecurityFacts] = (),
    ) -> Moves:
        """Take in the next trading day."""
        symbols = self._numbers_of(closes)
        self.symbols.numbers(sorted(action.symbol for action in actions))
        self.symbols.numbers(sorted(action.new_symbol for action in actions if action.new_symbol))
        self.symbols.numbers(sorted(record.symbol for record in securities))
        self._make_room()
        counted = self.days and not self.calendar.follows_feed
        moves = Moves(max(1, self.calendar.sessions_between(self.days[-1], day)) if counted else 1)
        self.days.append(day)

        board = self.board
        if gap is not None:
            unheard = board["idle_days"] == 0
            unheard[symbols] &= gap == "day"
            board["unheard"] |= unheard
        board["idle_days"] += moves.elapsed_days
        board["absent_days"] += moves.elapsed_days - 1
        board["limit_down"] = board["limit_up"] = False
        self._state(securities, moves)
        if self.rules.adjust:
            Records(self, moves, closes).take_in(actions)

        earlier = (closes.prev_close, board["price"][symbols], board["last_shown"][symbols])
        traded = is_trade(closes.close, closes.volume, *earlier)
        shown = closes.close > 0
        board["last_shown"][symbols[shown]] = closes.close[shown]
        Trading(self, moves, symbols[traded], closes, traded).take_in()
        moves.unpriced = [
            each for each in actions if not each.does_nothing and self.priced(each.symbol) is None
        ]
        board["absent_days"] += 1
        board["absent_days"][symbols] = 0
        return moves

    def _numbers_of(self, closes: Closes) -> Ints:
        if closes.listing is None:
            return self.symbols.numbers(closes.symbols)
        names, places = closes.listing
        if self._listed[0] is not names:
            self._listed = names, np.full(len(names), -1)
        known = self._listed[1]
        if len(new := places[known[places] < 0]):
            known[new] = self.symbols.numbers(names[new])
        return known[places]

    def _make_room(self) -> None:
        if names := self.symbols.names[len(self.board) :]:
            new = np.zeros(len(names), _BOARD)
            new["price"] = new["last_shown"] = np.nan
            for name in _BOOKS_FACTS:
                new[name] = np.nan
            new["limit"] = [self.rules.limit_of(name) for name in names]
            new["tick"] = [self.rules.tick_of(name) for name in names]
            self.board = np.concatenate([self.board, new])
            if self.keeps_history:
                self.history.make_room(len(self.board))
                self.history.ticks = self.board["tick"].copy()

    def _state(self, securities: Sequence[SecurityFacts], moves: Moves) -> None:
        changed, moves.overruled = self._facts.take(securities)
        for (name, fact), value in changed.items():
            self.board["limit" if fact == "price_limit" else fact][self.symbols.number(name)] = value
        if changed and self.keeps_history:
            self.history.ticks = self.board["tick"].copy()

    def ending_of(self, symbol: int) -> Adjustment | None:
        """The merger or new code that ended a symbol's shares, unless it has traded since."""
        for each in self.adjustments.get(symbol, ()):
            if each.ends and each.ex_day > self.board["traded_day"][symbol]:
                return each
        return None

    def expect(self, symbol: int, price: float) -> None:
        """Until it next trades, a symbol is worth what a record makes it."""
        line = self.board[symbol]
        if not line["announced"]:
            line["unadjusted"] = np.nan_to_num(line["price"], nan=price)
        line["price"], line["announced"] = price, True

    def pass_on(self, symbol: int, heir: int, price: float) -> None:
        """A new code goes on where the old one left off."""
        old, new = self.board[symbol], self.board[heir]
        for name in ("idle_days", "absent_days", "traded_day", "unheard"):
            new[name] = old[name]
        for name in _BOOKS_FACTS:
            new[name] = old[name] if np.isnan(new[name]) else new[name]
        self.expect(heir, price)
        if self.keeps_history:
            self.history.pass_on(symbol, heir, price / old["price"])

    def explain_doubt(self, symbol: int, day: int) -> None:
        """A record has come for an action that first showed on `day`."""
        if (doubt := self.doubts.get(symbol)) and day == doubt.since_day:
            self.drop_withheld(symbol, day)
            self.believe(symbol, replace(doubt, units=1))

    def record(self, adjustment: Adjustment, moves: Moves) -> None:
        self.adjustments[adjustment.symbol] = (*self.adjustments.get(adjustment.symbol, ()), adjustment)
        moves.adjustments.append(adjustment)

    def scale_history(self, symbol: int, before_day: int, factor: float) -> None:
        if self.keeps_history:
            self.history.scale(symbol, before_day, factor)

    def believe(self, symbol: int, doubt: Doubt) -> None:
        """End a doubt. A power of ten that stands is taken for a change of units, and is no move to learn."""
        self.doubts.pop(symbol, None)
        if self.keeps_history:
            self.history.doubted[symbol] = 0
            self.history.scale(symbol, doubt.since_day, doubt.units)
        for each in self.withheld.get(symbol, ()):
            if each.ex_day >= doubt.since_day:
                self.scale_history(symbol, each.ex_day, 1 / each.split)

    def drop_withheld(self, symbol: int, since_day: int) -> None:
        self.withheld[symbol] = tuple(
            each for each in self.withheld.get(symbol, ()) if each.ex_day < since_day
        )
