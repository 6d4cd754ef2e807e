"""Values from a separate implementation, on real prices."""

import json

import numpy as np
import pandas as pd
import pytest

from monitor.model.chain import fit_chain
from monitor.model.cpnr import cpnr, deduce_systems, least_ratio
from monitor.model.markov import MarkovPolicy
from monitor.settings import load_settings
from tests.model.parts import History, exposures


def cases(shared, name):
    return json.loads((shared / "cases" / name).read_text())


def closes_of(shared, case):
    return pd.read_csv(shared / case["file"], index_col="date").close


@pytest.fixture
def quotes(shared):
    return [
        (case, fit_chain(closes_of(shared, case)[: case["date"]])) for case in cases(shared, "quotes.json")
    ]


def test_chains_match_the_reference(quotes):
    for case, chain in quotes:
        test = chain.markov_test()
        assert (chain.price, chain.states, chain.state) == (
            case["price"],
            case["states"],
            case["state_from_0"],
        )
        assert test.degrees_of_freedom == case["degrees_of_freedom"]
        assert test.chi_square == pytest.approx(case["chi_square"], abs=1e-4)


@pytest.mark.parametrize("recursion", ["paper", "exact"])
def test_probabilities_match_the_reference(quotes, recursion):
    for case, chain in quotes:
        for point in case[recursion]["points"]:
            risk = cpnr(chain, point["initial_margin"], point["ratio"], case["term"], recursion=recursion)
            assert risk[:2] == pytest.approx((point["cpnr"], point["call_probability"]), abs=1e-9)


@pytest.mark.parametrize("recursion", ["paper", "exact"])
@pytest.mark.parametrize("unseen_call", ["safe", "unproven"])
def test_least_ratios_and_deduced_systems_match_the_reference(quotes, recursion, unseen_call):
    method = {"recursion": recursion, "unseen_call": unseen_call}
    rules = load_settings("paper").changed(markov=method)
    for case, chain in quotes:
        expected = case[recursion][f"unseen_call={unseen_call}"]
        systems = deduce_systems(chain.arrays, np.array([chain.price]), case["term"], rules)
        assert [systems.initial_margin[0], systems.ratio[0]] == expected["deduced"]
        assert np.isfinite(systems.ratios).sum() == expected["indifference_set_size"]
        for margin, ratio in expected["least_ratio_at"].items():
            assert least_ratio(chain, float(margin), case["term"], floor=1.01, **method) == ratio


def test_active_ratios_match_the_reference_day_by_day(shared):
    policy = MarkovPolicy(load_settings("paper"))
    modelled = [case for case in cases(shared, "loans.json") if case["loan"]["ratio"] is None]
    assert len(modelled) == 5
    for case in modelled:
        loan, closes = case["loan"], closes_of(shared, case)
        opened, days = closes.index.get_loc(loan["date"]), np.arange(len(case["ratio_in_force_from_day_1"]))
        history = History([closes.to_numpy()[: opened + day + 1] for day in days])
        growth = 1.0001**days / loan["shares"]
        debt = loan["shares"] * closes.iloc[opened] * growth
        loans = exposures(days, debt, loan["cash"] * growth, loan["term"] - days)
        assert policy.decide(history, loans).ratio.tolist() == case["ratio_in_force_from_day_1"]
