"""Which closes are at the day's limit."""

from typing import NamedTuple

import numpy as np

from monitor.arrays import Flags, Floats
from monitor.market.closes import LEAST_PRICE
from monitor.market.history import to_tick

# No exchange's limit is wider. Vendors write a day with no limit as a limit price of a cent or so.
_WIDEST = 0.5
# Rounding or a small dividend can put a close this far past its limit. One further off shows there was none.
_SLACK = 0.01


class Locks(NamedTuple):
    """`limit` is the day's, as a share of the reference price; 0 is none.

    `down` and `up` are locked at it. `fell_so_far` is true of a close under the lower limit as well.
    `under` and `over` are outside the vendor's own limit prices, which were therefore passed over.
    """

    limit: Floats
    down: Flags
    up: Flags
    fell_so_far: Flags
    under: Flags
    over: Flags


def locks(
    close: Floats, reference: Floats, limit: Floats, tick: Floats, down_limit: Floats, up_limit: Floats
) -> Locks:
    """A vendor's limit prices outrank the percentage `limit`, unless the close lies outside them."""
    has_down, has_up = down_limit >= LEAST_PRICE, up_limit >= LEAST_PRICE
    is_stated = has_down.any() or has_up.any()
    if not (is_stated or limit.any()):
        return Locks(limit, *np.zeros((5, len(close)), bool))
    noise = 1e-6 * close
    under, over = (
        to_tick(reference * (1 - limit), tick) - close,
        close - to_tick(reference * (1 + limit), tick),
    )
    slack = np.maximum(_SLACK * reference, tick) + noise
    fell_so_far = (limit > 0) & (close < reference) & (under >= -noise)
    down = fell_so_far & (under <= slack)
    up = (limit > 0) & (close > reference) & (over >= -noise) & (over <= slack)

    if not is_stated:
        return Locks(limit, down, up, fell_so_far, has_down, has_up)
    too_low, too_high = close < down_limit - noise, has_up & (close > up_limit + noise)
    outside = too_low | too_high
    has_down, has_up = has_down & ~outside, has_up & ~outside
    stated = np.round(1 - down_limit / reference, 2)
    limit = np.where(has_down & (stated > 0) & (stated <= _WIDEST), stated, limit)
    return Locks(
        np.where(has_down & (stated > _WIDEST) & (down_limit < close * _WIDEST), 0, limit),
        np.where(has_down, close <= down_limit + noise, down),
        np.where(has_up, close >= up_limit - noise, up),
        np.where(has_down, close <= down_limit + noise, fell_so_far),
        too_low,
        too_high,
    )
