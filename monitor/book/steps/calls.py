"""Steps 4 and 5: deciding cures, calls and warnings. Carrying out a sale is in `sales`."""

from typing import Any

import numpy as np

from monitor import limits
from monitor.arrays import Flags, Floats, Ints, Smalls
from monitor.book.closing import Closing
from monitor.book.events import CallCured, MarginCall, MarginWarning
from monitor.book.margin import LEAST_EQUITY_RATIO
from monitor.book.money import amounts, whole
from monitor.book.recorder import as_many_as_fit
from monitor.book.state.movements import Cause
from monitor.book.state.table import NO_SYMBOL, Selection
from monitor.book.valuation import Valuation
from monitor.market.days import date_of


def cure_calls(closing: Closing) -> None:
    """A payment cures until the shares are sold; a price alone cures only before the sale is due."""
    book = closing.book
    if not len(rows := np.flatnonzero(book.accounts.is_called())):
        return
    value = closing.value(rows)
    accounts, contracts = value.accounts, value.contracts
    paid = accounts.paid_in_doubt | np.isin(rows, list(closing.paid_account_rows))
    paid |= value.over_contracts((contracts.booked_day == book.day) & contracts.is_loan()) > 0
    # A holiday that the calendar did not know must not make the top-up that was quoted fall short.
    in_time = accounts.due_session >= book.session
    when = (
        np.full(len(rows), book.session),
        np.where(in_time, np.minimum(accounts.due_day, book.day), book.day),
    )

    # An account sells only what restores it, so a recovery on the day itself leaves nothing to sell.
    sells_in_part = accounts.stands_alone | closing.by_account | closing.orders_sales
    cured = (
        ((accounts.due_session > book.session) | sells_in_part) & ~value.held & (value.shortfall(when) <= 0)
    )
    if paid.any():
        cured |= paid & (_as_quoted(closing, value, in_time).without_doubted_gains().shortfall(when) <= 0)
    announce(closing, CallCured, value, cured, cause=np.where(paid, "payment", "price"))
    book.log.because(Cause.CURE)
    book.log.set(book.accounts, rows, paid_in_doubt=paid & value.held & ~cured)
    book.end_calls(rows[cured])


def _as_quoted(closing: Closing, value: Valuation, in_time: Flags) -> Valuation:
    """Without the haircut of a suspension that began after the call, which no top-up could foresee."""

    def uncut(price: Floats, symbol: Smalls, account_row: Smalls, _: bool) -> Floats:
        traded_since = closing.market.board["traded_day"][symbol] >= value.accounts.called_day[account_row]
        return np.where(traded_since & in_time[account_row], value.marks.close[symbol], price)

    return value.repriced(uncut)


def issue_calls(closing: Closing, whole_book: Valuation) -> Ints:
    """Call each account whose remaining margin is gone, L_i <= 0, and return their rows."""
    book = closing.book
    rows = _watched(whole_book, whole_book.remaining_margin() <= 0)
    if closing.precedent and closing.orders_sales:
        # A client can be sold only on a call that was really sent.
        rows = rows[closing.precedent.was_called(book.accounts.client[rows])]
    if not len(
        rows := np.setdiff1d(rows, _short_only_from_tomorrow(closing, whole_book), assume_unique=True)
    ):
        return rows
    value = closing.value(rows)
    most_days = 1 + closing.rules.liquidation.grace_days
    # Loans that would leave the book at their term cannot be given longer than that.
    days_to_pay = np.minimum(value.most_over_contracts(value.contract_days_left), most_days)
    days_to_pay[value.accounts.stands_alone | closing.orders_sales] = most_days
    sessions = np.array([closing.market.calendar.session_after(book.day, n) for n in range(most_days + 1)])
    top_up = np.zeros(len(rows))
    for ahead in range(1, most_days + 1):
        days = np.minimum(days_to_pay, ahead)
        top_up = np.maximum(top_up, _shortfall_in(closing, value, days, sessions[days]))

    would_escape = value.remaining_under_ratios_before(closing.previous_day) > 0
    announce(
        closing,
        MarginCall,
        value,
        np.ones(len(rows), bool),
        top_up=whole(top_up) / 100,
        due=np.array([date_of(day) for day in sessions.tolist()])[days_to_pay],
        cause=np.where(would_escape, "ratio", "price"),
    )
    book.log.because(Cause.CALL)
    book.log.set(
        book.accounts,
        rows,
        called_day=book.day,
        due_session=book.session + days_to_pay,
        due_day=sessions[days_to_pay],
        top_up_cents=np.minimum(top_up, limits.STORED),
        warned=True,
    )
    closing.calls += len(rows)
    return rows


def _short_only_from_tomorrow(closing: Closing, whole_book: Valuation) -> Ints:
    """A snapshot's `model_ratio` is the next day's. For today's, the policy's lowest stands in."""
    rows = np.concatenate([np.zeros(0, np.int64), *closing.refitted_account_rows])
    if not len(rows):
        return rows
    margin, sums = closing.rules.margin, whole_book.sums
    lowest = margin.fixed_ratio if margin.policy == "fixed" else margin.floor
    remaining = sums._replace(required=lowest * sums.owed, ratio=lowest).remaining(closing.rules)
    return np.unique(rows[remaining[rows] > 0])


def _shortfall_in(closing: Closing, value: Valuation, sessions: Ints, day: Ints) -> Floats:
    """What each account lacks so many sessions on, if prices stay and what is suspended stays suspended."""
    marks = value.marks

    def foreseen(price: Floats, symbol: Smalls, account_row: Smalls, short: bool) -> Floats:
        idle_days = marks.idle_days[symbol]
        later = closing.market.marked(marks.close[symbol], idle_days + sessions[account_row], short)
        return np.where(idle_days > 0, later, price)

    value = value.repriced(foreseen) if closing.rules.market.stale_haircut else value
    return value.shortfall((closing.book.session + sessions, day), closing.rules.margin.formula == "equity")


