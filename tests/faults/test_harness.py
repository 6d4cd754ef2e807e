"""The short run, and proof that the harness can fail."""

import json
import os
import shlex
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from monitor.book.events import CallWithdrawn, InputSetAside, encode_event
from monitor.errors import InputError
from monitor.rules import Rules
from monitor.settings import Settings
from monitor.trials.faults import checks
from monitor.trials.faults.clients import Tap
from monitor.trials.faults.kinds import KINDS
from monitor.trials.faults.kinds.notices import check_arrivals
from monitor.trials.faults.plan import Broken, Round
from monitor.trials.faults.run import draw_kinds, plan_rounds, run_rounds
from monitor.trials.faults.scenario import Scenario
from monitor.trials.mosquitto import find_mosquitto
from monitor.trials.postgres import find_postgres
from tests.commands import run_command

# Broker, store, commits and ratio policy -> the faults, and where their kills must land.
SHORT_RUN = {
    "embedded sqlite two markov": (
        "full_disk kill_broker kill_between_commits cut_clients duplicate_and_reorder",
        {"between a day's two commits"},
    ),
    "mosquitto sqlite one fixed": (
        "kill_at_random kill_before_inputs_commit kill_mid_day kill_before_publish kill_mid_publish "
        "kill_in_migration cut_daemon silent_broker small_broker subscribers_away missed_days stopped",
        {"mid-burst", "mid-day", "between commit and publish", "mid-publish", "mid-migration"},
    ),
    "mosquitto sqlite two fixed": (
        "kill_in_correction kill_in_snapshot kill_notify poisoned_input locked_store "
        "repeated_file mistyped_date skipped_day half_a_file",
        {"mid-correction", "with a day held"},
    ),
    "mosquitto postgresql two fixed": (
        "failover hung_primary kill_before_receipts kill_again_in_recovery lost_store cut_store silent_store",
        {"between a day's two commits"},
    ),
}


@pytest.mark.parametrize("setup", SHORT_RUN)
def test_nothing_is_lost(setup, monkeypatch):
    if ("mosquitto" in setup and not find_mosquitto()) or ("postgresql" in setup and not find_postgres()):
        pytest.skip("Mosquitto or PostgreSQL is not installed")
    (names, landings), (*parts, policy) = SHORT_RUN[setup], setup.split()
    monkeypatch.setenv("MARGIN_MARGIN__POLICY", policy)
    only = tuple(names.split())
    found = run_rounds([Round(1, len(only), *parts, only=only, brisk=True)]).summary()
    assert found["passed"], found["failure"]
    assert set(found["kinds"]) == set(only)
    assert landings <= set(found["landings"])
    assert all(found[name] > 0 for name in ("account_events", "sales", "trades", "book_differences"))
    assert found["notices"] > 0 or "kill_notify" not in only


def test_the_short_run_has_every_kind_of_fault():
    assert {name for names, _ in SHORT_RUN.values() for name in names.split()} == set(KINDS)


def test_acknowledging_before_the_commit_fails_the_run(tmp_path):
    asked = "--seed 7 --faults 3 --broker embedded --store sqlite --commits one"
    asked += " --only kill_before_inputs_commit --acknowledge-early"
    variables = os.environ | {
        "TMPDIR": str(tmp_path),
        "MARGIN_MARGIN__POLICY": "fixed",
        "MARGIN_STORE__URL": f"sqlite:///{tmp_path}/real",
    }
    done = run_command("faults", *asked.split(), "--json", expect=1, env=variables)
    found = json.loads(done.stdout)
    assert not found["passed"]
    assert "got a receipt and are not in the store" in found["failure"]
    assert f"Repeat it with: margin-monitor faults {asked}\n" in done.stderr
    with closing(sqlite3.connect(Path(found["folder"]) / "volume/book.sqlite")) as store:
        assert store.execute("select count(*) from events").fetchone()[0] > 0
    assert not (tmp_path / "real").exists()


