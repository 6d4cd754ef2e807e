import numpy as np
import pytest

from monitor.research.backtest.frontier import FIRST_RATIOS, bracket, ratios_wanted
from monitor.research.backtest.intervals import cpnr_interval, resampled_totals
from monitor.research.backtest.scores import traffic_light


@pytest.mark.parametrize("days", [1, 2, 7, 243])
def test_a_resample_has_as_many_days_as_the_period(days):
    assert (resampled_totals(np.ones(days)) == days).all()


def test_independent_days_give_about_the_binomial_interval():
    losses = (np.random.default_rng(0).random(4000) < 0.2).astype(float)
    half = 1.96 * np.sqrt(0.2 * 0.8 / 4000)
    assert cpnr_interval(losses, np.ones(4000)) == pytest.approx(
        losses.mean() + np.array([-half, half]), abs=0.003
    )


def test_losses_in_one_crash_give_a_wider_interval_than_scattered_ones():
    calls, scattered, crash = np.full(1000, 10.0), np.zeros(1000), np.zeros(1000)
    scattered[::20] = crash[500:550] = 10
    assert np.ptp(cpnr_interval(scattered, calls)) < 0.01
    assert np.ptp(cpnr_interval(crash, calls)) > 0.08


def test_no_losses_prove_less_when_the_calls_came_together():
    spread, together = np.ones(200), np.zeros(200)
    together[[10, 90]] = 100
    assert cpnr_interval(np.zeros(200), spread) == pytest.approx((0, 1 - 0.025 ** (1 / 200)))
    assert cpnr_interval(np.zeros(200), together) == pytest.approx((0, 1 - 0.025**0.5))
    assert cpnr_interval(together, together) == pytest.approx((0.025**0.5, 1))
    assert cpnr_interval(np.zeros(200), np.zeros(200)) is None


@pytest.mark.parametrize(
    ("calls", "cpnr", "interval", "light"),
    [
        (0, None, None, "none"),
        (100, 0.05, (0, 0.2), "green"),
        (99, 0.06, (0, 0.2), "amber"),
        (100, 0.06, (0, 0.2), "red"),
        (20, 0.5, (0.1, 0.8), "red"),
    ],
)
def test_traffic_light(calls, cpnr, interval, light):
    assert traffic_light(calls, cpnr, interval, 0.05) == light


@pytest.mark.parametrize(("calls", "found"), [(5, (1.02, 1.03)), (200, (1.14, 1.15)), (5000, (1.7, 1.71))])
def test_the_frontier_grows_until_it_brackets_the_calls(calls, found):
    assert bracket(grown(calls), calls)[:2] == found


@pytest.mark.parametrize("calls", [0, 10**9])
def test_calls_off_either_end_have_no_bracket(calls):
    assert bracket(grown(calls), calls) is None


def grown(calls):
    made, wanted = {}, FIRST_RATIOS
    while wanted:
        made |= {ratio: round(100 * (ratio - 1)) ** 2 for ratio in wanted}
        wanted = ratios_wanted(made, calls)
    return made
