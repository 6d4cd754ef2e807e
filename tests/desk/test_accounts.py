"""A broker's accounts on the desk: cash, holdings, financing, shorts and ordered sales."""

import copy
import csv
import datetime as dt
import io
import json

import pytest
from prometheus_client import generate_latest

from monitor.book.day import Day
from monitor.desk.queries import stress
from monitor.market.closes import Closes
from monitor.service.health import Metrics
from tests.commands import run_command
from tests.desk.support import BROKER, BROKER_PRICES, broker_days, day, stated
from tests.scenario import Scenario, contract, for_account, opening, snapshot, trade

FIGURES = ("cash", "debt", "equity", "requirement", "remaining_margin", "available_margin", "withdrawable")


def names(page):
    return sorted(each["account"] for each in page["items"])


def fed(desk, closes):
    """The events of the next close, on a copy of the book."""
    date = dt.date.fromisoformat(desk.get("status")["next_date"])
    prices = {**BROKER_PRICES, "AAA": 8} | closes
    return desk.view.engine.fork().close_day(Day(date, Closes.of(list(prices), list(prices.values()))))


def is_called(desk, account, closes):
    return any(each.type == "margin_call" and each.account == account for each in fed(desk, closes))


@pytest.mark.parametrize(("formula", "scope"), [("ratio", "loan"), ("equity", "account")])
def test_figures_are_the_books_and_the_barriers_are_true(start_desk, formula, scope):
    margin = {"policy": "fixed", "formula": formula, "scope": scope}
    desk = start_desk(**BROKER | {"margin": margin})
    desk.close(*broker_days(), stated(4, BROKER_PRICES | {"AAA": 8}, opening("L", "saver", "CCC")))
    book = Scenario()
    book.engine = desk.view.engine
    accounts = desk.get("accounts")["items"]
    assert len(accounts) == 6
    for listed in accounts:
        detail, expected = desk.get("account", id=listed["account"]), book.account(listed["account"])
        assert detail["standing"] == listed
        assert {name: listed[name] for name in FIGURES} == {name: getattr(expected, name) for name in FIGURES}
        assert {each["symbol"]: each["shares"] for each in detail["holdings"]} == expected.holdings
        owed = {
            each["loan"]: (each["shares"], each["principal"], each["interest"])
            for each in detail["loans"]["items"]
        }
        assert owed == expected.contracts
        last = desk.get("history", account=listed["account"])["points"][-1]
        assert (last["ratio"], last["required_ratio"]) == (listed["ratio"], listed["required_ratio"])

    short = desk.get("loans/S1")
    assert (short["side"], short["call_price"], short["cushion"], short["term"]) == (
        "short",
        None,
        None,
        None,
    )
    assert is_called(desk, "bear", {"BBB": short["call_price_above"]})
    assert not is_called(desk, "bear", {"BBB": short["call_price_above"] - 0.01})
    rise = short["rise_cushion"]
    assert is_called(desk, "bear", {"BBB": 20 * (1 + rise) + 0.01})
    assert not is_called(desk, "bear", {"BBB": 20 * (1 + rise) - 0.02})
    [held] = desk.get("accounts/overdrawn")["holdings"]
    assert is_called(desk, "overdrawn", {"CCC": held["call_price"]})
    assert not is_called(desk, "overdrawn", {"CCC": held["call_price"] + 0.01})

    quote = desk.get("quote", symbol="CCC", initial_margin=0.4)
    assert (quote["adequate"], quote["available_margin"]) == (True, -500)
    assert quote["loan"]["remaining_margin"] == {"ratio": 500, "equity": 750}[formula]


def test_lists_search_and_exposure(broker_desk):
    get = broker_desk.get
    assert names(get("accounts", q="<SCRIPT>")) == names(get("calls", q="script")) == ["bull"]
    assert names(get("accounts", q="ccc")) == ["odd", "overdrawn"]
    assert names(get("accounts", q="bbb")) == ["bear"]
    assert [each["account"] for each in get("accounts", sort="nearest")["items"]][:3] == [
        "bull",
        "waived",
        "bear",
    ]
    assert get("accounts/waived")["standing"].items() >= {"state": "breach", "waived_days": 7}.items()
    assert get("accounts/odd")["standing"]["unpriced"]
    assert get("accounts/saver")["standing"].items() >= {"loans": 0, "ratio": None, "name": "张三"}.items()
    symbols = {each["symbol"]: each for each in get("symbols")["items"]}
    assert (symbols["BBB"]["short"], symbols["CCC"]["owned"], symbols["NEW"]["price"]) == (
        20_000,
        15_000,
        None,
    )
    expected = {"accounts": 6, "loans": 4, "sales_ordered": 1, "waived": 1, "unpriced": 1, "short": 20_000}
    assert get("summary").items() >= expected.items()
    financing = get("loans/F1")
    expected = {"side": "financing", "rate": 0.06, "margin_ratio": 0.8, "contract_due": "2024-03-05"}
    assert financing.items() >= expected.items()
    assert "frozen" in financing["why"]["notes"][1]
    assert get("loans/N1")["symbol"] is None


