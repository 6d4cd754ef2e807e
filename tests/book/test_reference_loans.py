"""Whole loans on real prices, against a separate plain implementation."""

import json

import pandas as pd
import pytest

import monitor
from tests.scenario import of_type, only


@pytest.mark.parametrize("number", range(7))
def test_a_reference_loan_is_reproduced_to_the_cent(shared, number):
    cases = json.loads((shared / "cases/loans.json").read_text())
    assert len(cases) == 7
    case = cases[number]
    loans = pd.DataFrame([{"loan": "L", "account": "A", **case["loan"]}])
    end = pd.Timestamp(case["loan"]["date"]) + pd.Timedelta(days=90)
    events = monitor.replay(
        monitor.read_closes(shared / case["file"]), loans, settings="paper", end=end
    ).events

    ratio, in_force = only(events, "loan_opened").required_ratio, []
    changes = {event.date: event.required_ratio for event in of_type(events, "ratio_changed")}
    last = case.get("margin_call") or case["loan_matured"]
    for day in of_type(events, "day_closed"):
        if case["loan"]["date"] < str(day.date) <= last["date"]:
            in_force.append(ratio)
        ratio = changes.get(day.date, ratio)
    assert in_force == case["ratio_in_force_from_day_1"]

    for kind in ("margin_call", "liquidation", "loan_matured"):
        found = [
            {key: getattr(event, key) for key in case[kind]} | {"date": str(event.date)}
            for event in of_type(events, kind)
        ]
        assert found == ([case[kind]] if kind in case else [])
