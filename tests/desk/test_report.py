"""The day's report, read back from its workbook and its page."""

import datetime as dt
import io
import json
import re
import shutil
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pytest

from monitor.book.day import Day
from monitor.book.standing import figures_of
from monitor.cli.options import Language
from monitor.cli.report import report as command
from monitor.desk.report import page, read_report, report_page, report_workbook, workbook
from monitor.desk.report.bridge import BALANCES
from monitor.desk.report.of_book import totals_of
from monitor.desk.report.table import CATALOGUES, KINDS
from monitor.errors import InputError
from monitor.market.calendars import Calendar
from monitor.market.days import day_of
from monitor.notices.catalogue import load
from monitor.settings import Settings, load_settings
from monitor.store import past_book, upkeep
from tests.broker_market import broker_market
from tests.catalogues import disagreements
from tests.ledgers import Books, closes_message, messages_of
from tests.scenario import (
    NO_INTEREST,
    action,
    closes_of,
    contract,
    for_account,
    of_type,
    opening,
    order,
    snapshot,
    trade,
)

SCRIPT, FORMULA = "<script>alert(1)</script>", "=1+1"
AWKWARD = [SCRIPT, FORMULA, "007", "#N/A", "_x0041_", "张三", "W" * 64]
MON, TUE, WED, THU, FRI = (dt.date(2024, 3, day) for day in range(4, 9))
FLAT = {"margin": {"policy": "fixed", "warning_buffer": 0}, "interest": NO_INTEREST}


def close(books, date, prices, *records):
    return books.close(str(date), prices, *({"id": f"{date}:{n}"} | each for n, each in enumerate(records)))


def sheets_of(report, language="en"):
    """By sheet, its rows as dictionaries without their blank cells; and the summary as text."""
    book = openpyxl.load_workbook(io.BytesIO(report_workbook(report, language)))
    summary, *others = (list(sheet.values) for sheet in book)
    tables = {
        name: [{key: cell for key, cell in zip(header, row, strict=True) if cell is not None} for row in rows]
        for name, (header, *rows) in zip(book.sheetnames[1:], others, strict=True)
    }
    return tables | {"Summary": "\n".join(str(cell) for row in summary for cell in row if cell)}


def pick(rows, *columns):
    return [tuple(row.get(name) for name in columns) for row in rows]


def at(date):
    return dt.datetime.combine(date, dt.time())


def owing(account, debt, symbol="X", **more):
    return snapshot(
        0, {symbol: 1400}, [contract(debt, symbol, 1000, f"C{account}"[:64], rate=0)], account, **more
    )


@pytest.fixture(scope="module")
def evening(tmp_path_factory):
    """A broker's Thursday, when X has fallen from 10 to 8.10. Friday has closed too."""
    settings = load_settings("sse-broker").changed(interest=NO_INTEREST)
    with Books(tmp_path_factory.mktemp("data"), settings) as books:
        prices = {"X": 10, "Y": 10, "Z": 10}
        book = [owing(name, 9_000 + place, name=name) for place, name in enumerate(AWKWARD)]
        book += [owing("sunk", 12_000), owing("filled", 11_000), owing("payer", 10_500)]
        close(books, MON, prices, *book, owing("doubted", 9_000, "Y"), owing("wronged", 10_000, "Z"))
        close(books, TUE, prices)
        close(books, WED, prices | {"X": 9})
        books.restart(settings.changed(liquidation={"room": 0.2}))
        books.send("instructions", for_account("deposit", id="bad", date=str(THU), amount=-1))
        events = close(
            books,
            THU,
            {"X": 8.1, "Y": 1, "Z": 9},
            trade("sell", 1300, 8.5, account="filled"),
            for_account("deposit", "payer", amount=9_000),
            for_account("deposit", "nobody", amount=1),
        )
        books.send("closes", closes_message(THU, {"Z": 10}, total=None))
        decisions = [
            for_account("extend_call", SCRIPT, days=2, by="desk", note=FORMULA),
            for_account("remark", FORMULA, by=SCRIPT, note="rang twice"),
            for_account("set_ratio", "payer", ratio=1.2),
        ]
        books.ledger.decide(
            [
                json.dumps(each | {"id": f"d{n}", "date": str(THU)}).encode()
                for n, each in enumerate(decisions)
            ]
        )
        calls = {each.account: each for each in of_type(events, "margin_call")}

        def notice(account, minute, **more):
            about = {
                "date": str(THU),
                "account": account,
                "event": calls[account].id,
                "event_type": "margin_call",
            }
            sent = {"time": f"{THU}T09:{minute:02}:00Z", "text_hash": "ab12", "address": "mailto://***"}
            assert books.send("notices", {"id": f"n{minute}"} | about | sent | more).status == "stored"

        notice(SCRIPT, 1)
        notice(FORMULA, 2, reason="refused: 550", final=True)
        notice("007", 0, reason="no_address", address=None, final=True)
        notice("007", 3, reason="unreachable")
        notice("张三", 4, reason="no_address", address=None)
        close(books, FRI, {"X": 8.5, "Y": 10, "Z": 10})
        notice("张三", 5, attempt=2)
        yield books


