"""What became of each loan, of accounts, and of the book, gathered from events as they pass."""

import datetime as dt
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import groupby, starmap
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct

from monitor.book import events
from monitor.book.events import Event
from monitor.book.money import to_cents, whole
from monitor.book.state.book import Book

IMPLIED = "implied"
MOST_KEPT = 100


class LoanOutcome(Struct, gc=False, array_like=True):
    """A row of `loans.csv`. Up to `adequate` it is the loan as opened; `call_date` is its first call."""

    loan: str
    account: str
    symbol: str
    opened: dt.date
    price: float
    shares: int
    cash: float
    debt: float
    term: int
    opening_ratio: float
    adequate: bool
    last_ratio: float
    status: str = "open"  # or "called", "liquidated", "matured", "repaid"
    calls: int = 0
    call_date: dt.date | None = None
    end_date: dt.date | None = None
    end_price: float | None = None
    result: float | None = None


# The fields of `loan_opened` that a `LoanOutcome` starts with.
_AS_OPENED = attrgetter(
    *("loan", "account", "symbol", "opened", "price", "shares", "cash", "debt", "term"),
    *("required_ratio", "adequate", "required_ratio"),
)


class AccountOutcome(Struct, gc=False):
    """Of one that was called as a whole. `sales` are simulated or ordered."""

    account: str
    call_date: dt.date
    calls: int = 0
    sales: int = 0
    lowest_ratio: float = np.inf
    loss: float = 0.0


class DayFigures(NamedTuple):
    date: dt.date
    open_loans: int
    calls: int
    sales: int


