"""What an account may still borrow, and what may leave it. Money is in cents, by account."""

import numpy as np

from monitor.arrays import Floats, Ints
from monitor.book.margin import LEAST_EQUITY_CENTS
from monitor.book.money import NOISE_CENTS
from monitor.book.sharing import in_turn, totals
from monitor.book.state.table import NEVER
from monitor.book.state.tables import NOT_SET, Kind, Origin
from monitor.book.valuation import Valuation

# Regulation T
_INITIAL_SHARE = 0.5


def available_margin(value: Valuation) -> Floats:
    """Not rounded. Under the ratio formula it is the Chinese exchanges' 保证金可用余额."""
    sums, contracts, holdings, marks = value.sums, value.contracts, value.holdings, value.marks
    if value.rules.margin.formula == "equity":
        spare: Floats = value.equity - _INITIAL_SHARE * (
            value.over_holdings(value.holding_worth) + sums.shorts
        )
        return spare
    counts = 1 - marks.margin_haircut
    not_bought = holdings.origin != Origin.BOUGHT
    collateral = value.over_holdings(value.holding_worth * counts[holdings.symbol] * not_bought)

    is_short, principal = contracts.kind == Kind.SHORT, contracts.debt_cents
    financed = _financed_shares(value) * marks.price[contracts.symbol] * 100
    gain = np.where(is_short, principal - value.contract_short, value.contract_stock + financed - principal)
    by_contract = (
        np.where(gain > 0, gain * counts[contracts.symbol], gain)
        - financed * counts[contracts.symbol]
        - np.where(is_short, value.contract_short, principal) * margin_ratios(value)
        - (value.contract_balance - principal)
    )
    return free_cash(value) + collateral + value.over_contracts(by_contract)


def margin_ratios(value: Valuation) -> Floats:
    """By contract: its own, or else its symbol's."""
    contracts, marks = value.contracts, value.marks
    is_short = contracts.kind == Kind.SHORT
    usual = np.where(is_short, marks.short_margin[contracts.symbol], marks.initial_margin[contracts.symbol])
    return np.where(contracts.margin_ratio == NOT_SET, usual, contracts.margin_ratio)


def free_cash(value: Valuation) -> Floats:
    """Cash less the proceeds of shorts."""
    return value.cash - value.over_contracts(
        value.contracts.debt_cents * (value.contracts.kind == Kind.SHORT)
    )


def _financed_shares(value: Valuation) -> Ints:
    """By contract. Together they count no more shares than the account holds, the earliest due first."""
    contracts, holdings, symbols = value.contracts, value.holdings, np.int64(len(value.marks))
    counted = np.zeros(len(contracts), np.int64)
    if not len(rows := np.flatnonzero((contracts.kind == Kind.FINANCING) & (contracts.shares > 0))):
        return counted
    position = contracts.account_row[rows] * symbols + contracts.symbol[rows]
    due_day = np.where(contracts.due_day[rows] == NEVER, -NEVER, contracts.due_day[rows])
    order = np.lexsort((due_day, position))
    rows = rows[order]
    positions, whose = np.unique(position[order], return_inverse=True)

    held_in = holdings.account_row * symbols + holdings.symbol
    place = positions.searchsorted(held_in) % len(positions)
    theirs = (positions[place] == held_in) & (holdings.origin != Origin.BOUGHT)
    held = totals(place[theirs], holdings.shares[theirs], len(positions))
    counted[rows] = in_turn(whose, contracts.shares[rows], held)
    return counted


def has_line(value: Valuation) -> bool:
    """Whether more limits a withdrawal than that some margin must remain."""
    return value.rules.margin.formula == "equity" or value.rules.margin.withdrawal_ratio is not None


def spare_above_line(value: Valuation) -> Floats:
    """How far an account stands above what must stay in it while it owes anything."""
    margin = value.rules.margin
    spare = value.remaining_margin() - 1
    if margin.formula == "equity":
        spare = np.minimum(spare, value.equity - LEAST_EQUITY_CENTS)
    if margin.withdrawal_ratio is not None:
        spare = np.minimum(spare, value.assets - margin.withdrawal_ratio * value.debt)
    return np.minimum(spare, available_margin(value)) if has_line(value) else spare


def withdrawable(value: Valuation) -> Floats:
    """In whole cents. Nothing is, under a call or while a price is doubted or a short has none."""
    unpaid = value.over_holdings(value.holding_unpaid)
    spare, cash = spare_above_line(value), free_cash(value) - unpaid
    # Under the equity formula a withdrawal may itself be borrowed.
    most = spare - unpaid if value.rules.margin.formula == "equity" else np.minimum(spare, cash)
    most = np.where(value.debt > 0, most, np.maximum(most, cash))
    barred = value.accounts.is_called() | value.held | (value.over_contracts(value.contract_unpriced) > 0)
    return np.where(barred, 0, np.maximum(np.floor(most + NOISE_CENTS), 0))
