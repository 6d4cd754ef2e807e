"""Message catalogues, and the reasons that are translated through them."""

import pytest

from monitor.book.events import EVENT_TYPES
from monitor.errors import InputError
from monitor.model.policy import Reason
from monitor.notices.catalogue import Catalogue
from monitor.notices.wording import CATALOGUES, reason, words_in
from tests.catalogues import disagreements


def test_english_and_chinese_have_the_same_keys_and_fields():
    assert disagreements(CATALOGUES) == []


def test_a_missing_key_and_a_changed_field_are_found(tmp_path):
    (tmp_path / "en.toml").write_text('same = "{a}"\nlost = "x"\nfield = "{a}"\nform = "{a:money}"')
    (tmp_path / "zh.toml").write_text('same = "{a}"\nextra = "x"\nfield = "{b}"\nform = "{a}"')
    assert disagreements(tmp_path) == ["extra", "field", "form", "lost"]


def test_every_event_and_every_reason_for_a_ratio_has_its_words():
    keys = [f"title.{name}" for name in EVENT_TYPES] + [
        f"ratio_reason.{each.name.lower()}" for each in Reason
    ]
    assert [key for key in keys if key not in words_in("zh")] == []


def test_a_count_chooses_the_form_and_a_value_is_never_read_as_a_message():
    words = Catalogue({"calls": {"one": "a call of {who}", "other": "{count:count} calls of {who}"}}, "test")
    assert words("calls", count=1, who="{count}") == "a call of {count}"
    assert words("calls", count=1200, who="A") == "1,200 calls of A"


@pytest.mark.parametrize("text", ["{a.__class__}", "{a[0]}", "{a!r}", "{a:>999999999}", "{}", "{0}", "{a", 5])
def test_a_message_can_only_name_a_field(text):
    with pytest.raises(InputError, match=r"own\.toml: call\.body: "):
        Catalogue({"call": {"body": text}}, "own.toml")


@pytest.mark.parametrize(
    ("english", "chinese"),
    [
        ("shares: only 300 of 600000 are held", "600000 只持有 300 股"),
        ("symbol: X has no prices, so the loan could not be watched", "X 没有行情，无法监控该合约"),
        ("2 of 9 closes and the day 2024-03-04", "9 个收盘价中缺 2 个；缺 2024-03-04 的行情"),
        ("shares: the amount lent must be between 0.01 and 1,000", "融资金额须在 0.01 至 1,000 之间"),
        ("due: missing; an open call has both dates", "缺少 due；未了结的追保须有追保日和期限"),
        ("what no catalogue knows", "what no catalogue knows"),
    ],
)
def test_a_reason_is_given_in_chinese(english, chinese):
    assert (reason(english, "en"), reason(english, "zh")) == (english, chinese)
