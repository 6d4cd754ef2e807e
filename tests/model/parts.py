"""Small inputs for a policy."""

import numpy as np

from monitor.model.policy import Exposures


class History:
    """The windows of some series of closes, numbered in order."""

    def __init__(self, series, depth=800):
        self.lengths = np.array([min(len(closes), depth) for closes in series])
        self.rows = np.full((len(series), depth), np.nan)
        for row, closes, length in zip(self.rows, series, self.lengths, strict=True):
            row[:length] = closes[len(closes) - length :]

    def windows(self, symbols):
        return self.rows[symbols], self.lengths[symbols]


def exposures(symbol, debt, cash, days_left):
    """Loans of one share each."""
    symbol, debt, cash, days_left = np.broadcast_arrays(np.atleast_1d(symbol), debt, cash, days_left)
    return Exposures(symbol, debt * 1.0, np.ones(len(symbol)), cash * 1.0, debt * 1.0, days_left)


def random_walk(seed, days=800, volatility=0.025):
    steps = np.random.default_rng(seed).standard_t(4, days) * volatility / np.sqrt(2)
    return np.maximum(np.round(20 * np.exp(np.cumsum(steps)), 2), 0.01)
