import csv
import datetime as dt
import io
import json
import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from monitor.book.day import Day
from monitor.desk.parameters import Shock, StressPaging
from monitor.desk.queries import stress
from monitor.desk.queries.index import Indexes
from monitor.desk.queries.stress_page import stress_page
from monitor.market.closes import Closes
from monitor.settings import load_settings
from tests.commands import run_command
from tests.desk.support import BY_ACCOUNT, BY_LOAN, FIXED, day, lend, open_desk
from tests.scenario import Scenario, contents, contract, flat_rules, for_account, snapshot

CALL = ("account", "loan", "symbol", "ratio", "required_ratio", "remaining_margin", "top_up", "due")


def of_type(events, kind):
    return [event for event in events if event["type"] == kind]


def calls_in(records):
    return sorted(
        ([each.get(name) for name in CALL] for each in records), key=lambda call: (call[0], call[1] or "")
    )


def sales_in(events):
    sales = of_type(events, "liquidation")
    return {
        "sales": len(sales),
        "proceeds": pytest.approx(sum(sale["shares"] * sale["price"] for sale in sales), abs=0.5),
        "bought_back": 0,
        "loss": pytest.approx(-sum(min(sale["result"], 0) for sale in sales), abs=1e-6),
    }


@pytest.mark.parametrize("rules", [BY_LOAN, BY_ACCOUNT], ids=["by loan", "by account"])
@pytest.mark.parametrize("keep_suspended", [False, True])
def test_a_shock_equals_feeding_its_closes(tmp_path, crash_days, monkeypatch, rules, keep_suspended):
    monkeypatch.setattr(stress, "FEWEST_LOANS", 10)
    monkeypatch.setattr(stress, "MOST_LOANS", 40)
    history, days = crash_days
    with open_desk(tmp_path, history, **rules) as desk:
        desk.close(*days[:23])
        before = desk.get("accounts", limit=1000), desk.ledger.snapshot.book.copy()
        result = desk.stress(
            market_percent=-9, symbols_percent={"syn02": -70, "SYN05": 30}, keep_suspended=keep_suspended
        )
        assert desk.get("accounts", limit=1000) == before[0]
        assert contents(desk.view.engine.book) == contents(before[1])

        assert ("SYN03" in result["closes"]) != keep_suspended

        def at_shocked_closes(ahead):
            """With a volume of its own, or the day would be held as a repeat."""
            closes = Closes.of(list(result["closes"]), list(result["closes"].values()), volume=100 + ahead)
            return Day(np.busday_offset(result["date"], ahead).item(), closes)

        shocked = at_shocked_closes(0)
        events = desk.close(shocked)
        calls = of_type(events, "margin_call")
        assert len(calls) == result["new_calls"] > 10
        assert calls_in(result["calls"]["items"]) == calls_in(calls)
        assert result["top_up"] == pytest.approx(sum(call["top_up"] for call in calls), abs=1e-6)
        assert result["warnings"] == len(of_type(events, "margin_warning")) > 0
        assert result["cured"] == len(of_type(events, "call_cured"))
        assert result["at_close"] == sales_in(events)
        assert result["deferred"] == desk.get("calls", state="deferred")["total"]
        assert result["ratio_after"] == pytest.approx(desk.get("summary")["ratio"], abs=2e-6)

        # Nobody pays and prices stay. Calls that the days after bring are no part of the shock.
        open_calls = desk.get("calls", limit=1000)["items"]
        called = (
            {call["account"] for call in open_calls}
            if rules is BY_ACCOUNT
            else {call["loan"] for call in open_calls}
        )
        later = desk.close(*map(at_shocked_closes, range(1, 2 + desk.view.settings.liquidation.grace_days)))
        later = [each for each in later if each.get("account" if rules is BY_ACCOUNT else "loan") in called]
        assert result["later"] == sales_in(later)
        assert result["later"]["loss"] > 0
        losses = Counter()
        for sale in of_type(events + later, "liquidation"):
            losses[sale["account"]] -= min(sale["result"], 0)
        account, loss = losses.most_common(1)[0]
        assert result["losses"][0] == {"account": account, "loss": pytest.approx(loss)}


