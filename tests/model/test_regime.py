import pickle

import numpy as np
import pytest

from monitor.model.policy import Reason, Session
from monitor.model.regime import RegimePolicy
from monitor.model.regime_chain import FALLS, SHOCK, STEP, ZERO, prior_counts
from monitor.model.regime_tracker import RegimeTracker
from monitor.rules import Rules
from tests.model.parts import exposures


def returns(days=400, symbols=6, volatility=0.025, seed=1):
    steps = np.random.default_rng(seed).standard_t(4, (days, symbols)) * volatility / np.sqrt(2)
    return np.clip(steps, -0.095, 0.095)


def sessions(rows, limit=0.1, numbers=None):
    """A session for each row of returns; NaN is a day without a trade."""
    numbers = np.arange(rows.shape[1]) if numbers is None else np.array(numbers)
    limit, idle = np.broadcast_to(limit, len(numbers)), np.zeros(len(numbers), np.int64)
    for row in rows:
        on = ~np.isnan(row)
        locked = (limit > 0) & (row <= -limit)
        yield Session(
            numbers[on], 10 * (1 + row[on]), np.full(on.sum(), 10.0), limit[on], locked[on], idle[on]
        )
        idle = np.where(on, 0, idle + 1)


def taught(rows, limit=0.1, numbers=None, fill="next_tradable", grace_days=0, **margin):
    rules = Rules().changed(
        margin={"floor": 1.01, "cap": 3, **margin}, liquidation={"fill": fill, "grace_days": grace_days}
    )
    policy = RegimePolicy(rules)
    for session in sessions(rows, limit, numbers):
        policy.observe(session)
    return policy


def ratio(policy, symbol=0, cash=5):
    return policy.decide(None, exposures(symbol, 10, cash, 60)).ratio[0]


def crashed(days=4, symbols=slice(None)):
    rows = returns()
    rows[-days:, symbols] = -0.1
    return rows


@pytest.mark.parametrize("target", [0.01, 0.05, 0.2])
@pytest.mark.parametrize("cash", [1, 3, 5, 9])
def test_the_ratio_is_the_least_on_its_curve_to_meet_the_target_as_stated(target, cash):
    policy, loan = taught(returns(), target_cpnr=target), exposures(0, 10, cash, 30)
    curve, decided = policy.curve(None, loan), policy.decide(None, loan)
    assert decided.ratio[0] == curve.ratio[np.argmax(curve.cpnr <= target)]
    assert not decided.blind[0]
    assert (np.diff(curve.cpnr) <= 0).all()
    assert (np.diff(curve.call_probability) >= -1e-9).all()
    assert 0 < curve.call_probability[0] < curve.call_probability[-1] == 1


def test_reasons_name_the_floor_and_the_cap():
    loan = exposures(0, 10, 5, 30)
    decided = [
        taught(returns(), **bounds).decide(None, loan) for bounds in ({}, {"floor": 1.4}, {"cap": 1.03})
    ]
    assert [each.reason[0] for each in decided] == [Reason.MODEL, Reason.FLOOR, Reason.CAP]
    assert [each.ratio[0] for each in decided[1:]] == [1.4, 1.03]


def test_a_debt_covered_by_cash_cannot_lose():
    policy = taught(returns(), target_cpnr=1e-9)
    assert ratio(policy, cash=12) == 1.01
    curve = policy.curve(None, exposures(0, 10, 12, 30))
    assert np.isnan(curve.cpnr[curve.ratio <= 1.2]).all()
    assert not curve.call_probability[curve.ratio <= 1.2].any()
    assert not curve.cpnr[curve.ratio > 1.2].any()


def test_a_new_low_is_no_blind_spot():
    policy, loan = taught(returns() - 0.004), exposures(0, 10, 5, 120)
    curve = policy.curve(None, loan)
    assert curve.cpnr[0] > 0.5
    assert curve.call_probability[0] > 0.01


def test_a_crash_raises_the_ratio_and_calm_brings_it_back():
    calm = ratio(taught(returns()))
    assert ratio(taught(crashed())) >= calm + 0.1
    # Not all the way: the crash stays in the sample.
    assert calm < ratio(taught(np.vstack([crashed(), returns(150, seed=2)]))) < calm + 0.07


def test_a_quiet_spell_does_not_take_the_ratio_under_the_long_run():
    quiet = np.vstack([returns(1500), returns(100, volatility=0.002)])
    assert ratio(taught(quiet)) >= ratio(taught(returns(1500))) - 0.011


def test_a_suspended_symbol_follows_the_market():
    rows = crashed()
    rows[-30:, 0] = np.nan
    assert ratio(taught(rows)) >= ratio(taught(rows[:-4])) + 0.05


def test_a_symbol_that_crashes_alone_is_raised_above_the_rest():
    policy = taught(crashed(symbols=0))
    assert ratio(policy, 0) > ratio(policy, 1)


