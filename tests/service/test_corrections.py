"""An input that comes late or changes leaves the book where a clean run would have."""

import json
import random

import pandas as pd
import pytest

from monitor.research.replay.run import Replay
from monitor.settings import Settings
from monitor.store import upkeep
from tests.ledgers import Books, closes_message, messages_of
from tests.markets import BUSY, busy_market
from tests.scenario import (
    Scenario,
    action,
    contract,
    flat_rules,
    for_account,
    of_type,
    only,
    opening,
    order,
    snapshot,
    trade,
    types,
)

DAYS = [str(day.date()) for day in pd.bdate_range("2024-03-04", periods=27)]
INTEREST = {"convention": "act/360", "cash_rate": 0.0035, "loan_rate": 0.0835}


def settings(base=None, **sections):
    return (base or Settings()).changed(**flat_rules(**sections).model_dump())


def state(engine):
    """Every account's shares, cash, debt and call, whatever rows they are in."""
    book, value = engine.book, engine.value()
    accounts, contracts, holdings = book.tables
    names = book.clients.names

    def listed(table, *columns):
        rows = zip(table.client.tolist(), *(each.tolist() for each in columns), table.is_open(), strict=True)
        return sorted((names[client], *figures) for client, *figures, is_open in rows if is_open)

    held = listed(holdings, holdings.shares, holdings.origin, holdings.symbol)
    return (
        listed(
            accounts,
            value.cash.round(3),
            accounts.called_day,
            accounts.due_session - book.session * accounts.is_called(),
            accounts.top_up_cents,
        ),
        listed(contracts, contracts.loan, value.contract_debt.round(3), value.contract_shares),
        sorted(
            (name, book.symbols[symbol], origin, shares) for name, shares, origin, symbol in held if shares
        ),
    )


def clean(rules, days):
    scenario = Scenario(rules)
    for date, (prices, *records) in zip(DAYS, days, strict=False):
        scenario.close(prices, *records, on=date)
    return scenario


def run(books, days):
    for date, day in zip(DAYS, days, strict=False):
        if day is not None:
            books.close(date, *day)


def assert_mended(books, days):
    expected = state(clean(books.settings, days).engine)
    assert state(books.ledger.engine) == expected
    books.restart()
    assert state(books.ledger.engine) == expected
    assert books.faults() == []
    ids = [event.id for event in books.events()]
    assert len(set(ids)) == len(ids)


def test_a_wrong_close_that_sold_a_loan_is_taken_back(tmp_path, store_settings):
    right = [
        (10, opening()),
        (9.9,),
        (9.8, order("deposit", amount=1, id="d")),
        (9.7, order("withdraw", amount=5, id="w")),
    ]
    with Books(tmp_path, settings(store_settings, interest=INTEREST)) as books:
        run(books, [right[0], (6.9,), (6.8, right[2][1]), right[3]])
        books.close(DAYS[2], 9.8)
        told = books.close(DAYS[1], 9.9)
        assert types(told) == ["close_corrected", "call_withdrawn"]
        assert [str(each.called) for each in of_type(books.events(), "call_withdrawn")] == [DAYS[1]]
        assert [each.price for each in of_type(books.events(), "liquidation_withdrawn")] == [6.8]
        assert [
            each.kind for each in books.events() if each.missed and each.type == "instruction_applied"
        ] == ["withdraw"]
        assert_mended(books, right)
        upkeep.back_up(books.store, tmp_path / "backup")
        assert types(books.close(DAYS[4], 7)) == ["margin_call"]


def test_the_right_close_ends_the_doubt_that_a_wrong_one_raised(tmp_path):
    right = [(10, opening()), (9.9,), (0,), (7.5,)]
    with Books(tmp_path, settings(market={"anomaly_move": 0.3, "hold_anomalies": True})) as books:
        run(books, [right[0], (0.99,), (0,)])
        assert books.events()[-1].held == ["X"]
        books.close(DAYS[1], 9.9)
        assert types(books.close(DAYS[3], 7.5)) == ["margin_call"]
        assert_mended(books, right)