def test_a_shock_worked_by_hand(start_desk):
    desk = start_desk()
    desk.close(
        day(0, {"AAA": 10, "BBB": 20.123456}, lend("thin", "a", cash=3500), lend("fat", "b", cash=9000))
    )
    result = desk.stress(market_percent=-40)
    assert result["closes"] == {"AAA": 6, "BBB": 12.0740736}
    [call] = result["calls"]["items"]
    assert (call["loan"], call["ratio"], call["top_up"], call["loss"]) == ("thin", 0.95, 3500.01, 500)
    assert result["later"] == {"sales": 1, "proceeds": 6000, "bought_back": 0, "loss": 500}
    assert desk.stress()["new_calls"] == 0

    text = desk.client.post("stress.csv", json={"market_percent": -40}).content.decode("utf-8-sig")
    assert [(row["loan"], row["loss"]) for row in csv.DictReader(io.StringIO(text))] == [("thin", "500.0")]
    desk.close(day(1, {"AAA": 20, "BBB": 20}))
    assert desk.stress(market_percent=-40)["new_calls"] == 0


@pytest.mark.parametrize("rules", [BY_LOAN, BY_ACCOUNT], ids=["no limits", "limits"])
def test_limit_down_days_equal_feeding_their_closes(tmp_path, crash_days, monkeypatch, rules):
    monkeypatch.setattr(stress, "FEWEST_LOANS", 60)
    monkeypatch.setattr(stress, "MOST_LOANS", 60)
    history, days = crash_days
    with open_desk(
        tmp_path, history, **rules | {"margin": rules.get("margin", {}) | FIXED["margin"]}
    ) as desk:
        desk.close(*days[:16])
        result = desk.stress(limit_down=True, days=5)
        path = stress.shocked_closes(desk.view.engine, Shock(limit_down=True, days=5))
        assert result["without_limit"] == (0 if rules is BY_ACCOUNT else desk.get("symbols")["total"])
        events = []
        for closes, told in zip(path, result["days"], strict=True):
            events += (todays := desk.close(Day(dt.date.fromisoformat(told["date"]), closes)))
            calls, sales, summary = of_type(todays, "margin_call"), sales_in(todays), desk.get("summary")
            assert told == {
                "date": summary["date"],
                "new_calls": len(calls),
                "top_up": pytest.approx(sum(call["top_up"] for call in calls)),
                "sales": sales["sales"],
                "deferred": summary["states"]["deferred"],
                "loss": sales["loss"],
                "uncovered": pytest.approx(summary["uncovered"], abs=0.5),
                "ratio": pytest.approx(summary["ratio"], abs=2e-6),
            }
        assert calls_in(result["calls"]["items"]) == calls_in(of_type(events, "margin_call"))
        assert result["at_close"] == sales_in(events)
        assert (result["at_close"]["sales"] == 0) == (rules is BY_ACCOUNT) == (result["deferred"] > 0)
        assert result["later"]["sales"] > 0 == result["unsold"]


def shocked(book, **shock):
    index = Indexes().of(book.engine)
    return stress_page(index, stress.run_stress(index, Shock(**shock), lambda *_: None), StressPaging())


def test_a_stress_says_what_its_top_ups_restore():
    book = Scenario(flat_rules(liquidation={"restore_ratio": 1.5}))
    book.close(10, snapshot(0, {"X": 1400}, [contract(10_000, "X", 1000)]))
    result = shocked(book, market_percent=-10)
    assert (result.top_up, result.restore_ratio) == (2400, 1.5)


