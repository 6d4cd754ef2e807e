import tracemalloc

import numpy as np
import pytest

from monitor import limits
from monitor.errors import InputError
from monitor.model.chain import fit_chain
from monitor.model.cpnr import INITIAL_MARGINS, cpnr, deduce_systems, is_adequate, least_ratio
from monitor.rules import Rules
from tests.model.parts import random_walk
from tests.model.plain import barriers, by_every_path, by_propositions, plain_chain


def compare(closes, group, term, random, recursion, reference, highest_rate):
    """Check one random loan; return its CPNR."""
    margin, ratio = random.uniform(0, 0.5), random.uniform(1.01, 1.5)
    cash_rate, loan_rate = random.uniform(0, highest_rate, 2)
    path = barriers(closes[-1], margin * closes[-1], ratio, term, cash_rate, loan_rate)
    call, loss = reference(plain_chain(closes, group), *path)
    rates = {"cash_rate": cash_rate, "loan_rate": loan_rate}
    risk = cpnr(fit_chain(closes, group), margin, ratio, term, recursion=recursion, **rates)
    assert risk[:2] == pytest.approx((loss / call if call else 0, call), abs=1e-11)
    return risk.cpnr


def test_the_exact_recursion_agrees_with_every_path_of_small_chains():
    random, values = np.random.default_rng(0), []
    for _ in range(200):
        closes = random.choice(random.uniform(6, 12, 4), 25).tolist()
        values.append(compare(closes, 1, int(random.integers(1, 6)), random, "exact", by_every_path, 0.01))
    assert sum(0 < value < 1 for value in values) > 40


def test_the_paper_recursion_agrees_with_its_propositions_over_long_terms():
    random, values = np.random.default_rng(0), []
    for seed, term in enumerate([1, 2, 31, 32, 33, 64, 65, 250] * 12 + [limits.TERM_DAYS]):
        closes, group = random_walk(seed, 400, 0.05).tolist(), int(random.choice([3, 25]))
        values.append(compare(closes, group, term, random, "paper", by_propositions, 0.002))
    assert sum(0 < value < 1 for value in values) > 30


@pytest.mark.parametrize("recursion", ["paper", "exact"])
def test_edges_of_the_chain(recursion):
    flat, walk = fit_chain([10, 10]), fit_chain(random_walk(1))
    assert cpnr(flat, 0.5, 1.3, recursion=recursion) == (0, 0, True)
    assert cpnr(flat, 0.1, 1.3, recursion=recursion) == (0, 1, False)
    assert cpnr(flat, 0, 1.3, recursion=recursion) == (1, 1, False)
    assert cpnr(walk, 2, 1.3, limits.TERM_DAYS, recursion=recursion) == (0, 0, True)


def test_a_level_on_the_barrier_is_not_below_it():
    chain = fit_chain([8, 6, 8], group=1)
    assert cpnr(chain, 0.5, 1.25, cash_rate=0, loan_rate=0) == (0, 0, True)
    assert cpnr(chain, 0.5, 1.26, cash_rate=0, loan_rate=0) == (0, 1, False)


@pytest.mark.parametrize("recursion", ["paper", "exact"])
def test_a_cpnr_equal_to_the_target_meets_it(recursion):
    chain = fit_chain([10, 9] * 19 + [10, 1, 10], group=1)
    options = {"term": 1, "recursion": recursion}
    assert cpnr(chain, 0.15, 1.1, **options).cpnr == pytest.approx(0.05)
    assert least_ratio(chain, 0.15, **options) == 1.1
    assert least_ratio(chain, 0.15, target_cpnr=0.0499, **options) is None


def test_an_inadequate_ratio_counts_only_when_asked_for():
    flat = fit_chain([10, 10])
    assert least_ratio(flat, 0.2, unseen_call="unproven", cash_rate=0, loan_rate=0) is None
    assert (
        least_ratio(flat, 0.2, unseen_call="unproven", cash_rate=0, loan_rate=0, adequate_only=False) == 1.21
    )


def test_adequacy_is_not_decided_by_rounding():
    assert all(is_adequate(cents / 100, (100 + cents) / 100) for cents in range(100))
    assert not is_adequate(0.29, 1.3)


def test_a_tie_for_the_deduced_system_goes_to_the_smaller_margin():
    chain = fit_chain([10, 10])
    rules = Rules().changed(margin={"floor": 1.11})
    systems = deduce_systems(chain.arrays, np.array([10.0]), 30, rules)
    assert INITIAL_MARGINS[systems.ratios[0] == 1.11].tolist() == [cents / 100 for cents in range(11, 101)]
    assert (systems.initial_margin[0], systems.ratio[0]) == (0.55, 1.11)


def test_thousands_of_states_need_no_square_matrix():
    closes = 20 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, 20_000)))
    cpnr(fit_chain([1, 2]), 0.5, 1.3)
    tracemalloc.start()
    try:
        chain = fit_chain(closes, group=1, depth=20_000)
        risk = cpnr(chain, 0.1, 1.3)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (chain.states, risk.call_probability) == (20_000, 1)
    assert peak_bytes < 50e6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda chain: cpnr([1, 2], 0.5, 1.3), "fit_chain"),
        (lambda chain: cpnr(chain, 50, 1.3), "0.5 is 50%"),
        (lambda chain: cpnr(chain, float("nan"), 1.3), "initial margin"),
        (lambda chain: cpnr(chain, 0.5, 130), "1.3 is 130%"),
        (lambda chain: cpnr(chain, 0.5, 0.3), "ratio must be above 1"),
        (lambda chain: cpnr(chain, 0.5, 1.3, 0), "term must be"),
        (lambda chain: cpnr(chain, 0.5, 1.3, limits.TERM_DAYS + 1), "term must be"),
        (lambda chain: cpnr(chain, 0.5, 1.3, loan_rate=0.08), "looks like a yearly"),
        (lambda chain: cpnr(chain, 0.5, 1.3, recursion="fast"), "recursion"),
        (lambda chain: least_ratio(chain, 0.5, target_cpnr=5), "target_cpnr"),
        (lambda chain: least_ratio(chain, 0.5, floor=1.6), "above cap"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(fit_chain([1, 2, 3]))