@pytest.fixture(scope="module")
def thursday(evening):
    return read_report(evening.store, THU)


@pytest.fixture(scope="module")
def sheets(thursday):
    return sheets_of(thursday)


def test_the_totals_and_how_they_moved(sheets):
    totals = {row.pop("Total"): list(row.values()) for row in sheets["Totals"]}
    assert totals["Securities"] == [154_000, 118_270, -35_730]
    assert totals["Debt"] == [115_521, 104_521, -11_000]
    assert totals["Open calls"] == [3, 8, 5]
    assert pick(sheets["Movement"], "Cause", "Cash", "Securities", "Financing and interest", "Equity") == [
        ("Day before", 0, 154_000, 115_521, 38_479),
        ("Prices", 0, -10 * 1400 * 0.9 - 1400 * 9, 0, -25_200),
        ("Deposits", 9_000, 0, 0, 9_000),
        ("Trades", 50, -1300 * 8.1, -11_000, 520),
        ("Today", 9_050, 118_270, 104_521, 22_799),
    ]


def test_calls_say_what_the_top_up_restores_and_what_became_of_them(sheets):
    calls = {row["Account"]: row for row in sheets["Calls"]}
    assert pick([calls[SCRIPT]], "Ratio", "Required", "Top-up", "Restores", "Due", "Status") == [
        (1.26, 1.3, 1.5 * 9_000 - 1400 * 8.1, 1.5, dt.datetime(2024, 3, 11), "Extended to 2024-03-13")
    ]
    assert calls["wronged"]["Status"] == "Withdrawn"
    assert f"7 new calls ask for {7 * 2160 + 1.5 * 21:,.2f}." in sheets["Summary"]
    assert pick(sheets["Cures"], "Account", "Cause") == [("filled", "Payment"), ("payer", "Payment")]
    assert pick(sheets["Open calls"], "Account", "Called", "Lacks now") == [("sunk", at(MON), 6_660)]


def test_orders_fills_and_debt_beyond_collateral(sheets):
    assert pick(sheets["Orders"], "Account", "Amount") == [("sunk", 11_340)]
    assert "sell X × 1,400 (at its limit)" in sheets["Orders"][0]["Order"]
    assert pick(sheets["Fills"], "Account", "Filled", "Status") == [
        ("sunk", 0, "Still called"),
        ("filled", 11_050, "Call ended"),
    ]
    assert pick(sheets["Uncovered"], "Account", "Uncovered") == [("doubted", 7_600), ("sunk", 660)]


