"""The chain's recursions against paths drawn from it one move at a time."""

import math

import numpy as np
import pytest

from monitor.model.regime_chain import (
    FALLS,
    GAPS,
    SCALES,
    SHOCK,
    STEP,
    STRESS_SHARE,
    ZERO,
    Counts,
    RegimeChain,
    prior_counts,
)

PATHS = 60_000
# Unlike the prior: prices drift down after a jolt, and regimes jump about.
COUNTS = Counts(
    np.array([np.exp(-np.abs(FALLS)), np.exp(-np.abs(FALLS - 1) / 1.5)]),
    prior_counts().switches + np.array([1.0, 0.5])[:, None, None] * (np.arange(len(SCALES)) < 8),
)


class Paths:
    def __init__(self, regime, limit):
        self.random, self.limit = np.random.default_rng(0), limit
        self.regime, self.jolted = np.full(PATHS, regime), np.zeros(PATHS, int)
        seen, prior = (each / each.sum(1, keepdims=True) for each in (COUNTS.moves, prior_counts().moves))
        self.moves = (1 - STRESS_SHARE) * seen + STRESS_SHARE * prior

    def move(self, shock=False):
        chances = self.moves * (FALLS >= SHOCK if shock else 1)
        drawn = [self.random.choice(FALLS, PATHS, p=row / row.sum()) for row in chances]
        size = np.choose(self.jolted, drawn) + self.random.uniform(-STEP / 2, STEP / 2, PATHS)
        fall = size * SCALES[self.regime]
        self.jolted = ((size >= SHOCK) | (fall >= self.limit)).astype(int)
        rows = COUNTS.switches[self.jolted, self.regime].cumsum(axis=1)
        self.regime = (rows < self.random.random((PATHS, 1)) * rows[:, -1:]).sum(axis=1)
        return fall


@pytest.mark.parametrize(
    ("regime", "limit", "wait_days", "needs_buyer"),
    [(0, math.inf, 1, False), (4, 3.5, 1, True), (2, 3.5, 3, True), (4, 3.5, 1, False), (4, 3.5, 2, False)],
)
def test_cpnr_agrees_with_simulated_sales(regime, limit, wait_days, needs_buyer):
    paths = Paths(regime, limit)
    to_barrier = paths.random.uniform(0, SHOCK * SCALES[regime], PATHS)
    fall = paths.move(shock=True)
    for _ in range(wait_days):
        fall += (last := paths.move())
    waiting = needs_buyer & (last >= limit)
    while waiting.any():
        fall += (last := paths.move()) * waiting
        waiting &= last >= limit
    if not needs_buyer and math.isfinite(limit):
        fall = np.minimum(fall, (np.ceil(to_barrier / limit) + wait_days) * limit)

    simulated = [(fall - to_barrier > gap).mean() for gap in GAPS[:120]]
    cpnr = RegimeChain(COUNTS, limit).cpnr(wait_days, needs_buyer)[regime, :120]
    assert cpnr == pytest.approx(simulated, abs=0.012)
    assert cpnr[cpnr < 0.1] == pytest.approx(np.array(simulated)[cpnr < 0.1], abs=0.005)


def test_call_probability_agrees_with_simulated_lows():
    paths = Paths(3, 3.5)
    deepest = np.cumsum([paths.move() for _ in range(10)], axis=0).max(axis=0)
    simulated = [(deepest >= gap).mean() for gap in GAPS[1:ZERO]]
    assert RegimeChain(COUNTS, 3.5).call_probability(10)[3, 0, 1:ZERO] == pytest.approx(simulated, abs=0.012)