@pytest.mark.parametrize("mode", ["simulate", "order"])
@pytest.mark.parametrize("limit", [0.1, 0])
def test_limit_down_days_worked_by_hand(mode, limit):
    """14,000 of shares against 10,000 is called at 9.00, and due at 7.29. Then 6.56 and 5.90."""
    terms = {"mode": mode, "fill": "next_tradable", "grace_days": 1}
    book = Scenario(flat_rules(market={"price_limit": limit}, liquidation=terms))
    book.close(10, snapshot(0, {"X": 1400}, [contract(10_000, "X", 1000, due="2024-01-03")]))
    if mode == "simulate":
        book.close(10, for_account("extend", due="2024-06-03"))
    assert shocked(book, market_percent=-10).loss == 0
    result = shocked(book, limit_down=True, days=5)
    assert [(day.new_calls, day.top_up) for day in result.days[:2]] == [(1, 400.01), (0, 0)]
    assert result.without_limit == (not limit)
    if limit:
        assert [day.deferred for day in result.days] == [0, 0, mode == "simulate", 1, 1]
        assert [day.uncovered for day in result.days] == [0, 0, 0, 816, 1740]
        assert (result.at_close.sales, result.later.proceeds, result.loss) == (0, 8260, 1740)
    elif mode == "order":
        assert [day.loss for day in result.days] == [0, 0, 0, 816, 0]
    else:
        assert (result.days[2].sales, result.loss) == (1, 0)
    assert sum(call.loss for call in result.calls.items) == result.loss


def test_each_symbol_falls_to_its_own_limit_unless_it_is_named():
    limits = {"price_limit": 0.1, "price_limits": {"688": 0.2, "FREE": 0}}
    book = Scenario(flat_rules(market=limits))
    book.close({"600": 10.05, "601": 3.14159, "602": 0.004, "688": 10, "FREE": 10, "NAMED": 10})
    shock = Shock(limit_down=True, days=2, market_percent=-30, symbols_percent={"NAMED": 5})
    assert [day.close.tolist() for day in stress.shocked_closes(book.engine, shock)] == [
        [9.05, 2.83, 0.0036, 8, 7, 10.5],
        [8.15, 2.55, 0.00324, 6.4, 4.9, 11.03],
    ]


def test_one_stock_locked_for_days_and_an_account_called_twice():
    terms = {"fill": "next_tradable", "board_lot": 1}
    book = Scenario(flat_rules(market={"price_limit": 0.1}, liquidation=terms))
    book.close({"X": 10, "Y": 10}, snapshot(0, {"X": 1000, "Y": 400}, [contract(10_000)]))
    result = shocked(book, symbols_percent={"X": -10}, days=6)
    assert (result.at_close.proceeds, result.later.proceeds, result.loss) == (4000, 5310, 690)
    book.change_rules(flat_rules(liquidation=terms))
    book.engine.market.board["limit"] = 0
    result = shocked(book, market_percent=-15, days=4)
    assert [(call.account, call.loss) for call in result.calls.items] == [("A", 0), ("A", result.loss)]
    assert result.loss > 0


def test_limit_down_days_show_the_loss_of_june_2015_that_one_day_hides(shared):
    """Accounts at 160% with one stock each, on the eve of the crash. Then the real closes are played."""
    files = sorted((shared / "data/sse-other").glob("*.csv"))[:20]
    closes = pd.concat(pd.read_csv(each).assign(symbol=each.stem) for each in files).dropna()
    days = [
        (date, {row.symbol: (row.close, row.prev_close) for row in rows.itertuples()})
        for date, rows in closes[closes["date"].between("2015-06-12", "2015-07-10")].groupby("date")
    ]
    book, (eve, prices) = Scenario(load_settings("sse").changed(margin={"policy": "fixed"})), days[0]
    accounts = [
        snapshot(0, {symbol: 16_000}, [contract(round(10_000 * close), symbol, 10_000, symbol)], symbol)
        for symbol, (close, _) in prices.items()
    ]
    book.close(prices, *accounts, on=eve)
    assert shocked(book, market_percent=-10).loss == 0
    foreseen = shocked(book, limit_down=True, days=5).loss
    for date, prices in days[1:]:
        book.close(prices, on=date)
    lost = -sum(each.result for each in book.events if each.type == "liquidation")
    assert 0 < lost < foreseen