def test_who_was_told_and_when_and_who_was_not(sheets):
    assert pick(sheets["Told"], "Account", "Time", "Try", "Hash of the text") == [
        (SCRIPT, dt.datetime(2024, 3, 7, 17, 1), 1, "ab12"),
        ("张三", dt.datetime(2024, 3, 7, 17, 5), 2, "ab12"),
    ]
    untold = pick(sheets["Not told"], "Account", "Result")
    assert sorted(untold[:2]) == [("007", "Being retried"), (FORMULA, "Failed")]
    # Once an address has been tried, that there was none at first is no longer listed.
    assert [row for row in untold if row[0] == "007"] == [("007", "Being retried")]
    assert {("#N/A", "No record"), ("sunk", "No record"), ("wronged", "No record")} < set(untold[2:])
    [calls] = [row for row in sheets["Notices"] if row["Event"] == "Margin call"]
    assert list(calls.values())[1:] == [8, 2, 1, 1, 4]
    assert "2 notices have not reached their clients." in sheets["Summary"]


def test_overrides_corrections_and_doubts(sheets):
    assert sorted(pick(sheets["Overrides"], "Account", "What", "By", "Why")) == [
        (SCRIPT, "Call extended to 2024-03-13", "desk", FORMULA),
        (FORMULA, "Remark", SCRIPT, "rang twice"),
        ("payer", "Ratio set to 120%", "Not named", None),
    ]
    assert all(isinstance(row["Time"], dt.datetime) for row in sheets["Overrides"])
    assert pick(sheets["Exceptions"], "Account", "Agreed ratio") == [("payer", 1.2)]
    assert "liquidation.room" in sheets["Settings"][0]["What"]
    assert {("Close corrected", None), ("Call withdrawn", "wronged")} <= set(
        pick(sheets["Corrections"], "Event", "Account")
    )
    assert pick(sheets["Doubts"], "Event", "Symbol") == [("Price anomaly", "Y")]
    assert pick(sheets["In doubt"], "Symbol", "Price", "Expected", "Held") == [("Y", 1, 10, 1_400)]
    assert pick(sheets["Held"], "Account", "Remaining margin") == [("doubted", 1400 - 11_700)]
    assert pick(sheets["Rejected"], "Account") == [("nobody",)]
    assert pick(sheets["Refused"], "Id", "Kind") == [("bad", "Instruction")]


def test_concentration_and_stresses(sheets):
    assert pick(sheets["By symbol"], "Symbol", "Held", "Financed", "State") == [
        ("X", 12_700 * 8.1, 85_521, "Limit-down"),
        ("Z", 14_000, 10_000, None),
        ("Y", 1_400, 9_000, "In doubt"),
    ]
    largest, *_, least = sheets["By client"]
    assert pick([largest], "Account", "Share", "Largest holding", "Of its collateral") == [
        ("sunk", round(12_000 / 104_521, 6), "X", 1)
    ]
    assert least["Cumulative"] == 1
    stresses = {row["Shock"]: row for row in sheets["Stresses"]}
    assert stresses["Prices stay"]["Loss"] == 7_600 + 660
    # X is then 7.29, and Y 0.90.
    assert stresses["Market -10.0%"]["Loss"] == 12_000 - 1400 * 7.29 + 9_000 - 1400 * 0.9
    assert len(sheets["Limit-down"]) == 5
    assert stresses["5 limit-down days"]["Loss"] > stresses["3 limit-down days"]["Loss"] == 16_919


@pytest.mark.parametrize("language", ["en", "zh"])
def test_names_stay_text_in_the_workbook(thursday, language):
    content, words = report_workbook(thursday, language), load(CATALOGUES, language)
    with zipfile.ZipFile(io.BytesIO(content)) as files:
        assert not any(re.search(rb'<f[ >]|t="e"|<hyperlink', files.read(name)) for name in files.namelist())
    rows = list(openpyxl.load_workbook(io.BytesIO(content))[words("table.clients.sheet")].rows)[1:]
    names = {openpyxl.utils.escape.unescape(row[0].value): row[0].data_type for row in rows}
    assert names.items() >= dict.fromkeys(AWKWARD, "s").items()


