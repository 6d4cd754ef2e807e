"""How loans and accounts stand, as columns. Every figure is read from the book's own `Valuation`."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Columns, Flags, Floats, Ints
from monitor.book.available import available_margin, withdrawable
from monitor.book.engine import Engine
from monitor.book.margin import LEAST_EQUITY_RATIO
from monitor.book.standing import awaits_fill, states_of
from monitor.book.state.book import Book
from monitor.book.state.table import NO_SYMBOL
from monitor.book.state.tables import Obstacle
from monitor.book.valuation import Valuation
from monitor.desk.queries.barriers import cushions
from monitor.desk.queries.columns import taken

# An account's `deferred` has a bit for each obstacle.
_LAST_OBSTACLE = np.array([bits.bit_length() for bits in range(1 << max(Obstacle))], np.int8)


def quotient(over: Floats, under: Floats) -> Floats:
    result: Floats = np.divide(over, under, out=np.full(len(over), np.nan), where=under > 0)
    return result


def ratio_of(collateral: float, debt: float) -> float | None:
    return round(float(collateral / debt), 6) if debt > 0 else None


def account_columns(value: Valuation) -> Columns:
    """A row for each account of a valuation, ended ones too. Money is in cents; `account` is the client."""
    (accounts, contracts, holdings), debt = value.book.tables, value.debt
    fall, rise = cushions(value)
    unpriced = value.over_contracts(value.contract_unpriced) > 0
    unpriced[holdings.account_row[(value.holding_price == 0) & (holdings.shares > 0)]] = True
    return {
        "account": accounts.client,
        "name": accounts.name,
        "stands_alone": accounts.stands_alone,
        "loans": value.over_contracts(contracts.is_open()).astype(np.int32),
        "state": states_of(value),
        "collateral": value.assets,
        "debt": debt,
        "ratio": quotient(value.assets, debt),
        "required_ratio": quotient(value.sums.weighted_debt, debt),
        "remaining_margin": value.remaining_margin(),
        "cushion": fall,
        "rise_cushion": rise,
        "nearest": np.fmin(fall, rise),
        "cash": value.cash,
        "equity": value.equity,
        "requirement": value.sums.requirement(value.rules),
        "available_margin": available_margin(value),
        "withdrawable": withdrawable(value),
        "sale_ordered": awaits_fill(value),
        "waived_days": np.maximum(accounts.waived_session - value.book.session, 0),
        "unpriced": unpriced,
        "stale": value.stale,
        "top_up": accounts.top_up_cents.astype(np.float64),
        "restore_ratio": np.where(accounts.is_called(), restore_ratios(value), np.nan),
    }


def restore_ratios(value: Valuation) -> Floats:
    """The ratio that a top-up restores. NaN for a short under the equity formula, which no ratio decides."""
    ratio: Floats = np.maximum(value.sums.mean_ratio, value.rules.liquidation.restore_ratio or 0)
    if value.rules.margin.formula == "equity":
        return np.where(value.sums.shorts > 0, np.nan, np.maximum(ratio, LEAST_EQUITY_RATIO))
    return ratio


def obstacles(value: Valuation) -> NDArray[np.int8]:
    """What each account's sale waits for."""
    contracts, found = value.contracts, _LAST_OBSTACLE[value.accounts.deferred * value.accounts.is_called()]
    rows = np.flatnonzero(contracts.deferred)
    np.maximum.at(found, contracts.account_row[rows], contracts.deferred[rows])
    return found


def call_columns(engine: Engine, account_rows: Ints) -> Columns:
    """Some called accounts, in order of client. `number` is the account's."""
    value = engine.value(account_rows)
    accounts, contracts, first, columns = (
        value.accounts,
        value.contracts,
        value.first_contract,
        account_columns(value),
    )
    alone = accounts.stands_alone
    lone = (columns["loans"] == 1) & ~alone
    symbol = np.where(lone, np.append(contracts.symbol, NO_SYMBOL)[first], NO_SYMBOL)
    price = value.marks.price[symbol]
    if alone.any():
        symbol[alone], price[alone] = (each[alone] for each in value.only_position)
    columns |= {
        "loan": np.where(lone, np.append(contracts.loan, "")[first], np.array(None)),
        "symbol": symbol,
        "price": np.where(price > 0, price, np.nan),
        "called": accounts.called_day,
        "due": accounts.due_day,
        "obstacle": obstacles(value),
        "number": accounts.number,
        "restore_ratio": restore_ratios(value),
        "shortfall": np.maximum(value.shortfall(), 0),
    }
    return taken(columns, np.argsort(accounts.client, kind="stable"))


def client_columns(accounts: Columns, is_open: Flags) -> Columns:
    """Sum up the open rows of `account_columns` by client."""
    client = accounts["account"]
    present = np.bincount(client, is_open) > 0
    count = int(present.sum())
    # Accounts that have ended go to one more place, which is dropped.
    place = np.where(is_open, (np.cumsum(present) - 1)[client], count)

    def over(how: np.ufunc, column: NDArray[Any], start: float = 0) -> NDArray[Any]:
        result = np.full(count + 1, start, column.dtype)
        how.at(result, place, column)
        return result[:count]

    summed = (
        "loans",
        "collateral",
        "debt",
        "remaining_margin",
        "top_up",
        "cash",
        "equity",
        "requirement",
        "available_margin",
        "withdrawable",
    )
    columns = {name: over(np.add, accounts[name]) for name in summed}
    columns |= {
        name: over(np.fmin, accounts[name], np.nan) for name in ("cushion", "rise_cushion", "nearest")
    }
    for name in ("stale", "stands_alone", "sale_ordered", "unpriced"):
        columns[name] = np.zeros(count, bool)
        columns[name][place[accounts[name] & is_open]] = True
    columns["name"], alone = np.full(count, "", object), accounts["stands_alone"] & is_open
    columns["name"][place[alone]] = accounts["name"][alone]
    required = over(np.add, np.fmax(accounts["required_ratio"], 0) * accounts["debt"])
    return columns | {
        "account": np.flatnonzero(present).astype(np.int32),
        "state": over(np.maximum, accounts["state"]),
        "ratio": quotient(columns["collateral"], columns["debt"]),
        "required_ratio": quotient(required, columns["debt"]),
        "waived_days": over(np.maximum, accounts["waived_days"]),
        "restore_ratio": over(np.fmax, accounts["restore_ratio"], np.nan),
    }


def accounts_named(book: Book, name: str) -> Ints:
    client = book.clients.find(name)
    return np.flatnonzero((book.accounts.client == client) & book.accounts.is_open())


def with_book(engine: Engine, book: Book) -> Engine:
    """The same market, model and rules over other loans."""
    twin = copy.copy(engine)
    twin.book = book
    return twin


def next_day(engine: Engine) -> int:
    return engine.market.calendar.session_after(engine.market.days[-1])