class Outcomes:
    def __init__(self) -> None:
        self.loans: dict[str, LoanOutcome] = {}
        self.days: list[DayFigures] = []
        self.counts: Counter[str] = Counter()
        self.first_rejections: list[events.InstructionRejected] = []
        self.called_accounts: dict[str, AccountOutcome] = {}
        self.account_losses: list[events.Liquidation] = []
        # Whether any account has had cash or holdings of its own, or sales are ordered.
        self.has_accounts = False
        # What a person should look into, by the key that `summary` counts it under.
        self.findings: Counter[str] = Counter()
        self.first_findings: dict[str, list[Event]] = defaultdict(list)
        self._losses = self._loss_cents = self._contracts = self._lent_cents = 0
        # How often a symbol's price was doubted for each cause, or an action was implied.
        self.doubts: Counter[tuple[str, str]] = Counter()
        self._implied_on: dict[str | None, dt.date] = {}
        self._sold_on: dict[str | None, dt.date] = {}

    def take(self, batch: Iterable[Event]) -> None:
        """Events come in runs of one type, and nearly all of a large book's are of the first three here."""
        for kind, group in groupby(batch, type):
            run: list[Any] = list(group)
            self.counts[run[0].type] += len(run)
            if kind is events.LoanOpened:
                self._open(run)
            elif kind is events.LoanMatured:
                self._end(run, "matured")
            elif kind is not events.MarginWarning:
                self._take_each(run)

    def _take_each(self, run: list[Event]) -> None:
        for event in run:
            match event:
                case events.RatioChanged():
                    for change in event.loans:
                        self.loans[change.loan].last_ratio = change.ratio
                case events.MarginCall():
                    for loan in self._named(event):
                        loan.status, loan.calls = "called", loan.calls + 1
                        loan.call_date = loan.call_date or event.date
                    if event.loan is None:
                        self._account(event).calls += 1
                case events.SaleOrdered():
                    self._account(event).sales += 1
                case events.CallCured():
                    for loan in self._named(event):
                        loan.status = "open" if loan.status == "called" else loan.status
                case events.Liquidation(loan=None):
                    self._sell(event)
                case events.Liquidation(partial=False):
                    self._end([event], "liquidated")
                    self._count_loss(event)
                case events.LoanRepaid():
                    self._end([event], "repaid")
                case events.InstructionRejected() if len(self.first_rejections) < MOST_KEPT:
                    self.first_rejections.append(event)
                case events.BookDifference():
                    self._find("differences", event)
                case events.PositionUnvalued():
                    self._find("unvalued", event)
                case events.TradeBooked(adequate=False) | events.InstructionApplied(adequate=False):
                    self._find("flagged", event)
                case events.PriceAnomaly():
                    self._find("anomalies", event)
                    self.doubts[event.symbol or "", event.cause or "move"] += 1
                case events.CorporateAction(implied=True) if self._implied_on.get(event.symbol) != event.date:
                    self._implied_on[event.symbol] = event.date
                    self._find("implied", event)
                    self.doubts[event.symbol or "", IMPLIED] += 1
                case events.DayClosed():
                    if event.missing:
                        self._find("days", event)
                    self.days.append(
                        DayFigures(event.date, event.open_loans, event.calls, event.liquidations)
                    )

    def look_at(self, book: Book) -> None:
        """After a day's events. Contracts come and go by snapshots and sales with no event of their own."""
        self.has_accounts |= bool(book.accounts.stands_alone.any())
        if not self.has_accounts:
            return
        contracts, date = book.contracts, self.days[-1].date
        new = np.flatnonzero((contracts.booked_day == book.day) & ~contracts.is_loan() & contracts.is_open())
        new = new[[name not in book.ended_ids for name in contracts.loan[new].tolist()]]
        self._contracts += len(new)
        self._lent_cents += int(contracts.debt_cents[new].sum())
        for name in contracts.loan[contracts.ended_day == book.day].tolist():
            if (loan := self.loans.get(name)) and not loan.end_date and book.contract_row(name) is None:
                sold = self._sold_on.get(loan.account) == date
                loan.status, loan.end_date = "liquidated" if sold else "repaid", date

    def settle(self, still_called: set[str]) -> None:
        """A sale that restores an account ends its call without an event of its own, so the book is asked."""
        for loan in self.loans.values():
            if loan.end_date is None:
                loan.status = "called" if loan.loan in still_called else "open"

    def summary(self) -> dict[str, Any]:
        """`realised_cpnr` is the share of calls that ended in a loss."""
        calls, statuses = self.counts["margin_call"], Counter(loan.status for loan in self.loans.values())
        lent_cents = self._lent_cents
        of_accounts = {
            "contracts": self._contracts,
            "trades": self.counts["trade_booked"],
            "sales_ordered": self.counts["sale_ordered"],
            **{name: self.findings[name] for name in ("differences", "unvalued", "flagged")},
        }
        return {
            "first_day": str(self.days[0].date),
            "last_day": str(self.days[-1].date),
            "days": len(self.days),
            "loans": len(self.loans),
            "lent": lent_cents / 100,
            "warnings": self.counts["margin_warning"],
            "calls": calls,
            "cured": self.counts["call_cured"],
            "liquidations": self.counts["liquidation"],
            "losses": self._losses,
            "loss": self._loss_cents / 100,
            "loss_bp": round(self._loss_cents / lent_cents * 10_000, 4) if lent_cents else None,
            "realised_cpnr": round(self._losses / calls, 6) if calls else None,
            "matured": statuses["matured"],
            "repaid": statuses["repaid"],
            "open_loans": statuses["open"] + statuses["called"],
            "called_loans": statuses["called"],
            "rejected": self.counts["instruction_rejected"],
            **(of_accounts if self.has_accounts else {}),
            "events": dict(sorted(self.counts.items())),
        }

    def _open(self, run: list[events.LoanOpened]) -> None:
        loans = list(starmap(LoanOutcome, map(_AS_OPENED, run)))
        self.loans.update({each.loan: each for each in loans})
        self._lent_cents += sum(map(int, whole(np.array([each.debt for each in loans]) * 100).tolist()))

    def _named(self, event: events.MarginCall | events.CallCured) -> list[LoanOutcome]:
        """Not every contract was opened as a loan."""
        return [loan for name in event.loans or [event.loan or ""] if (loan := self.loans.get(name))]

    def _account(self, event: events.MarginCall | events.SaleOrdered | events.Liquidation) -> AccountOutcome:
        name = event.account or ""
        account = self.called_accounts.setdefault(name, AccountOutcome(name, event.date))
        if not isinstance(event, events.Liquidation) and event.ratio is not None:
            account.lowest_ratio = min(account.lowest_ratio, event.ratio)
        return account

    def _sell(self, event: events.Liquidation) -> None:
        self._sold_on[event.account] = event.date
        self._count_loss(event)
        self.account_losses += [event] * (event.result < 0)
        if event.reason == "margin_call" and not event.contract_due:
            account = self._account(event)
            account.sales, account.loss = account.sales + 1, account.loss - event.result

    def _count_loss(self, event: events.Liquidation) -> None:
        self._losses += event.result < 0 and event.reason == "margin_call" and not event.contract_due
        self._loss_cents += max(to_cents(-event.result), 0)

    def _find(self, kind: str, event: Event) -> None:
        self.findings[kind] += 1
        if self.findings[kind] <= MOST_KEPT:
            self.first_findings[kind].append(event)

    def _end(
        self, run: list[events.Liquidation | events.LoanMatured | events.LoanRepaid], status: str
    ) -> None:
        for event in run:
            if (loan := self.loans.get(event.loan or "")) is None or loan.end_date:
                continue
            loan.status, loan.end_date = status, event.date
            loan.end_price, loan.result = event.price, event.result
            if event.carried_to and not isinstance(event, events.Liquidation):
                # What stays with the account is in the result of the loan that takes it over.
                kept = to_cents(event.retained) + to_cents(event.retained_shares_value or 0)
                loan.result = (to_cents(event.result) + to_cents(event.debt_carried) - kept) / 100