def test_a_call_and_a_sale_that_a_wrong_close_hid_come_as_missed(tmp_path):
    right = [(10, opening(), opening("L2", "B", cash=9000)), (7.5,), (8.5,)]
    with Books(tmp_path, settings()) as books:
        run(books, [right[0], (9.5,), right[2]])
        corrected, call, sale, account = books.close(DAYS[1], 7.5)
        assert (corrected.loans, str(call.date), str(sale.date), sale.price) == (
            ["L1"],
            DAYS[1],
            DAYS[2],
            8.5,
        )
        assert call.missed and sale.missed
        assert [(each.what, each.monitor, each.stated) for each in account.differences] == [
            ("cash", 5000, 0),
            ("debt", 10_000, 0),
            ("shares", 1000, 0),
        ]
        assert_mended(books, right)
        assert (
            only(books.close(DAYS[3], 8, order("deposit", amount=1)), "instruction_rejected").reason
            == "loan: this loan has ended"
        )


def test_a_close_that_sold_a_pledge_names_its_loan(tmp_path):
    first = ({"X": 10, "Y": 10}, opening(cash=0), order("pledge", symbol="Y", shares=1000))
    with Books(tmp_path, settings()) as books:
        run(books, [first, ({"X": 9, "Y": 5},), ({"X": 9, "Y": 9},)])
        assert only(books.close(DAYS[1], {"Y": 9}), "close_corrected").loans == ["L1"]
        assert_mended(books, [first, *[({"X": 9, "Y": 9},)] * 2])


@pytest.mark.parametrize("calendar", ["feed", "XSHG"])
def test_a_day_that_was_skipped_takes_its_place_with_its_instructions_and_actions(tmp_path, calendar):
    deposit, dividend = (
        order("deposit", "L2", amount=900, date=DAYS[1]),
        action("Y", dividend=0.5, date=DAYS[1]),
    )
    right = [
        ({"X": (10, 10), "Y": (10, 10)}, opening(), opening("L2", "B")),
        ({"X": (7.9, 10), "Y": (9.5, 9.5)}, deposit, dividend),
        ({"X": (8.6, 7.9), "Y": (9.5, 9.5)}, opening("L3", "C", "Y")),
    ]
    with Books(
        tmp_path, settings(market={"calendar": calendar}, interest={"cash_rate": 0.001, "loan_rate": 0.002})
    ) as books:
        run(books, [right[0], None, (*right[2], deposit, dividend)])
        books.ledger.force_through(10**6)
        told = books.close(DAYS[1], right[1][0])
        assert "L1" in of_type(told, "close_corrected")[0].loans
        assert only(told, "margin_call").loan == "L1"
        assert_mended(books, right)
        books.close(DAYS[2], {"X": (8.7, 7.9)})
        assert_mended(books, [*right[:2], ({"X": (8.7, 7.9), "Y": (9.5, 9.5)}, right[2][1])])


def test_a_late_record_replaces_what_was_implied_and_a_corrected_one_replaces_that(tmp_path):
    days = [((10, 10), opening()), ((9, 9),), ((9, 9),)]
    with Books(tmp_path, settings()) as books:
        run(books, days)
        for record in (action(dividend=0.9), action(dividend=1)):
            books.send("actions", record | {"date": DAYS[1]})
            assert_mended(books, [days[0], ((9, 9), record), days[2]])
        assert books.ledger.engine.book.shares_of(0)[0] == 1000


@pytest.mark.parametrize("backdate", [False, True])
def test_a_deposit_keyed_in_the_morning_after_its_due_day_undoes_the_sale_only_with_backdate(
    tmp_path, backdate
):
    deposit = order("deposit", amount=600, date=DAYS[2])
    days = [(10, opening()), (7.5,), (7.5,), (7.5,)]
    with Books(tmp_path, settings(corrections={"backdate": backdate})) as books:
        run(books, days[:3])
        books.send("instructions", deposit)
        events = books.close(DAYS[3], 7.5)
        if backdate:
            assert types(books.events())[3:] == [
                "liquidation_withdrawn",
                "instruction_applied",
                "call_cured",
                "account_corrected",
            ]
            assert_mended(books, [*days[:2], (7.5, deposit), days[3]])
        else:
            assert only(events, "instruction_rejected").reason == "loan: this loan has ended"


