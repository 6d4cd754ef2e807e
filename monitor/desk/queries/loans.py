"""An account's open contracts and its holdings, one by one."""

from typing import Any

import numpy as np

from monitor.arrays import Columns, Ints
from monitor.book.available import margin_ratios
from monitor.book.engine import Engine
from monitor.book.money import whole
from monitor.book.state.table import NEVER
from monitor.book.state.tables import NOT_SET, Kind, Origin
from monitor.book.steps.ratios import REASONS
from monitor.book.valuation import Valuation
from monitor.desk import responses
from monitor.desk.queries import figures
from monitor.desk.queries.barriers import call_prices
from monitor.desk.queries.columns import records, taken

_OF_LOANS_ONLY = ("term", "days_left", "stock", "cash", "pledged")


def loan_records(engine: Engine, value: Valuation, rows: Ints) -> list[dict[str, Any]]:
    """Some contracts of a part of the book."""
    book, contracts, holdings, marks = value.book, value.contracts, value.holdings, value.marks
    account = taken(
        figures.account_columns(value) | {"due": value.accounts.due_day}, contracts.account_row[rows]
    )
    symbol, ratio, account_row = (
        contracts.symbol[rows],
        value.contract_ratio[rows],
        contracts.account_row[rows],
    )
    assets, debt, is_loan = value.contract_assets[rows], value.contract_debt[rows], contracts.is_loan()[rows]
    price = np.where(contracts.kind[rows] == Kind.SHORT, marks.short_price[symbol], marks.price[symbol])
    pooled = ~is_loan | (value.rules.margin.formula == "equity")
    due_day = book.due_days(rows, engine.market.calendar)
    columns = {
        name: account[name] for name in ("account", "state", "cushion", "rise_cushion", "top_up", "due")
    } | {
        "loan": contracts.loan[rows],
        "symbol": symbol,
        "opened": contracts.opened_day[rows],
        "term": contracts.term_days[rows],
        "days_left": value.contract_days_left[rows],
        "shares": value.contract_shares[rows],
        "price": np.where(price > 0, price, np.nan),
        "idle_days": marks.idle_days[symbol],
        "stale": value.contract_stale[rows],
        "stock": value.contract_stock[rows],
        "cash": value.contract_cash[rows],
        "pledged": value.contract_pledged[rows],
        "collateral": np.where(pooled, account["collateral"], assets),
        "debt": debt,
        "ratio": np.where(pooled, account["ratio"], figures.quotient(assets, debt)),
        "required_ratio": ratio,
        "required": np.where(pooled, account["requirement"], ratio * debt),
        "remaining_margin": np.where(pooled, account["remaining_margin"], whole(assets - ratio * debt)),
        "pooled": pooled,
        "blind": np.where(is_loan, contracts.blind[rows], value.accounts.blind[account_row]),
        "reason": np.where(is_loan, contracts.reason[rows], value.accounts.reason[account_row]),
        "side": contracts.kind[rows],
        "principal": contracts.debt_cents[rows] * 1.0,
        "interest": value.contract_balance[rows] - contracts.debt_cents[rows],
        "rate": np.where(contracts.rate[rows] == NOT_SET, book.interest.loan_rate, contracts.rate[rows]),
        "margin_ratio": margin_ratios(value)[rows],
        "contract_due": np.where(due_day == -NEVER, NEVER, due_day),
        "unpriced": value.contract_unpriced[rows],
        **call_prices(engine, value, account_row, symbol),
    }
    found = dict(zip(rows.tolist(), records(columns, book.clients, book.symbols), strict=True))
    for record in found.values():
        if record["side"] != Kind.LOAN:
            record |= dict.fromkeys(_OF_LOANS_ONLY)
        record["reason"], record["side"] = REASONS[record["reason"]], Kind(record["side"]).name.lower()
        record["top_up"] = record["due"] and record["top_up"]
        record["pledges"] = []
    others = np.isin(holdings.contract_row, rows) & (holdings.origin != Origin.BOUGHT) & (holdings.shares > 0)
    for row in sorted(
        np.flatnonzero(others).tolist(), key=lambda row: book.symbols[holdings.symbol.item(row)]
    ):
        found[holdings.contract_row[row]]["pledges"].append(
            responses.Pledged(
                symbol=book.symbols[holdings.symbol[row]],
                shares=int(holdings.shares[row]),
                price=round(value.holding_price[row], 10),
                haircut=value.holding_haircut[row],
            )
        )
    return list(found.values())


def holding_records(engine: Engine, value: Valuation) -> list[dict[str, Any]]:
    """All that one client holds, by symbol, the largest first."""
    holdings, marks = value.holdings, value.marks
    rows = np.flatnonzero((holdings.shares > 0) | (holdings.fraction > 0))
    symbol, place = np.unique(holdings.symbol[rows], return_inverse=True)
    shares = np.zeros(len(symbol), np.int64)
    np.add.at(shares, place, holdings.shares[rows])
    columns: Columns = {
        "symbol": symbol,
        "shares": shares,
        "fraction": np.bincount(place, holdings.fraction[rows]) * 1.0,
        "price": np.where(marks.price[symbol] > 0, marks.price[symbol], np.nan),
        "value": np.bincount(place, value.holding_worth[rows]) * 1.0,
        "haircut": marks.margin_haircut[symbol],
        "stale": marks.idle_days[symbol] > 0,
    }
    if len(value.accounts) == 1:
        columns |= call_prices(engine, value, np.zeros(len(symbol), np.int64), symbol)
    largest_first = np.argsort(-columns["value"], kind="stable")
    return records(taken(columns, largest_first), value.book.clients, value.book.symbols)
