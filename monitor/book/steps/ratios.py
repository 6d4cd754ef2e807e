"""Step 6: each loan's and each account's maintenance ratio for the next trading day."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from monitor import limits
from monitor.arrays import Floats, Ints
from monitor.book.closing import Closing
from monitor.book.events import LoanRatio, RatioChanged
from monitor.book.portfolios import portfolios_of
from monitor.book.precedent import Ratios, standing_ratios
from monitor.book.recorder import runs_that_fit
from monitor.book.state.movements import Cause
from monitor.book.state.table import NEVER
from monitor.book.state.tables import Margined
from monitor.book.valuation import Valuation
from monitor.market.calendars import Calendar
from monitor.model.policy import Decisions, Exposures, FixedPolicy, Reason, flat_decisions
from monitor.model.portfolio import PortfolioPolicy

REASONS = {int(reason): reason.name.lower() for reason in Reason}

_BYTES_A_LOAN = 100
_LOANS_THAT_ALWAYS_FIT = limits.LIST_BYTES // (4 * limits.ID_LENGTH + _BYTES_A_LOAN)
_CLIENTS_AT_A_TIME = 20_000
_ACCOUNTS_AT_A_TIME = 200_000
# Six months, the longest that a Chinese contract may run.
USUAL_TERM_DAYS = 120


def set_opening_ratios(closing: Closing, rows: Ints) -> None:
    """These are part of what a new contract is booked with, so they are no movement."""
    contracts = closing.book.contracts
    rows = rows[contracts.reason[rows] != Reason.CONTRACT]
    if closing.precedent:
        known, columns = standing_ratios(closing.precedent.first_ratios, contracts, rows)
        for name, values in columns.items():
            getattr(contracts, name)[known] = values
        rows = np.setdiff1d(rows, known)
    contracts.required_ratio[rows], contracts.reason[rows], _ = flat_decisions(
        closing.rules.margin, len(rows), Reason.FIXED
    )
    if isinstance(closing.policy, FixedPolicy):
        return
    value, valued_rows = closing.value_around(rows)
    at_risk = value.contract_at_risk[valued_rows]
    if len(rows := rows[at_risk]):
        decided = _decide_loans(closing, value, valued_rows[at_risk])()
        contracts.required_ratio[rows], contracts.reason[rows], contracts.blind[rows] = decided


def set_first_ratios(closing: Closing, account_rows: Ints) -> None:
    """For accounts that have just been taken on."""
    if closing.precedent:
        account_rows = np.setdiff1d(
            account_rows,
            _let_stand(closing, closing.precedent.first_ratios, closing.book.accounts, account_rows),
        )
    if len(account_rows):
        ratio, reason, blind = _decider(closing, len(account_rows))(account_rows)
        closing.book.log.set(
            closing.book.accounts, account_rows, required_ratio=ratio, reason=reason, blind=blind
        )


def _let_stand(closing: Closing, ratios: Ratios, table: Margined, rows: Ints) -> Ints:
    """On a day that is run again, the ratios that were in force stay so. Return the rows that had one."""
    rows, columns = standing_ratios(ratios, table, rows)
    closing.book.log.set(table, rows, cause=None, **columns)
    return rows


def _decide_loans(closing: Closing, value: Valuation, rows: Ints) -> Callable[[], Decisions]:
    """The work is left to a call that does not need the valuation, so that its memory can be let go first."""
    if not isinstance(policy := closing.policy, PortfolioPolicy):
        return partial(policy.decide, closing.market.history, value.exposures(rows))
    portfolios, account_row = portfolios_of(value), value.contracts.account_row[rows]
    return lambda: Decisions._make(each[account_row] for each in policy.decide_portfolios(portfolios))


def _decider(closing: Closing, count: int) -> Callable[[Ints], Decisions]:
    """For so many accounts that stand alone, which may be given a part at a time."""
    if not isinstance(policy := closing.policy, PortfolioPolicy):
        return partial(_decide_as_loans, closing)
    if count < len(closing.book.accounts) / 4:
        return lambda rows: policy.decide_portfolios(portfolios_of(closing.value(rows)))
    whole_book = closing.value()  # This is quicker than taking so many out of it.
    return lambda rows: policy.decide_portfolios(portfolios_of(whole_book, rows))


def _decide_as_loans(closing: Closing, rows: Ints) -> Decisions:
    """The mean, by value, of the ratios that an account's holdings would get as loans.

    Each has its share of the cash and the debt, and runs until the last contract is due. An account with a
    short, no debt or no shares takes the fixed ratio.
    """
    decided = flat_decisions(closing.rules.margin, len(rows), Reason.FIXED)
    if isinstance(closing.policy, FixedPolicy):
        return decided
    value = closing.value(rows)
    holdings, sums = value.holdings, value.sums
    modelled = (value.debt > 0) & (sums.shorts == 0)
    held = np.flatnonzero(modelled[holdings.account_row] & (value.holding_value > 0))
    if not len(held):
        return decided
    # In an order that does not depend on how the rows came to be, so that no sum does.
    held = held[np.lexsort((holdings.shares[held], value.holding_value[held], holdings.account_row[held]))]
    account_row, symbol = holdings.account_row[held], holdings.symbol[held].astype(np.int64)
    weight, price = value.holding_value[held] / sums.longs[account_row], value.marks.close[symbol]
    exposures = Exposures(
        symbol,
        price,
        value.holding_value[held] / (price * 100),
        (value.assets - sums.longs)[account_row] * weight / 100,
        value.debt[account_row] * weight / 100,
        days_to_run(value, closing.market.calendar)[account_row],
    )
    ratio, reason, blind = closing.policy.decide(closing.market.history, exposures)
    mean, margin = np.bincount(account_row, ratio * weight, len(rows)), closing.rules.margin
    decided.ratio[account_row] = np.round(mean, 4).clip(margin.floor, margin.cap)[account_row]
    decided.reason[account_row] = reason  # The largest holding's, which comes last.
    decided.blind[account_row[blind]] = True
    return decided


def days_to_run(value: Valuation, calendar: Calendar) -> Ints:
    """For each account, the trading days until its last contract is due."""
    days, which = np.unique(value.most_over_contracts(value.contracts.due_day, NEVER), return_inverse=True)
    dated = np.array(
        [calendar.sessions_between(value.book.day, day) if day != NEVER else 0 for day in days.tolist()]
    )
    of_loans = value.most_over_contracts(np.where(value.contracts.is_loan(), value.contract_days_left, 0))
    undated = np.where(value.accounts.stands_alone, USUAL_TERM_DAYS, of_loans)
    left: Ints = np.where(days[which] == NEVER, undated, dated[which]).clip(1, limits.TERM_DAYS)
    return left


def reset_ratios(closing: Closing) -> Iterator[None]:
    """Refit, and tell each client whose ratios moved. Yields now and then, so that events can be let go.

    A call freezes a ratio, so that its top-up stays true.
    """
    closing.book.log.because(Cause.REFIT)
    if closing.precedent:
        accounts, contracts, _ = closing.book.tables
        for table, has_one in ((accounts, accounts.stands_alone), (contracts, contracts.is_loan())):
            _let_stand(closing, closing.precedent.refitted, table, np.flatnonzero(has_one & table.is_open()))
        return
    yield from _reset_loans(closing)
    yield from _reset_accounts(closing)


def _adopt(closing: Closing, table: Margined, rows: Ints, decided: Decisions) -> Ints:
    """Return the rows whose ratio moved."""
    (ratio, reason, blind), previous = decided, table.required_ratio[rows]
    if most_rise := closing.rules.margin.max_daily_rise:
        ceiling = np.round(previous + most_rise, 10)
        ratio, reason = np.minimum(ratio, ceiling), np.where(ratio > ceiling, Reason.MAX_DAILY_RISE, reason)
    closing.book.log.set(table, rows, required_ratio=ratio, reason=reason, blind=blind)
    moved = ratio != previous
    closing.book.log.set(table, rows[moved], previous_ratio=previous[moved], ratio_day=closing.book.day)
    moved_rows: Ints = rows[moved]
    return moved_rows


def _refit_accounts(closing: Closing, rows: Ints) -> Ints:
    """Return those whose ratio moved."""
    decide, accounts = _decider(closing, len(rows)), closing.book.accounts
    parts = (rows[start : start + _ACCOUNTS_AT_A_TIME] for start in range(0, len(rows), _ACCOUNTS_AT_A_TIME))
    return np.concatenate([rows[:0], *(_adopt(closing, accounts, part, decide(part)) for part in parts)])


def _reset_accounts(closing: Closing) -> Iterator[None]:
    book, accounts = closing.book, closing.book.accounts
    free = (
        accounts.stands_alone
        & accounts.is_open()
        & (accounts.reason != Reason.CONTRACT)
        & ~accounts.is_called()
    )
    for rows in closing.refitted_account_rows:
        free[rows] = False
    moved = _refit_accounts(closing, np.flatnonzero(free))
    moved = moved[book.clients.order(accounts.client[moved])]
    for start in range(0, len(moved), _CLIENTS_AT_A_TIME):
        rows = moved[start : start + _CLIENTS_AT_A_TIME]
        names = book.clients.of(accounts.client[rows])
        fields: dict[str, list[Any]] = {
            "account": names,
            "required_ratio": np.round(accounts.required_ratio[rows], 6).tolist(),
            "previous": np.round(accounts.previous_ratio[rows], 6).tolist(),
            "loans": [[]] * len(rows),
            "reason": [REASONS[reason] for reason in accounts.reason[rows].tolist()],
            "blind": accounts.blind[rows].tolist(),
        }
        closing.events.add_many(RatioChanged, [f"\0{name}" for name in names], fields)
        yield


def _reset_loans(closing: Closing) -> Iterator[None]:
    book, contracts = closing.book, closing.book.contracts
    if not (free := (contracts.reason != Reason.CONTRACT) & contracts.is_open() & contracts.is_loan()).any():
        return
    if isinstance(closing.policy, FixedPolicy):
        # It looks at no loan, so there is nothing to value unless the settings have changed.
        [fixed] = flat_decisions(closing.rules.margin, 1, Reason.FIXED).ratio
        if not (free & ((contracts.required_ratio != fixed) | (contracts.reason != Reason.FIXED))).any():
            return
    value = closing.value()
    free &= ~book.accounts.is_called()[contracts.account_row]
    if not len(rows := np.flatnonzero(free & value.contract_at_risk & (value.contract_days_left > 0))):
        return
    decide = _decide_loans(closing, value, rows)
    debt, in_force = value.contract_debt, value.contract_ratio.copy()
    del value
    if len(moved := _adopt(closing, contracts, rows, decide())):
        yield from _announce(closing, moved, debt, in_force)


def _announce(closing: Closing, moved_rows: Ints, debt: Floats, previous: Floats) -> Iterator[None]:
    """Under either scope, a client's ratio is the debt-weighted mean of its loans' ratios."""
    book, contracts = closing.book, closing.book.contracts
    client, ratio = contracts.client, np.where(contracts.is_loan(), contracts.required_ratio, previous)
    owed = np.maximum(np.bincount(client, debt), 1e-9)
    mean, previous_mean = (np.round(np.bincount(client, each * debt) / owed, 6) for each in (ratio, previous))

    first_row, open_rows = (
        np.full(len(owed), len(contracts)),
        np.flatnonzero(contracts.is_open() & contracts.is_loan()),
    )
    np.minimum.at(first_row, client[open_rows], open_rows)
    moved_rows = moved_rows[np.argsort(first_row[client[moved_rows]], kind="stable")]
    starts = np.append(np.flatnonzero(np.diff(client[moved_rows], prepend=-1)), len(moved_rows))
    for first in range(0, len(starts) - 1, _CLIENTS_AT_A_TIME):
        edges = starts[first : first + _CLIENTS_AT_A_TIME + 1]
        rows = moved_rows[edges[0] : edges[-1]]
        ids = contracts.loan[rows].tolist()
        reasons = [REASONS[reason] for reason in contracts.reason[rows].tolist()]
        figures = (ratio[rows].tolist(), previous[rows].tolist(), reasons, contracts.blind[rows].tolist())
        changes = list(map(LoanRatio, ids, *figures))
        # A client with thousands of loans is told in several events, each small enough to send.
        spans = list(pairwise((edges - edges[0]).tolist()))
        if np.diff(edges).max() > _LOANS_THAT_ALWAYS_FIT:
            runs = (
                (start, run) for start, end in spans for run in runs_that_fit(ids[start:end], _BYTES_A_LOAN)
            )
            spans = [(start + run.start, start + run.stop) for start, run in runs]
        told = client[rows[[start for start, _ in spans]]]
        closing.events.add_many(
            RatioChanged,
            [ids[start] for start, _ in spans],
            {
                "account": book.clients.of(told),
                "required_ratio": mean[told].tolist(),
                "previous": previous_mean[told].tolist(),
                "loans": [changes[start:end] for start, end in spans],
            },
        )
        yield
