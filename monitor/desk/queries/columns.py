"""Tables that are held as columns: cut, joined, and turned into the API's records."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.arrays import Columns, Flags, Ints, Smalls
from monitor.book.money import amounts
from monitor.book.standing import STATES
from monitor.book.state.table import NEVER, NO_SYMBOL
from monitor.book.state.tables import Obstacle
from monitor.market.days import date_of
from monitor.market.names import Names

_MONEY = {
    *("collateral", "debt", "required", "remaining_margin", "top_up", "shortfall"),
    *("loss", "value", "stock", "cash", "pledged", "owned", "short", "principal", "interest"),
    *("equity", "requirement", "available_margin", "withdrawable"),
}


def taken(columns: Columns, chosen: Ints | Flags | Smalls) -> Columns:
    return {name: column[chosen] for name, column in columns.items()}


def joined(parts: Sequence[Columns]) -> Columns:
    """Empties the parts as it goes, so that a large table is never held twice."""
    return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}


def records(columns: Columns, accounts: Names, symbols: Names) -> list[dict[str, Any]]:
    """Columns as the API shows them: names for numbers, currency for cents, and null for NaN."""

    def shown(name: str, column: NDArray[Any]) -> list[Any]:
        if name in _MONEY:
            return amounts(column)
        if column.dtype.kind == "f":
            rounded = np.round(column, 10 if "price" in name else 6)
            return list(np.where(np.isfinite(column), rounded, np.array(None)))
        values: list[Any] = column.tolist()
        match name:
            case "account":
                return accounts.of(column)
            case "symbol":
                return [None if each == NO_SYMBOL else symbols[each] for each in values]
            case "name":
                return [each or None for each in values]
            case "state":
                return [STATES[each] for each in values]
            case "obstacle":
                return [Obstacle(each).name.lower() if each else None for each in values]
            case "called" | "due" | "opened" | "contract_due":
                return [None if each == NEVER else date_of(each) for each in values]
        return values

    lists = [shown(name, column) for name, column in columns.items()]
    return [dict(zip(columns, values, strict=True)) for values in zip(*lists, strict=True)]