def test_rounds_side_by_side_are_added_up_and_one_that_fails_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("MARGIN_MARGIN__POLICY", "fixed")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    sound = Round(1, 1, only=("kill_before_publish",), brisk=True)
    hasty = Round(7, 3, only=("kill_before_inputs_commit",), hasty=True)
    found = run_rounds([sound, replace(sound, seed=2), hasty], jobs=2).summary()
    assert found["rounds"] == ["1-embedded-sqlite-one", "2-embedded-sqlite-one"]
    assert found["kinds"]["kill_before_publish"]["count"] == 2 and found["days"] == 4
    assert (found["passed"], found["repeat"]) == (False, hasty.command)
    assert [str(each) for each in tmp_path.glob("margin-faults-*")] == [found["folder"]]


def test_a_lost_repeated_or_altered_event_fails_the_checks():
    scenario = Scenario(1, 2, Rules().changed(margin={"policy": "fixed"}))
    scenario.take(1)
    right = list(map(encode_event, scenario.expected))
    altered = right[0].replace(b'"seq":1,', b'"seq":1, ')
    checks.same_events("a subscriber", right, right)
    for wrong in (right[:-1], [*right, right[-1]], right[::-1], [altered, *right[1:]]):
        with pytest.raises(Broken, match="of a subscriber"):
            checks.same_events("a subscriber", wrong, right)
    for heard in ({1: altered}, {len(right) + 1: right[0]}):
        with pytest.raises(Broken, match="not the store's"):
            checks.publications_are_true(heard, right)
    tap = Tap(Settings())
    tap.note(right[0])
    tap.note(right[0])
    with pytest.raises(Broken, match="seq 1 was published as"):
        tap.note(altered)


def test_a_wrong_book_an_unasked_for_event_or_a_wrong_notice_fails_the_checks():
    right, other = (Scenario(1, 3, Rules().changed(margin={"policy": "fixed"})) for _ in range(2))
    right.take(2)
    other.take(2)
    checks.same_books(other.engine, right.engine)
    other.engine.book.accounts.cash_cents[0] += 1
    with pytest.raises(Broken, match="the stored book has"):
        checks.same_books(other.engine, right.engine)

    last = {"seq": len(right.expected) + 1, "id": "x", "date": right.last_day.date}
    extras = {
        "should be None": CallWithdrawn(**last, called=last["date"]),
        "1 of input_set_aside, and should have 0": InputSetAside(**last, input="x", kind="closes", reason=""),
    }
    for cause, extra in extras.items():
        record = checks.Record(None)
        for event in (*right.expected, extra):
            record.note(encode_event(event))
        with pytest.raises(Broken, match=cause):
            record.compare(right.expected)

    due = [("A", "1"), ("B", "2"), ("A", "3")]
    check_arrivals([due[1], due[0], *due], due)
    for wrong in (due[:2], due[::-1], [*due, *due], [*due, ("B", "3")]):
        with pytest.raises(Broken, match="notices"):
            check_arrivals(wrong, due)


@pytest.mark.parametrize("faults", [1, 12, 240, 1001])
def test_each_round_of_a_run_is_repeated_by_its_own_command(faults):
    rounds = plan_rounds(Round(5, faults))
    assert sum(plan.faults for plan in rounds) == faults
    for plan in rounds:
        _, _, *words = shlex.split(plan.command)
        seed, count, broker, store, commits = words[1::2]
        [again] = plan_rounds(Round(int(seed), int(count)), [broker], [store], [commits])
        assert (again, draw_kinds(again)) == (plan, draw_kinds(plan))


def test_a_fault_that_cannot_be_staged_is_refused():
    with pytest.raises(InputError, match="--only: flood is not one of"):
        plan_rounds(Round(1, 1, only=("flood",)))
    with pytest.raises(InputError, match="failover needs mosquitto and postgresql"):
        plan_rounds(Round(1, 1, only=("failover",)), stores=["sqlite"])