def test_waiting_for_a_buyer_or_through_grace_days_costs_ratio():
    at_the_limit, for_a_buyer = (
        ratio(taught(crashed(), fill=fill)) for fill in ("next_close", "next_tradable")
    )
    # Two limits of 10% lie between the barriers: 1 + 0.5 * (1 / 0.81 - 1).
    assert at_the_limit <= 1.12 < for_a_buyer
    by_grace = [ratio(taught(crashed(), grace_days=days)) for days in (0, 3, 10)]
    assert by_grace[0] < by_grace[1] < by_grace[2]


def test_each_symbol_is_judged_under_its_own_limit():
    rows = np.repeat(returns(symbols=1), 3, axis=1).clip(-0.045, 0.045) * np.linspace(0.5, 1, 400)[:, None]
    rows[-10:] = -0.045
    policy = taught(rows, limit=[0.05, 0.2, 0], fill="next_close")
    assert ratio(policy, 0) < ratio(policy, 1) == ratio(policy, 2)


def test_without_a_limit_the_fill_rule_makes_no_difference():
    ratios = {ratio(taught(crashed(), limit=0, fill=fill)) for fill in ("next_close", "next_tradable")}
    assert len(ratios) == 1


def test_one_symbol_is_market_enough():
    steady, wild = (ratio(taught(returns(symbols=1, volatility=size), limit=0)) for size in (0.01, 0.03))
    assert 1.02 < steady < 1.07 < wild < 1.2


@pytest.mark.parametrize("move", [0, -0.999, 50])
def test_flat_or_absurd_prices_give_a_ratio_within_bounds(move):
    rows = np.zeros((300, 2))
    rows[100::40] = move
    assert 1.01 <= ratio(taught(rows, limit=0)) <= 3


def test_short_history_gets_the_fixed_ratio():
    rows = returns()
    rows[:-5, 1] = rows[:-25, 2] = np.nan
    loans = exposures([0, 1, 2, 99], 10, 5, 30)
    decided = taught(rows).decide(None, loans)
    assert (decided.reason == Reason.SHORT_HISTORY).tolist() == [False, True, False, True]
    assert decided.ratio[[1, 3]].tolist() == [1.3, 1.3]
    for young in (taught(rows[:0]), taught(rows[:249])):
        assert (young.decide(None, loans).reason == Reason.SHORT_HISTORY).all()
        assert young.curve(None, exposures(0, 10, 5, 30)) is None


def test_a_decision_ignores_numbering_and_the_other_loans():
    rows, numbers = crashed(symbols=slice(2)), np.array([7, 2, 9, 0, 4, 1])
    plain, renumbered = taught(rows), taught(rows, numbers=numbers)
    together = plain.decide(None, exposures(np.arange(6), 10, np.arange(6), 30)).ratio
    assert together.tolist() == [ratio(renumbered, numbers[each], cash=each) for each in range(6)]
    curves = plain.curve(None, exposures(0, 10, 5, 9)), renumbered.curve(None, exposures(7, 10, 5, 9))
    assert np.array_equal(*curves)


def test_a_restart_that_only_observes_decides_alike():
    rows, running = crashed(), taught(returns(0))
    for session in sessions(rows):
        running.observe(session)
        ratio(running)
    loan = exposures(0, 10, 5, 9)
    assert np.array_equal(running.curve(None, loan), taught(rows).curve(None, loan))


def test_the_ratio_seldom_moves_in_a_steady_market():
    policy, ratios = taught(returns(1000, 30)), []
    for session in sessions(returns(250, 30, seed=3)):
        policy.observe(session)
        ratios.append(ratio(policy))
    assert np.count_nonzero(np.diff(ratios)) <= 10


def test_memory_does_not_grow_with_the_days():
    assert len(pickle.dumps(taught(returns(1500)))) == len(pickle.dumps(taught(returns(300))))


def test_seeing_runs_of_limit_downs_raises_the_estimate():
    rows = returns(1500)
    with_runs = rows.copy()
    for start in range(50, 1300, 50):
        with_runs[start : start + 5, start // 50 % 6] = -0.1
    assert ratio(taught(with_runs)) > ratio(taught(rows)) + 0.02


def test_a_limit_down_run_is_counted_as_one_move():
    tracker = RegimeTracker()
    for session in sessions(np.array([[0, -0.1, -0.1, -0.1, 0.05] + [0] * 15]).T):
        tracker.observe(session)
    counted = np.rint(tracker.counts.moves - prior_counts().moves)
    assert counted.sum(axis=1).tolist() == [16, 1]
    assert FALLS[counted[0] * (FALLS > SHOCK) > 0] == pytest.approx([-3 * np.log(0.9) / 0.025], abs=STEP / 2)
    assert counted[1, :ZERO].sum() == 1
