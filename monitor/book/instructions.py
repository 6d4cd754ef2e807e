"""What a broker asks of the book. These are also the wire format; amounts are in currency units."""

import datetime as dt
from typing import Annotated, get_args

from msgspec import Meta, Struct

from monitor import limits

Name = Annotated[str, Meta(min_length=1, max_length=limits.ID_LENGTH)]
Symbol = Annotated[str, Meta(min_length=1, max_length=limits.SYMBOL_LENGTH)]
Shares = Annotated[int, Meta(ge=1, le=limits.SHARES)]
Term = Annotated[int, Meta(ge=1, le=limits.TERM_DAYS)]
Amount = Annotated[float, Meta(ge=0.01, le=limits.AMOUNT)]


# An unknown field is an error: a repayment with a misspelt `amount` would otherwise end the loan.
class _Instruction(Struct, frozen=True, kw_only=True, gc=False, tag_field="type", forbid_unknown_fields=True):
    id: Name
    date: dt.date


class Open(_Instruction, frozen=True, kw_only=True, tag="open"):
    """Lend the price of `shares` against a deposit of `cash`, for `term` trading days."""

    loan: Name
    account: Name
    symbol: Symbol
    shares: Shares
    cash: Annotated[float, Meta(ge=0, le=limits.AMOUNT)]
    term: Term
    price: Annotated[float, Meta(gt=0, le=limits.PRICE)] | None = None
    ratio: Annotated[float, Meta(ge=1, le=limits.RATIO)] | None = None


class Deposit(_Instruction, frozen=True, kw_only=True, tag="deposit"):
    """Add cash to a loan's collateral."""

    loan: Name
    amount: Amount


class Pledge(_Instruction, frozen=True, kw_only=True, tag="pledge"):
    """Add other shares to a loan's collateral."""

    loan: Name
    symbol: Symbol
    shares: Shares


class Repay(_Instruction, frozen=True, kw_only=True, tag="repay"):
    """Pay off debt with outside money. With no amount it pays all of it and ends the loan."""

    loan: Name
    amount: Amount | None = None


class Extend(_Instruction, frozen=True, kw_only=True, tag="extend"):
    """Lengthen a loan's term by `days` trading days."""

    loan: Name
    days: Term


class Release(_Instruction, frozen=True, kw_only=True, tag="release"):
    """Hand back pledged shares."""

    loan: Name
    symbol: Symbol
    shares: Shares


class Withdraw(_Instruction, frozen=True, kw_only=True, tag="withdraw"):
    """Take cash out of a loan's collateral."""

    loan: Name
    amount: Amount


class Confirm(_Instruction, frozen=True, kw_only=True, tag="confirm"):
    """Confirm a price that raised `price_anomaly`, so that the symbol's calls go ahead."""

    symbol: Symbol


class Settle(_Instruction, frozen=True, kw_only=True, tag="settle"):
    """End every loan on a delisted symbol at `price`, which may be 0."""

    symbol: Symbol
    price: Annotated[float, Meta(ge=0, le=limits.PRICE)]


# A day's instructions apply in this order, so money comes in before any goes out.
Instruction = Open | Deposit | Pledge | Repay | Extend | Release | Withdraw | Confirm | Settle
KINDS: tuple[type[Instruction], ...] = get_args(Instruction)


def kind_of(instruction: Instruction) -> str:
    return str(instruction.__struct_config__.tag)
