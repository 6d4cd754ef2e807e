"""The short cuts that a large book takes give what the plain way gives."""

import numpy as np
import pytest

from monitor.book.state.movements import FIELDS
from monitor.book.state.table import RowIndex, places_in
from monitor.book.state.tables import Accounts, Contracts, Holdings
from monitor.research.replay.run import Replay
from monitor.settings import Settings
from tests.markets import BUSY, busy_market


def test_an_index_finds_the_same_rows_before_and_after_it_sorts_a_growing_column():
    random, index, keys = np.random.default_rng(0), RowIndex(), np.zeros(0, np.int32)
    for turn in range(60):
        keys = np.append(keys, random.integers(-1, 100 * turn + 1, 700).astype(np.int32))
        for count in (1, 50):
            wanted = random.choice(np.arange(-1, 100 * turn + 200), count, replace=False)
            assert index.rows(keys, wanted).tolist() == np.flatnonzero(np.isin(keys, wanted)).tolist()
    assert 0 < len(index._sorted[0]) < len(keys)


@pytest.mark.parametrize("count", [0, 3, 5_000])
def test_places_are_found_among_few_rows_or_many(count):
    rows = np.arange(7, 10_000, 3)
    places = np.random.default_rng(0).integers(len(rows), size=count)
    assert places_in(rows, rows[places].astype(np.int32)).tolist() == places.tolist()


@pytest.mark.parametrize("table", [Accounts, Contracts, Holdings])
def test_no_column_that_copies_share_can_move(table):
    assert set(table.FIXED) <= set(table.of(0).columns())
    assert not {f"{table.NAME}.{name}" for name in table.FIXED} & set(FIELDS)


def test_a_copy_stays_as_it_was_while_the_book_moves_on():
    def columns(engine):
        return [values.tolist() for table in engine.book.tables for values in table.columns().values()]

    inputs, start = busy_market()
    replay, copies = Replay(inputs, Settings(**BUSY), start), []
    for _ in replay.days():
        copies.append((replay.engine.snapshot(), columns(replay.engine)))
    assert len({repr(was) for _, was in copies}) > 3
    assert all(columns(copy) == was for copy, was in copies)