def issue_warnings(closing: Closing, whole_book: Valuation, tell: bool) -> None:
    """Warn on entering the band above the required ratio, and not again until it has been left."""
    book = closing.book
    spare = whole_book.remaining_margin(closing.rules.margin.warning_buffer)
    rows = _watched(whole_book, (spare <= 0) != book.accounts.warned)
    if tell and len(entering := rows[spare[rows] <= 0]):
        everyone = np.ones(len(entering), bool)
        announce(
            closing, MarginWarning, closing.value(entering), everyone, top_up=(1 - spare[entering]) / 100
        )
    book.log.because(Cause.WARNING)
    book.log.set(book.accounts, rows, warned=spare[rows] <= 0)


def _watched(value: Valuation, chosen: Flags) -> Ints:
    """The rows of the chosen accounts that can be called. On most days few are chosen."""
    chosen = chosen & value.accounts.is_open() & ~value.held
    contract_rows = value.book.contracts_of(np.flatnonzero(chosen))
    return np.flatnonzero(chosen & can_be_called(value, contract_rows))


def can_be_called(value: Valuation, contract_rows: Selection = slice(None)) -> Flags:
    """If it is surely priced: an account that owes on those contracts, is not called and is not waived.

    A loan is first judged on the day after it was opened.
    """
    accounts, contracts, session = value.accounts, value.contracts, value.book.session
    started = np.zeros(len(accounts), bool)
    if accounts.stands_alone.any():
        started = accounts.stands_alone & (value.own_cash < 0)
    owing = (contracts.opened_session[contract_rows] < session) & (value.contract_debt[contract_rows] > 0)
    started[contracts.account_row[contract_rows][owing]] = True
    watched: Flags = started & ~accounts.is_called() & (accounts.waived_session < session)
    return watched


def announce(closing: Closing, kind: Any, value: Valuation, chosen: Flags, **by_account: Any) -> None:
    """One event for each chosen account, with the figures that make up its margin."""
    if not chosen.any():
        return
    book, contracts, rows = closing.book, value.contracts, value.in_order(np.flatnonzero(chosen))
    alone, first, debt = value.accounts.stands_alone[rows], value.first_contract[rows], value.debt[rows]
    own_ratio = np.where(
        alone, value.accounts.required_ratio[rows], np.append(contracts.required_ratio, 0)[first]
    )
    required = zip(_ratios(value.sums.weighted_debt[rows], debt), own_ratio.tolist(), strict=True)
    accounts = book.clients.of(value.accounts.client[rows])
    loans = np.where(alone, np.array(None), np.append(contracts.loan, "")[first])
    subjects = [loan or f"\0{account}" for loan, account in zip(loans.tolist(), accounts, strict=True)]
    fields: dict[str, list[Any]] = {
        "account": accounts,
        "ratio": _ratios(value.assets[rows], debt),
        "required_ratio": [mean or own for mean, own in required],
        "remaining_margin": amounts(value.remaining_margin()[rows]),
        "stale": value.stale[rows].tolist(),
    }
    if kind is not CallCured:
        fields["restore_ratio"] = _aims(closing, kind, np.array(fields["required_ratio"]))
    if closing.rules.margin.formula == "equity":
        fields["equity"] = amounts(value.equity[rows])
        fields["requirement"] = amounts(whole(value.equity[rows]) - value.remaining_margin()[rows])
    symbol = np.append(contracts.symbol, NO_SYMBOL)[first]
    price = value.marks.price[symbol]
    if closing.by_account or alone.any():
        ids = contracts.loan[np.argsort(contracts.account_row, kind="stable")].tolist()
        edges = np.cumsum(np.bincount(contracts.account_row + 1, minlength=len(chosen) + 1))
        spans = zip(
            edges[rows].tolist(), edges[rows + 1].tolist(), (alone | closing.by_account).tolist(), strict=True
        )
        fields["loans"] = [as_many_as_fit(ids[start:end]) if listed else None for start, end, listed in spans]
        several = np.diff(edges)[rows] > 1
        loans[several], symbol[several] = None, NO_SYMBOL
    if alone.any():
        symbol[alone], price[alone] = (each[rows[alone]] for each in value.only_position)
    fields["loan"], fields["symbol"] = loans.tolist(), book.symbols.or_none(symbol)
    fields["price"] = np.where(symbol == NO_SYMBOL, np.array(None), np.round(price, 10)).tolist()
    closing.events.add_many(
        kind, subjects, fields | {name: each[rows].tolist() for name, each in by_account.items()}
    )


def _aims(closing: Closing, kind: Any, required: Floats) -> list[float]:
    margin, liquidation = closing.rules.margin, closing.rules.liquidation
    if margin.formula == "equity":
        required = np.maximum(required, LEAST_EQUITY_RATIO)
    if kind is MarginWarning:
        aim = required + margin.warning_buffer
    else:
        aim = np.maximum(
            required + liquidation.room * (kind is not MarginCall), liquidation.restore_ratio or 0
        )
    aims: list[float] = np.round(aim, 6).tolist()
    return aims


def _ratios(over: Floats, debt: Floats) -> list[float | None]:
    ratios = np.round(over / np.where(debt > 0, debt, 1), 6).tolist()
    return [ratio if owed else None for ratio, owed in zip(ratios, (debt > 0).tolist(), strict=True)]