def test_held_prices_are_reported_and_can_be_confirmed(start_desk):
    desk = start_desk(market={"anomaly_move": 0.2, "hold_anomalies": True})
    desk.close(day(0, {"AAA": 10}, lend("L", "a")))
    held, confirmed = desk.stress(market_percent=-30), desk.stress(market_percent=-30, confirm=True)
    assert (held["new_calls"], held["held_loans"]) == (0, 1)
    assert (confirmed["new_calls"], confirmed["held_loans"]) == (1, 0)


def test_a_suspended_call_cannot_be_sold(start_desk):
    desk = start_desk()
    desk.close(
        day(0, {"AAA": 10, "BBB": 5}, lend("L", "a")), day(1, {"AAA": 4, "BBB": 5}), day(2, {"BBB": 5})
    )
    result = desk.stress(market_percent=-10, keep_suspended=True)
    assert (result["unsold"], result["unsold_uncovered"], result["loss"]) == (1, 1000, 0)
    assert desk.stress(market_percent=-10)["at_close"] == {
        "sales": 1,
        "proceeds": 3600,
        "bought_back": 0,
        "loss": 1400,
    }


def test_the_command_agrees_with_the_desk_while_the_book_is_locked(busy_desk, tmp_path):
    folder, out = busy_desk.view.store.path.parent, tmp_path / "calls.csv"
    shock = ("stress", "--data-dir", folder, "--market", "-10%", "--symbol", "syn02=-50")
    expected = busy_desk.stress(market_percent=-10, symbols_percent={"SYN02": -50})
    printed = json.loads(run_command(*shock, "--json", "--top", 1000, "--out", out).stdout)
    assert calls_in(printed.pop("calls")["items"]) == calls_in(calls := expected.pop("calls")["items"])
    assert printed == expected
    assert len(out.read_text("utf-8-sig").splitlines()) == 1 + len(calls)
    text = run_command(*shock).stdout
    assert f"{expected['new_calls']}, asking for {expected['top_up']:,.2f}" in text
    assert calls[0]["account"] in text


def test_the_command_shows_each_limit_down_day(busy_desk, capsys):
    from monitor.cli.stress import stress as command

    command(busy_desk.view.store.path.parent, limit_down=3)
    printed, expected = capsys.readouterr().out, busy_desk.stress(limit_down=True, days=3)
    assert printed.startswith(f"Shock on each of 3 days from {expected['date']}: limit-down\n")
    for each in expected["days"]:
        assert re.search(rf"{each['date']} +{each['new_calls']} +{each['top_up']:,.2f} ", printed)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "give a shock"),
        ({"days": 3}, "give a shock"),
        ({"days": 3, "limit_down": 2}, "--days: --limit-down already says"),
        ({"market": "-100"}, "--market: -100 must be above"),
        ({"market": "nan"}, "--market: nan must be above"),
        ({"market": "-1,5"}, "--market: '-1,5' is not a percentage"),
        ({"symbol": ["SYN01"]}, "is not SYMBOL=PERCENT"),
        ({"symbol": ["SYN01=1", "syn01=2"]}, "SYN01 is given twice"),
        ({"symbol": ["NONE=-5"]}, "--symbol: NONE has no prices"),
    ],
)
def test_the_command_names_a_bad_option(busy_desk, arguments, cause):
    from monitor.cli.stress import stress as command
    from monitor.errors import InputError

    with pytest.raises(InputError, match=cause):
        command(busy_desk.view.store.path.parent, **arguments)
