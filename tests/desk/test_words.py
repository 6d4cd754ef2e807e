"""The desk's catalogues, against each other and against what uses them."""

import datetime as dt
import re

import pytest

from monitor.book.events import EVENT_TYPES
from monitor.desk.http.app import STATIC
from monitor.desk.words import CATALOGUES, page_words, reason, words_in
from monitor.market.calendars import Calendar
from monitor.market.day_doubts import Doubt, shortcoming
from monitor.service.cutoff import calendar_warning
from monitor.settings import Settings
from tests.catalogues import disagreements

SCRIPTS = "".join(path.read_text("utf-8") for path in STATIC.glob("*.js"))


def test_the_page_offers_every_type_of_event():
    assert [name for name in EVENT_TYPES if f'"{name}"' not in SCRIPTS] == []


def test_both_languages_have_every_message_with_the_same_fields():
    assert disagreements(CATALOGUES) == []


def test_the_page_asks_for_no_message_that_is_missing_and_leaves_none_unused():
    keys = set(words_in("en").messages)
    tables = {key.partition(".")[0] for key in keys}
    named = {key for key in re.findall(r'"(\w+\.\w+)"', SCRIPTS) if key.partition(".")[0] in tables}
    named |= {f"column.{key}" for key in re.findall(r'\b(?:text|prose|number|titled)\("(\w+)"', SCRIPTS)}
    assert named - page_words("en").keys() == {"stress.csv"}
    by_name = {*re.findall(r'(?:`|called\(")(\w+)(?:\.\$\{|",)', SCRIPTS), "note", "reasons"}
    assert {key for key in keys - named if key.partition(".")[0] not in by_name} == set()


@pytest.mark.parametrize("kind", ["ahead", "skips", "repeats", "references", "misdated"])
@pytest.mark.parametrize("count", [1, 12])
def test_why_a_day_is_held_or_was_forced_is_told_in_chinese(kind, count):
    doubt = Doubt(kind, count, 19_000)
    for text in (f"2024-03-05 is held: {doubt}", "; ".join(["3 of 9 closes", *shortcoming(None, doubt)[1]])):
        assert not re.search("[a-z]", reason(text, "zh"))


def test_what_a_day_waits_for_and_the_calendars_warning_are_told_in_chinese():
    assert not re.search("[a-z]", reason("2024-03-05 waits for 3 of 9 closes and the day 2024-03-04", "zh"))
    calendar = Calendar(Settings(market={"calendar": "XSHG"}).market)
    for days in (-1, 1):
        warning = calendar_warning(calendar, calendar.known_until + dt.timedelta(days), None)
        assert "交易日历" in reason(warning, "zh")
    assert reason("something new; and more", "zh") == "something new; and more"
