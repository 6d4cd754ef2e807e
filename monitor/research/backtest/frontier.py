"""The frontier of flat ratios, and the point on it that makes as many calls as a policy."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from monitor import limits

FIRST_RATIOS = (1.05, 1.10, 1.15, 1.20, 1.30)
LOWEST_RATIO = 1.01


class Bracket(NamedTuple):
    """Two flat ratios, and how far from `low` to `high` a number of calls lies."""

    low: float
    high: float
    share: float

    @property
    def ratio(self) -> float:
        return self.low + self.share * (self.high - self.low)


def bracket(calls_by_ratio: Mapping[float, int], calls: int) -> Bracket | None:
    """The lowest place on the frontier with `calls`; None if it lies off either end."""
    low = None
    for ratio, made in sorted(calls_by_ratio.items()):
        if made == calls:
            return Bracket(ratio, ratio, 0)
        if made > calls:
            return low and Bracket(low[0], ratio, (calls - low[1]) / (made - low[1]))
        low = (ratio, made)
    return None


def ratios_wanted(calls_by_ratio: Mapping[float, int], calls: int) -> set[float]:
    """The flat ratios to run next, until `calls` lies between two that are one per cent apart.

    Loss falls ever more slowly with calls, so a line between distant ratios would flatter the policy.
    """
    if found := bracket(calls_by_ratio, calls):
        under = math.floor(found.ratio * 100)
        wanted = {ratio for ratio in (under / 100, (under + 1) / 100) if found.low < ratio < found.high}
    elif calls < calls_by_ratio[min(calls_by_ratio)]:
        wanted = {LOWEST_RATIO}
    else:
        wanted = {min(round(2 * max(calls_by_ratio) - 1, 2), limits.RATIO)}
    return wanted - set(calls_by_ratio)
