"""The least that marking a book could cost, and what the nearest public peer takes. Both in µs a loan-day."""

import time
from importlib.util import find_spec

import numpy as np
import pandas as pd

from monitor.book.instructions import Open

RATIO, DAILY_RATE = 1.3, 0.0001
BT_SAMPLE = 30


def _prices(closes: pd.DataFrame, loans: list[Open]) -> pd.DataFrame:
    recent = closes[closes["date"] >= pd.Timestamp(min(loan.date for loan in loans))]
    return recent.pivot(index="date", columns="symbol", values="close").ffill().bfill()


def bare_numpy(closes: pd.DataFrame, loans: list[Open]) -> float:
    """L_i for every loan on every day, and nothing else."""
    table = _prices(closes, loans)
    prices, symbol = (
        table.to_numpy().copy(),
        table.columns.get_indexer(pd.Index([loan.symbol for loan in loans])),
    )
    shares, cash = (np.array([getattr(loan, name) for loan in loans], float) for name in ("shares", "cash"))
    debt, ratio = shares * prices[0, symbol], np.full(len(loans), RATIO)
    started = time.perf_counter()
    for day, price in enumerate(prices):
        growth = (1 + DAILY_RATE) ** day
        np.count_nonzero(cash * growth - ratio * debt * growth + shares * price[symbol] <= 0)
    return (time.perf_counter() - started) * 1e6 / (len(prices) * len(loans))


def bt_margin(closes: pd.DataFrame, loans: list[Open]) -> float | None:
    """One backtest a loan with `bt.algos.Margin`, for a sample of them. None if bt is not installed."""
    if find_spec("bt") is None:
        return None
    import bt

    table, seconds, loan_days = _prices(closes, loans), 0.0, 0
    for loan in loans[:: max(len(loans) // BT_SAMPLE, 1)]:
        prices = table.loc[pd.Timestamp(loan.date) :, [loan.symbol]].iloc[: loan.term + 1]
        prices.columns = [loan.symbol]
        # bt has no idle cash beside a loan, so the same equity buys the same shares with a smaller one.
        leverage = max(loan.shares * float(prices.to_numpy()[0, 0]) / loan.cash, 1.1)
        started = time.perf_counter()
        algos = [
            bt.algos.Margin(DAILY_RATE * 252, 1 - 1 / RATIO),
            bt.algos.RunOnce(),
            bt.algos.WeighSpecified(**{loan.symbol: leverage}),
            bt.algos.Rebalance(),
        ]
        bt.Backtest(
            bt.Strategy(loan.loan, algos), prices, initial_capital=loan.cash, progress_bar=False
        ).run()
        seconds, loan_days = seconds + time.perf_counter() - started, loan_days + len(prices)
    return seconds * 1e6 / loan_days
