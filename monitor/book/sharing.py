"""Whole cents or shares, added up by owner and shared out again. `whose` gives each row's owner."""

import numpy as np

from monitor.arrays import Ints
from monitor.book.state.table import places_in_runs


def totals(whose: Ints, counts: Ints, owners: int) -> Ints:
    found = np.zeros(owners, np.int64)
    np.add.at(found, whose, counts)
    return found


def in_turn(whose: Ints, room: Ints, amounts: Ints) -> Ints:
    """Share out each owner's amount over its rows, filling one after another. `whose` is in order."""
    ahead = np.cumsum(room) - room
    ahead -= ahead[np.arange(len(whose)) - places_in_runs(whose)]
    shares: Ints = np.clip(amounts[whose] - ahead, 0, room)
    return shares
