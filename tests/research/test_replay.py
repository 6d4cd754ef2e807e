import csv
import json

import pandas as pd
import pytest

import monitor
from monitor.files.closes import closes_from_frame
from monitor.files.days import Inputs
from monitor.files.loans import loans_from_frame
from monitor.research.replay.loans import trace_loans
from monitor.research.replay.run import Replay
from monitor.rules import Rules
from tests.commands import run_command
from tests.markets import BUSY, busy_market
from tests.scenario import flat_rules, of_type

CLOSES = pd.DataFrame({"X": [11, 10, 7.9, 4.5, 5]}, index=pd.bdate_range("2024-03-06", periods=5))
LOAN = {
    "loan": "L1",
    "account": "A",
    "symbol": "X",
    "date": "2024-03-07",
    "shares": 1000,
    "cash": 5000,
    "term": 30,
}


def test_the_command_writes_its_files_and_keeps_users_text_as_text(tmp_path):
    CLOSES.rename(columns={"X": "close"}).to_csv(tmp_path / "X.csv", index_label="date")
    loans = [
        LOAN | {"loan": "=1+1", "account": "<script>张三"},
        LOAN | {"loan": "late", "date": "2025-01-01"},
    ]
    pd.DataFrame(loans).to_csv(tmp_path / "loans.csv", index=False)
    command = ["replay", "--closes", tmp_path / "X.csv", "--loans", tmp_path / "loans.csv", "--out"]
    assert "would overwrite" in run_command(*command, tmp_path, expect=2).stderr
    done = run_command(*command, out := tmp_path / "out")
    assert "were not applied; the first is open:late" in done.stderr
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["first_day"], summary["calls"], summary["realised_cpnr"], summary["loss"]) == (
        "2024-03-07",
        1,
        1,
        501,
    )
    [row] = csv.DictReader((out / "loans.csv").open(encoding="utf-8-sig"))
    assert (row["loan"], row["account"], row["status"], float(row["result"])) == (
        "'=1+1",
        "<script>张三",
        "liquidated",
        -501,
    )
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert all(
        text in page
        for text in ("1 of 1 margin call ended in a loss", "Call barrier", "Loss barrier", "Sale")
    )


def test_a_loan_whose_symbol_has_no_prices_is_an_error():
    with pytest.raises(monitor.InputError, match="loan L1: symbol Y has no prices"):
        monitor.replay(CLOSES, pd.DataFrame([LOAN | {"symbol": "Y"}]))


def test_a_loan_left_on_a_symbol_whose_prices_end_is_pointed_out():
    closes = CLOSES.assign(Y=[10, 10, None, None, None])
    [note] = monitor.replay(closes, pd.DataFrame([LOAN | {"symbol": "Y", "term": 2}])).summary["notes"]
    assert "such as Y; a delisting needs a settle instruction" in note


def test_a_row_dated_on_a_saturday_is_left_out_with_a_warning():
    closes = pd.concat([CLOSES, pd.DataFrame({"X": [7.9]}, index=pd.to_datetime(["2024-03-09"]))])
    result = monitor.replay(closes, pd.DataFrame([LOAN]), settings=flat_rules(market={"calendar": "XSHG"}))
    assert str(result.loans.loc[0, "end_date"]) == "2024-03-11"
    assert result.events_frame()["type"].tolist() == [event.type for event in result.events]
    assert "2024-03-09" in result.summary["notes"][0]


def test_a_doubted_day_implies_nothing_in_the_run_or_in_its_chart():
    """A day is missing, so every reference price differs from the last close, as on an ex-date."""
    rows = [
        (pd.Timestamp(date), f"S{number}", close + number, before + number)
        for date, close, before in (("2024-03-06", 11, 11), ("2024-03-07", 10, 11), ("2024-03-08", 7.5, 8))
        for number in range(12)
    ]
    closes = closes_from_frame(pd.DataFrame(rows, columns=["date", "symbol", "close", "prev_close"]))
    replay = Replay(Inputs(closes, loans_from_frame(pd.DataFrame([LOAN | {"symbol": "S0"}]))), flat_rules())
    outcomes = replay.run(lambda _: None)
    assert (outcomes.counts["margin_call"], outcomes.counts["corporate_action"]) == (1, 0)
    assert replay.warnings[0].startswith("doubted days, closed with nothing implied: 1; on 2024-03-08")
    assert [price for _, price in trace_loans(replay, [outcomes.loans["L1"]])["L1"].calls] == [7.5]


@pytest.mark.parametrize("scope", ["loan", "account"])
def test_a_charted_loan_is_called_on_the_day_that_it_meets_its_barrier(scope):
    inputs, start = busy_market()
    replay, events = (
        Replay(
            Inputs(inputs.closes, inputs.instructions), Rules(**BUSY).changed(margin={"scope": scope}), start
        ),
        [],
    )
    called = [loan for loan in replay.run(events.extend).loans.values() if loan.calls][:5]
    assert called
    traces = trace_loans(replay, called)
    assert trace_loans(replay, called) == traces
    for name, trace in traces.items():
        calls = [call.date for call in of_type(events, "margin_call") if name in (call.loans or [call.loan])]
        assert [date for date, _ in trace.calls] == calls
        under = [
            date
            for date, price, barrier in zip(
                trace.dates[1:], trace.price[1:], trace.call_barrier[1:], strict=True
            )
            if price <= barrier
        ]
        assert calls[0] in under or calls[0] == trace.dates[0]
        assert not [date for date in under if date < calls[0]]
