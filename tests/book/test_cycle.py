"""One loan in the paper's clean world."""

import datetime as dt

import pytest

from monitor.book.events import decode_event, encode_event
from tests.scenario import Scenario, flat_rules, of_type, only, opening, order, types


@pytest.fixture
def book():
    """1,000 shares bought at 10 with 5,000 in cash, at 130%: called at 8."""
    scenario = Scenario()
    scenario.close(10, opening())
    return scenario


@pytest.mark.parametrize(("close", "remaining_margin"), [(5.98, -5.00), (5.985, 0.0), (5.99, None)])
def test_a_tie_is_a_call_and_float_noise_decides_none(close, remaining_margin):
    scenario = Scenario(flat_rules(1.25))
    scenario.close(6.30, opening(cash=1890))
    calls = of_type(scenario.close(close), "margin_call")
    assert [call.remaining_margin for call in calls] == (
        [] if remaining_margin is None else [remaining_margin]
    )


def test_the_sale_is_the_next_day_even_if_the_price_has_recovered(book):
    call = only(book.close(7.9), "margin_call")
    assert (call.price, call.ratio, call.required_ratio, call.remaining_margin) == (7.9, 1.29, 1.3, -100)
    assert (call.top_up, call.due, call.cause) == (100.01, dt.date(2024, 1, 3), "price")
    sale = only(book.close(9.5), "liquidation")
    assert (sale.price, sale.shares, sale.result) == (9.5, 1000, 4500)
    assert types(book.close(3)) == []


def test_a_gap_through_the_loss_barrier_is_the_brokers_loss(book):
    book.close(7)
    assert only(book.close(4.5), "liquidation").result == -500


def test_a_call_on_the_last_day_is_sold_that_day():
    scenario = Scenario()
    scenario.close(10, opening(term=1))
    assert types(scenario.close(7)) == ["margin_call", "liquidation"]


def test_a_loan_with_no_call_matures_at_its_term():
    scenario = Scenario()
    scenario.close(10, opening(term=2))
    assert types(scenario.close(10)) == []
    assert only(scenario.close(11), "loan_matured").result == 6000


def test_an_inadequate_loan_is_booked_flagged_and_first_called_on_day_one():
    scenario = Scenario()
    events = scenario.close(10, opening(cash=2999.99), opening("L2", cash=3000))
    assert [event.adequate for event in of_type(events, "loan_opened")] == [False, True]
    assert types(events) == ["loan_opened"] * 2
    assert types(scenario.close(10)) == ["margin_call"] * 2


def test_a_warning_comes_on_entering_the_band_and_not_every_day():
    scenario = Scenario(flat_rules(margin={"warning_buffer": 0.1}))
    scenario.close(10, opening())
    days = [types(scenario.close(close)) for close in (9.01, 8.9, 8.5, 9.5, 8.8)]
    assert days == [[], ["margin_warning"], [], [], ["margin_warning"]]
    assert [warning.top_up for warning in of_type(scenario.events, "margin_warning")] == [100.01, 200.01]


def test_a_withdrawal_that_would_leave_no_margin_is_refused(book):
    refusal = only(book.close(10, order("withdraw", amount=2000)), "instruction_rejected")
    assert refusal.reason == "amount: it would leave a remaining margin of 0.00"
    assert only(book.close(10, order("withdraw", amount=1999.99)), "instruction_applied").cash == 3000.01


def test_a_withdrawal_is_judged_at_its_own_days_close(book):
    assert types(book.close(8.5, order("withdraw", amount=1000))) == ["instruction_rejected"]


def test_no_more_can_be_withdrawn_than_the_cash(book):
    assert (
        "only 5000.00 in cash"
        in only(book.close(30, order("withdraw", amount=5001)), "instruction_rejected").reason
    )


def test_money_comes_in_before_it_goes_out_whatever_the_order_given():
    scenario = Scenario()
    events = scenario.close(10, order("withdraw", amount=2500), order("deposit", amount=1000), opening())
    assert types(events) == ["loan_opened", "instruction_applied", "instruction_applied"]
    assert scenario.loan() == (1000, 3500, 10_000)


def test_repayments(book):
    book.close(10, order("repay", amount=4000))
    assert book.loan() == (1000, 5000, 6000)
    assert (
        only(book.close(10, order("repay", amount=6000.01)), "instruction_rejected").reason
        == "amount: only 6000.00 is owed"
    )
    repaid = only(book.close(10, order("repay")), "loan_repaid")
    assert (repaid.debt, repaid.result) == (6000, 9000)
    late = only(book.close(10, order("deposit", amount=1)), "instruction_rejected")
    assert (late.account, late.reason) == ("A", "loan: this loan has ended")


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        (order("deposit", "nobody", amount=1), "loan: there is no such loan"),
        (opening(), "loan: this id is already taken"),
        (opening("L2", symbol="NOWHERE", price=3), "symbol: NOWHERE has no prices"),
        (opening("L2", date="2023-06-01"), "price: no close of X on 2023-06-01"),
        (opening("L2", shares=10**12), "shares: the amount lent"),
        ({"type": "settle", "symbol": "NOWHERE", "price": 0}, "symbol: NOWHERE has no prices"),
    ],
)
def test_a_rejection_names_the_field_and_holds_up_nothing_else(book, record, reason):
    events = book.close(10, record, order("deposit", amount=5))
    assert only(events, "instruction_rejected").reason.startswith(reason)
    assert book.loan() == (1000, 5005, 10_000)


def test_the_id_of_a_loan_that_ended_cannot_open_another(book):
    book.close(10, order("repay"))
    book.close(10)
    assert types(book.close(10, opening())) == ["instruction_rejected"]


def test_a_loan_opened_in_the_past_accrues_from_then_and_can_be_called_at_once():
    rules = flat_rules(interest={"cash_rate": 0.001, "loan_rate": 0.002})
    on_time, late = Scenario(rules), Scenario(rules)
    for day, close in enumerate([10, 9.9, 9.8]):
        on_time.close(close, *[opening()] * (day == 0))
        late.close(close)
    calls = (
        only(on_time.close(8), "margin_call"),
        only(late.close(8, opening(date="2024-01-01")), "margin_call"),
    )
    assert (
        calls[0].remaining_margin
        == calls[1].remaining_margin
        == round(5000 * 1.001**3 - 13_000 * 1.002**3 + 8000, 2)
    )


def test_a_term_can_be_extended_but_not_under_a_call():
    scenario = Scenario()
    scenario.close(10, opening(term=1))
    assert only(scenario.close(10, order("extend", days=3)), "instruction_applied").term == 4
    scenario.close(7)
    assert types(scenario.close(7, order("extend", days=3))) == ["instruction_rejected", "liquidation"]


def test_events_are_numbered_without_gaps_have_their_own_ids_and_survive_the_wire(book):
    book.close(7, opening("L2", cash=100), order("deposit", amount=1), order("deposit", amount=1))
    book.close(6)
    book.close(6)
    assert [event.seq for event in book.events] == list(range(1, len(book.events) + 1))
    assert len({event.id for event in book.events}) == len(book.events)
    assert [decode_event(encode_event(event)) for event in book.events] == book.events
