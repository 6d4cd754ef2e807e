"""That the benchmark runs and counts right. Its times are for `margin-monitor bench` to tell."""

import pytest
from rich.console import Console

from monitor.errors import MonitorError
from monitor.trials.bench.book import Shape
from monitor.trials.bench.replay_speed import check_calls
from monitor.trials.bench.suite import run_suite, tables


def test_a_small_benchmark_measures_every_stage():
    results = run_suite(Shape(1, 20, 30), [200], ["fixed"], ["live", "replay"], False, lambda *_: None)
    [live] = results["live"]
    assert live["open_loans"] == 200 and 10 <= live["calls"] < 20
    assert live["next_day_sales"] == live["calls"]
    assert 0 < live["first_call_seconds"] <= live["last_call_seconds"] <= live["last_event_seconds"]
    assert [run["days"] for run in results["replay"]] == [120, 1200]
    assert all(0 < run["loan_days"] <= 200 * run["days"] for run in results["replay"])
    assert results["replay"][1]["calls"] > 10 and results["replay"][1]["times_numpy"] > 0
    assert all(figure > 0 for figure in results["yardsticks"].values())
    console = Console(width=110, record=True)
    console.print(*tables(results))
    assert "Last close to first call" in console.export_text()


@pytest.mark.long
def test_a_small_real_book_is_reconciled_traded_called_and_corrected():
    [real] = run_suite(Shape(1, 30, 300), [200], [], ["real"], False, lambda *_: None, [1_200])["real"]
    assert real["differences"] == 2 and [day["trades"] > 200 for day in real["days"]] == [True] * 3
    assert [30 < day["calls"] < 120 for day in real["days"]] == [True] * 3
    assert [day["ordered_sales"] > 30 for day in real["days"]] == [False, False, True]


@pytest.mark.long
def test_scaling_is_measured_in_accounts_holdings_and_days():
    runs = run_suite(Shape(1, 100, 30), [200], [], ["scaling"], False, lambda *_: None, [200])["scaling"]
    assert [run["of"] for run in runs] == ["accounts"] * 2 + ["holdings"] * 2 + ["days", "calm days"]
    assert all(5 < run["tenfold_inputs"] / run["inputs"] < 15 for run in runs)


def test_every_call_reaches_its_own_address_and_the_record():
    [run] = run_suite(Shape(1, 20, 30), [200], [], ["notices"], False, lambda *_: None, calls=[40])["notices"]
    assert 0 < run["first_notice_seconds"] <= run["last_notice_seconds"] <= run["recorded_seconds"]


def test_a_script_that_makes_other_calls_is_no_yardstick(tmp_path):
    (path := tmp_path / "calls.csv").write_text("loan,date\nL1,2024-03-05\n")
    check_calls({("L1", "2024-03-05")}, path)
    with pytest.raises(MonitorError, match="differ on 2 calls, such as L1 on 2024-03-04"):
        check_calls({("L1", "2024-03-04")}, path)