def test_a_browser_shows_names_as_text_and_the_page_fits_the_paper(thursday, tmp_path):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        # A4, less the page's margins.
        tab = playwright.chromium.launch(executable_path=chromium).new_page(
            viewport={"width": 703, "height": 900}
        )
        tab.emulate_media(media="print")
        for language, title in (
            ("en", "Margin report for 2024-03-07"),
            ("zh", "融资融券风险日报 2024-03-07"),
        ):
            tab.set_content(report_page(thursday, language).decode())
            assert tab.title() == title
            assert tab.locator("script, a, img, link").count() == 0
            assert set(AWKWARD) < set(tab.locator("tbody th").all_text_contents())
            assert tab.evaluate("document.documentElement.scrollWidth") == 703
        headings = "".join(tab.locator("h1, h2, h3, dt, thead, .caption, .footnote").all_text_contents())
        assert not re.search("[a-z]{2}", headings)


def test_the_catalogues_agree_and_name_every_column():
    assert disagreements(CATALOGUES) == []
    assert {key[7:] for key in load(CATALOGUES, "en").messages if key.startswith("column.")} == set(KINDS)


def test_the_page_is_bounded_and_the_workbook_goes_on_in_other_sheets(thursday, monkeypatch):
    monkeypatch.setattr(page, "MOST_ROWS", 3)
    monkeypatch.setattr(workbook, "ROWS_A_SHEET", 4)
    monkeypatch.setattr(workbook, "CHARACTERS_A_CELL", 60)
    text = report_page(thursday).decode()
    assert "The first 3 of 8. The workbook&#39;s sheet “Calls” has them all." in text
    sheets = sheets_of(thursday)
    assert [len(sheets.get(name, ())) for name in ("Calls", "Calls 2", "Calls 3")] == [4, 4, 0]
    assert "Calls; Calls 2\n8" in sheets["Summary"]
    assert f"{'W' * 59}…" in {row["Account"] for row in sheets["Calls"] + sheets["Calls 2"]}


def test_each_cause_has_its_line_and_a_loss_can_be_withdrawn(tmp_path):
    settings = Settings(**FLAT | {"interest": {"convention": "act/360", "cash_rate": 0, "loan_rate": 0.036}})
    with Books(tmp_path, settings) as books:
        loans = [opening("lost"), opening("due", symbol="Y", term=2), opening("split", "B", "Z")]
        short = snapshot(30_000, {}, [contract(10_000, "Y", 1000, "S", "short", rate=0)], "bear")
        close(books, MON, {"X": 10, "Y": 10, "Z": 10}, *loans, short)
        close(books, TUE, {"X": 7, "Y": 10, "Z": 10})
        close(
            books,
            WED,
            {"X": 4, "Y": 11, "Z": 4.5},
            action("Z", dividend=1, split=2),
            order("pledge", "split", symbol="Y", shares=100),
            opening("new", "C", "Y", 100, 600),
        )
        sheets = sheets_of(read_report(books.store, stresses=False))
        assert [tuple(row.values()) for row in sheets["Movement"]] == [
            ("Day before", 45_000, 27_000, 30_003, 10_000, 31_997),
            ("Prices", 0, -3_000 + 1_000 - 5_500, 0, 1_000, -8_500),
            ("Interest", 0, 0, 3, 0, -3),
            ("Corporate actions", 1_000, 4_500, 0, 0, 5_500),
            ("New loans", 600, 1_100, 1_100, 0, 600),
            ("Shares pledged", 0, 770, 0, 0, 770),
            ("Forced sales and write-offs", -5_000, -4_000, -10_002, 0, 1_002),
            ("Maturities", -5_000, -11_000, -10_002, 0, -5_998),
            ("Today", 36_600, 10_870, 11_102, 11_000, 25_368),
        ]
        assert pick(sheets["Sales"], "Contract", "Amount", "Loss", "Status") == [("lost", 4_000, 1_002, None)]
        assert "1 sale lost 1,002.00." in sheets["Summary"]
        assert "Stresses" not in sheets

        close(books, THU, {"X": 6, "Y": 11, "Z": 4.5})
        books.send("closes", closes_message(WED, {"X": 6}, total=None))
        wednesday, thursday = (
            sheets_of(read_report(books.store, date, stresses=False)) for date in (WED, THU)
        )
        assert pick(wednesday["Sales"], "Amount", "Status") == [
            (4_000, "Withdrawn"),
            (6_000, "From a correction"),
        ]
        assert "1 sale lost nothing." in wednesday["Summary"]
        assert thursday["Sales"] == []
        assert {"Sale withdrawn", "Simulated sale"} < {row["Event"] for row in thursday["Corrections"]}


