"""What a store must do, on SQLite and on PostgreSQL alike."""

import datetime as dt
import random

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from monitor.errors import InputError, MonitorError
from monitor.market.days import day_of
from monitor.research.replay.run import Replay
from monitor.service.verify import verify
from monitor.settings import Settings
from monitor.store import bulk, events, inbox, journal, pages, schema, upkeep
from monitor.store.database import Store, StoreError, StoreInUse
from tests.ledgers import Books, messages_of
from tests.markets import BUSY, busy_market
from tests.scenario import action, contents, flat_rules, only, opening, types


@pytest.fixture(scope="module")
def market():
    inputs, start = busy_market()
    replay = Replay(inputs, Settings(**BUSY), start)
    return replay.schedule, [event for day in replay.days() for event in day]


@pytest.fixture
def busy(tmp_path, store_settings, market):
    with Books(tmp_path, store_settings.changed(**BUSY), market[0].history) as books:
        yield books


@pytest.fixture
def filled(busy, market):
    for day in market[0].days:
        busy.deliver(messages_of(day))
    return busy


@pytest.fixture
def plain(tmp_path, store_settings):
    with Books(tmp_path, store_settings.changed(**flat_rules().model_dump())) as books:
        yield books


def stored_book(connection):
    tables = (schema.pages, schema.days, schema.movements, schema.ended_loans)
    return pages.position(connection), [connection.execute(sa.select(each)).all() for each in tables]


def test_the_migrations_give_the_schema(plain):
    with plain.store.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_duplicates_shuffles_and_a_restart_every_day_change_no_event(busy, market):
    schedule, expected = market
    chance = random.Random(0)
    for day in schedule.days:
        messages = messages_of(day)
        for part in (
            [each for each in messages if each[0] != "closes"],
            [each for each in messages if each[0] == "closes"],
        ):
            twice = chance.sample(part * 2, 2 * len(part))
            receipts = busy.deliver(twice[: len(part)])
            busy.restart()
            receipts += busy.deliver(twice[len(part) :])
            assert sorted(each.status for each in receipts) == ["duplicate"] * len(part) + ["stored"] * len(
                part
            )
    assert busy.events() == expected
    assert busy.faults() == []


def test_days_that_arrive_in_any_order_close_in_theirs(busy, market):
    schedule, expected = market
    previous = [schedule.history.dates[-1], *schedule.days.dates]
    messages = [
        each
        for day, before in zip(schedule.days, previous, strict=False)
        for each in messages_of(day, before)
    ]
    random.Random(0).shuffle(messages)
    busy.deliver([each for each in messages if each[0] != "closes"])
    for message in (each for each in messages if each[0] == "closes"):
        busy.deliver([message])
    assert busy.events() == expected


@pytest.mark.parametrize("early_alerts_from", [0, 10**9], ids=["calls first", "one commit"])
def test_a_day_that_fails_half_way_leaves_the_book_as_it_was(busy, market, monkeypatch, early_alerts_from):
    schedule = market[0]
    monkeypatch.setattr("monitor.book.steps.opening.LOANS_AT_A_TIME", 2)
    monkeypatch.setattr("monitor.service.ledger._FIRST_CALLS", 1)
    expected = [
        event
        for day in Replay(busy_market()[0], busy.settings, schedule.days.dates[0]).days()
        for event in day
    ]
    busy.restart(busy.settings.changed(store={"early_alerts_from": early_alerts_from}))
    sent_ahead = 0
    for day in schedule.days:
        seq = busy.ledger.engine.last_seq
        with busy.store.read() as connection:
            before = stored_book(connection)
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(journal, "finish", lambda *_: 1 / 0)
            busy.deliver(messages_of(day))
        with busy.store.read() as connection:
            assert (stored_book(connection)) == before
        sent_ahead += len(busy.events(seq))
        with pytest.raises(StoreError, match="no longer the writer"):
            busy.deliver([])
        busy.restart()
        busy.deliver([])
    assert bool(sent_ahead) == (early_alerts_from == 0)
    assert busy.events() == expected
    assert busy.faults() == []


def test_a_dividend_sent_three_times_across_two_restarts_is_paid_once(plain):
    plain.close("2024-01-01", 20, opening(cash=10_000))
    dividend = action(dividend=0.5, date="2024-01-02")
    plain.send("actions", dividend | {"id": "first"})
    plain.restart()
    plain.close("2024-01-02", (19.5, 19.5), dividend | {"id": "first"})
    plain.restart()
    plain.close("2024-01-03", 19.5, dividend | {"id": "under another id"})
    assert types(plain.events()) == ["loan_opened", "corporate_action"]
    assert plain.ledger.engine.book.cash.cents(0) == 1_050_000