def test_a_snapshot_that_follows_its_days_closes_is_judged_on_that_day(tmp_path):
    stated = snapshot(0, {"X": 1200}, [contract(10_000)])
    with Books(tmp_path, settings()) as books:
        run(books, [(10,)])
        books.send("instructions", stated | {"date": DAYS[0]})
        assert str(only(books.events(), "margin_call").date) == DAYS[0]
        assert_mended(books, [(10, stated)])


@pytest.mark.parametrize("today", [9, 10], ids=["still short", "recovered"])
def test_under_order_a_missed_call_is_made_only_if_the_account_is_still_short_and_runs_from_then(
    tmp_path, today
):
    with Books(tmp_path, settings(liquidation={"mode": "order"})) as books:
        run(books, [(10, snapshot(0, {"X": 1400}, [contract(10_000)])), (10,), (10,), (10,)])
        books.close(DAYS[1], 9)
        books.close(DAYS[2], 9)
        books.close(DAYS[3], today)
        calls = [(str(each.date), str(each.due)) for each in of_type(books.events(), "margin_call")]
        assert calls == ([(DAYS[3], DAYS[4])] if today == 9 else [])
        assert "sale_ordered" not in types(books.events())
        assert ("sale_ordered" in types(books.close(DAYS[4], today))) == (today == 9)
        assert books.faults() == []


def test_the_ratios_that_were_in_force_stand(tmp_path):
    def ratios():
        contracts = books.ledger.engine.book.contracts
        rows = contracts.open_rows()
        return dict(zip(contracts.loan[rows], contracts.required_ratio[rows], strict=True))

    inputs, start = busy_market(loans=40)
    schedule = Replay(inputs, Settings(**BUSY), start).schedule
    with Books(tmp_path, Settings(**BUSY), schedule.history) as books:
        for day in schedule.days[:8]:
            books.deliver(messages_of(day))
        before, first = ratios(), schedule.days[0]
        # Every window now has a far higher price in it, on a day before any loan could be called.
        told = books.close(
            first.date, dict(zip(first.closes.symbols, first.closes.close * 1.09, strict=True))
        )
        assert "account_corrected" in types(told) and "ratio_changed" not in types(told)
        same = ratios().items() & before.items()
        assert len(same) == len(ratios().keys() & before.keys()) and len({ratio for _, ratio in same}) > 2
        assert books.faults() == []


def test_past_undo_days_only_history_is_corrected_and_a_late_action_applies_on_the_next_day(tmp_path):
    with Books(tmp_path, settings().changed(store={"undo_days": 1})) as books:
        run(books, [(10, opening()), (7.5,), (9,), (9, opening("L2"))])
        before = state(books.ledger.engine)
        [corrected] = books.close(DAYS[1], 9)
        assert (corrected.exact, corrected.loans, state(books.ledger.engine)) == (False, ["L1"], before)
        assert types(books.close(DAYS[4], 9, action(dividend=1, date=DAYS[1]))) == []
        assert books.faults() == []


def test_a_large_books_correction_waits_for_the_days_calls(tmp_path, monkeypatch):
    monkeypatch.setattr("monitor.service.kept_book._LEAST_LARGE", 1)
    monkeypatch.setattr("monitor.service.ledger.LATE_QUIET_SECONDS", 0)
    first = ({"X": 10, "Y": 10}, opening(), opening("L2", "B", "Y"))
    with Books(tmp_path, settings().changed(store={"early_alerts_from": 1})) as books:
        run(books, [first, ({"X": 10, "Y": 7},)])
        seq, messages = (
            books.ledger.engine.last_seq,
            [closes_message(DAYS[1], {"Y": 9}), closes_message(DAYS[2], {"X": 7, "Y": 9})],
        )
        books.deliver([("closes", json.dumps(each).encode()) for each in messages])
        assert types(books.events(seq))[:3] == ["liquidation", "margin_call", "close_corrected"]
        assert_mended(books, [first, ({"X": 10, "Y": 9},), ({"X": 7, "Y": 9},)])


