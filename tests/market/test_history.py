import numpy as np

from monitor.files.closes import read_closes
from monitor.files.days import Inputs
from monitor.market.days import day_of
from monitor.market.history import adjusted_closes, to_tick
from monitor.market.market import Market
from monitor.market.names import Names
from monitor.rules import MarketRules


def test_a_rounded_price_is_the_same_float_as_the_written_one():
    cents = np.arange(1, 100_000)
    written = [float(f"{each // 100}.{each % 100:02}") for each in cents]
    assert to_tick(cents * 0.01 * (1 + 1e-12), 0.01).tolist() == written


def test_the_daily_window_is_the_one_that_a_quote_would_fit(shared):
    closes = read_closes(shared / "data/sse-large/600000.csv").iloc[:2700]
    market = Market(MarketRules(), 800, Names())
    for day in Inputs(closes).schedule(market.calendar).days:
        market.advance(day_of(day.date), day.closes, (), None)
    [window], [length] = market.history.windows(np.array([0]))
    raw, prev_close = closes["close"].to_numpy()[-800:], closes["prev_close"].to_numpy()[-800:]
    assert length == 800
    assert window.tolist() == adjusted_closes(raw, prev_close, 0.01).tolist() != raw.tolist()
