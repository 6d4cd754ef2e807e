import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2_contingency

from monitor.errors import InputError
from monitor.model.chain import fit_chain
from monitor.model.compiled import compiled_in_place
from tests.model.plain import plain_chain


@given(st.lists(st.integers(1, 30), min_size=2, max_size=80), st.integers(1, 12))
def test_a_chain_is_what_its_definition_says(closes, group):
    chain, (levels, _, matrix, state) = fit_chain(closes, group), plain_chain(closes, group)
    assert chain.levels == pytest.approx(levels)
    assert chain.transition_matrix() == pytest.approx(matrix)
    assert chain.state == state


def test_states_group_distinct_prices_and_one_never_left_stays():
    chain = fit_chain([1, 1, 1, 2, 3, 4, 9], group=2)
    assert chain.levels.tolist() == [1.5, 3.5, 9]
    assert chain.transition_matrix().tolist() == [[0.75, 0.25, 0], [0, 0.5, 0.5], [0, 0, 1]]


def test_only_the_last_depth_closes_count():
    assert fit_chain([100, 1, 2, 3], group=1, depth=3).levels.tolist() == [1, 2, 3]


def test_the_markov_test_is_the_chi_square_test_of_the_counts():
    closes = np.random.default_rng(1).integers(1, 9, 300).tolist()
    expected = chi2_contingency(plain_chain(closes, 2)[1])
    assert fit_chain(closes, 2).markov_test() == pytest.approx(
        (expected.statistic, expected.dof, expected.pvalue)
    )


def test_one_state_rejects_nothing():
    assert fit_chain([5, 5, 5]).markov_test() == (0, 0, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1],), "at least 2 closes"),
        (([1, float("nan"), 2],), r"closes\[1\] is nan"),
        (([1, 0],), r"closes\[1\] is 0"),
        (([[1, 2], [3, 4]],), "one dimension"),
        ((["a", "b"],), "must be numbers"),
        ((np.array(["2024-01-02", "2024-01-03"], "datetime64[D]"),), "must be numbers"),
        (([1, 2], 0), "group must be"),
        (([1, 2], 2.5), "group must be"),
        (([1, 2], 1, 1), "depth must be"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        fit_chain(*arguments)


def test_code_runs_where_it_cannot_be_cached():
    with_no_file = eval("lambda number: number + 1")
    assert compiled_in_place(with_no_file)(1) == 2