def test_users_text_is_stored_as_text_and_an_ended_id_stays_taken(plain):
    name = "张三'); DROP TABLE loans; --\\N %s ? :x"
    plain.close("2024-01-01", 10, opening(name, name, term=1))
    plain.close("2024-01-02", 10)
    plain.restart()
    refusal = only(plain.close("2024-01-03", 10, opening(name, name)), "instruction_rejected")
    assert (refusal.account, refusal.reason) == (name, "loan: this id is already taken")
    with plain.store.read() as connection:
        assert len(events.page(connection, 0, 10, accounts=[name])) == 3


def test_a_book_comes_back_bit_for_bit(plain, monkeypatch):
    monkeypatch.setattr("monitor.store.pages.PAGE_ROWS", 2)
    ratios = [4 / 3, 1.3333333333, 1.1 + 0.2, 10, None]
    plain.close(
        "2024-01-01", 10, *(opening(f"a,{n}", f"张 {n}", ratio=ratio) for n, ratio in enumerate(ratios))
    )
    plain.close("2024-01-02", 8.1)
    # As the loans end and are swept, pages change, shrink and go.
    for date in ("2024-01-03", "2024-01-04", "2024-01-05"):
        before = contents(plain.ledger.engine.book)
        plain.restart()
        assert contents(plain.ledger.engine.book) == before
        plain.close(date, 8.1)
    assert len(plain.ledger.engine.book.contracts) == 2
    assert plain.faults() == []


def test_a_change_of_settings_never_rewrites_the_past(plain):
    first = plain.close("2024-01-01", 10, opening())
    plain.restart(plain.settings.changed(margin={"fixed_ratio": 1.4}, interest={"loan_rate": 0.001}))
    second = plain.close("2024-01-02", 10)
    assert types(second) == ["ratio_changed"]
    assert [each for each in plain.events() if each.type != "settings_changed"] == first + second
    with plain.store.read() as connection:
        ratios = [
            journal.rules_named(connection, day[-1].settings).margin.fixed_ratio for day in (first, second)
        ]
    assert ratios == [1.3, 1.4]
    assert plain.faults() == []


def test_a_corrected_close_names_the_loans_whose_outcome_differs(plain):
    loans_ = [
        opening("called"),
        opening("safe", cash=9000),
        opening("called anyway", cash=3500),
        opening("other", symbol="Y"),
    ]
    plain.close("2024-01-01", {"X": 10, "Y": 10}, *loans_)
    plain.close("2024-01-02", {"X": 7.9, "Y": 10})
    plain.close("2024-01-03", {"X": 9, "Y": 10})
    before = plain.events()
    event, *mends = plain.close("2024-01-02", {"X": 8.9, "Y": 10})
    assert (event.type, event.symbol, event.previous, event.close) == ("close_corrected", "X", 7.9, 8.9)
    assert (event.loans, event.exact) == (["called"], True)
    assert (event.outcomes[0].was, event.outcomes[0].would_be) == (["margin_call"], [])
    assert {"call_withdrawn", "liquidation_withdrawn"} <= {each.type for each in mends}
    assert plain.events() == [*before, event, *mends]
    for _ in range(2):
        assert plain.ledger.engine.market.history.trades(0)[1].tolist() == [10, 8.9, 9]
        plain.restart()
    assert plain.close("2024-01-02", {"X": 8.9}, id="the same again") == []
    plain.close("2024-01-04", {"X": 9, "Y": 7})
    assert plain.faults() == []


def swap_pages(name, other):
    column = "table_name = 'contracts' AND column_name"
    return (
        f"UPDATE pages SET data = (SELECT data FROM pages WHERE {column} = '{other}') "
        f"WHERE {column} = '{name}'"
    )