def test_what_the_shadow_policy_would_have_called_and_lost(tmp_path):
    """X has been wild, so the shadow asks for its cap, so it sells at 8. The 130% in force sells at 5."""
    margin = {"policy": "fixed", "fixed_ratio": 1.3, "shadow_policy": "portfolio", "cap": 1.5}
    dates = np.busday_offset(MON, np.arange(-250, 0)).tolist()
    history = [Day(date, closes_of({"X": (7.5, 10)[n % 2], "Y": 10})) for n, date in enumerate(dates)]
    with Books(tmp_path, Settings(margin=margin, interest=NO_INTEREST), history) as books:
        close(books, MON, {"X": 10, "Y": 10}, owing(FORMULA, 9_000), owing("safe", 1_000, "Y"))
        for date, price in ((TUE, 9), (WED, 8), (THU, 5)):
            close(books, date, {"X": price, "Y": 10})
        tuesday, report = (read_report(books.store, date, stresses=False) for date in (TUE, THU))
        assert "Shadow" not in sheets_of(read_report(books.store, stresses=False, shadow=False))
    early, sheets = sheets_of(tuesday), sheets_of(report)
    assert early["Calls"] == []
    assert pick(early["Shadow calls"], "Account", "Ratio", "Required") == [(FORMULA, 1.4, 1.5)]
    assert pick(sheets["Shadow"], "Policy", "Loss") == [
        ("In force: a fixed ratio", 2_000),
        ("Shadow: ratios from the portfolio model", 0),
    ]
    assert pick(sheets["Shadow by client"], "Account", "Called, in force", "Called, shadow") == [
        (FORMULA, at(WED), at(TUE))
    ]
    assert pick(sheets["Shadow by day"], "Date", "Loss, in force")[0] == (at(THU), 2_000)
    sampled = replace(report, shadow=replace(report.shadow, all_clients=30_000))
    assert "sample" not in sheets["Summary"]
    assert "sample, 2 of 30,000 clients" in report_page(sampled).decode()


