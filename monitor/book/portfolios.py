"""Accounts as the `portfolio` policy sees them."""

import numpy as np

from monitor.arrays import Ints
from monitor.book.money import whole
from monitor.book.state.tables import NOT_SET
from monitor.book.valuation import Valuation
from monitor.model.portfolio import Portfolios


def portfolios_of(value: Valuation, account_rows: Ints | None = None) -> Portfolios:
    """For some accounts of the valuation, or all. Positions count for what they do in its ratio."""
    holdings, contracts, sums = value.holdings, value.contracts, value.sums
    rows = np.arange(len(value.accounts)) if account_rows is None else account_rows
    place = np.full(len(value.accounts), NOT_SET)
    place[rows] = np.arange(len(rows))
    held, short = (
        np.flatnonzero((worth != 0) & (place != NOT_SET).take(table.account_row))
        for table, worth in ((holdings, value.holding_value), (contracts, value.contract_short))
    )
    return Portfolios(
        whole((value.assets - sums.longs)[rows]),
        whole((sums.owed + sums.overdraft)[rows]),
        place.take(np.concatenate([holdings.account_row[held], contracts.account_row[short]])),
        np.concatenate([holdings.symbol[held], contracts.symbol[short]], dtype=np.int64),
        whole(np.concatenate([value.holding_value[held], -value.contract_short[short]])),
    )
