"""Loans that leave the book with their collateral, at their term or repaid; and what they leave behind."""

from typing import Any

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.book.closing import Closing
from monitor.book.events import LoanMatured, LoanRepaid
from monitor.book.money import amounts, whole
from monitor.book.state.tables import NOT_SET, Holdings, Origin
from monitor.book.valuation import Valuation

_NOTHING_LEFT = {
    **dict.fromkeys(("retained", "debt_carried"), 0.0),
    **dict.fromkeys(("retained_shares", "retained_shares_value", "carried_to")),
}


def end_loans(
    closing: Closing,
    kind: type[LoanMatured | LoanRepaid],
    rows: Ints,
    valued: tuple[Valuation, Ints] | None = None,
    **columns: list[Any],
) -> None:
    """`valued` is what `value_around` gave for these loans, if the caller has it."""
    value, valued_rows = valued or closing.value_around(rows)
    holdings, close = value.holdings, value.marks.close
    backed = np.where(holdings.contract_row == NOT_SET, len(value.contracts), holdings.contract_row)
    worth = np.bincount(backed, holdings.shares * close[holdings.symbol] * 100)[valued_rows]
    cash, debt = value.contract_cash[valued_rows], value.contract_debt[valued_rows]
    result = worth + cash - debt
    going_on = end_contracts(closing, rows, by_instruction=kind is LoanRepaid)
    if closing.by_account:
        # A repayment is made with outside money, so it frees all of the collateral.
        freed = result + debt if kind is LoanRepaid else result
        columns |= _Legacy(closing, value, valued_rows, going_on).settle(freed)
    closing.add_each(
        kind,
        rows,
        price=close[value.contracts.symbol[valued_rows]].tolist(),
        shares=value.contract_shares[valued_rows].tolist(),
        cash=amounts(cash),
        debt=amounts(debt),
        result=amounts(result),
        **columns,
    )


def end_contracts(closing: Closing, rows: Ints, by_instruction: bool) -> Ints:
    """End contracts, and return the rows of their accounts that go on.

    A warning or a call lapses once all the loans that it was about have gone, even if newer ones remain.
    """
    book, accounts, contracts = closing.book, closing.book.accounts, closing.book.contracts
    going_on = book.end_contracts(rows)
    going_on = going_on[~accounts.stands_alone[going_on]]
    if len(going_on) and not book.log.after_calls:
        others = book.contracts_of(going_on)
        oldest_day = np.full(len(going_on), book.day)
        np.minimum.at(
            oldest_day, going_on.searchsorted(contracts.account_row[others]), contracts.booked_day[others]
        )
        judged_day = np.where(
            accounts.is_called()[going_on], accounts.called_day[going_on], closing.previous_day
        )
        book.log.set(accounts, going_on[oldest_day > judged_day], warned=False)
        if by_instruction:
            book.end_calls(going_on[oldest_day == book.day])
    return going_on


class _Legacy:
    """Loans that back each other settle up when one ends.

    The worst of the rest is its heir. That takes over a shortfall, and keeps enough of a surplus to restore
    an account that would be called without it. Shares that cannot be sold today are kept as shares.
    """

    def __init__(self, closing: Closing, before: Valuation, ended_rows: Ints, account_rows: Ints) -> None:
        self._closing, self._book = closing, closing.book
        self._before, self._ended_rows = before, ended_rows
        rest = closing.value(account_rows)
        best_first = np.argsort(-rest.contract_rank, kind="stable")
        clients, rows = rest.contracts.client, self._book.contracts.rows_of(rest.contracts.number)
        heir_of = dict(zip(clients[best_first].tolist(), rows[best_first].tolist(), strict=True))
        self._heirs = [heir_of.get(client) for client in before.contracts.client[ended_rows].tolist()]
        self._account_rows = account_rows
        self._told: dict[str, list[Any]] = {
            name: [each] * len(ended_rows) for name, each in _NOTHING_LEFT.items()
        }

    def settle(self, freed_cents: Floats) -> dict[str, list[Any]]:
        """Return the events' fields that say what stayed."""
        book, unsellable = self._book, self._unsellable()
        worth = {place: _worth_cents(self._before, shares) for place, shares in unsellable.items()}
        freed_cents = freed_cents.copy()
        freed_cents[list(worth)] -= list(worth.values())
        free = [int(cents) for cents in whole(freed_cents).tolist()]
        heirs = {place: heir for place, heir in enumerate(self._heirs) if heir is not None}
        for place, heir in heirs.items():
            if free[place] + worth.get(place, 0) < 0:
                self._keep(place, heir, unsellable.pop(place, None), free[place])

        needs = self._needs(self._account_rows)
        for place, heir in heirs.items():
            account_row = int(book.contracts.account_row[heir])
            need, shares = needs.get(account_row, 0), unsellable.get(place)
            if need > 0 and shares and (need > free[place] or (shares.origin == Origin.BOUGHT).any()):
                self._keep(place, heir, shares, free[place])
                need = needs[account_row] = self._needs(np.array([account_row]), in_need=True)[account_row]
            if (kept := min(need, free[place])) > 0:
                book.cash.add(heir, kept)
                needs[account_row] -= kept
                self._tell(place, heir, retained=kept / 100)
        return self._told

    def _unsellable(self) -> dict[int, Holdings]:
        """For each ended loan that has any, the holdings that have no price to trust today."""
        value, holdings = self._before, self._before.holdings
        stuck = (value.marks.idle_days[holdings.symbol] > 0) | value.holding_doubted
        stuck |= np.isin(holdings.symbol, list(self._closing.settling_symbols))
        stuck &= (holdings.shares > 0) & np.isin(holdings.contract_row, self._ended_rows)
        rows = np.flatnonzero(stuck)
        places = self._ended_rows.searchsorted(holdings.contract_row[rows])
        return {place: holdings.take(rows[places == place]) for place in np.unique(places).tolist()}

    def _needs(self, account_rows: Ints, in_need: bool = False) -> dict[int, int]:
        """The cash that would restore each account that is called, or would be."""
        value = self._closing.value(account_rows).without_doubted_gains()
        short = (value.remaining_margin() <= 0) | value.accounts.is_called() | in_need
        return dict(zip(account_rows[short].tolist(), map(int, value.shortfall()[short]), strict=True))

    def _keep(self, place: int, heir: int, shares: Holdings | None, free_cents: int) -> None:
        """Pass on shares, and whatever of the debt the rest of the loan's collateral did not pay."""
        book = self._book
        if free_cents < 0:
            book.debt.add(heir, -free_cents)
            self._tell(place, heir, debt_carried=-free_cents / 100)
        if shares:
            kept: dict[str, int] = {}
            columns = (shares.number, shares.symbol, shares.origin, shares.shares)
            for number, symbol, origin, count in zip(*(each.tolist() for each in columns), strict=True):
                book.carry_shares(number, book.contracts.account_row.item(heir), heir, symbol, origin, count)
                kept[book.symbols[symbol]] = kept.get(book.symbols[symbol], 0) + count
            [worth] = amounts(np.array([_worth_cents(self._before, shares)]))
            self._tell(place, heir, retained_shares=dict(sorted(kept.items())), retained_shares_value=worth)

    def _tell(self, place: int, heir: int, **fields: Any) -> None:
        for name, value in (fields | {"carried_to": self._book.contracts.loan[heir]}).items():
            self._told[name][place] = value


def _worth_cents(value: Valuation, holdings: Holdings) -> float:
    return float((holdings.shares * value.marks.close[holdings.symbol] * 100).sum())