@pytest.mark.parametrize("profile", [None, "sse-broker", "us-broker"])
def test_each_day_opens_with_what_the_day_before_closed(profile, tmp_path, monkeypatch):
    monkeypatch.setattr(past_book, "CLIENTS_AT_A_TIME", 12)
    settings = load_settings(profile).changed(margin={"policy": "fixed"})
    (inputs, start), whole = broker_market(settings), profile == "sse-broker"
    schedule, reports = inputs.schedule(Calendar(settings.market), start), []
    with Books(tmp_path, settings, list(schedule.history)[-2:]) as books:
        for place, day in enumerate(schedule.days[:18]):
            if place == 8:
                other = {
                    "convention": "per_day" if profile else "act/365",
                    "cash_rate": 0,
                    "loan_rate": 0.001,
                }
                books.restart(settings.changed(interest=other))
            books.deliver(messages_of(day))
            reports.append(
                read_report(books.store, stresses=place == 15 and whole, shadow=place == 15 and whole)
            )
            bridge, figures = reports[-1].bridge, figures_of(books.ledger.engine)
            assert +bridge.opening == (+reports[-2].bridge.closing if place else {})
            for name in BALANCES:
                assert (
                    bridge.opening[name] + sum(each[name] for each in bridge.lines.values())
                    == bridge.closing[name]
                )
            assert totals_of(bridge.closing)["equity"] == pytest.approx(figures["equity"].sum(), abs=0.1)
            assert 0 <= bridge.lines["interest"]["financing"] <= 0.01 * bridge.opening["financing"]
        past = read_report(books.store, reports[15].date, stresses=whole, shadow=whole)
    assert report_page(past, "zh") == report_page(reports[15], "zh")
    moved = {name for each in reports for name, cents in each.bridge.lines.items() if any(cents.values())}
    assert {"open", "trade", "snapshot", "repay"} < moved
    assert all(f"line.{name}" in load(CATALOGUES, "en") for name in moved)
    called = max(reports, key=lambda each: each.index.summary.new_calls)
    call = sheets_of(called)["Calls"][0]
    if profile == "us-broker":
        assert call["Restores equity to"] == pytest.approx(call["Equity"] + call["Top-up"])
        assert call["Equity"] <= call["Requirement"] < call["Restores equity to"]
    else:
        assert call["Restores"] == (1.5 if profile else call["Required"])


def test_the_command_writes_both_files_while_the_book_is_locked(evening, thursday, tmp_path, capsys):
    command(out := tmp_path / "new" / "out", evening.folder, THU, Language.zh)
    assert "Wrote the report of 2024-03-07" in capsys.readouterr().out
    assert (out / "report.html").read_bytes() == report_page(thursday, "zh")
    assert openpyxl.load_workbook(out / "report.xlsx").sheetnames[:2] == ["摘要", "总额"]

    with pytest.raises(InputError, match="has not closed 2024-03-09; its last day is 2024-03-08"):
        command(out, evening.folder, dt.date(2024, 3, 9))
    with pytest.raises(InputError, match="cannot be made a folder"):
        command(out / "report.html", evening.folder)
    (out / "report.xlsx").unlink()
    (out / "report.xlsx").mkdir()
    with pytest.raises(InputError, match=r"report\.xlsx: cannot be written"):
        command(out, evening.folder, stresses=False)
    assert (out / "report.html").read_bytes() == report_page(thursday, "zh")
    assert len(list(out.iterdir())) == 2


def test_an_empty_book_a_held_day_and_pruned_events(tmp_path):
    with Books(tmp_path, Settings(**FLAT)) as books:
        with pytest.raises(InputError, match="has not closed any day"):
            read_report(books.store)
        close(books, MON, 10)
        text = report_page(read_report(books.store)).decode()
        assert 'class="verdict good"' in text and "first day" in text

        close(books, TUE, 10, opening())
        close(books, WED, 7)
        close(books, late := dt.date(2024, 6, 3), 7)
        assert pick(sheets_of(read_report(books.store))["Doubts"], "Event") == [("Day held",)]
        books.ledger.decide(
            [json.dumps({"type": "close_day", "id": "c", "date": str(late), "by": "desk"}).encode()]
        )
        sheets = sheets_of(read_report(books.store))
        assert pick(sheets["Overrides"], "What", "By") == [("Day closed by hand", "desk")]
        assert sheets["Doubts"][0]["Event"] == "Day held"

        books.ledger.mark_published(books.ledger.engine.last_seq)
        upkeep.prune(books.store, day_of(late), str(late))
        text = report_page(read_report(books.store, WED)).decode()
        assert "events were pruned" in text and "12,000.00" in text
        assert "No new call" not in text and "Nothing to list" not in text