def test_a_call_shows_the_lots_last_ordered(broker_desk):
    event = [each for each in broker_desk.events() if each["type"] == "sale_ordered"][-1]
    [call] = broker_desk.get("calls")["items"]
    [lot] = event["lots"]
    assert (call["state"], call["sale_ordered"], call["loan"], call["symbol"]) == (
        "called",
        True,
        None,
        "AAA",
    )
    assert (call["order"]["date"], call["order"]["lots"]) == ("2024-03-07", [lot | {"locked": False}])
    [row] = csv.DictReader(io.StringIO(broker_desk.client.get("calls.csv").content.decode("utf-8-sig")))
    assert (row["lots"], float(row["order_amount"])) == (f"sell {lot['shares']} AAA", event["amount"])
    points = broker_desk.get("history", account="bull", loan="F1")["points"]
    assert [each["marks"] for each in points] == [["margin_warning"], ["margin_call"], [], []]
    assert [round(each["ratio"], 2) for each in points] == [1.4, 1.29, 1.12, 1.12]


@pytest.mark.parametrize(
    ("sold", "close", "state", "lots"),
    [(14_000, 5, "called", None), (4_000, None, "deferred", None), (4_000, 5, "called", [10_000])],
    ids=["sold out", "the rest is suspended", "the rest can be sold"],
)
def test_an_order_that_was_filled_is_not_shown_again(start_desk, sold, close, state, lots):
    desk, others = start_desk(**BROKER), {"BBB": 20, "CCC": 5}
    fill = trade("sell", sold, 5, "AAA", "bull")
    desk.close(*broker_days(), stated(4, others | ({"AAA": close} if close else {}), fill))
    [call] = [each for each in desk.get("calls")["items"] if each["account"] == "bull"]
    assert (call["state"], call["sale_ordered"]) == (state, bool(lots))
    assert (call["order"] and [each["shares"] for each in call["order"]["lots"]]) == lots
    assert desk.get("summary")["sales_ordered"] == bool(lots)
    gauge = f"margin_ordered_sales {float(bool(lots))}"
    assert gauge in generate_latest(Metrics(desk.view).registry).decode().splitlines()


def test_a_stress_fills_the_orders_and_covers_shorts(broker_desk, monkeypatch):
    before = copy.deepcopy(broker_desk.get("accounts"))
    shock = {"symbols_percent": {"BBB": 100, "CCC": -60}}
    result = broker_desk.stress(**shock)
    calls = {
        each.account: each.top_up
        for each in fed(broker_desk, {"BBB": 40, "CCC": 2})
        if each.type == "margin_call"
    }
    assert {each["account"]: each["top_up"] for each in result["calls"]["items"]} == calls
    losses = {each["account"]: each["loss"] for each in result["losses"]}
    assert losses == {"bear": pytest.approx(10_000, abs=30), "overdrawn": pytest.approx(1_000, abs=10)}
    assert result["later"]["bought_back"] == 40_000
    # The waived account's contract is overdue, and nothing is sold for that.
    assert result["at_close"]["sales"] == 1
    assert broker_desk.get("accounts") == before

    monkeypatch.setattr(stress, "FEWEST_LOANS", 1)
    monkeypatch.setattr(stress, "MOST_LOANS", 1)
    assert broker_desk.stress(**shock, keep_suspended=True) == result
    folder = broker_desk.view.store.path.parent
    printed = run_command(
        "stress", "--data-dir", folder, "--symbol", "BBB=100", "--symbol", "CCC=-60", "--json"
    )
    assert json.loads(printed.stdout) == result


def test_contracts_end_by_fills_and_snapshots_and_may_come_back(start_desk):
    desk = start_desk(**BROKER)
    owing = snapshot(
        0,
        {"X": 1000},
        [contract(1000, shares=100), {"contract": "bare", "side": "financing", "principal": 50}],
    )
    desk.close(stated(0, {"X": 10}, owing), stated(1, {"X": 10}, trade("sell", 200, 10)))
    assert desk.get("loans/C1")["ending"]["type"] == "trade_booked"
    desk.close(stated(2, {"X": 10}, owing, for_account("remark", note="back")))
    assert desk.get("loans/C1")["state"] == "ok"
    desk.close(stated(3, {"X": 10}, snapshot()), day(4, {"X": 10}))
    ended = desk.get("loans/C1")
    assert (ended["ended"], ended["ending"]["type"]) == ("2024-03-07", "book_difference")
    assert [each["ended"] for each in ended["earlier"]] == ["2024-03-05"]
    assert desk.get("loans/bare")["symbol"] is None
    closed = desk.get("accounts/A")
    assert (closed["standing"], closed["holdings"], closed["loans"]["total"]) == (None, [], 3)
    assert len(desk.get("history", account="A")["points"]) == 4
