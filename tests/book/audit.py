"""A second, plain set of books kept from events alone, to hold the real ones to."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np


@dataclass
class Account:
    symbol: str
    shares: int
    cash: float
    debt: float
    pledged: Counter = field(default_factory=Counter)


class Audit:
    """Each day it checks that every share and cent that moved is explained by an event or by interest."""

    def __init__(self, engine):
        self.engine, self.loans, self.principal, self.day = engine, {}, {}, None

    def check(self, events):
        book = self.engine.book
        days = (events[-1].date - self.day).days if self.day else 0
        self.day = events[-1].date
        rates = book.interest
        assert rates.convention == "act/360"
        for name, (cash, debt) in self.principal.items():
            self.loans[name].cash += cash * rates.cash_rate * days / 360
            self.loans[name].debt += debt * rates.loan_rate * days / 360
        for event in events:
            if handler := getattr(self, event.type, None):
                handler(event)

        rows = book.loans.open_rows()
        names = book.loans.loan[rows].tolist()
        assert sorted(names) == sorted(self.loans)
        kept = [self.loans[name] for name in names]
        cash, debt = book.cash.value(rows) / 100, book.debt.value(rows) / 100
        # A balance is rounded to the cent whenever it moves.
        allowed = 0.00501
        assert book.loans.shares[rows].tolist() == [loan.shares for loan in kept]
        assert [dict(each or ()) for each in book.loans.pledges[rows]] == [
            dict(+loan.pledged) for loan in kept
        ]
        assert (np.abs(cash - [loan.cash for loan in kept]) <= allowed).all()
        assert (np.abs(debt - [loan.debt for loan in kept]) <= allowed).all()
        assert (cash >= 0).all() and (debt >= 0).all()
        for loan, balances in zip(kept, zip(cash.tolist(), debt.tolist(), strict=True), strict=True):
            loan.cash, loan.debt = balances
        earning = zip(
            (book.loans.cash_cents[rows] / 100).tolist(),
            (book.loans.debt_cents[rows] / 100).tolist(),
            strict=True,
        )
        self.principal = dict(zip(names, earning, strict=True))

    def loan_opened(self, event):
        assert abs(event.debt - event.shares * event.price) < 0.00501
        self.loans[event.loan] = Account(event.symbol, event.shares, event.cash, event.debt)

    def instruction_applied(self, event):
        loan = self.loans[event.loan]
        loan.cash += {"deposit": 1, "withdraw": -1}.get(event.kind, 0) * (event.amount or 0)
        loan.debt -= event.amount if event.kind == "repay" else 0
        loan.pledged = Counter(event.pledged)

    def corporate_action(self, event):
        loan = self.loans[event.loan]
        assert event.previous_shares == (loan.pledged[event.symbol] if event.pledged else loan.shares)
        assert -1e-6 < event.previous_shares * event.split - event.shares < 1
        symbol = self.engine.book.symbols.find(event.symbol)
        [price] = [
            each.price
            for each in self.engine.market.adjustments[symbol]
            if each.ex_day == np.datetime64(event.ex_date).astype(int)
        ]
        worth_before = event.previous_shares * (price * event.split + event.dividend)
        assert abs(event.shares * price + event.cash_added - worth_before) < 0.00501
        self._move(loan, event, event.shares - event.previous_shares)
        loan.cash += event.cash_added

    def liquidation(self, event):
        loan = self.loans[event.loan]
        self._move(loan, event, -event.shares)
        raised = event.shares * event.price
        if not event.partial:
            assert loan.shares == 0
            raised += loan.cash - loan.debt
            del self.loans[event.loan]
        spent = event.result + sum((event.repaid or {}).values()) + event.cash_added
        assert abs(raised - spent) < 0.0151
        for name, amount in (event.repaid or {}).items():
            self.loans[name].debt -= amount
        if keeper := event.loan if event.partial else event.carried_to:
            self.loans[keeper].cash += event.cash_added
            self.loans[keeper].pledged += Counter() if event.partial else loan.pledged

    def loan_matured(self, event):
        loan = self.loans.pop(event.loan)
        assert event.shares == loan.shares
        assert abs(event.cash - loan.cash) < 0.0101 and abs(event.debt - loan.debt) < 0.0101
        if event.debt_carried:
            assert event.debt_carried == -event.result
            self.loans[event.carried_to].debt += event.debt_carried
        if event.retained:
            assert 0 < event.retained <= event.result + (event.debt + 0.01) * (event.type == "loan_repaid")
            self.loans[event.carried_to].cash += event.retained

    loan_repaid = loan_matured

    @staticmethod
    def _move(loan, event, shares):
        if event.pledged:
            loan.pledged[event.symbol] += shares
        else:
            loan.shares += shares
        assert loan.shares >= 0 and loan.pledged[event.symbol] >= 0
