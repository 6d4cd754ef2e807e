"""95% intervals from a block bootstrap over dates: loans overlap, and stocks crash together."""

import numpy as np

from monitor.model.policy import Floats

BLOCK_DAYS = 20
RESAMPLES = 2_000
TAIL = 0.025
_SEED = 0

Interval = tuple[float, float]


def resampled_totals(daily: Floats) -> Floats:
    """The total of each resample. Series of one length are resampled on the same dates, so they pair up."""
    days = len(daily)
    # A block as long as the period would give the same total every time.
    length = max(1, min(BLOCK_DAYS, days // 4))
    whole, rest = divmod(days, length)
    # The dates form a circle, so that the first and last are drawn as often as any.
    blocks = np.lib.stride_tricks.sliding_window_view(np.concatenate([daily, daily[: length - 1]]), length)
    starts = np.random.default_rng(_SEED).integers(days, size=(RESAMPLES, whole + 1))
    totals: Floats = blocks.sum(axis=1)[starts[:, 1:]].sum(axis=1) + blocks[starts[:, 0], :rest].sum(axis=1)
    return totals


def total_interval(daily: Floats) -> Interval:
    return _middle(resampled_totals(daily))


def quotient_interval(over: Floats, under: Floats) -> Interval | None:
    """For the total of `over` divided by that of `under`, from the resamples in which there is a divisor."""
    tops, bottoms = resampled_totals(over), resampled_totals(under)
    return _middle(tops[bottoms > 0] / bottoms[bottoms > 0]) if bottoms.any() else None


def cpnr_interval(losses: Floats, calls: Floats) -> Interval | None:
    """No resample holds a loss that never happened, so with few losses the bootstrap alone is far too sure.

    The upper end is therefore at least the chance that could well have given no loss at all, if each day's
    calls stand or fall together.
    """
    if (interval := quotient_interval(losses, calls)) is None:
        return None
    trials = calls.sum() ** 2 / (calls**2).sum()
    # With every call a loss, the same doubt holds at the lower end.
    unseen = float(TAIL ** (1 / trials))
    return min(interval[0], unseen), max(interval[1], 1 - unseen)


def _middle(values: Floats) -> Interval:
    low, high = np.quantile(values, [TAIL, 1 - TAIL])
    return float(low), float(high)
