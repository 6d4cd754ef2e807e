import numpy as np
import pytest

from monitor.model import markov
from monitor.model.markov import MarkovPolicy
from monitor.model.policy import Exposures, Reason
from monitor.rules import Rules
from tests.model.parts import History, exposures, random_walk
from tests.model.plain import barriers, plain_chain

SERIES = [random_walk(seed, days) for seed, days in enumerate([800, 100, 900, 300, 800, 800, 249, 250])]
HISTORY = History(SERIES)


def random_loans(count):
    random = np.random.default_rng(count)
    symbol = random.integers(0, len(SERIES), count)
    debt = np.array([closes[-1] for closes in SERIES])[symbol] * random.uniform(0.8, 1.3, count)
    return exposures(symbol, debt, debt * random.uniform(0, 0.7, count), random.integers(1, 150, count))


def some(loans, which):
    return Exposures(*(column[which] for column in loans))


@pytest.mark.parametrize("recursion", ["paper", "exact"])
@pytest.mark.parametrize("unseen_call", ["safe", "unproven"])
@pytest.mark.parametrize(("cash_rate", "loan_rate"), [(0.0001, 0.0001), (0, 0.002), (0.004, 0.001)])
def test_short_cuts_never_change_a_decision(recursion, unseen_call, cash_rate, loan_rate):
    rules = Rules().changed(
        markov={"recursion": recursion, "unseen_call": unseen_call},
        interest={"cash_rate": cash_rate, "loan_rate": loan_rate},
    )
    policy, loans = MarkovPolicy(rules), random_loans(150)
    lowest = [plain_chain(closes[-800:].tolist(), 25)[0][0] for closes in SERIES]
    decisions = policy.decide(HISTORY, loans)
    for index, (ratio, reason, blind) in enumerate(zip(*decisions, strict=True)):
        loan = some(loans, [index])
        if (curve := policy.curve(HISTORY, loan)) is None:
            assert len(SERIES[loan.symbol[0]]) < 250
            assert (ratio, reason, blind) == (1.3, Reason.SHORT_HISTORY, False)
            continue
        meets = np.where(np.isnan(curve.cpnr), unseen_call == "safe", curve.cpnr <= 0.05)
        why = Reason.FLOOR if meets[0] else Reason.MODEL if meets.any() else Reason.CAP
        assert (ratio, reason) == (min(curve.ratio[meets], default=1.5), why)
        barrier, _ = barriers(loan.debt[0], loan.cash[0], ratio, loan.days_left[0], cash_rate, loan_rate)
        assert blind == (barrier[1:].max() <= lowest[loan.symbol[0]])
    assert set(decisions.reason) == {Reason.FLOOR, Reason.MODEL, Reason.CAP, Reason.SHORT_HISTORY}


@pytest.mark.parametrize("group", [2, 25])
def test_a_decision_does_not_depend_on_the_other_loans(monkeypatch, group):
    policy, loans = MarkovPolicy(Rules().changed(markov={"group": group})), random_loans(600)
    together = np.array(policy.decide(HISTORY, loans))
    for index in range(0, 600, 10):
        assert (np.array(policy.decide(HISTORY, some(loans, [index])))[:, 0] == together[:, index]).all()
    monkeypatch.setattr(markov, "BATCH_CLOSES", 1_600)
    monkeypatch.setattr(markov, "THREADS_FROM_LOANS", 1)
    order = np.random.default_rng(0).permutation(600)
    assert (np.array(policy.decide(HISTORY, some(loans, order))) == together[:, order]).all()


def test_money_counts_per_share():
    policy, loans = MarkovPolicy(Rules()), random_loans(100)
    larger = loans._replace(shares=loans.shares * 1024, cash=loans.cash * 1024, debt=loans.debt * 1024)
    assert (policy.decide(HISTORY, larger).ratio == policy.decide(HISTORY, loans).ratio).all()


def test_yearly_rates_are_spread_over_trading_days():
    def ratios(**interest):
        return (
            MarkovPolicy(Rules().changed(interest=interest)).decide(HISTORY, random_loans(100)).ratio.tolist()
        )

    yearly = ratios(convention="act/365", cash_rate=0, loan_rate=0.252)
    assert yearly == ratios(cash_rate=0, loan_rate=0.001) != ratios(cash_rate=0, loan_rate=0)


def test_at_the_windows_low_the_floor_is_given_and_flagged_blind():
    falling = np.linspace(30, 10, 800).round(2)
    decisions = MarkovPolicy(Rules()).decide(History([falling]), exposures(0, 10, 5, 30))
    assert [column[0] for column in decisions] == [1.1, Reason.FLOOR, True]


def test_a_full_window_is_enough_whatever_min_history_says():
    policy = MarkovPolicy(Rules().changed(markov={"depth": 100}))
    history = History([random_walk(0, 100), random_walk(0, 99), np.array([])], depth=100)
    reasons = policy.decide(history, exposures([0, 1, 2], 20, 30, 30)).reason
    assert reasons.tolist() == [Reason.FLOOR, Reason.SHORT_HISTORY, Reason.SHORT_HISTORY]


def test_no_loans_give_no_decisions():
    assert [len(column) for column in MarkovPolicy(Rules()).decide(HISTORY, random_loans(0))] == [0, 0, 0]