EDITS = [
    (swap_pages("cash_cents", "debt_cents"), ": cash_cents is"),
    (swap_pages("required_ratio", "previous_ratio"), ": required_ratio is"),
    ("DELETE FROM pages WHERE table_name = 'holdings'", "0 rows of holdings"),
    ("DELETE FROM ended_loans WHERE number = (SELECT min(number) FROM ended_loans)", "is missing"),
    ("DELETE FROM movements WHERE day = (SELECT min(day) FROM days)", "the movements of"),
    ("UPDATE days SET marks = (SELECT marks FROM days ORDER BY day LIMIT 1)", "the wrong marks"),
    ("UPDATE events SET payload = replace(payload, '1', '2') WHERE seq = 10", "event 10 should be"),
    ("DELETE FROM events WHERE seq = 10", "event 10 should be"),
    (
        "UPDATE inbox SET payload = replace(payload, '0', '1') WHERE id = 'i0'",
        "input i0 is not as it arrived",
    ),
    ("UPDATE rules SET json = replace(json, '0.0835', '0.09')", "should be"),
    ("DELETE FROM journal WHERE entry = 50", "entry 50 cannot be read"),
]


def test_verify_catches_an_edit(filled):
    assert filled.faults() == []
    for statement, fault in EDITS:
        with filled.writer.trial() as connection:
            connection.execute(sa.text(statement))
            assert any(fault in each for each in verify(connection).faults), statement


def test_a_backup_of_a_running_book_restores_and_goes_on(busy, market, tmp_path, request):
    schedule, expected = market
    for day in schedule.days[:15]:
        busy.deliver(messages_of(day))
    busy.deliver(messages_of(schedule.days[15])[:-1])
    upkeep.back_up(busy.store, tmp_path / "backup")
    with pytest.raises(InputError, match="never overwrites"):
        upkeep.back_up(busy.store, tmp_path / "backup")

    # Into the other kind of store, which is also how a book moves between them.
    url = request.getfixturevalue("postgres_url") if busy.store.path else None
    settings = Settings(**BUSY, store={"url": url})
    with Store.at(tmp_path / "new", settings.store) as store:
        assert upkeep.restore(tmp_path / "backup", store).id != busy.ledger.book_id
        with pytest.raises(InputError, match="already holds a book"):
            upkeep.restore(tmp_path / "backup", store)
    with Books(tmp_path / "new", settings) as restored:
        restored.deliver(messages_of(schedule.days[15])[-1:])
        for day in schedule.days[16:]:
            restored.deliver(messages_of(day))
        assert restored.events() == expected
        assert restored.faults() == []


def test_pruning_spares_unpublished_events_and_keeps_the_book_whole(filled, market):
    schedule, expected = market
    cut = schedule.days.dates[20]
    assert upkeep.prune(filled.store, day_of(cut), str(cut))["events"] == 0
    filled.ledger.mark_published(expected[-1].seq)
    assert upkeep.prune(filled.store, day_of(cut), str(cut))["events"] > 0
    assert filled.events() == [event for event in expected if event.date >= cut]
    filled.restart()
    assert {each.status for each in filled.deliver(messages_of(schedule.days[0]))} == {"duplicate"}
    assert filled.faults() == []


def test_a_rejected_message_is_kept_as_it_came(plain):
    assert plain.send("closes", b"\xff\x00 not JSON").status == "rejected"
    with plain.store.read() as connection:
        [kept] = inbox.list_rejections(connection, 10)
    assert (kept["kind"], kept["payload"]) == ("closes", b"\xff\x00 not JSON")
    assert upkeep.prune(plain.store, 0, str(dt.date.max))["rejections"] == 1


def test_there_is_one_writer(plain):
    with (
        Store.at(plain.folder, plain.settings.store) as second,
        pytest.raises(StoreInUse),
        second.file_lock(),
        second.writer(),
    ):
        pass


def test_a_store_from_a_newer_version_is_refused_untouched(plain):
    with plain.store.amend() as connection:
        connection.execute(sa.text("UPDATE alembic_version SET version_num = '9999'"))
    plain.__exit__()
    before = plain.store.path and plain.store.path.read_bytes()
    for attempt in (plain.restart, plain.store.opened):
        with pytest.raises(MonitorError, match="written by a newer version"):
            attempt()
    assert (plain.store.path and plain.store.path.read_bytes()) == before


@pytest.mark.parametrize("count", [450, 1_000])
def test_rows_are_all_stored_wherever_a_statement_ends(plain, count):
    rows = [(f"L{number}", number) for number in range(count)]
    with plain.ledger._writer.transaction() as connection:
        bulk.insert_rows(connection, schema.foreign_loans, ("loan", "booked_day"), iter(rows))
        assert sorted(map(tuple, connection.execute(sa.select(schema.foreign_loans)))) == sorted(rows)