def a_month(chance):
    """Loans and accounts through a fall, with actions, trades and snapshots."""
    prices, days = dict.fromkeys("XYZ", 10.0), []
    for number in range(22):
        records, closes = [], {}
        for symbol, price in prices.items():
            if number and chance.random() < 0.12:
                records.append(
                    action(symbol, split=2) if chance.random() < 0.5 else action(symbol, dividend=0.2)
                )
                price = round((price - records[-1].get("dividend", 0)) / records[-1].get("split", 1), 2)
            prices[symbol] = round(price * chance.uniform(0.88, 1.07), 2)
            closes[symbol] = (prices[symbol], price)
        for place in range(4):
            symbol, name, loan = (
                chance.choice("XYZ"),
                chance.choice("PQR"),
                f"L{chance.randrange(number + 1)}.{place}",
            )
            owed = [
                contract(
                    round(prices[symbol] * chance.uniform(600, 800)),
                    symbol,
                    500,
                    f"C{name}",
                    due=DAYS[number + 5],
                )
            ]
            records.append(
                chance.choice(
                    [
                        *[
                            opening(
                                f"L{number}.{place}",
                                chance.choice("ABCP"),
                                symbol,
                                cash=round(prices[symbol] * 450),
                                term=6,
                            )
                        ]
                        * 3,
                        order("deposit", loan, amount=500),
                        order("withdraw", loan, amount=300),
                        order("pledge", loan, symbol=symbol, shares=100),
                        order("repay", loan),
                        trade(
                            chance.choice(["margin_buy", "sell", "short"]), 100, prices[symbol], symbol, name
                        ),
                        for_account("deposit", name, amount=200),
                        *[snapshot(50, {symbol: 1000}, owed, name)]
                        * all(each.get("account") != name for each in records),
                    ]
                )
            )
        days.append((closes, *(each | {"id": f"{number}.{place}"} for place, each in enumerate(records))))
    return days


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 7))])
def test_inputs_that_come_late_shuffled_and_wrong_before_they_are_right_end_at_the_clean_book(
    tmp_path, monkeypatch, seed
):
    monkeypatch.setattr("monitor.store.history.CLIENTS_A_DRAWER", 2)
    monkeypatch.setattr("monitor.service.rerun.CLIENTS_A_DRAWER", 2)
    monkeypatch.setattr("monitor.book.state.past.MOVEMENTS_A_PART", 1)
    chance = random.Random(seed)
    days, late = a_month(chance), []
    rules = settings(
        margin={"scope": ["loan", "account"][seed % 2]}, interest=INTEREST, corrections={"backdate": True}
    )
    with Books(tmp_path, rules) as books:
        for date, (closes, *records) in zip(DAYS, days, strict=False):
            for record in records:
                kind, record = "instructions" if "type" in record else "actions", record | {"date": date}
                if chance.random() > 0.25:
                    books.send(kind, record)
                    continue
                late.append((kind, record))
                if record.get("type") == "snapshot" or kind == "actions":
                    books.send(
                        kind,
                        record
                        | {"id": f"wrong {record['id']}"}
                        | ({"cash": 9000} if "type" in record else {"dividend": 0.3, "split": 3}),
                    )
            sent = dict(closes)
            if date != DAYS[0] and chance.random() < 0.4:
                symbol = chance.choice("XYZ")
                late.append(("closes", closes_message(date, {symbol: closes[symbol]})))
                sent[symbol] = (round(closes[symbol][0] * chance.choice([0.7, 1.3, 0]), 2), closes[symbol][1])
            books.close(date, sent)
            books.ledger.close_through(10**6)
            chance.shuffle(late)
            while late and chance.random() < 0.5:
                books.send(*late.pop())
        for each in late:
            books.send(*each)
        assert {"liquidation_withdrawn", "call_withdrawn", "account_corrected"} <= set(types(books.events()))
        assert_mended(books, days)
