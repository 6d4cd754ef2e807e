"""The short run, and proof that the harness can fail."""

import json
import os
import shlex
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from monitor.book.events import encode_event
from monitor.errors import InputError
from monitor.rules import Rules
from monitor.settings import Settings
from monitor.trials.faults import checks
from monitor.trials.faults.clients import Tap
from monitor.trials.faults.kinds import KINDS
from monitor.trials.faults.plan import Broken, Round
from monitor.trials.faults.run import draw_kinds, plan_rounds, run_rounds
from monitor.trials.faults.scenario import Scenario
from monitor.trials.mosquitto import find_mosquitto
from monitor.trials.postgres import find_postgres
from tests.commands import run_command

# Broker, store and commits -> the faults, and where their kills must land.
SHORT_RUN = {
    "embedded sqlite two": (
        "full_disk kill_broker kill_between_commits kill_again_in_recovery cut_clients",
        {"between a day's two commits"},
    ),
    "mosquitto sqlite one": (
        "kill_at_random kill_before_inputs_commit kill_mid_day kill_before_publish kill_mid_publish "
        "kill_broker cut_daemon duplicate_and_reorder subscribers_away missed_days lost_store",
        {"mid-burst", "mid-day", "between commit and publish", "mid-publish"},
    ),
    "mosquitto postgresql two": (
        "failover kill_between_commits locked_store lost_store",
        {"between a day's two commits"},
    ),
    "embedded postgresql one": ("kill_before_receipts kill_mid_day cut_store", {"mid-burst", "mid-day"}),
}


@pytest.mark.parametrize("setup", SHORT_RUN)
def test_nothing_is_lost(setup):
    if ("mosquitto" in setup and not find_mosquitto()) or ("postgresql" in setup and not find_postgres()):
        pytest.skip("Mosquitto or PostgreSQL is not installed")
    names, landings = SHORT_RUN[setup]
    only = tuple(names.split())
    found = run_rounds([Round(1, len(only), *setup.split(), only=only)]).summary()
    assert found["passed"], found
    assert set(found["kinds"]) == set(only)
    assert landings <= set(found["landings"])
    assert found["account_events"] > 0
    # The shortest rounds end before the crash has brought any loan to a sale.
    assert found["sales"] > 0 or found["days"] < 8


def test_the_short_run_has_every_kind_of_fault():
    assert {name for names, _ in SHORT_RUN.values() for name in names.split()} == set(KINDS)


def test_acknowledging_before_the_commit_fails_the_run(tmp_path):
    asked = "--seed 7 --faults 3 --broker embedded --store sqlite --commits one"
    asked += " --only kill_before_inputs_commit --acknowledge-early"
    variables = os.environ | {"TMPDIR": str(tmp_path), "MARGIN_STORE__URL": f"sqlite:///{tmp_path}/real"}
    done = run_command("faults", *asked.split(), "--json", expect=1, env=variables)
    found = json.loads(done.stdout)
    assert not found["passed"]
    assert "got a receipt and are not in the store" in found["failure"]
    assert f"Repeat it with: margin-monitor faults {asked}\n" in done.stderr
    with closing(sqlite3.connect(Path(found["folder"]) / "volume/book.sqlite")) as store:
        assert store.execute("select count(*) from events").fetchone()[0] > 0
    assert not (tmp_path / "real").exists()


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
        with pytest.raises(Broken, match="not the replay's"):
            checks.publications_are_true(heard, right)
    tap = Tap(Settings())
    tap.note(right[0])
    tap.note(right[0])
    with pytest.raises(Broken, match="seq 1 was published as"):
        tap.note(altered)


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
